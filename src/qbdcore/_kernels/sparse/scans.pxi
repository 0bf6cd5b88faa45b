"""Single passes over input matrices, for the checks and choices around a solve."""

import numpy as np

from libc.float cimport DBL_EPSILON, DBL_MAX
from libc.math cimport fabs

from qbdcore._kernels.dense cimport Block, dot, row, total, whole


cdef bint any_negative(const double *x, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(size):
        if x[j] < 0:
            return True
    return False


def are_rates(const double[::1] entries, Py_ssize_t free_step):
    """Whether all are finite, and none is negative but at multiples of a `free_step` above 0."""
    cdef Py_ssize_t j, free = 0 if free_step else -1
    cdef double entry
    for j in range(entries.shape[0]):
        entry = entries[j]
        if j == free:
            entry, free = fabs(entry), free + free_step
        if not 0 <= entry <= DBL_MAX:
            return False
    return True


def rows_sum_to(list blocks, double target, double tolerance):
    """Of blocks of one height side by side; the tolerance is relative to a row's magnitudes."""
    cdef const double[:, :] block
    cdef Py_ssize_t i, j, height = len(blocks[0])
    cdef double[:, ::1] sums = np.zeros((height, 2))
    cdef double signed_sum, magnitude
    for block in blocks:
        if block.shape[0] != height:
            return False
        for i in range(height):
            signed_sum, magnitude = sums[i, 0], sums[i, 1]
            for j in range(block.shape[1]):
                signed_sum += block[i, j]
                magnitude += fabs(block[i, j])
            sums[i, 0], sums[i, 1] = signed_sum, magnitude
    for i in range(height):
        if not fabs(sums[i, 0] - target) <= tolerance * sums[i, 1] <= tolerance * DBL_MAX:
            return False
    return True


def blocks_are_valid(
    const double[:, ::1] down,
    const double[:, ::1] local,
    const double[:, ::1] up,
    bint discrete,
    double tolerance,
):
    """Whether three square blocks of one size hold finite rates, or probabilities, that balance."""
    cdef Py_ssize_t i, m = local.shape[0]
    cdef const double *within
    cdef double leaving
    for i in range(m):
        within = &local[i, 0]
        if (any_negative(&down[i, 0], m) or any_negative(&up[i, 0], m)
                or any_negative(within, i + discrete) or any_negative(within + i + 1, m - i - 1)):
            return False
        leaving = (total(&down[i, 0], m) + total(&up[i, 0], m)
                   + total(within, i) + total(within + i + 1, m - i - 1))
        if not leaving <= DBL_MAX:
            return False
        if not fabs(leaving + within[i] - discrete) <= tolerance * (1 if discrete else leaving):
            return False
    return True


def exact_row_sums(const Py_ssize_t[::1] starts, const double[::1] values, first_terms):
    """Sums of compressed rows by Neumaier's compensation: what cancels costs no digits."""
    sums = np.array(first_terms, float)
    cdef double[::1] out = sums
    cdef Py_ssize_t i, entry
    cdef double running, dropped, value, rounded
    for i in range(out.shape[0]):
        running, dropped = out[i], 0
        for entry in range(starts[i], starts[i + 1]):
            value = values[entry]
            rounded = running + value
            if fabs(running) >= fabs(value):
                dropped += (running - rounded) + value
            else:
                dropped += (value - rounded) + running
            running = rounded
        out[i] = running + dropped
    return sums


def flows(
    const Py_ssize_t[::1] starts, const Py_ssize_t[::1] columns, const double[::1] rates,
    const double[::1] weights,
):
    """The flow into each state, and the flow out of it."""
    result = np.zeros(weights.shape[0]), np.empty(weights.shape[0])
    cdef double[::1] inflow = result[0], outflow = result[1]
    cdef Py_ssize_t i, entry
    cdef double leaving
    with nogil:
        for i in range(weights.shape[0]):
            leaving = 0
            for entry in range(starts[i], starts[i + 1]):
                inflow[columns[entry]] += weights[i] * rates[entry]
                leaving += rates[entry]
            outflow[i] = weights[i] * leaving
    return result


cdef bint proportional(
    const double *x, const double *y, double ratio, Py_ssize_t size
) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(size):
        if fabs(x[j] - ratio * y[j]) > 8 * DBL_EPSILON * x[j]:
            return False
    return True


def proportional_rows(const double[:, ::1] matrix):
    """For each non-negative row, the first row that it is a multiple of; -1 for a row of zeros."""
    cdef Block a = whole(matrix)
    cdef Py_ssize_t i, earlier
    groups = np.full(a.rows, -1, np.intp)
    cdef Py_ssize_t[::1] first = groups
    # Rows are compared in full only if they give the same mean to some arbitrary weights.
    cdef double[::1] weights = np.sqrt(np.arange(2.0, a.columns + 2))
    cdef double[::1] sums = np.empty(a.rows), means = np.empty(a.rows)
    with nogil:
        for i in range(a.rows):
            sums[i] = total(row(a, i), a.columns)
            if sums[i] == 0:
                continue
            means[i] = dot(row(a, i), &weights[0], a.columns) / sums[i]
            first[i] = i
            for earlier in range(i):
                if (first[earlier] == earlier and fabs(means[i] - means[earlier]) < 1e-12 * means[i]
                        and proportional(row(a, i), row(a, earlier), sums[i] / sums[earlier],
                                         a.columns)):
                    first[i] = earlier
                    break
    return groups
