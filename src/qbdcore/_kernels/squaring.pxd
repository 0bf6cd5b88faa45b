cdef class Powers:
    cdef list squares
    cdef object reserve
    cdef Py_ssize_t size
    cdef bint settled
    cpdef square(self, Py_ssize_t depth)
    cdef int advance(self, double *vector, double *scratch, double time) except -1


cdef class ContinuousPowers(Powers):
    cdef const double[:, ::1] step
