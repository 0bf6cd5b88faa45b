from qbdcore._kernels.dense cimport Block


cdef int factor(Block rates, double *slack, double *scratch) except -1 nogil
cdef int solve(Block factors, Block b) except -1 nogil
cdef int solve_left(Block factors, Block b) except -1 nogil
