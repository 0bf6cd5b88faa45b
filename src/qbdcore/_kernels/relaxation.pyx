"""Gauss-Seidel sweeps on (diagonal - rates) x = b, whose compressed rows have sorted columns."""

import numpy as np


cdef class Relaxation:
    cdef const int[::1] starts, columns
    cdef int[::1] middles  # each row's first entry right of the diagonal
    cdef const double[::1] rates
    cdef double[::1] reciprocals

    def __init__(self, starts, columns, rates, diagonal):
        self.starts, self.columns, self.rates = starts, columns, rates
        self.reciprocals, self.middles = 1 / diagonal, np.array(starts, np.intc)
        cdef Py_ssize_t i
        for i in range(len(diagonal)):
            while self.middles[i] < self.starts[i + 1] and self.columns[self.middles[i]] < i:
                self.middles[i] += 1

    cdef inline double gathered(self, int first, int stop, const double *x) noexcept nogil:
        cdef double total = 0
        cdef int entry
        for entry in range(first, stop):
            total += self.rates[entry] * x[self.columns[entry]]
        return total

    def sweep(self, const double[::1] b, double[::1] x):
        """Improve x by one sweep each way."""
        cdef Py_ssize_t turn, i, size = b.shape[0]
        with nogil:
            for turn in range(2 * size):
                i = turn if turn < size else 2 * size - 1 - turn
                x[i] = (b[i] + self.gathered(self.starts[i], self.starts[i + 1], &x[0]))
                x[i] *= self.reciprocals[i]

    def preconditioned(self, const double[::1] v):
        """The part of an error v that one sweep each way removes.

        With the rates split into the triangles L and U, that is
        inverse(D - U) D inverse(D - L) (D - L - U) v, which needs L only once.
        """
        cdef Py_ssize_t i, size = v.shape[0]
        result = np.empty(size)
        cdef double[::1] y = result
        cdef double upper
        with nogil:
            for i in range(size):
                upper = self.gathered(self.middles[i], self.starts[i + 1], &v[0])
                y[i] = upper + self.gathered(self.starts[i], self.middles[i], &y[0])
                y[i] *= self.reciprocals[i]
            for i in range(size - 1, -1, -1):
                upper = self.gathered(self.middles[i], self.starts[i + 1], &y[0])
                y[i] = v[i] - y[i] + upper * self.reciprocals[i]
        return result
