"""Uniformisation of several vectors at once, each for a time of its own."""

from libc.string cimport memset

import numpy as np

from qbdcore._kernels.dense cimport check_signals, flush_subnormals, restore_subnormals


def advance_columns(
    const Py_ssize_t[::1] starts,
    const Py_ssize_t[::1] sources,
    const double[::1] chances,
    const double[::1] leaving,
    Py_ssize_t rise,
    const double[:, ::1] initial,
    const double[::1] paces,
    const double[::1] weights,
    double negligible,
):
    """The sum of each column after k steps, times `weights[k]`, which add up to 1.

    The compressed rows hold the moves into each state, none from more than `rise` states before
    it. Their `chances`, and those of `leaving` each state, are times the column's pace. The last
    states are dropped once every column has a `negligible` mass there.
    """
    cdef Py_ssize_t size = initial.shape[0], width = initial.shape[1], high = size, absorbing = 0
    cdef Py_ssize_t step, state, entry, first, c
    cdef double[:, :, ::1] vectors = np.array([initial, np.zeros((size, width))])
    result = np.zeros((size, width))
    cdef double[:, ::1] sums = result
    cdef double *x = &vectors[0, 0, 0]
    cdef double *y = &vectors[1, 0, 0]
    cdef const double *pace = &paces[0]
    cdef double *old
    cdef double *new
    cdef double *other
    cdef double *total
    cdef double weight, chance, leaves, left = 1
    cdef unsigned mode
    while absorbing < size and leaving[absorbing] == 0:
        absorbing += 1
    with nogil:
        mode = flush_subnormals()
        try:
            for step in range(weights.shape[0]):
                while high and is_below(x + (high - 1) * width, width, negligible):
                    high -= 1
                    memset(x + high * width, 0, width * sizeof(double))
                    memset(y + high * width, 0, width * sizeof(double))
                # Once only absorbing states hold mass, the steps that are left change nothing.
                weight = weights[step] if high > absorbing else left
                left -= weight
                for state in range(min(high + rise, size)):
                    old, new, total = x + state * width, y + state * width, &sums[state, 0]
                    first, leaves, other, chance = starts[state], leaving[state], old, 0
                    if first < starts[state + 1]:  # most states have one move into them
                        other, chance = x + sources[first] * width, chances[first]
                    for c in range(width):
                        total[c] += weight * old[c]
                    for c in range(width):
                        new[c] = (1 - leaves * pace[c]) * old[c] + chance * pace[c] * other[c]
                    for entry in range(first + 1, starts[state + 1]):
                        other, chance = x + sources[entry] * width, chances[entry]
                        for c in range(width if sources[entry] < high else 0):
                            new[c] += chance * pace[c] * other[c]
                if high <= absorbing:
                    break
                x, y, high = y, x, min(high + rise, size)
                check_signals()
        finally:
            restore_subnormals(mode)
    return result


cdef inline bint is_below(const double *values, Py_ssize_t count, double bound) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        if values[i] > bound:
            return False
    return True
