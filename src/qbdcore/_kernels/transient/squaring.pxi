"""Any power of a stochastic matrix, and its exponential, by repeated squaring.

Each square is normalised. A row that leaks 1e-12 a step then holds its leak in small entries of
full accuracy, and the rounding of its large entries does not double with every squaring. For that,
an absorbing chain must keep its absorbing state as a row and a column.
"""

import numpy as np

from libc.math cimport fabs, floor, fmod, ldexp

from qbdcore._kernels.dense cimport (
    Block, as_row, check_signals, copy, multiply, multiply_add_skipping_zeros, normalise_rows,
    whole,
)


# The exponential over a tick is a Taylor sum. With at least as many mean steps as states, no path
# that matters needs more steps within one tick than the sum has terms.
cpdef enum:
    TICKS_A_STEP = 4
    TERMS = 16


cdef bint alike(const double *a, const double *b, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(size):
        if fabs(a[i] - b[i]) > 4e-15 * a[i]:
            return False
    return True


cdef class Powers:
    """The powers of a stochastic matrix. `reserve(bytes)` is called before each new square."""

    def __init__(self, matrix, reserve):
        self.squares = [np.ascontiguousarray(matrix, float)]
        self.size = len(matrix)
        self.reserve = reserve

    cpdef square(self, Py_ssize_t depth):
        """The power 2 ** depth. The squares stop once one is its own square, entry by entry."""
        cdef Py_ssize_t known
        cdef Block last, new
        while len(self.squares) <= depth and not self.settled:
            known = len(self.squares)
            self.reserve(8 * self.size * self.size)
            fresh = np.zeros((self.size, self.size))
            last, new = whole(self.squares[known - 1]), whole(fresh)
            with nogil:
                multiply_add_skipping_zeros(last, last, new)
                normalise_rows(new)
            if len(self.squares) == known:  # another thread may have been quicker
                self.squares.append(fresh)
                self.settled = alike(last.at, new.at, self.size * self.size)
        return self.squares[min(depth, len(self.squares) - 1)]

    cdef int advance(self, double *vector, double *scratch, double time) except -1:
        """Multiply a row vector by a power, with two vectors of scratch. It can pass 2 ** 63."""
        cdef Py_ssize_t depth = 0, repeats
        cdef Block power
        # A squaring costs about as much as this many products with a vector.
        cdef double worth_squaring = max(2, self.size // 8)
        while time > 0:
            repeats = <Py_ssize_t>(fmod(time, 2) if time >= worth_squaring else time)
            if repeats:
                power = whole(self.square(depth))
                for _ in range(repeats):
                    multiply(as_row(vector, self.size), power, as_row(scratch, self.size))
                    copy(as_row(scratch, self.size), as_row(vector, self.size))
            time = floor(ldexp(time - repeats, -1))
            depth += 1
        return check_signals()

    def walk(self, start, const double[::1] times, const double[:, ::1] weights=None):
        """A row for each of some ascending times: `start` by then, times any `weights`."""
        result = np.empty((times.shape[0], self.size if weights is None else weights.shape[1]))
        cdef double[:, ::1] out = result
        cdef double[::1] vector = np.array(start, float), scratch = np.empty(2 * self.size)
        cdef Block now = as_row(&vector[0], self.size)
        cdef Py_ssize_t i
        for i in range(times.shape[0]):
            self.advance(now.at, &scratch[0], times[i] - (times[i - 1] if i else 0))
            if weights is None:
                copy(now, as_row(&out[i, 0], self.size))
            else:
                multiply(now, whole(weights), as_row(&out[i, 0], out.shape[1]))
        return result


cdef class ContinuousPowers(Powers):
    """A chain that takes its steps at rate 1. Its squares are those of one tick's exponential."""

    def __init__(self, step, reserve):
        self.step = step
        cdef Block old, new
        cdef int term
        tick = np.eye(len(step))
        for term in range(TERMS, 0, -1):
            scaled, tick = tick / (<int>TICKS_A_STEP * term), np.eye(len(step))
            old, new = whole(scaled), whole(tick)
            with nogil:
                multiply_add_skipping_zeros(whole(self.step), old, new)
        normalise_rows(whole(tick))
        super().__init__(tick, reserve)

    cdef int advance(self, double *vector, double *scratch, double time) except -1:
        cdef double ticks = floor(time * <int>TICKS_A_STEP), rest = time - ticks / <int>TICKS_A_STEP
        cdef double *start = scratch + self.size
        cdef Py_ssize_t j
        cdef int term
        copy(as_row(vector, self.size), as_row(start, self.size))
        for term in range(TERMS, 0, -1):
            multiply(as_row(vector, self.size), whole(self.step), as_row(scratch, self.size))
            for j in range(self.size):
                vector[j] = start[j] + scratch[j] * (rest / term)
        Powers.advance(self, vector, scratch, ticks)
        normalise_rows(as_row(vector, self.size))
        return 0
