# An absorbing chain at one moment, or after one step.
cdef struct Absorption:
    double absorbed
    double alive
    double leaving  # the probability that the next step absorbs


cdef class Sweep:
    cdef const Py_ssize_t[::1] starts, columns
    cdef const double[::1] moves, stays, exits
    cdef const double[:, ::1] dense
    cdef double[:, ::1] vectors, history
    cdef Py_ssize_t low, high, known
    cdef bint is_dense, drained
    cdef object reserve
    cdef void record(self, double absorbed) noexcept nogil
    cdef int step(self) except -1 nogil
    cdef int extend(self, double steps) except -1 nogil
    cdef int after(self, double mean_steps, Absorption *out) except -1 nogil
