"""Work on the blocks of each `Level` where they lie, since a function of the level makes thousands.

The checks only ever accept. Whatever they pass over goes to the full ones, which name the fault.
"""

import numpy as np

from cpython.buffer cimport PyBUF_RECORDS_RO, PyBuffer_Release, PyObject_GetBuffer
from libc.float cimport DBL_MAX
from libc.math cimport fabs, frexp, ldexp

from qbdcore._kernels.dense cimport (
    Block, as_row, check_signals, copy, factor, flush_subnormals, multiply_add,
    multiply_add_skipping_zeros, packed, restore_subnormals, row, row_sums, solve, solve_left,
    total,
)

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


def censor(list levels, double[::1] factors, double[::1] work):
    """As `CensoredLevels` does, for levels that fit each other. It raises SingularError.

    `factors` gets those of each level in turn. `work` has room for a block and three rows.
    """
    cdef unsigned mode = flush_subnormals()
    try:
        eliminate(levels, factors, work)
    finally:
        restore_subnormals(mode)


cdef eliminate(list levels, double[::1] factors, double[::1] work):
    cdef Py_ssize_t n, size, place = factors.shape[0]
    cdef Block local, down, fall = packed(NULL, 0, 0)
    for n in range(len(levels) - 1, -1, -1):
        level = levels[n]
        size = len(level.local)
        place -= size * size
        local = packed(&factors[place], size, size)
        copy(plain(level.local), local)
        if fall.rows:
            multiply_add_skipping_zeros(plain(level.up), fall, local)
        if n:
            down = plain(level.down)
            row_sums(down, &work[0])
            factor(local, &work[0], &work[size])
            fall = packed(&work[0], size, down.columns)
            copy(down, fall)
            solve(local, fall)
        check_signals()


def climb(list levels, const double[::1] factors, double[::1] weights, int[::1] exponents):
    """As `CensoredLevels.climb`."""
    cdef Py_ssize_t n, i, first = 0, place = 0
    cdef Block up, own
    cdef int shift
    for n in range(1, len(levels)):
        up = plain(levels[n - 1].up)
        first, place = first + up.rows, place + up.rows * up.rows
        own = as_row(&weights[first], up.columns)
        multiply_add(as_row(own.at - up.rows, up.rows), up, own)
        solve_left(packed(&factors[place], up.columns, up.columns), own)
        frexp(total(own.at, own.columns), &shift)
        for i in range(own.columns):
            own.at[i] = ldexp(own.at[i], -shift)
        exponents[n] = exponents[n - 1] + shift


def flows(list levels, const double[::1] weights, double[::1] inflow, double[::1] outflow):
    """Add up the flow into each state, and the flow out of it."""
    cdef Py_ssize_t n, i, j, change, target, first = 0, size = 0
    cdef Block block
    cdef double flow, leaving
    for n, level in enumerate(levels):
        first, size = first + size, len(level.local)
        for change in range(-1 if n else 0, 2 if n + 1 < len(levels) else 1):
            block = plain(level.down if change < 0 else level.up if change else level.local)
            target = first - block.columns if change < 0 else first + change * size
            for i in range(size):
                leaving = 0
                for j in range(block.columns):
                    flow = weights[first + i] * row(block, i)[j] if change or i != j else 0
                    inflow[target + j] += flow
                    leaving += flow
                outflow[first + i] += leaving


def are_linked(list levels):
    """Whether `censor` can take them: each has plain blocks that lead to its neighbours."""
    cdef Py_ssize_t n
    for n in range(1, len(levels)):
        if not (plain(levels[n].down).columns == plain(levels[n - 1].local).rows > 0
                and plain(levels[n - 1].up).columns == plain(levels[n].local).rows > 0):
            return False
    return len(levels) > 1
