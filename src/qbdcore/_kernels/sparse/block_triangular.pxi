"""Sparse M-matrices that are block upper triangular: only the diagonal blocks are made dense."""

import numpy as np

from qbdcore._kernels.dense cimport (
    Block, as_row, check_signals, factor, multiply_add_thin, packed, row, rows_of, solve, whole,
)


def block_edges(const Py_ssize_t[::1] starts, const Py_ssize_t[::1] columns):
    """The finest cuts of the states, with 0 and their number, that no move crosses backwards."""
    cdef Py_ssize_t i, entry, size = starts.shape[0] - 1, lowest = size, first = size
    edges = np.empty(size + 1, np.intp)
    cdef Py_ssize_t[::1] out = edges
    out[size] = size
    for i in range(size - 1, -1, -1):
        lowest = min(lowest, i)
        for entry in range(starts[i], starts[i + 1]):
            lowest = min(lowest, columns[entry])
        if lowest == i:
            first -= 1
            out[first] = i
    return edges[first:]


cdef class BlockTriangular:
    """A factored M-matrix, from its rates in compressed rows, its slack and its `block_edges`."""

    cdef const Py_ssize_t[::1] starts, columns, edges
    cdef const double[::1] rates
    cdef double[::1] factors

    def __init__(self, starts, columns, rates, slack, edges):
        self.starts, self.columns, self.rates, self.edges = starts, columns, rates, edges
        sizes = np.diff(edges)
        self.factors = np.zeros(sizes @ sizes)
        cdef double[::1] leaving = np.array(slack, float), scratch = np.empty(2 * sizes.max())
        cdef Py_ssize_t b, i, entry, first, stop
        cdef Block block = packed(&self.factors[0], 0, 0)
        with nogil:
            for b in range(self.edges.shape[0] - 1):
                first, stop = self.edges[b], self.edges[b + 1]
                block = packed(row(block, block.rows), stop - first, stop - first)
                for i in range(first, stop):
                    for entry in range(self.starts[i], self.starts[i + 1]):
                        if self.columns[entry] < stop:
                            row(block, i - first)[self.columns[entry] - first] += self.rates[entry]
                        else:
                            leaving[i] += self.rates[entry]
                factor(block, &leaving[first], &scratch[0])

    def solve_in_place(self, double[:, ::1] b):
        """b = inverse(M) @ b."""
        cdef Block x = whole(b)
        cdef bint is_vector = x.columns == 1
        cdef double *vector = row(x, 0)
        cdef double *factors = &self.factors[0] + self.factors.shape[0]
        cdef Py_ssize_t block, i, j, entry, first, stop
        with nogil:
            for block in range(self.edges.shape[0] - 2, -1, -1):
                first, stop = self.edges[block], self.edges[block + 1]
                for i in range(first, stop):
                    for entry in range(self.starts[i], self.starts[i + 1]):
                        j = self.columns[entry]
                        if j >= stop and is_vector:
                            vector[i] += self.rates[entry] * vector[j]
                        elif j >= stop:
                            multiply_add_thin(as_row(&self.rates[entry], 1), rows_of(x, j, j + 1),
                                              rows_of(x, i, i + 1))
                factors -= (stop - first) * (stop - first)
                if is_vector and stop - first == 1:
                    vector[first] *= factors[0]  # which is an inverse
                    continue
                solve(packed(factors, stop - first, stop - first), rows_of(x, first, stop))
                if block % 256 == 255:
                    check_signals()
