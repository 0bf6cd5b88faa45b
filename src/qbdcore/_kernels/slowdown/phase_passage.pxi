"""The slowdown queue while a server is idle, by Selen's first passages (2.21 to 2.26).

A state has j fast customers, which is its phase, and s slow ones. Row s of the triangle of phase j
holds Selen's theta: the probability of first reaching phase j + 1 with each number of slow ones.
His psi of (2.23) is a product of such triangles. It is never stored: flows are carried through the
triangles instead. The methods and their results are those of `ColumnSweep` in column_sweep.pxi.
"""

import numpy as np

from libc.math cimport frexp, ldexp

from qbdcore._kernels.dense cimport (
    Block, as_row, check_signals, columns_of, copy, fill, flush_subnormals, largest, multiply,
    restore_subnormals, row, rows_of, total, whole,
)


cdef inline Py_ssize_t tetrahedral(Py_ssize_t n) noexcept nogil:
    return n * (n + 1) * (n + 2) // 6


cdef class PhasePassages:
    cdef Py_ssize_t servers
    cdef double arrival_rate, fast_rate, slow_rate
    cdef double[::1] triangles
    cdef double[:, ::1] psi

    def __init__(self, Py_ssize_t servers, double arrival_rate, double fast_rate, double slow_rate):
        self.servers, self.arrival_rate = servers, arrival_rate
        self.fast_rate, self.slow_rate = fast_rate, slow_rate
        self.triangles, self.psi = np.empty(tetrahedral(servers)), np.zeros((servers, servers))
        cdef double[:, :, ::1] work = np.zeros((3, servers, servers))
        cdef Block square = whole(work[0]), flows = whole(work[1]), moved = whole(work[2])
        cdef Py_ssize_t j
        cdef unsigned mode
        with nogil:
            mode = flush_subnormals()
            try:
                for j in range(servers):
                    self.fill_triangle(j, square)
                    self.carry(j, square, flows, moved)
            finally:
                restore_subnormals(mode)

    cdef inline double *theta(self, Py_ssize_t j, Py_ssize_t s) noexcept nogil:
        return &self.triangles[tetrahedral(self.servers - 1 - j) + s * (s + 1) // 2]

    cdef int fill_triangle(self, Py_ssize_t j, Block square) except -1 nogil:
        """(2.21) and (2.22). `square` gets a copy of the triangle."""
        cdef Py_ssize_t s, k
        cdef double fast = j * self.fast_rate, slow, leaving
        cdef double *out
        for s in range(self.servers - j):
            out, slow = row(square, s), s * self.slow_rate
            leaving = self.arrival_rate + slow
            if j and s:
                leaving += fast * total(self.theta(j - 1, s), s)  # that total is 1 - theta_0
                multiply(as_row(self.theta(j - 1, s), s), columns_of(rows_of(square, 0, s), 0, s),
                         as_row(out, s))
            for k in range(s):
                out[k] = (fast * out[k] + slow * row(square, s - 1)[k]) / leaving
            out[s] = self.arrival_rate / leaving
            copy(as_row(out, s + 1), as_row(self.theta(j, s), s + 1))
        return check_signals()

    cdef int carry(self, Py_ssize_t j, Block square, Block flows, Block moved) except -1 nogil:
        """One step of (2.23) towards the full level. Row k of `flows` started in phase k."""
        cdef Py_ssize_t k, size = self.servers - j
        flows = columns_of(rows_of(flows, 0, j + 1), 0, size)
        moved = columns_of(rows_of(moved, 0, j + 1), 0, size)
        row(flows, j)[size - 1] = 1
        multiply(flows, columns_of(rows_of(square, 0, size), 0, size), moved)
        copy(moved, flows)
        for k in range(j + 1):
            self.psi[self.servers - 1 - k, size - 1] = row(flows, k)[size - 1]
        return 0

    def returns(self):
        return self.psi.base

    def occupancy(self, entering):
        result = np.zeros((self.servers, self.servers))
        exponents = np.zeros(self.servers, np.intc)
        cdef double[:, ::1] out = result
        cdef double[::1] flows = np.array(entering), times = np.empty(self.servers)
        cdef double[::1] below = np.empty(self.servers)
        cdef int[::1] exponent_at = exponents
        cdef Py_ssize_t depth, level, s
        cdef int exponent = 0, growth
        cdef unsigned mode
        with nogil:
            mode = flush_subnormals()
            try:
                for depth in range(self.servers):
                    level = self.servers - 1 - depth
                    self.solve_level(level, &flows[0], &below[0], &times[0])
                    frexp(largest(&times[0], level + 1), &growth)
                    growth = max(growth, 0)
                    exponent_at[depth] = exponent = exponent + growth
                    for s in range(level + 1):
                        out[s, depth] = ldexp(times[s], -growth)
                    for s in range(level):
                        flows[s] = (level - s) * self.fast_rate * out[s, depth]
                        flows[s] += (s + 1) * self.slow_rate * out[s + 1, depth]
                    check_signals()
            finally:
                restore_subnormals(mode)
        return np.ldexp(result, exponents - exponent), exponent

    cdef void solve_level(
        self, Py_ssize_t level, const double *from_above, double *below, double *times
    ) noexcept nogil:
        """(2.25) and (2.26). `below` holds the flows that have fallen and are not yet back."""
        cdef Py_ssize_t j, s, k, end
        cdef double flow
        cdef const double *chances
        fill(as_row(below, level + 1), 0)
        for j in range(level + 1):
            s = level - j
            flow = from_above[s] + (below[s] * self.theta(j - 1, s)[s] if j else 0)
            times[s] = flow * self.theta(j, s)[s] / self.arrival_rate
            if j:
                below[s] += times[s] * j * self.fast_rate
                for k in range(s + 1):
                    flow, chances = below[k], self.theta(j - 1, k)
                    for end in range(k):
                        below[end] += flow * chances[end]
                    below[k] = flow * chances[k]
            if s:
                below[s - 1] += times[s] * s * self.slow_rate
