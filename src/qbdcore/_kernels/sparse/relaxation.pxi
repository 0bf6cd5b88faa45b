"""Iteration on (D - L - U) x = b: a diagonal, less the two triangles of some rates."""

import numpy as np

from libc.math cimport fabs, isfinite


# Compressed rows.
cdef struct Triangle:
    const int *starts
    const int *columns
    double *rates


cdef inline double gathered(Triangle a, Py_ssize_t i, const double *x, double total) noexcept nogil:
    cdef Py_ssize_t entry
    for entry in range(a.starts[i], a.starts[i + 1]):
        total += a.rates[entry] * x[a.columns[entry]]
    return total


cdef class Relaxation:
    """The rates come in compressed rows with sorted columns."""

    # The rows of L, then those of U. Each ends nearest the diagonal, as a sweep must wait for that.
    cdef int[::1] starts, columns
    cdef double[::1] rates
    cdef const double[::1] diagonal
    cdef Py_ssize_t size

    def __init__(
        self, const int[::1] starts, const int[::1] columns, const double[::1] rates, diagonal
    ):
        cdef Py_ssize_t i, entry, count = 0, size = len(diagonal)
        self.size, self.diagonal, self.starts = size, diagonal, np.zeros(2 * size + 1, np.intc)
        self.columns, self.rates = np.empty(len(rates) + 1, np.intc), np.zeros(len(rates) + 1)
        with nogil:
            for i in range(size):
                for entry in range(starts[i], starts[i + 1]):
                    if columns[entry] < i:
                        self.columns[count], self.rates[count] = columns[entry], rates[entry]
                        count += 1
                self.starts[i + 1] = count
            for i in range(size):
                for entry in range(starts[i + 1] - 1, starts[i] - 1, -1):
                    if columns[entry] >= i:
                        self.columns[count], self.rates[count] = columns[entry], rates[entry]
                        count += 1
                self.starts[size + i + 1] = count

    cdef Triangle triangle(self, bint upper, double[::1] rates):
        return Triangle(&self.starts[upper * self.size], &self.columns[0], &rates[0])

    def sweep(self, const double[::1] b, double[::1] x):
        """Improve x by one sweep of Gauss and Seidel each way."""
        cdef Triangle lower = self.triangle(False, self.rates)
        cdef Triangle upper = self.triangle(True, self.rates)
        cdef Py_ssize_t i
        with nogil:
            for i in range(self.size):
                x[i] = gathered(lower, i, &x[0], gathered(upper, i, &x[0], b[i])) / self.diagonal[i]
            for i in range(self.size - 1, -1, -1):
                x[i] = gathered(upper, i, &x[0], gathered(lower, i, &x[0], b[i])) / self.diagonal[i]


cdef class Krylov:
    """Van der Vorst's BiCGSTAB between a sweep each way, for x over `scale`.

    With each row over its diagonal, the matrix is (I - L) + (I - U) - I. So, as Eisenstat saw,
    inverse(I - L) times it times inverse(I - U) takes each triangle only once.
    A sweep waits on its last entry, which leaves time for the work on the vectors within it.
    """

    cdef object owners
    cdef Triangle lower, upper
    cdef Py_ssize_t size
    cdef double[::1] first, residual, direction, image, turned, solution, swept
    cdef double alignment, beta, omega
    cdef readonly double largest  # of the residual's entries

    def __init__(self, Relaxation matrix, const double[::1] scale, wanted):
        """`wanted` is b over the diagonal and the scale. No rate may lie on the diagonal."""
        cdef double[::1] rates = np.empty(len(matrix.rates))
        cdef Py_ssize_t i, line, entry, size = matrix.size
        self.owners, self.size, self.first = (matrix, rates), size, np.array(wanted)
        self.lower, self.upper = matrix.triangle(False, rates), matrix.triangle(True, rates)
        self.direction, self.image, self.turned, self.solution, self.swept = np.zeros((5, size))
        with nogil:
            for line in range(2 * size):
                i = line if line < size else line - size
                for entry in range(matrix.starts[line], matrix.starts[line + 1]):
                    rates[entry] = matrix.rates[entry] / matrix.diagonal[i]
                    rates[entry] *= scale[matrix.columns[entry]] / scale[i]
            for i in range(size):
                self.first[i] = gathered(self.lower, i, &self.first[0], self.first[i])
                self.alignment += self.first[i] * self.first[i]
                self.largest = max(self.largest, fabs(self.first[i]))
        self.residual = np.array(self.first)

    def step(self):
        """False if the method has broken down, which leaves the solution as it was."""
        cdef bint moved
        with nogil:
            moved = self.stepped()
        return moved

    cdef bint stepped(self) noexcept nogil:
        cdef Triangle lower = self.lower, upper = self.upper
        cdef const double *first = &self.first[0]
        cdef double *r = &self.residual[0]
        cdef double *p = &self.direction[0]
        cdef double *v = &self.image[0]
        cdef double *t = &self.turned[0]
        cdef double *y = &self.solution[0]
        cdef double *w = &self.swept[0]
        cdef double alpha, beta = self.beta, omega = self.omega, back
        cdef double along = 0, across = 0, square = 0, alignment = 0, largest = 0
        cdef Py_ssize_t i, size = self.size
        for i in range(size - 1, -1, -1):
            p[i] = r[i] + beta * (p[i] - omega * v[i])
            w[i] = gathered(upper, i, w, p[i])
        for i in range(size):
            back = w[i]
            w[i] = gathered(lower, i, w, p[i] - back)
            v[i] = back + w[i]
            along += first[i] * v[i]
        alpha = self.alignment / along
        for i in range(size - 1, -1, -1):
            r[i] -= alpha * v[i]
            w[i] = gathered(upper, i, w, r[i])
        for i in range(size):
            back = w[i]
            w[i] = gathered(lower, i, w, r[i] - back)
            t[i] = back + w[i]
            across += t[i] * r[i]
            square += t[i] * t[i]
        omega = across / square if square != 0 else 0
        if not (isfinite(alpha) and isfinite(omega)):
            return False
        for i in range(size):
            y[i] += alpha * p[i] + omega * r[i]
            r[i] -= omega * t[i]
            alignment += first[i] * r[i]
            largest = max(largest, fabs(r[i]))
        self.beta = alignment / self.alignment * (alpha / omega)
        self.alignment, self.omega, self.largest = alignment, omega, largest
        return True

    def answer(self):
        """The solution so far, over the scale."""
        result = np.array(self.solution)
        cdef double[::1] x = result
        cdef Py_ssize_t i
        with nogil:
            for i in range(self.size - 1, -1, -1):
                x[i] = gathered(self.upper, i, &x[0], x[i])
        return result
