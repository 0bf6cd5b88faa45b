"""Any power of an absorbing chain's matrix, by repeated squaring.

The absorbing state is kept as the last row and column, and each square is normalised. A row that
leaks 1e-12 a step then holds its leak in small entries of full accuracy, and the rounding of its
large entries does not double with every squaring.
"""

import numpy as np

from libc.math cimport floor, fmod, ldexp

from qbdcore._kernels.dense cimport (
    Block, as_row, check_signals, copy, multiply, multiply_add_skipping_zeros, normalise_rows,
    whole,
)


cdef class Powers:
    """The powers of a stochastic matrix. `reserve(bytes)` is called before each new square."""

    def __init__(self, matrix, reserve):
        self.squares = [np.ascontiguousarray(matrix, float)]
        self.size = len(matrix)
        self.reserve = reserve

    cdef Block square(self, Py_ssize_t depth) except *:
        """The power 2 ** depth; the squares stop once all the mass is absorbed."""
        cdef Py_ssize_t known
        cdef Block last, new
        while len(self.squares) <= depth and not self.drained:
            known = len(self.squares)
            self.reserve(8 * self.size * self.size)
            fresh = np.zeros((self.size, self.size))
            last, new = whole(self.squares[known - 1]), whole(fresh)
            with nogil:
                multiply_add_skipping_zeros(last, last, new)
                normalise_rows(new)
            drained = not fresh[:, :self.size - 1].any()
            if len(self.squares) == known:  # another thread may have been quicker
                self.squares.append(fresh)
                self.drained = drained
        return whole(self.squares[min(depth, len(self.squares) - 1)])

    cdef int advance(self, double *vector, double *scratch, double steps) except -1:
        """Multiply a row vector by a power. A double counts the steps, which can pass 2 ** 63."""
        cdef Py_ssize_t depth = 0, repeats
        cdef Block power
        # A squaring costs about as much as this many products with a vector.
        cdef double worth_squaring = max(2, self.size // 8)
        while steps > 0:
            repeats = <Py_ssize_t>(fmod(steps, 2) if steps >= worth_squaring else steps)
            if repeats:
                power = self.square(depth)
                for _ in range(repeats):
                    multiply(as_row(vector, self.size), power, as_row(scratch, self.size))
                    copy(as_row(scratch, self.size), as_row(vector, self.size))
            steps = floor(ldexp(steps - repeats, -1))
            depth += 1
        return check_signals()

    def walk(self, start, const double[::1] steps, const double[:, ::1] weights):
        """A row for each of some ascending numbers of steps: `start` by then, times `weights`."""
        result = np.empty((steps.shape[0], weights.shape[1]))
        cdef double[:, ::1] out = result
        cdef double[::1] vector = np.array(start, float), scratch = np.empty(self.size)
        cdef Py_ssize_t i
        for i in range(steps.shape[0]):
            self.advance(&vector[0], &scratch[0], steps[i] - (steps[i - 1] if i else 0))
            multiply(as_row(&vector[0], self.size), whole(weights),
                     as_row(&out[i, 0], out.shape[1]))
        return result
