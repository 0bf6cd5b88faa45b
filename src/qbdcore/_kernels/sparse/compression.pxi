"""Putting matrices into compressed rows: each row's start, the columns, and the values."""

import numpy as np

from libc.float cimport DBL_MAX
from libc.stdint cimport int32_t, int64_t

from qbdcore._kernels.dense cimport check_signals


ctypedef fused Index:
    int32_t
    int64_t


def from_entries(
    const Py_ssize_t[::1] rows, const Py_ssize_t[::1] columns, const double[::1] values,
    Py_ssize_t size,
):
    """A counting sort, which keeps the order within each row."""
    cdef Py_ssize_t i, entry, place, count = rows.shape[0]
    result = np.zeros(size + 2, np.intp), np.empty(count, np.intp), np.empty(count)
    cdef Py_ssize_t[::1] starts = result[0], sorted_columns = result[1]
    cdef double[::1] sorted_values = result[2]
    with nogil:
        for entry in range(count):
            starts[rows[entry] + 2] += 1
        for i in range(size):
            starts[i + 2] += starts[i + 1]
        for entry in range(count):
            place = starts[rows[entry] + 1]
            starts[rows[entry] + 1] += 1
            sorted_columns[place], sorted_values[place] = columns[entry], values[entry]
    return result[0][:size + 1], result[1], result[2]


def from_levels(list kinds, const Py_ssize_t[::1] edges, bint keep_top):
    """The non-zero entries off the diagonal, where level n has the states from `edges[n]` on.

    A kind is a list of its levels, and its blocks, each after its change of level. A jump below
    level 0 ends there. Those above the last are dropped, or with `keep_top` end there.
    """
    cdef Py_ssize_t i, j, n, change, place, source, first, last = edges.shape[0] - 2
    cdef Py_ssize_t size = edges[last + 1]
    cdef Py_ssize_t[::1] starts = np.zeros(size + 2, np.intp), columns = None
    cdef double[::1] values = None
    cdef const double[:, ::1] block
    cdef bint filling
    # As in the counting sort, the first pass counts each row.
    for filling in range(2):
        for levels, blocks in kinds:
            for change, block in blocks:
                for n in <list>levels:
                    if n + change > last and not keep_top:
                        continue
                    first = edges[min(max(n + change, 0), last)]
                    for i in range(block.shape[0]):
                        source = edges[n] + i
                        place = starts[source + 2 - filling]
                        for j in range(block.shape[1]):
                            if block[i, j] != 0 and first + j != source:
                                if filling:
                                    columns[place], values[place] = first + j, block[i, j]
                                place += 1
                        starts[source + 2 - filling] = place
                    check_signals()
        if not filling:
            place = np.cumsum(starts.base, out=starts.base)[size + 1]
            columns, values = np.empty(place, np.intp), np.empty(place)
    return starts.base[:size + 1], columns.base, values.base


cdef class SquareRates:
    """A square matrix as its diagonal and its other non-zero entries, with their row sums.

    `valid` says whether those others are all finite and positive.
    """

    cdef readonly object starts, columns, values, diagonal, sums
    cdef readonly bint valid

    def __init__(self, Py_ssize_t size, Py_ssize_t most_entries):
        self.starts, self.columns = np.zeros(size + 1, np.intp), np.empty(most_entries, np.intp)
        self.values = np.empty(most_entries)
        self.diagonal, self.sums = np.zeros(size), np.empty(size)


def split_diagonal(
    const Index[::1] given_starts, const Index[::1] given_columns, const double[::1] given,
    SquareRates out,
):
    """Fill `out` from compressed rows; without `given_columns`, the rows are full."""
    cdef Py_ssize_t[::1] starts = out.starts, columns = out.columns
    cdef double[::1] values = out.values, diagonal = out.diagonal, sums = out.sums
    cdef Py_ssize_t i, j, entry, count = 0, size = diagonal.shape[0]
    cdef bint full = given_columns is None, valid = True
    cdef double value, row_sum
    with nogil:
        for i in range(size):
            row_sum = 0
            for entry in range(given_starts[i], given_starts[i + 1]):
                j = entry - given_starts[i] if full else given_columns[entry]
                value = given[entry]
                if j == i:
                    diagonal[i] = value
                elif value != 0:
                    valid &= 0 < value <= DBL_MAX and 0 <= j < size
                    columns[count], values[count] = j, value
                    row_sum += value
                    count += 1
            starts[i + 1], sums[i] = count, row_sum
    out.columns, out.values, out.valid = out.columns[:count], out.values[:count], valid
