"""The stationary distribution of a finite chain whose moves join neighbouring levels.

Levels are censored from the top down, each by an M-matrix whose slack is its rates down. The
probabilities then follow from the bottom up, each level under a binary exponent of its own, so
that none overflows however many levels there are.
"""

import numpy as np

from libc.math cimport frexp, ldexp

from qbdcore._kernels.dense cimport (
    Block, as_row, check_signals, copy, factor, fill, flush_subnormals, multiply_add_skipping_zeros,
    multiply_add_thin, packed, restore_subnormals, row, row_sums, rows_of, solve, solve_left, total,
    whole,
)


cdef class CensoredLevels:
    """A chain with every level above the lowest eliminated.

    The rates come in compressed rows; level n has the states from `edges[n]` to `edges[n + 1]`.
    `top` holds further rates within the highest level. Raises SingularError if some state cannot
    reach the lowest level.
    """

    cdef const Py_ssize_t[::1] starts, columns, edges
    cdef const double[::1] rates
    cdef double[::1] factors  # of each level in turn, from the lowest, whose rates are left whole

    def __init__(self, starts, columns, rates, edges, const double[:, ::1] top):
        self.starts, self.columns, self.rates, self.edges = starts, columns, rates, edges
        sizes = np.diff(edges)
        self.factors = np.zeros(sizes @ sizes)
        cdef Py_ssize_t room = (sizes[1:] * sizes[:len(sizes) - 1]).max(initial=1)
        cdef double[:, ::1] between = np.empty((2, room))
        cdef double[::1] work = np.empty(3 * sizes.max())
        cdef unsigned mode
        with nogil:
            mode = flush_subnormals()
            try:
                self.censor(whole(top), &between[0, 0], &between[1, 0], &work[0])
            finally:
                restore_subnormals(mode)

    cdef inline Py_ssize_t size(self, Py_ssize_t level) noexcept nogil:
        return self.edges[level + 1] - self.edges[level]

    cdef void gather(self, Py_ssize_t source, Py_ssize_t target, Block out) noexcept nogil:
        """out += the rates from one level to another."""
        cdef Py_ssize_t i, j, entry, first = self.edges[source]
        for i in range(out.rows):
            for entry in range(self.starts[first + i], self.starts[first + i + 1]):
                j = self.columns[entry] - self.edges[target]
                if 0 <= j < out.columns:
                    row(out, i)[j] += self.rates[entry]

    cdef int add_returns(self, Py_ssize_t level, Block fall, Block up, Block out) except -1 nogil:
        """out += the rates up from a level, times `fall`. `up` is room for those rates."""
        cdef Py_ssize_t i, j, entry, first = self.edges[level], above = self.edges[level + 1]
        if self.starts[above] - self.starts[first] > up.rows * up.columns // 4 or out.columns < 32:
            fill(up, 0)
            self.gather(level, level + 1, up)
            return multiply_add_skipping_zeros(up, fall, out)
        for i in range(out.rows):
            for entry in range(self.starts[first + i], self.starts[first + i + 1]):
                j = self.columns[entry] - above
                if 0 <= j < fall.rows:
                    multiply_add_thin(as_row(&self.rates[entry], 1), rows_of(fall, j, j + 1),
                                      rows_of(out, i, i + 1))
        return 0

    cdef int censor(self, Block top, double *ups, double *downs, double *work) except -1 nogil:
        cdef Py_ssize_t level, size, highest = self.edges.shape[0] - 2
        cdef double *factors = &self.factors[0] + self.factors.shape[0]
        cdef Block local, fall = packed(downs, 0, 0)
        for level in range(highest, -1, -1):
            size = self.size(level)
            factors -= size * size
            local = packed(factors, size, size)
            if level == highest:
                copy(top, local)
            else:
                self.add_returns(level, fall, packed(ups, size, fall.rows), local)
            self.gather(level, level, local)
            if level > 0:
                fall = packed(downs, size, self.size(level - 1))
                fill(fall, 0)
                self.gather(level, level - 1, fall)
                row_sums(fall, work)
                factor(local, work, work + size)
                solve(local, fall)
            if level % 256 == 255:
                check_signals()
        return 0

    @property
    def lowest(self):
        """The rates within the lowest level, excursions above it included."""
        size = self.size(0)
        return self.factors.base[:size * size].reshape(size, size)

    def climb(self, double[::1] weights, Py_ssize_t[::1] exponents):
        """Extend the lowest level's weights to the others; the rest of both arrays is zero.

        A state's probability is proportional to its weight times 2 ** its level's exponent.
        """
        cdef Py_ssize_t level, i, entry, first, size
        cdef double *factors = &self.factors[0]
        cdef int shift
        with nogil:
            for level in range(1, self.edges.shape[0] - 1):
                first, size = self.edges[level], self.size(level)
                for i in range(self.edges[level - 1], first):
                    for entry in range(self.starts[i], self.starts[i + 1]):
                        if self.columns[entry] >= first:
                            weights[self.columns[entry]] += weights[i] * self.rates[entry]
                factors += self.size(level - 1) * self.size(level - 1)
                solve_left(packed(factors, size, size), as_row(&weights[first], size))
                frexp(total(&weights[first], size), &shift)
                for i in range(first, first + size):
                    weights[i] = ldexp(weights[i], -shift)
                exponents[level] = exponents[level - 1] + shift
