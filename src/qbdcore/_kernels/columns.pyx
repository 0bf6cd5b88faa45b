"""Uniformisation of several vectors at once, each for a time of its own."""

from libc.string cimport memset

import numpy as np

from qbdcore._kernels.dense cimport check_signals, flush_subnormals, restore_subnormals


def advance_columns(
    const Py_ssize_t[::1] starts,
    const Py_ssize_t[::1] targets,
    const double[::1] chances,
    const double[:, ::1] initial,
    const double[::1] paces,
    const double[::1] weights,
    double negligible,
):
    """The sum of each column after k steps, times `weights[k]`, which add up to 1.

    A step makes the moves in the compressed rows with their `chances`, times the column's pace.
    The last states are dropped once every column has a `negligible` mass there.
    """
    cdef Py_ssize_t size = initial.shape[0], width = initial.shape[1], high = size
    cdef Py_ssize_t step, reached, state, entry, c
    cdef double[:, :, ::1] vectors = np.array([initial, np.zeros((size, width))])
    result = np.zeros((size, width))
    cdef double[:, ::1] sums = result
    cdef double *x = &vectors[0, 0, 0]
    cdef double *y = &vectors[1, 0, 0]
    cdef double *total = &sums[0, 0]
    cdef const double *pace = &paces[0]
    cdef double *source
    cdef double *target
    cdef double weight, chance, leaving, left = 1
    cdef unsigned mode
    with nogil:
        mode = flush_subnormals()
        try:
            for step in range(weights.shape[0]):
                while high and is_below(x + (high - 1) * width, width, negligible):
                    high -= 1
                    memset(x + high * width, 0, width * sizeof(double))
                # Once only absorbing states hold mass, the steps that are left change nothing.
                weight = weights[step] if starts[high] else left
                left -= weight
                for c in range(high * width if weight else 0):
                    total[c] += weight * x[c]
                if not starts[high]:
                    break
                reached = high
                for state in range(high):
                    source, leaving = x + state * width, 0
                    for entry in range(starts[state], starts[state + 1]):
                        target, chance = y + targets[entry] * width, chances[entry]
                        reached, leaving = max(reached, targets[entry] + 1), leaving + chance
                        for c in range(width):
                            target[c] += chance * pace[c] * source[c]
                    target, leaving = y + state * width, min(leaving, 1)
                    for c in range(width):
                        target[c] += (1 - leaving * pace[c]) * source[c]
                memset(x, 0, high * width * sizeof(double))
                x, y, high = y, x, reached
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
