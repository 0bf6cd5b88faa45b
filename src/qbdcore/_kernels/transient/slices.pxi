"""A sparse matrix laid out for vector instructions; vector.h has the format.

Chains with structure repeat the same few values along their diagonals. Equal stretches share one
line of the table, so that a step reads little besides the two vectors.
"""

import numpy as np

from libc.stdint cimport uint64_t
from libc.string cimport memcmp, memcpy, memset

from qbdcore._kernels.dense cimport SLICE, Diagonal, Entry


cdef enum:
    FEWEST_ON_A_DIAGONAL = 4
    RECENT_BITS = 12  # equal lines are looked for among this many bits' worth of recent ones


cdef struct Builder:
    Diagonal *diagonals
    Entry *entries
    double *table
    Py_ssize_t diagonal_count, entry_count, line_count
    int *recent
    int *tally      # by offset, from -size to size; 0 between slices
    double *lines   # of the slice at hand


cdef int shared_line(Builder *b, const double *values) noexcept nogil:
    cdef uint64_t bits, digest = 0
    cdef bint all_equal = True
    cdef int lane, line
    for lane in range(SLICE):
        memcpy(&bits, values + lane, sizeof(double))
        digest += (bits ^ bits >> 29) * <uint64_t>(2 * lane * lane * lane + 1)
        all_equal &= values[lane] == values[0]
    cdef int *slot = b.recent + (digest * 0x9E3779B97F4A7C15ULL >> (64 - RECENT_BITS))
    line = slot[0]
    cdef const double *candidate = b.table + <Py_ssize_t>line * SLICE
    if b.line_count == 0 or memcmp(candidate, values, SLICE * sizeof(double)):
        line = slot[0] = b.line_count
        memcpy(b.table + b.line_count * SLICE, values, SLICE * sizeof(double))
        b.line_count += 1
    return -1 - line if all_equal else line


cdef void add_slice(Builder *b, Py_ssize_t first, Py_ssize_t stop) noexcept nogil:
    """Turn the slice's entries into diagonals, and move the loose ones to the front."""
    cdef Py_ssize_t e, found = 0
    cdef Diagonal *diagonals = b.diagonals + b.diagonal_count
    cdef Entry entry
    cdef int *tally
    for e in range(first, stop):
        b.tally[b.entries[e].row - b.entries[e].column] += 1
    for e in range(first, stop):
        entry = b.entries[e]
        tally = b.tally + (entry.row - entry.column)
        if tally[0] >= FEWEST_ON_A_DIAGONAL:
            diagonals[found].offset = entry.row - entry.column
            memset(b.lines + found * SLICE, 0, SLICE * sizeof(double))
            found += 1
            tally[0] = -found
        if tally[0] < 0:
            b.lines[(-1 - tally[0]) * SLICE + entry.column % SLICE] += entry.value
        else:
            tally[0] = 0
            b.entries[b.entry_count] = entry
            b.entry_count += 1
    for e in range(found):
        b.tally[diagonals[e].offset] = 0
        diagonals[e].line = shared_line(b, b.lines + e * SLICE)
    b.diagonal_count += found


cdef void *allocated(list owner, Py_ssize_t size) except NULL:
    """Aligned zeros, whose pages cost nothing until they are used."""
    cdef unsigned char[::1] memory = np.zeros(size + 128, np.uint8)
    owner.append(memory.base)
    return &memory[64 - <size_t>&memory[0] % 64]


cdef class SlicedMatrix:
    """`scale` times some compressed rows, with `stays` on the diagonal; under 2 ** 31 states.

    No entry is further than `reach` from the diagonal.
    """

    def __init__(
        self, const Py_ssize_t[::1] starts, const Py_ssize_t[::1] columns, const double[::1] values,
        double scale, const double[::1] stays,
    ):
        cdef Py_ssize_t i, j, e, s, size = stays.shape[0], count = (size + SLICE - 1) // SLICE
        cdef Py_ssize_t most = values.shape[0] + size, most_lines = most // FEWEST_ON_A_DIAGONAL
        cdef Py_ssize_t reach = 0
        cdef list kept = [], scratch = []
        cdef Builder b
        cdef Py_ssize_t[::1] edges = np.zeros(count + 2, np.intp)
        cdef Py_ssize_t[:, ::1] firsts = np.zeros((2, count + 1), np.intp)
        kept.append(firsts.base)
        b.entries = <Entry *>allocated(scratch, most * sizeof(Entry))
        b.diagonals = <Diagonal *>allocated(kept, most_lines * sizeof(Diagonal))
        b.table = <double *>allocated(kept, most_lines * SLICE * sizeof(double))
        b.lines = <double *>allocated(scratch, min(most_lines, 2 * size) * SLICE * sizeof(double))
        b.tally = <int *>allocated(scratch, (2 * size + 1) * sizeof(int)) + size
        b.recent = <int *>allocated(scratch, sizeof(int) << RECENT_BITS)
        b.diagonal_count = b.entry_count = b.line_count = 0
        with nogil:
            for i in range(size):
                edges[i // SLICE + 2] += stays[i] != 0
                for e in range(starts[i], starts[i + 1]):
                    edges[<size_t>columns[e] // SLICE + 2] += 1
                    reach = max(reach, columns[e] - i, i - columns[e])
            for s in range(count):
                edges[s + 2] += edges[s + 1]
            for i in range(size):
                if stays[i] != 0:
                    b.entries[edges[i // SLICE + 1]] = Entry(i, i, stays[i])
                    edges[i // SLICE + 1] += 1
                for e in range(starts[i], starts[i + 1]):
                    j = columns[e]
                    b.entries[edges[<size_t>j // SLICE + 1]] = Entry(i, j, scale * values[e])
                    edges[<size_t>j // SLICE + 1] += 1
            for s in range(count):
                add_slice(&b, edges[s], edges[s + 1])
                firsts[0, s + 1], firsts[1, s + 1] = b.diagonal_count, b.entry_count
        cdef Entry *loose = <Entry *>allocated(kept, b.entry_count * sizeof(Entry))
        memcpy(loose, b.entries, b.entry_count * sizeof(Entry))
        self.slices.first_diagonal, self.slices.first_entry = &firsts[0, 0], &firsts[1, 0]
        self.slices.diagonals, self.slices.entries, self.slices.table = b.diagonals, loose, b.table
        self.arrays, self.starts, self.columns = kept, starts, columns
        self.size, self.count, self.reach, self.loose_entries = size, count, reach, b.entry_count
