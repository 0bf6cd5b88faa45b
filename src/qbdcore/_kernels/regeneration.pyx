"""The number present in an M/G/1 queue by the regenerative method (Sommereder, 4.4)."""

import numpy as np

from libc.math cimport cos, expm1, fabs, floor, sin

from qbdcore._kernels.dense cimport check_signals, dot, total


cdef double MODE_WEIGHT = 2.0 ** 200, LEAST_WEIGHT = 2.0 ** -830


def poisson_mixture(const double[::1] means, const double[::1] weights, Py_ssize_t count):
    """The weighted sum of Poisson probabilities of 0 to count - 1, and last of any more."""
    result = np.zeros(count + 1)
    cdef double[::1] out = result
    # Outwards from the mode, until the terms underflow: 40 deviations and a little more.
    cdef Py_ssize_t reach = int(40 * np.sqrt(np.asarray(means).max(initial=0))) + 400
    cdef double[::1] terms = np.empty(2 * reach + 1)
    cdef Py_ssize_t node, mode, low, high, k
    cdef double share
    with nogil:
        for node in range(means.shape[0]):
            mode, low, high = <Py_ssize_t>floor(means[node]), reach, reach
            terms[reach] = MODE_WEIGHT
            while high < 2 * reach and terms[high] > LEAST_WEIGHT:
                high += 1
                terms[high] = terms[high - 1] * (means[node] / (mode + high - reach))
            while low > max(0, reach - mode) and terms[low] > LEAST_WEIGHT:
                low -= 1
                terms[low] = terms[low + 1] * ((mode + low + 1 - reach) / means[node])
            share = 1 / total(&terms[low], high + 1 - low)
            for k in range(low, high + 1):
                out[min(mode + k - reach, count)] += weights[node] * (terms[k] * share)
            check_signals()
    return result


def regenerate(const double[::1] more_than, const double[::1] excess, double none, double empty):
    """For each n, P(N = n) and P(N > n), from the number A of arrivals during a service.

    `more_than[k]` is P(A > k), `excess[k]` is E[max(A - k, 0)], and `none` is P(A = 0).
    """
    cdef Py_ssize_t n, width, size = more_than.shape[0]
    result = np.zeros((2, size))
    cdef double[::1] p = result[0], beyond = result[1]
    cdef double[::1] a = np.array(more_than)[::-1].copy(), b = np.array(excess)[::-1].copy()
    cdef Py_ssize_t reach = np.count_nonzero(excess)
    p[0], beyond[0] = empty, excess[0]
    with nogil:
        for n in range(1, size):
            width = min(n - 1, reach)
            p[n] = empty * more_than[n - 1] + dot(&p[n - width], &a[size - 1 - width], width)
            p[n] /= none
            width = min(n, reach)
            beyond[n] = excess[n] + dot(&p[n + 1 - width], &b[size - 1 - width], width) / empty
            if n % 64 == 0:
                check_signals()
    return result


cdef inline void add_compensated(double term, double *running, double *lost) noexcept nogil:
    cdef double earlier = running[0]
    term += lost[0]
    running[0] += term
    lost[0] = term - (running[0] - earlier)


def transform_gaps(const double[:, ::1] points, const double[::1] nodes, const double[::1] weights):
    """The weighted sums of 1 - exp(-w x) over the nodes x, and their derivatives by w.

    A row of `points` holds the two parts of a complex w, and one of the result those of both sums.
    """
    result = np.zeros((points.shape[0], 4))
    cdef double[:, ::1] sums = result
    cdef Py_ssize_t i, j
    cdef double a, b, real, imaginary, fall, sine, cosine, real_lost, imaginary_lost
    with nogil:
        for i in range(points.shape[0]):
            real_lost = imaginary_lost = 0  # an inversion magnifies every rounding
            for j in range(nodes.shape[0]):
                a, b = points[i, 0] * nodes[j], points[i, 1] * nodes[j]
                if a > 45:
                    real, imaginary = 1, 0
                elif fabs(a) + fabs(b) < 1e-8:
                    real, imaginary = a - (a * a - b * b) / 2, b - a * b
                else:
                    fall, sine, cosine = -expm1(-a), sin(b / 2), cos(b / 2)
                    real = fall + 2 * (1 - fall) * sine * sine
                    imaginary = 2 * (1 - fall) * sine * cosine
                add_compensated(weights[j] * real, &sums[i, 0], &real_lost)
                add_compensated(weights[j] * imaginary, &sums[i, 1], &imaginary_lost)
                sums[i, 2] += weights[j] * nodes[j] * (1 - real)
                sums[i, 3] -= weights[j] * nodes[j] * imaginary
    return result
