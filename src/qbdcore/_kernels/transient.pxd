from qbdcore._kernels.dense cimport Slices


cdef class SlicedMatrix:
    cdef Slices slices
    cdef list arrays
    cdef readonly Py_ssize_t size, count, reach, loose_entries
    cdef const Py_ssize_t[::1] starts, columns


# Neighbouring slices that are stepped in one go.
cdef struct Run:
    Py_ssize_t first, stop


cdef enum:
    ROUND = 8  # the steps that may be taken after each `prepare`


cdef class Window:
    cdef SlicedMatrix matrix
    cdef unsigned char[::1] roles, hops
    cdef int[::1] queue, fringe
    cdef Py_ssize_t[:, ::1] run_storage
    cdef Run *runs
    cdef Py_ssize_t run_count, fringe_count, slice_count, age
    cdef void prepare(self, double *x, double *other, double allowance) noexcept nogil
    cdef double fringe_mass(self, const double *x) noexcept nogil
    cdef void rebuild(self, double *x, double *other, double allowance) noexcept nogil
    cdef Py_ssize_t spread(self, Py_ssize_t state, int hops, Py_ssize_t queued) noexcept nogil
    cdef void assign_roles(self, Py_ssize_t queued) noexcept nogil


cdef class Powers:
    cdef list squares
    cdef object reserve
    cdef Py_ssize_t size
    cdef bint settled
    cpdef square(self, Py_ssize_t depth)
    cdef int advance(self, double *vector, double *scratch, double time) except -1


cdef class ContinuousPowers(Powers):
    cdef const double[:, ::1] step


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
