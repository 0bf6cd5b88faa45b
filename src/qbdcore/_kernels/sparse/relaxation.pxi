"""Iteration on (I - L - U) x = b, with L and U the triangles of some rates over a diagonal."""

import numpy as np

from libc.math cimport fabs, isfinite

from qbdcore._kernels.dense cimport flush_subnormals, restore_subnormals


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
    """The rates come in compressed columns. Those on the diagonal are left out."""

    # The rows of L, then those of U. Each ends nearest the diagonal, as a sweep must wait for that.
    cdef int[::1] starts, columns
    cdef double[::1] shares
    cdef Triangle lower, upper
    cdef Py_ssize_t size

    def __init__(
        self, const Py_ssize_t[::1] starts, const Py_ssize_t[::1] rows, const double[::1] rates,
        const double[::1] diagonal,
    ):
        cdef Py_ssize_t i, j, entry, line, place, size = len(diagonal)
        cdef int[::1] counts = np.zeros(2 * size + 1, np.intc), places
        self.columns, self.shares = np.empty(len(rates) + 1, np.intc), np.empty(len(rates) + 1)
        with nogil:
            for j in range(size):
                for entry in range(starts[j], starts[j + 1]):
                    counts[rows[entry] + size * (j > rows[entry]) + 1] += j != rows[entry]
        self.size, self.starts = size, np.cumsum(counts, out=counts.base)
        places = np.append(counts.base[:size], counts.base[size + 1:] - 1)
        with nogil:
            for j in range(size):
                for entry in range(starts[j], starts[j + 1]):
                    i = rows[entry]
                    if i != j:
                        line = i + size * (j > i)
                        place = places[line]
                        places[line] += 1 - 2 * (j > i)
                        self.columns[place], self.shares[place] = j, rates[entry] / diagonal[i]
        self.lower = Triangle(&self.starts[0], &self.columns[0], &self.shares[0])
        self.upper = Triangle(&self.starts[size], &self.columns[0], &self.shares[0])

    def sweep(self, const double[::1] b, double[::1] x):
        """Improve x by one sweep of Gauss and Seidel each way."""
        cdef double[::1] parts = np.empty(self.size)
        cdef Py_ssize_t i
        with nogil:
            for i in range(self.size):
                parts[i] = gathered(self.lower, i, &x[0], b[i])
                x[i] = gathered(self.upper, i, &x[0], parts[i])
            for i in range(self.size - 1, -1, -1):
                x[i] = gathered(self.upper, i, &x[0], parts[i])

    def residual(self, const double[::1] b, const double[::1] x):
        cdef double[::1] r = np.empty(self.size)
        cdef Py_ssize_t i
        with nogil:
            for i in range(self.size):
                r[i] = gathered(self.upper, i, &x[0], gathered(self.lower, i, &x[0], b[i])) - x[i]
        return r.base


cdef class Krylov:
    """Van der Vorst's BiCGSTAB between a sweep each way, with each entry weighed against a scale.

    The matrix is (I - L) + (I - U) - I. So, as Eisenstat saw, inverse(I - L) times it times
    inverse(I - U) takes each triangle only once.
    A sweep waits on its last entry, which leaves time for the work on the vectors within it.
    """

    cdef Relaxation matrix
    cdef double[::1] weights, first, residual, direction, image, turned, solution, swept
    cdef double alignment, beta, omega
    cdef readonly double largest  # of the residual's entries, over the scale

    def __init__(self, Relaxation matrix, const double[::1] scale, const double[::1] b):
        vectors = np.zeros((8, matrix.size))
        self.matrix = matrix
        self.weights, self.first, self.residual = vectors[:3]
        self.direction, self.image, self.turned, self.solution, self.swept = vectors[3:]
        cdef Py_ssize_t i
        cdef double scaled
        with nogil:
            for i in range(matrix.size):
                self.residual[i] = gathered(matrix.lower, i, &self.residual[0], b[i])
                self.weights[i] = 1 / scale[i]
                scaled = self.residual[i] * self.weights[i]
                self.first[i] = scaled * self.weights[i]
                self.alignment += scaled * scaled
                self.largest = max(self.largest, fabs(scaled))

    def step(self):
        """False if the method has broken down, which leaves the solution as it was."""
        cdef bint moved
        cdef unsigned mode
        with nogil:
            mode = flush_subnormals()
            moved = self.stepped()
            restore_subnormals(mode)
        return moved

    cdef bint stepped(self) noexcept nogil:
        cdef Triangle lower = self.matrix.lower, upper = self.matrix.upper
        cdef const double *weights = &self.weights[0]
        cdef const double *first = &self.first[0]
        cdef double *r = &self.residual[0]
        cdef double *p = &self.direction[0]
        cdef double *v = &self.image[0]
        cdef double *t = &self.turned[0]
        cdef double *y = &self.solution[0]
        cdef double *w = &self.swept[0]
        cdef double alpha, beta = self.beta, omega = self.omega, back
        cdef double along = 0, across = 0, square = 0, alignment = 0, largest = 0
        cdef Py_ssize_t i, size = self.matrix.size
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
            across += (t[i] * weights[i]) * (r[i] * weights[i])
            square += (t[i] * weights[i]) * (t[i] * weights[i])
        omega = across / square if square != 0 else 0
        if not (isfinite(alpha) and isfinite(omega)):
            return False
        for i in range(size):
            y[i] += alpha * p[i] + omega * r[i]
            r[i] -= omega * t[i]
            alignment += first[i] * r[i]
            largest = max(largest, fabs(r[i] * weights[i]))
        self.beta = alignment / self.alignment * (alpha / omega)
        self.alignment, self.omega, self.largest = alignment, omega, largest
        return True

    def answer(self):
        """The solution so far."""
        result = np.array(self.solution)
        cdef double[::1] x = result
        cdef Py_ssize_t i
        with nogil:
            for i in range(self.matrix.size - 1, -1, -1):
                x[i] = gathered(self.matrix.upper, i, &x[0], x[i])
        return result
