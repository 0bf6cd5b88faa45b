from qbdcore._kernels.dense cimport Block


cdef class Powers:
    cdef list squares
    cdef object reserve
    cdef Py_ssize_t size
    cdef bint drained
    cdef Block square(self, Py_ssize_t depth) except *
    cdef int advance(self, double *vector, double *scratch, double steps) except -1
