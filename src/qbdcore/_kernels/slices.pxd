from qbdcore._kernels.dense cimport Slices


cdef class SlicedMatrix:
    cdef Slices slices
    cdef list arrays
    cdef readonly Py_ssize_t size, count, reach, loose_entries
    cdef const Py_ssize_t[::1] starts, columns
