"""Incomplete elimination of a generator, after Saad's ILUT, without subtraction.

States are eliminated in a given order, all but the last. Fill-in that is a small share of its
state's outflow is dropped, as if it left the chain. Where rates lie far apart, little remains.
"""

import numpy as np

from qbdcore._kernels.dense cimport check_signals, flush_subnormals, restore_subnormals


cdef enum:
    # Work and entries are kept to their allowance as they go, apart from this much at the start.
    HEAD_START = 50000
    WORK_PER_ENTRY = 20


cdef class IncompleteFactors:
    """(I - L) pivots (I - U), unless it takes over `most_fill` entries for each rate."""

    # Line 2 i is row i of L, and line 2 i + 1 is that of U.
    cdef Py_ssize_t[::1] starts
    cdef const Py_ssize_t[::1] order
    cdef int[::1] columns
    cdef double[::1] shares, pivots
    cdef Py_ssize_t count, last
    # The row in hand: its rates by column, and lists of its earlier and its later columns.
    cdef double[::1] rates, lost
    cdef int[::1] last_row, earlier, later
    cdef unsigned char[::1] is_fill
    cdef Py_ssize_t earlier_count, later_count, work
    cdef readonly bint finished

    def __init__(self, by_rows, order, double least_share, Py_ssize_t most_fill):
        cdef const Py_ssize_t[::1] starts = by_rows[0], targets = by_rows[1]
        cdef const double[::1] rates = by_rows[2]
        cdef Py_ssize_t i, entry, allowed = HEAD_START, size = len(order)
        cdef Py_ssize_t room = HEAD_START + most_fill * len(rates) + size
        cdef int[::1] place = np.empty(size, np.intc)
        cdef double outflow
        self.order, self.last, self.starts = order, size - 1, np.zeros(2 * size, np.intp)
        self.columns, self.shares = np.empty(room, np.intc), np.empty(room)
        self.pivots, self.rates, self.lost = np.empty((3, size))
        self.last_row, self.earlier, self.later = np.full((3, size), -1, np.intc)
        self.is_fill = np.empty(size, np.uint8)
        with nogil:
            for i in range(size):
                place[self.order[i]] = i
            for i in range(self.last):
                outflow = 0
                for entry in range(starts[self.order[i]], starts[self.order[i] + 1]):
                    self.add(i, place[targets[entry]], rates[entry], False)
                    outflow += rates[entry]
                    allowed += most_fill
                if not self.eliminated(i, least_share * outflow, allowed):
                    break
                if i % 4096 == 0:
                    check_signals()
            else:
                self.finished = True

    cdef inline void add(self, int i, int j, double rate, bint is_fill) noexcept nogil:
        if self.last_row[j] != i:
            self.last_row[j], self.rates[j], self.is_fill[j] = i, 0, is_fill
            if j < i:
                self.earlier[self.earlier_count] = j
                self.earlier_count += 1
            elif j > i:
                self.later[self.later_count] = j
                self.later_count += 1
        self.rates[j] += rate

    cdef inline void store(self, int column, double share) noexcept nogil:
        self.columns[self.count], self.shares[self.count] = column, share
        self.count += 1

    cdef inline int take_earliest(self) noexcept nogil:
        cdef Py_ssize_t i, best = 0
        for i in range(self.earlier_count):
            if self.earlier[i] < self.earlier[best]:
                best = i
        cdef int column = self.earlier[best]
        self.work += self.earlier_count
        self.earlier_count -= 1
        self.earlier[best] = self.earlier[self.earlier_count]
        return column

    cdef bint eliminated(self, int i, double least, Py_ssize_t allowed) noexcept nogil:
        cdef Py_ssize_t entry
        cdef int j
        cdef double rate, lost = 0, onward = 0
        while self.earlier_count:
            if self.work > WORK_PER_ENTRY * allowed:
                return False
            j = self.take_earliest()
            rate = self.rates[j]
            if self.is_fill[j] and rate < least:
                lost += rate
                continue
            self.store(j, rate / self.pivots[j])
            lost += rate * self.lost[j]
            for entry in range(self.starts[2 * j + 1], self.starts[2 * j + 2]):
                self.add(i, self.columns[entry], rate * self.shares[entry], True)
            self.work += self.starts[2 * j + 2] - self.starts[2 * j + 1]
        self.starts[2 * i + 1] = self.count
        for entry in range(self.later_count):
            j = self.later[entry]
            if self.is_fill[j] and self.rates[j] < least:
                lost += self.rates[j]
            else:
                self.store(j, self.rates[j])
                onward += self.rates[j]
        self.starts[2 * i + 2], self.later_count = self.count, 0
        self.pivots[i], self.lost[i] = onward + lost, lost / (onward + lost)
        for entry in range(self.starts[2 * i + 1], self.count):
            self.shares[entry] /= self.pivots[i]
        return self.count <= allowed

    def solve_left(self, const double[::1] flows):
        """The weights that balance these extra inflows, with that of the last state 0."""
        cdef double[::1] y = np.take(flows, self.order), x = np.zeros(self.last + 1)
        cdef Py_ssize_t i
        cdef unsigned mode
        with nogil:
            mode = flush_subnormals()
            for i in range(self.last):
                self.spread(2 * i + 1, y[i], &y[0])
                y[i] /= self.pivots[i]
            for i in range(self.last - 1, -1, -1):
                self.spread(2 * i, y[i], &y[0])
                x[self.order[i]] = y[i]
            restore_subnormals(mode)
        return x.base

    cdef inline void spread(self, Py_ssize_t line, double amount, double *y) noexcept nogil:
        cdef Py_ssize_t entry
        for entry in range(self.starts[line], self.starts[line + 1]):
            y[self.columns[entry]] += amount * self.shares[entry]
