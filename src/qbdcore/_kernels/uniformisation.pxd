from qbdcore._kernels.slices cimport SlicedMatrix


# An absorbing chain at one moment, or after one step.
cdef struct Absorption:
    double absorbed
    double alive
    double leaving  # the probability that the next step absorbs


cdef class Sweep:
    cdef SlicedMatrix matrix
    cdef double[::1] exits
    cdef double[:, ::1] vectors, history
    cdef Py_ssize_t low, high, known  # the slices that hold mass, and the lines of the history
    cdef bint drained
    cdef object reserve
    cdef void record(self, double absorbed) noexcept nogil
    cdef void step(self) noexcept nogil
    cdef int extend(self, double steps) except -1 nogil
    cdef int after(self, double mean_steps, Absorption *out) except -1 nogil
