"""Cells of delimited text, in Arrow's layout: their bytes, and the edges between them."""

import numpy as np

from cpython.unicode cimport PyUnicode_AsUTF8AndSize
from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.string cimport memchr, memcmp, memcpy


cdef enum:
    NEWLINE = 10
    QUOTE = 34


cdef inline const uint8_t *find(const uint8_t *at, const uint8_t *end, int byte) noexcept nogil:
    """Its first place, or else the end."""
    cdef const void *found = memchr(at, byte, end - at)
    return <const uint8_t *>found if found else end


def count_lines(str block):
    cdef Py_ssize_t start, i, length, lines = 0
    cdef const char *text = PyUnicode_AsUTF8AndSize(block, &length)
    cdef uint8_t few  # so that the compiler counts in a vector of bytes
    for start in range(0, length, 224):
        few = 0
        for i in range(start, min(start + 224, length)):
            few += text[i] == NEWLINE
        lines += few
    return lines


cdef inline const uint8_t *unquote(const uint8_t *at, uint8_t **out) noexcept nogil:
    """Copy the cell that opens at a quote. Return its end, or NULL if its line ends first."""
    at += 1
    while at[0] != QUOTE or at[1] == QUOTE:
        if at[0] == NEWLINE:
            return NULL
        out[0][0] = at[0]
        out[0] += 1
        at += 1 + (at[0] == QUOTE)
    return at + 1


def split_cells(str block, uint8_t delimiter, Py_ssize_t size, list places):
    """The edges and the bytes of the cells at these distinct places, in lines that all end.

    None unless each line has `size` cells, and every quote encloses a whole cell of one line.
    """
    if not block.endswith("\n"):
        return None
    cdef Py_ssize_t line, place, slot, length, lines = count_lines(block), chosen = len(places)
    cdef const uint8_t *at = <const uint8_t *>PyUnicode_AsUTF8AndSize(block, &length)
    # The last row of each takes the cells that nobody asked for.
    cdef int32_t[:, ::1] edges = np.zeros((chosen + 1, lines + 1), np.int32)
    cdef uint8_t[:, ::1] content = np.empty((chosen + 1, length), np.uint8)
    cdef Py_ssize_t[::1] slots = np.full(size, chosen, np.intp)
    slots.base[places] = range(chosen)
    cdef const uint8_t *end = at + length
    cdef const uint8_t *quote = find(at, end, QUOTE)
    cdef const uint8_t *line_end
    cdef const uint8_t *stop
    cdef uint8_t *out
    for line in range(lines):
        line_end = find(at, end, NEWLINE)
        for place in range(size):
            slot = slots[place]
            out = &content[slot, edges[slot, line]]
            if at == quote:
                stop = unquote(at, &out)
                if stop == NULL or (stop < line_end and stop[0] != delimiter):
                    return None
                quote = find(stop, end, QUOTE)
            else:
                stop = find(at, line_end, delimiter)
                if slot < chosen:
                    memcpy(out, at, stop - at)
                    out += stop - at
            if quote < stop or (stop == line_end) != (place == size - 1):
                return None
            if slot < chosen:
                edges[slot, line + 1] = <int32_t>(out - &content[slot, 0])
            at = stop + 1
    return [(edges.base[k], content.base[k, :edges[k, lines]].tobytes()) for k in range(chosen)]


def shortest_number(const uint8_t[::1] content, const int32_t[::1] edges):
    """The length of the shortest cell; 0 unless all begin with a digit and end in no space."""
    cdef Py_ssize_t i, shortest = content.shape[0]
    for i in range(edges.shape[0] - 1):
        shortest = min(shortest, edges[i + 1] - edges[i])
        if not (shortest and 48 <= content[edges[i]] < 58 and 32 < content[edges[i + 1] - 1] < 127):
            return 0
    return shortest


cdef inline int64_t number(const uint8_t *at, Py_ssize_t digits, bint *is_valid) noexcept nogil:
    cdef Py_ssize_t i
    cdef int64_t value = 0
    for i in range(digits):
        is_valid[0] &= 48 <= at[i] < 58
        value = 10 * value + at[i] - 48
    return value


def times_of_day(const uint8_t[::1] content, const int32_t[::1] edges, int64_t[::1] out):
    """Fill in the nanoseconds since midnight of cells like 2024-03-31 14:05:09.25.

    Return the indices of those with a new date; None if a cell has another form.
    """
    cdef Py_ssize_t i, size, changes = 0
    cdef Py_ssize_t[::1] firsts = np.empty(out.shape[0], np.intp)
    cdef int64_t[::1] scales = 10 ** np.arange(9, -1, -1, np.int64)
    cdef int64_t hour, minute, second
    cdef const uint8_t *at
    cdef bint is_valid = True
    for i in range(out.shape[0]):
        at, size = &content[edges[i]], edges[i + 1] - edges[i]
        if not (size == 19 or (20 < size < 30 and at[19] == b".")):
            return None
        hour, minute = number(at + 11, 2, &is_valid), number(at + 14, 2, &is_valid)
        second = number(at + 17, 2, &is_valid)
        out[i] = ((hour * 60 + minute) * 60 + second) * scales[0]
        if size > 20:
            out[i] += number(at + 20, size - 20, &is_valid) * scales[size - 20]
        is_valid &= at[10] in b" T" and at[13] == at[16] == b":"
        if not (is_valid and hour < 24 and minute < 60 and second < 60):
            return None
        if i == 0 or memcmp(at, &content[edges[i - 1]], 10):
            firsts[changes] = i
            changes += 1
    return firsts.base[:changes]
