"""The excursions of one priority class, counted by its own customers z and all lower ones u.

With w = own z + lower u, they solve a renewal equation in two variables:

    E = 1 + z rise(u) E + sum over m of weights[m] before[m](w) after[m](u) E.

As a convolution, each coefficient would cost as much as there are coefficients. But multiplying
by w takes two neighbours. So every finished antidiagonal of E is carried along, and multiplied by
w at each step; a coefficient then costs a few inner products as long as a side of the array.
"""

import numpy as np

from qbdcore._kernels.dense cimport (
    Block, check_signals, dot, flush_subnormals, restore_subnormals, row, whole,
)


cdef inline double lagged(
    const double *x, Py_ssize_t n, Block backwards, Py_ssize_t m
) noexcept nogil:
    """Coefficient n of x times row m of some series that are stored backwards."""
    cdef Py_ssize_t terms = min(n + 1, backwards.columns)
    return dot(x + n + 1 - terms, row(backwards, m) + backwards.columns - terms, terms)


cdef backwards(series):
    """Without the columns at the end that have underflowed."""
    if not len(series):
        return np.zeros((1, 1))  # a Block must point at something
    return np.array(series[:, np.flatnonzero(series.any(axis=0)).max(initial=0)::-1], order="C")


def layer_renewal(
    before, after, const double[::1] weights, rise, double own, double lower, double pivot,
    Py_ssize_t levels,
):
    """E, z rise E, and before[m] after[m] E for each m. All are `levels` by `len(rise)`.

    The pivot is 1 less the constant term of the sum. `before` has a column for each antidiagonal.
    """
    cdef Py_ssize_t length = len(rise), kinds = weights.shape[0]
    before, after, rise = backwards(before), backwards(after), backwards(rise[None])
    cdef Block by_w = whole(before), by_u = whole(after), by_rise = whole(rise)
    cdef const double[::1] first_w = before[:, by_w.columns - 1].copy()
    cdef const double[::1] first_u = after[:, by_u.columns - 1].copy()
    cdef double[:, ::1] total = np.zeros((levels, length)), risen = np.zeros((levels, length))
    cdef double[:, :, ::1] halves = np.zeros((kinds, levels, length))  # before[m] E
    cdef double[:, :, ::1] terms = np.zeros((kinds, levels, length))
    # Column e is antidiagonal e times a power of w. A row is a place along the shorter side.
    cdef bint by_level = levels <= length
    cdef Py_ssize_t short = min(levels, length), long = max(levels, length)
    cdef double[:, ::1] carried = np.zeros((short + 1, levels + length))
    cdef double along = own if by_level else lower, across = lower if by_level else own
    cdef Py_ssize_t diagonal, place, oldest, e, j, n, m
    cdef double *line
    cdef double *previous
    cdef double value, left
    cdef unsigned mode = flush_subnormals()
    try:
        with nogil:
            for diagonal in range(levels + length - 1):
                oldest, left = max(0, diagonal + 1 - by_w.columns), 0
                for place in range(min(diagonal, short - 1), max(0, diagonal + 1 - long) - 1, -1):
                    j = place if by_level else diagonal - place
                    n = diagonal - j
                    line, previous = &carried[place + 1, 0], &carried[place, 0]
                    for e in range(oldest, diagonal):
                        line[e] = across * line[e] + along * previous[e]
                    if j:
                        risen[j, n] = lagged(&total[j - 1, 0], n, by_rise, 0)
                    # The new coefficient is still 0, so these sums leave it out.
                    value = risen[j, n] + (diagonal == 0)
                    for m in range(kinds):
                        halves[m, j, n] = lagged(line, diagonal, by_w, m)
                        terms[m, j, n] = lagged(&halves[m, j, 0], n, by_u, m)
                        value += weights[m] * terms[m, j, n]
                    total[j, n] = line[diagonal] = value = value / pivot
                    for m in range(kinds):
                        halves[m, j, n] += first_w[m] * value
                        terms[m, j, n] += first_u[m] * first_w[m] * value
                        left += terms[m, j, n]
                    left += value
                if left == 0:  # all that follows underflows too
                    break
                check_signals()
    finally:
        restore_subnormals(mode)
    return total.base, risen.base, terms.base
