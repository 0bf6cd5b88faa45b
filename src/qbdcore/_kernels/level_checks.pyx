"""The checks on a `Level` in the usual case, since a function of the level makes thousands.

They only ever accept. Whatever they pass over goes to the full checks, which name the fault.
"""

import numpy as np

from cpython.buffer cimport PyBUF_RECORDS_RO, PyBuffer_Release, PyObject_GetBuffer
from libc.float cimport DBL_MAX
from libc.math cimport fabs

from qbdcore._kernels.dense cimport Block, packed, row, total

cdef object ARRAY = np.ndarray, DOUBLE = np.dtype(float)


cdef Block plain(matrix):
    """A window on a matrix of doubles in the order of its rows; for anything else, one of none."""
    cdef Py_buffer view
    cdef Block found = packed(NULL, 0, 0)
    if type(matrix) is ARRAY and matrix.dtype is DOUBLE:
        PyObject_GetBuffer(matrix, &view, PyBUF_RECORDS_RO)
        if (view.ndim == 2 and view.len and <size_t>view.buf % sizeof(double) == 0
                and view.strides[1] == sizeof(double)
                and view.strides[0] == view.shape[1] * view.strides[1]):
            found = packed(<double *>view.buf, view.shape[0], view.shape[1])
        PyBuffer_Release(&view)
    return found


cdef bint holds_rates(Block block, bint free_diagonal) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(block.rows):
        for j in range(block.columns):
            if not 0 <= row(block, i)[j] <= DBL_MAX:
                if not (free_diagonal and i == j and fabs(row(block, i)[j]) <= DBL_MAX):
                    return False
    return True


cdef frozen_copy(matrix):
    matrix = matrix.copy()
    matrix.setflags(False)
    return matrix


def plain_copies(down, local, up):
    """Read-only copies by name, if all three are matrices of rates with the rows of `local`."""
    cdef Block falls = plain(down), within = plain(local), rises = plain(up)
    if (0 < within.rows == within.columns == falls.rows == rises.rows
            and holds_rates(falls, False) and holds_rates(within, True)
            and holds_rates(rises, False)):
        return {"local": frozen_copy(local), "down": frozen_copy(down), "up": frozen_copy(up)}


def is_plain_fit(levels, Py_ssize_t n, bint discrete, double tolerance):
    """Whether level n has one block each way that fits its neighbour, and rows that balance."""
    if not 0 < n < len(levels) - 1:
        return False
    level = levels[n]
    cdef Block falls = plain(level.down), within = plain(level.local), rises = plain(level.up)
    cdef Py_ssize_t i
    cdef double own, others
    if not (within.rows and falls.columns == len(levels[n - 1].local)
            and rises.columns == len(levels[n + 1].local)):
        return False
    for i in range(within.rows):
        own = row(within, i)[i]
        others = (total(row(falls, i), falls.columns) + total(row(rises, i), rises.columns)
                  + total(row(within, i), i) + total(row(within, i) + i + 1, within.rows - i - 1))
        if discrete and own < 0:
            return False
        if not fabs(others + own - discrete) <= tolerance * (others + fabs(own)) < DBL_MAX:
            return False
    return True
