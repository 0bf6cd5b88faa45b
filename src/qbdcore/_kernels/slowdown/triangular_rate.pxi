"""The triangular R of the slowdown queue, entry by entry (Selen, 2.14 to 2.16).

Phase j has j fast servers. The denominator of (2.16) is written with 1 - R[j, j], which is the
root of a quadratic of its own, so that nothing is subtracted however near 1 the load is.
"""

import numpy as np

from libc.math cimport hypot, sqrt

from qbdcore._kernels.dense cimport check_signals, dot, flush_subnormals, restore_subnormals


cdef void diagonal_entry(
    double arriving, double fast, double slow, double *entry, double *gap
) noexcept nogil:
    """From the total rates of one phase. `gap` is 1 less the entry."""
    cdef double excess = arriving + fast - slow
    cdef double root = hypot(excess, 2 * sqrt(slow) * sqrt(fast))
    entry[0] = 2 * arriving / (arriving + fast + slow + root)
    gap[0] = 2 * fast / (excess + root) if excess > 0 else (root - excess) / (2 * slow)


def rate_matrix(Py_ssize_t servers, double arrival_rate, double fast_rate, double slow_rate):
    """R, and the row sums of inverse(I - R). The slow load must be below 1."""
    result = np.zeros((servers + 1, servers + 1)), np.empty(servers + 1)
    cdef double[:, ::1] r = result[0]
    cdef double[::1] totals = result[1], gaps = np.empty(servers + 1)
    cdef double[::1] inner = np.empty(servers + 1)  # the first sum of (2.16), for each column
    cdef double squared, entry, fast, slow
    cdef Py_ssize_t i, j, k
    cdef unsigned mode
    with nogil:
        mode = flush_subnormals()
        try:
            for i in range(servers + 1):
                diagonal_entry(
                    arrival_rate, i * fast_rate, (servers - i) * slow_rate, &r[i, i], &gaps[i]
                )
                inner[:] = 0
                squared = r[i, i] * r[i, i]  # the entry of R R in column j + 1
                for j in range(i - 1, -1, -1):
                    fast, slow = j * fast_rate, (servers - j) * slow_rate
                    entry = slow * inner[j] + (j + 1) * fast_rate * squared
                    entry /= fast / gaps[j] + slow * gaps[i]
                    r[i, j], squared = entry, inner[j] + entry * (r[i, i] + r[j, j])
                    for k in range(j):
                        inner[k] += entry * r[j, k]
                totals[i] = (1 + (dot(&r[i, 0], &totals[0], i) if i else 0)) / gaps[i]
                check_signals()
        finally:
            restore_subnormals(mode)
    return result
