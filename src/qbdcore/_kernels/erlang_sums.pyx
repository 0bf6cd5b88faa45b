"""The sum of a random number N of exponential stages, whose rate is 1.

By time t a Poisson number n of stages could have ended, so P(sum > t) is the mean of P(N > n), the
distribution function that of P(N <= n), and the density that of P(N = n + 1). The Poisson weights
are built outwards from their mode until the rest cannot matter to any of the three. Weights that
spread over many periods of a repeating tail see only its average, and the sum is one exponential.
"""

import numpy as np

from libc.math cimport M_PI, exp, expm1, sin, sqrt

from qbdcore._kernels.dense cimport check_signals

cdef double NEGLIGIBLE = 1e-18, UNDERFLOW = 1e-305
# A Poisson number is never this many standard deviations below its mean.
cdef double DEVIATIONS = 40


cdef class ErlangSum:
    """`table` has P(N = n + 1), P(N <= n) and P(N > n) in its row n.

    From the row `head` on it holds whole periods. They repeat for ever, the first and last columns
    shrinking by exp(log_decay) for each row.
    """

    cdef const double[:, ::1] table
    cdef Py_ssize_t head, repeated
    cdef double log_decay, blurred_from
    cdef double averages[3]  # of the repeated rows, each carried on to the end of the table

    def __init__(self, table, Py_ssize_t head, Py_ssize_t period, double log_decay):
        self.table, self.head, self.log_decay = table, head, log_decay
        self.repeated = len(table) - head
        # The slowest ripple of a period dies as exp(-2 stages sin(pi / period) ** 2).
        self.blurred_from = 25 / sin(M_PI / period) ** 2 if period > 1 else 0
        exponents = np.arange(self.repeated, 0, -1) * log_decay
        pdf, cdf, sf = table[head:].T
        kept, gone = np.exp(exponents), -np.expm1(exponents)
        self.averages = (pdf * kept).mean(), (cdf + sf * gone).mean(), (sf * kept).mean()

    def evaluate(self, const double[::1] times):
        """A row for each time from 0: the density, and the probabilities below and above it."""
        cdef double[:, ::1] out = np.zeros((times.shape[0], 3))
        cdef Py_ssize_t i
        with nogil:
            for i in range(times.shape[0]):
                self.fill(times[i], &out[i, 0])
                if times[i] > 1e4 or i % 256 == 255:
                    check_signals()
        return out.base

    cdef void fill(self, double time, double *row) noexcept nogil:
        cdef Py_ssize_t column, rows = self.table.shape[0]
        # The mean number of stages, with the weights tilted by the tail's decay.
        cdef double stages = time * exp(self.log_decay), exponent, total
        if not (time - DEVIATIONS * sqrt(time) - rows) * self.log_decay > -750:
            row[1] = 1
        elif stages - DEVIATIONS * sqrt(stages) > rows and stages > self.blurred_from:
            exponent = time * expm1(self.log_decay) - rows * self.log_decay
            row[0], row[2] = self.averages[0] * exp(exponent), self.averages[2] * exp(exponent)
            row[1] = self.averages[1] - self.averages[2] * expm1(exponent)
        else:
            total = self.add(time, 1, row)
            total += self.add(time, -1, row)
            for column in range(3):
                row[column] /= total

    cdef double add(self, double time, int direction, double *sums) noexcept nogil:
        """Add the terms from the mode up, or those below it; return their weight."""
        cdef Py_ssize_t n = <Py_ssize_t>time, place = -1
        cdef double weight = 1, total = 0, kept = 1, gone = 0, rest
        cdef double pdf = sums[0], cdf = sums[1], sf = sums[2]
        if direction < 0:
            weight, n = n / time, n - 1
        while n >= 0 and weight > UNDERFLOW:
            if n < self.head:
                place, kept, gone = n, 1, 0
            elif not self.head <= place < self.head + self.repeated:
                place = self.head + (n - self.head) % self.repeated
                kept, gone = exp((n - place) * self.log_decay), -expm1((n - place) * self.log_decay)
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
