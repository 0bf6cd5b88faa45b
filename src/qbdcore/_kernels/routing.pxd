# The fields of `models._routing.staircase.Staircase` that the kernels read.
cdef struct Staircase:
    double load
    double log_load
    double shares[2]
    Py_ssize_t weights[2]
    double tie
