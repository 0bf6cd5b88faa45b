from qbdcore._kernels.slices cimport SlicedMatrix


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
