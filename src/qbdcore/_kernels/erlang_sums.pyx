"""The sum of a random number N of exponential stages, whose rate is 1.

By time t a Poisson number n of stages could have ended, so P(sum > t) is the mean of P(N > n), the
distribution function that of P(N <= n), and the density that of P(N = n + 1). The Poisson weights
are built outwards from their mode until the rest cannot matter to any of the three.
"""

import numpy as np

from libc.math cimport exp, expm1, sqrt

from qbdcore._kernels.dense cimport check_signals

cdef double NEGLIGIBLE = 1e-18, UNDERFLOW = 1e-305


cdef class ErlangSum:
    """`table` has P(N = n + 1), P(N <= n) and P(N > n) in its row n.

    Its last `period` rows repeat for ever, the first and last columns shrinking by exp(log_ratio).
    """

    cdef const double[:, ::1] table
    cdef Py_ssize_t period, head
    cdef double log_ratio

    def __init__(self, table, Py_ssize_t period, double log_ratio):
        self.table, self.period, self.log_ratio = table, period, log_ratio
        self.head = len(table) - period

    def evaluate(self, const double[::1] times):
        """A row for each time from 0: the density, and the probabilities below and above it."""
        cdef double[:, ::1] out = np.zeros((times.shape[0], 3))
        cdef Py_ssize_t i, column
        cdef double total, fewest
        with nogil:
            for i in range(times.shape[0]):
                fewest = times[i] - 40 * sqrt(times[i]) - self.head
                if not (fewest / self.period - 1) * self.log_ratio > -750:
                    out[i, 1] = 1
                    continue
                total = self.add(times[i], 1, &out[i, 0]) + self.add(times[i], -1, &out[i, 0])
                for column in range(3):
                    out[i, column] /= total
                if times[i] > 1e4 or i % 256 == 255:
                    check_signals()
        return out.base

    cdef double add(self, double time, int direction, double *sums) noexcept nogil:
        """Add the terms from the mode up, or those below it; return their weight."""
        cdef Py_ssize_t n = <Py_ssize_t>time, place = -1, repeats
        cdef double weight = 1, total = 0, kept = 1, gone = 0, rest
        cdef double pdf = sums[0], cdf = sums[1], sf = sums[2]
        if direction < 0:
            weight, n = n / time, n - 1
        while n >= 0 and weight > UNDERFLOW:
            if n < self.head:
                place, kept, gone = n, 1, 0
            elif not self.head <= place < self.head + self.period:
                repeats = (n - self.head) // self.period
                place = n - repeats * self.period
                kept, gone = exp(repeats * self.log_ratio), -expm1(repeats * self.log_ratio)
            pdf += weight * kept * self.table[place, 0]
            cdf += weight * (self.table[place, 1] + gone * self.table[place, 2])
            sf += weight * kept * self.table[place, 2]
            total += weight
            # Going up, P(N > n) bounds what later terms give to the density and the upper tail.
            rest = weight / NEGLIGIBLE
            if direction > 0:
                if rest < cdf and rest * kept * self.table[place, 2] <= pdf:
                    break
                weight *= time / (n + 1)
            else:
                if rest < min(pdf, sf):
                    break
                weight *= n / time
            n += direction
            place = place + direction if n != self.head else -1
        sums[0], sums[1], sums[2] = pdf, cdf, sf
        return total
