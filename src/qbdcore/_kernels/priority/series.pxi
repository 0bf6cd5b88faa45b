"""Power series whose coefficients are not negative, so that each keeps its relative accuracy.

A series that has underflowed costs nothing past its last coefficient above 0.
"""

import numpy as np

from qbdcore._kernels.dense cimport check_signals, dot, flush_subnormals, restore_subnormals


cdef significant(series):
    """A copy up to the last coefficient above 0, or the first, as `dot` takes it: backwards."""
    above = np.flatnonzero(series)
    return np.array(series[above[len(above) - 1] if len(above) else 0::-1], float)


def convolved(const double[:, ::1] rows, factor):
    """Each row times the series `factor`, to as many terms as the row has."""
    cdef const double[::1] backwards = significant(factor)
    result = np.zeros((rows.shape[0], rows.shape[1]))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t i, n, first, stop, used, reach = backwards.shape[0]
    cdef unsigned mode = flush_subnormals()
    try:
        with nogil:
            for i in range(rows.shape[0]):
                used = rows.shape[1]
                while used > 1 and rows[i, used - 1] == 0:
                    used -= 1
                for n in range(min(rows.shape[1], used + reach - 1)):
                    first, stop = max(0, n + 1 - reach), min(n + 1, used)
                    out[i, n] = dot(&rows[i, first], &backwards[reach - 1 - n + first],
                                    stop - first)
                    if n % 1024 == 1023:
                        check_signals()
                check_signals()
    finally:
        restore_subnormals(mode)
    return result


def renewal(gaps, double pivot):
    """1 / (1 - gaps). The pivot is 1 - gaps[0], which the caller finds without subtracting."""
    cdef const double[::1] backwards = significant(gaps)
    result = np.empty(len(gaps))
    cdef double[::1] out = result
    cdef Py_ssize_t n, terms, reach = backwards.shape[0] - 1
    cdef unsigned mode = flush_subnormals()
    try:
        with nogil:
            out[0] = 1 / pivot
            for n in range(1, out.shape[0]):
                terms = min(n, reach)
                out[n] = dot(&out[n - terms], &backwards[reach - terms], terms) / pivot
                if n % 1024 == 1023:
                    check_signals()
    finally:
        restore_subnormals(mode)
    return result
