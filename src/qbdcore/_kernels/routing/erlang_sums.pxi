"""The sum of a random number N of exponential stages, whose rate is 1.

By time t a Poisson number n of stages could have ended, so P(sum > t) is the mean of P(N > n), the
distribution function that of P(N <= n), and the density that of P(N = n + 1). The Poisson weights
are built outwards from their mode until the rest cannot matter to any of the three. Within a
repeating tail, the mean is instead a sum of exponentials, one for each harmonic of the period. The
later the time, the fewer of those are left.
"""

import numpy as np

from libc.math cimport M_PI, cos, exp, expm1, sin, sqrt

from qbdcore._kernels.dense cimport check_signals

cdef double NEGLIGIBLE_TERM = 1e-18, UNDERFLOW = 1e-305
# A Poisson number is never this many standard deviations below its mean.
cdef double DEVIATIONS = 40


cdef class ErlangSum:
    """`table` has P(N = n + 1), P(N <= n) and P(N > n) in its row n.

    From the row `head` on it holds whole periods. They repeat for ever, the first and last columns
    shrinking by exp(log_decay) for each row.
    """

    cdef const double[:, ::1] table
    cdef const double[:, ::1] harmonics  # real and imaginary parts, for each column of the table
    cdef Py_ssize_t head, period, repeated
    cdef double log_decay

    def __init__(self, table, Py_ssize_t head, Py_ssize_t period, double log_decay):
        self.table, self.head, self.period, self.log_decay = table, head, period, log_decay
        self.repeated = len(table) - head
        # The last period, each row decayed as far as the end of the table.
        exponents = np.arange(period, 0, -1) * log_decay
        pdf, cdf, sf = table[len(table) - period:].T
        kept, gone = np.exp(exponents), -np.expm1(exponents)
        pattern = np.column_stack([pdf * kept, cdf + sf * gone, sf * kept])
        self.harmonics = np.ascontiguousarray(np.fft.rfft(pattern, axis=0) / period).view(float)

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
        cdef double stages = time * exp(self.log_decay), total
        if not (time - DEVIATIONS * sqrt(time) - rows) * self.log_decay > -750:
            row[1] = 1
        elif stages - DEVIATIONS * sqrt(stages) > rows:
            self.add_harmonics(time, stages, row)
        else:
            total = self.add_terms(time, 1, row)
            total += self.add_terms(time, -1, row)
            for column in range(3):
                row[column] /= total

    cdef void add_harmonics(self, double time, double stages, double *row) noexcept nogil:
        cdef double exponent = time * expm1(self.log_decay) - self.table.shape[0] * self.log_decay
        cdef double angle, damping, phase
        cdef const double *parts = &self.harmonics[0, 0]
        cdef Py_ssize_t m, column
        row[0], row[2] = parts[0] * exp(exponent), parts[4] * exp(exponent)
        row[1] = parts[2] - parts[4] * expm1(exponent)
        for m in range(1, self.harmonics.shape[0]):
            angle, parts = 2 * M_PI * m / self.period, &self.harmonics[m, 0]
            damping = exp(-2 * stages * sin(angle / 2) ** 2)
            if damping < NEGLIGIBLE_TERM:
                break
            phase = stages * sin(angle) - self.table.shape[0] * angle
            for column in range(3):
                row[column] += 2 * damping * exp(exponent) * (
                    parts[2 * column] * cos(phase) - parts[2 * column + 1] * sin(phase)
                )

    cdef double add_terms(self, double time, int direction, double *sums) noexcept nogil:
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
            rest = weight / NEGLIGIBLE_TERM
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
