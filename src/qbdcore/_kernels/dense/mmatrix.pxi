"""Blocked factorisation of M-matrices without subtraction.

An M-matrix is given by `rates`, the negatives of its entries off the diagonal, and `slack`, its
row sums. The diagonal is never read or formed, which is the idea of Grassmann, Taksar and Heyman.
Split the states in two. Eliminating the first half leaves

    [ factors of M11    Z = inverse(M11) N12        ]
    [ N21               factors of N22 + N21 Z      ]

down to leaves, which are inverted outright. All that remains are products of non-negative blocks,
so each entry of a solution keeps its relative accuracy, and the work runs at the speed of `dgemm`.

A slack may be negative while the matrix is still an M-matrix; only then can digits cancel.
"""

import numpy as np

from qbdcore._errors import ConvergenceError


cdef enum:
    CHUNK = 2048  # doubles of a right-hand side that a leaf takes at a time


class SingularError(ConvergenceError):
    """Some states never reach a slack, or do so at a rate too small for a double."""

    def __init__(self, message="some states are left too rarely for doubles. Model them apart."):
        super().__init__(message)


cdef inline Py_ssize_t first_half(Py_ssize_t size) noexcept nogil:
    return (size + 2 * LEAF - 1) // (2 * LEAF) * LEAF


cdef inline Block corner(Block a, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    return columns_of(rows_of(a, start, stop), start, stop)


cdef int factor(Block rates, double *slack, double *scratch) except -1 nogil:
    """Overwrite `rates` by the factors. `slack` is spoilt; `scratch` has 2 entries a state."""
    cdef Py_ssize_t i, size = rates.rows, half = first_half(size)
    if size <= LEAF:
        if not invert_leaf(rates, slack):
            with gil:
                raise SingularError
        return 0
    cdef Block first = corner(rates, 0, half), second = corner(rates, half, size)
    cdef Block onward = columns_of(rows_of(rates, 0, half), half, size)
    cdef Block back = columns_of(rows_of(rates, half, size), 0, half)
    for i in range(half):
        scratch[i] = slack[i] + total(row(onward, i), size - half)
    factor(first, scratch, scratch + half)
    solve(first, onward)
    solve(first, as_column(slack, half))
    multiply_add(back, onward, second)
    multiply_add(back, as_column(slack, half), as_column(slack + half, size - half))
    return factor(second, slack + half, scratch)


cdef int apply_leaf(Block inverse, Block b, bint from_left) except -1 nogil:
    cdef double buffer[CHUNK]
    cdef Py_ssize_t start = 0, stop, length = b.columns if from_left else b.rows
    cdef Block piece, saved
    while start < length:
        stop = min(start + CHUNK // LEAF - 8, length)  # not a power of two, for the cache's sake
        piece = columns_of(b, start, stop) if from_left else rows_of(b, start, stop)
        saved = packed(buffer, piece.rows, piece.columns)
        copy(piece, saved)
        if from_left:
            multiply(inverse, saved, piece)
        else:
            multiply(saved, inverse, piece)
        start = stop
    return 0


cdef int solve(Block factors, Block b) except -1 nogil:
    """b = inverse(M) b."""
    cdef Py_ssize_t size = factors.rows, half = first_half(size)
    if size <= LEAF:
        return apply_leaf(factors, b, True)
    cdef Block first = rows_of(b, 0, half), second = rows_of(b, half, size)
    solve(corner(factors, 0, half), first)
    multiply_add(columns_of(rows_of(factors, half, size), 0, half), first, second)
    solve(corner(factors, half, size), second)
    return multiply_add(columns_of(rows_of(factors, 0, half), half, size), second, first)


cdef int solve_left(Block factors, Block b) except -1 nogil:
    """b = b inverse(M)."""
    cdef Py_ssize_t size = factors.rows, half = first_half(size)
    if size <= LEAF:
        return apply_leaf(factors, b, False)
    cdef Block first = columns_of(b, 0, half), second = columns_of(b, half, size)
    multiply_add(first, columns_of(rows_of(factors, 0, half), half, size), second)
    solve_left(corner(factors, half, size), second)
    multiply_add(second, columns_of(rows_of(factors, half, size), 0, half), first)
    return solve_left(corner(factors, 0, half), first)


cdef class MMatrix:
    """A factored M-matrix. Its arguments are copied; it raises SingularError."""

    cdef double[:, ::1] factors

    def __init__(self, rates, slack):
        self.factors = np.array(rates, float, order="C")
        cdef Py_ssize_t size = self.factors.shape[0]
        cdef double[::1] work = np.empty(3 * size)
        work.base[:size] = slack
        with nogil:
            factor(whole(self.factors), &work[0], &work[size])

    def solve(self, b):
        """inverse(M) @ b, for a vector or a matrix."""
        result = np.array(b, float, order="C")
        cdef double[:, ::1] columns = result.reshape(self.factors.shape[0], -1)
        with nogil:
            solve(whole(self.factors), whole(columns))
        return result

    def solve_left(self, b):
        """b @ inverse(M), for a vector or a matrix."""
        result = np.array(b, float, order="C")
        cdef double[:, ::1] rows = result.reshape(-1, self.factors.shape[0])
        with nogil:
            solve_left(whole(self.factors), whole(rows))
        return result
