"""The excursions of the slowdown queue to either side of the level where it is just full.

On each side one kind of customer in service can only grow fewer: the slow ones below that level,
and the fast ones above it. The states with m of that kind form column m, and a state's depth
counts the levels between it and the full one. Within a column the depth is a birth-death chain,
which ends when one of the m leaves. So each column is a tridiagonal system, and the columns are
solved in turn. Every pivot is a sum of rates, so nothing is subtracted.
"""

import numpy as np

from libc.math cimport frexp, ldexp

from qbdcore._kernels.dense cimport check_signals, flush_subnormals, restore_subnormals


cdef enum:
    PANEL = 32  # the ends of an excursion that are followed at once


cdef class ColumnSweep:
    """The levels below the full one; or, given a number of `places` to wait in, those above it."""

    cdef Py_ssize_t servers, places, count
    cdef double arrival_rate, fast_rate, slow_rate, abandonment_rate
    cdef double ending_rate  # of each of the m
    cdef Py_ssize_t shift  # of the depth, when one of them leaves
    # By depth, in the column last factored: the rate of going deeper, the mean time spent there
    # until the chain is less deep or the column ends, and the probability of the first of those.
    cdef double[::1] deeper, stay, back

    def __init__(
        self, Py_ssize_t servers, double arrival_rate, double fast_rate, double slow_rate,
        Py_ssize_t places=0, double abandonment_rate=0,
    ):
        self.servers, self.places, self.abandonment_rate = servers, places, abandonment_rate
        self.arrival_rate, self.fast_rate, self.slow_rate = arrival_rate, fast_rate, slow_rate
        self.count, self.shift = (servers + 1, -1) if places else (servers, 1)
        self.ending_rate = fast_rate if places else slow_rate
        self.deeper, self.stay, self.back = np.empty((3, self.length(0)))

    cdef inline Py_ssize_t length(self, Py_ssize_t m) noexcept nogil:
        return self.places if self.places else self.servers - m

    cdef void factor(self, Py_ssize_t m) noexcept nogil:
        cdef Py_ssize_t depth, last = self.length(m) - 1
        cdef double returning, ending, ended = 0  # the probability that the column ends first
        for depth in range(last, -1, -1):
            if self.places:
                self.deeper[depth] = self.arrival_rate if depth < last else 0
                returning = (self.servers - m) * self.slow_rate
                returning += (depth + 1) * self.abandonment_rate
            else:
                self.deeper[depth], returning = (last - depth) * self.fast_rate, self.arrival_rate
            ending = m * self.ending_rate + self.deeper[depth] * ended
            self.stay[depth] = 1 / (returning + ending)
            self.back[depth], ended = returning * self.stay[depth], ending * self.stay[depth]

    def returns(self):
        """From depth 0 of each column, the probability of reaching the full level with each m."""
        result = np.zeros((self.count, self.count))
        cdef double[:, ::1] out = result
        cdef double[:, :, ::1] work = np.empty((2, self.length(0) + 2, PANEL))
        cdef Py_ssize_t panel, first, m, end
        cdef unsigned mode
        with nogil:
            mode = flush_subnormals()
            try:
                for panel in range((self.count + PANEL - 1) // PANEL):
                    first = panel * PANEL
                    work[:, :, :] = 0
                    for m in range(first, self.count):
                        self.sweep(m, first, &work[1 - m % 2, 1, 0], &work[m % 2, 1, 0])
                        for end in range(first, min(first + PANEL, self.count)):
                            out[m, end] = work[m % 2, 1, end - first]
                        check_signals()
            finally:
                restore_subnormals(mode)
        return result

    cdef void sweep(
        self, Py_ssize_t m, Py_ssize_t first, const double *following, double *chances
    ) noexcept nogil:
        """The chances of the ends from `first` on, by depth, from those in column m - 1.

        Both tables have a row before depth 0, for the full level, and one after the last depth.
        """
        cdef Py_ssize_t depth, end, length = self.length(m)
        cdef double ending, deeper, back
        cdef double *row
        cdef const double *landing
        self.factor(m)
        for end in range(PANEL):
            chances[end - PANEL], chances[length * PANEL + end] = first + end == m, 0
        for depth in range(length - 1, -1, -1):
            row, landing = chances + depth * PANEL, following + (depth + self.shift) * PANEL
            ending = m * self.ending_rate * self.stay[depth]
            deeper = self.deeper[depth] * self.stay[depth]
            for end in range(PANEL):
                row[end] = ending * landing[end] + deeper * row[PANEL + end]
        for depth in range(length):
            row, back = chances + depth * PANEL, self.back[depth]
            for end in range(PANEL):
                row[end] += back * row[end - PANEL]

    def occupancy(self, const double[::1] entering):
        """The time in each column and depth, for these flows into depth 0, and a binary exponent.

        The times are in units of 2 ** that exponent, since column 0 can hold the chain for longer
        than doubles can count.
        """
        result = np.zeros((self.count, self.length(0)))
        exponents = np.zeros(self.length(0), np.intc)
        cdef double[:, ::1] out = result
        cdef int[::1] exponent_at = exponents
        cdef Py_ssize_t m, depth, length
        cdef double flow, time
        cdef int exponent = 0, growth
        with nogil:
            for m in range(self.count - 1, -1, -1):
                self.factor(m)
                length, flow = self.length(m), 0
                for depth in range(length - 1, -1, -1):
                    if m + 1 < self.count and 0 <= depth - self.shift < self.length(m + 1):
                        flow += (m + 1) * self.ending_rate * out[m + 1, depth - self.shift]
                    out[m, depth], flow = flow, flow * self.back[depth]
                flow = entering[m]
                for depth in range(length):
                    time = ldexp(out[m, depth], -exponent) if exponent else out[m, depth]
                    time = (time + flow) * self.stay[depth]
                    if m == 0 and time > 1:
                        time = frexp(time, &growth)
                        exponent += growth
                    out[m, depth], exponent_at[depth] = time, exponent
                    flow = time * self.deeper[depth]
                check_signals()
        np.ldexp(result[0], exponents - exponent, out=result[0])
        np.ldexp(result[1:], -exponent, out=result[1:])
        return result, exponent
