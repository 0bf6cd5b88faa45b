"""Poisson arrivals on a box of counts, with an axis for each class.

An arrival moves a state one step along an axis. So a state depends only on those before it, and
whatever leaves the box has no effect on what is within.
"""

import numpy as np

from qbdcore._kernels.dense cimport (
    Block, as_row, check_signals, copy, flush_subnormals, multiply_add, restore_subnormals,
)


cdef class Lattice:
    """A box in C order, which is walked by lines along its last axis, and a rate for each axis."""

    cdef Py_ssize_t[::1] shape, strides, place
    cdef const double[::1] rates
    cdef Py_ssize_t size, width, last
    # Of the current line: the sum of its place, and the lines that arrivals come from.
    cdef Py_ssize_t depth, sources
    cdef Py_ssize_t[::1] offsets
    cdef double[::1] source_rates

    def __init__(self, shape, rates):
        self.shape, self.rates, self.last = np.array(shape, np.intp), rates, len(shape) - 1
        self.size, self.width = np.prod(self.shape), shape[self.last]
        self.strides = self.size // np.cumprod(self.shape)
        self.place, self.offsets = np.zeros((2, len(shape)), np.intp)
        self.source_rates = np.zeros(len(shape))

    cdef int next_line(self) except -1 nogil:
        """After the last line comes the first."""
        cdef Py_ssize_t axis
        for axis in range(self.last - 1, -1, -1):
            self.place[axis] += 1
            if self.place[axis] < self.shape[axis]:
                break
            self.place[axis] = 0
        self.depth = self.sources = 0
        for axis in range(self.last):
            if self.place[axis]:
                self.depth += self.place[axis]
                self.offsets[self.sources] = self.strides[axis]
                self.source_rates[self.sources] = self.rates[axis]
                self.sources += 1
        return check_signals() if self.depth % 16 == 15 else 0

    cdef void add_sources(self, const double *line, double *out, Py_ssize_t start) noexcept nogil:
        """out += the flows into a line from other lines, from the place `start` on."""
        cdef Py_ssize_t i, source
        cdef const double *other
        cdef double rate
        for source in range(self.sources):
            other, rate = line - self.offsets[source], self.source_rates[source]
            for i in range(start, self.width):
                out[i] += rate * other[i]

    def spread(self, const double[:, ::1] counts, const double[::1] start, double[:, ::1] out,
               Py_ssize_t batch):
        """out[j] += the sum over n of counts[j, n] times `start` after n arrivals.

        The rates sum to 1. `batch` + 1 copies of the box are held.
        """
        cdef double[:, ::1] powers = np.zeros((batch + 1, self.size))
        cdef Py_ssize_t done = 0, count, line, power, first, i
        cdef double rate = self.rates[self.last]
        cdef const double *old
        cdef double *new
        cdef unsigned mode = flush_subnormals()
        powers[0, :] = start
        try:
            with nogil:
                while done < counts.shape[1]:
                    count = min(batch, counts.shape[1] - done)
                    for line in range(self.size // self.width):
                        line *= self.width
                        # No state has fewer customers than have arrived. Before `first`, a line
                        # holds what earlier batches left, and is not read.
                        first = max(0, done - self.depth)
                        if first < self.width:
                            for power in range(count):
                                old, new = &powers[power, line], &powers[power + 1, line]
                                new[first] = 0
                                for i in range(first + 1, self.width):
                                    new[i] = rate * old[i - 1]
                                self.add_sources(old, new, max(0, done + 1 - self.depth))
                            multiply_add(
                                Block(<double *>&counts[0, done], counts.shape[0], count,
                                      counts.shape[1]),
                                Block(&powers[0, line + first], count, self.width - first,
                                      self.size),
                                Block(&out[0, line + first], out.shape[0], self.width - first,
                                      self.size),
                            )
                        self.next_line()
                    copy(as_row(&powers[count, 0], self.size), as_row(&powers[0, 0], self.size))
                    done += count
                    check_signals()
        finally:
            restore_subnormals(mode)

    def hold(self, double[::1] flows, double leaving):
        """Turn the flows into each state into its probability, if all states are left at one rate.

        That rate includes the arrivals.
        """
        cdef Py_ssize_t line, i
        cdef double *x
        cdef double ratio = self.rates[self.last] / leaving, value
        cdef unsigned mode = flush_subnormals()
        try:
            with nogil:
                for line in range(self.size // self.width):
                    x, value = &flows[line * self.width], 0
                    self.add_sources(x, x, 0)
                    for i in range(self.width):
                        x[i] = value = x[i] / leaving + ratio * value
                    self.next_line()
        finally:
            restore_subnormals(mode)

    def fill_between(self, double[:, ::1] levels, double up, double down):
        """Solve the balance equations of the levels between the first and the last, in place.

        A level is a copy of the box. The level rises and falls at the given rates, so each state
        of the box has a tridiagonal system, and its pivots come from row sums.
        """
        cdef Py_ssize_t j, i, line, top = levels.shape[0] - 1
        if top < 2:
            return
        cdef double arrivals = np.sum(self.rates), rate = self.rates[self.last], kept = 1, value
        cdef double[::1] inverse = np.zeros(top), rising = np.zeros(top), falling = np.zeros(top)
        for j in range(1, top):
            value = arrivals + down * kept
            inverse[j] = 1 / (up + value)
            kept, rising[j], falling[j] = value * inverse[j], up * inverse[j], down * inverse[j]
        # One line of every level, and the solution at one state.
        cdef Py_ssize_t stride = self.width | 8
        cdef double[:, ::1] lines = np.empty((top, stride))
        cdef double[::1] column = np.empty(top)
        cdef unsigned mode = flush_subnormals()
        try:
            with nogil:
                for line in range(self.size // self.width):
                    line *= self.width
                    for j in range(1, top):
                        lines[j, :] = 0
                        column[j] = 0
                        self.add_sources(&levels[j, line], &lines[j, 0], 0)
                    for i in range(self.width):
                        value = levels[0, line + i]
                        for j in range(1, top):
                            column[j] = (lines[j, i] + rate * column[j]) * inverse[j]
                            column[j] = value = column[j] + rising[j] * value
                        value = levels[top, line + i]
                        for j in range(top - 1, 0, -1):
                            lines[j, i] = column[j] = value = column[j] + falling[j] * value
                        if i % 1024 == 1023:
                            check_signals()
                    for j in range(1, top):
                        copy(as_row(&lines[j, 0], self.width), as_row(&levels[j, line], self.width))
                    self.next_line()
        finally:
            restore_subnormals(mode)
