"""Sparse elimination of an M-matrix without subtraction, one dense front at a time.

A front is some consecutive states, its pivots, with the later states that they have come to touch,
its border. It is factored as in mmatrix.pxi. What that adds to the rates within the border is
handed to the front of the border's first state.
"""

import numpy as np

from libc.stdlib cimport calloc, free

from qbdcore._kernels.dense cimport (
    Block, as_column, as_row, check_signals, columns_of, copy, factor, flush_subnormals, multiply,
    multiply_add, packed, restore_subnormals, row, rows_of, solve, solve_left, total,
)


cdef struct Front:
    Py_ssize_t first, pivots, border_size
    const int *border
    Block own, onward, back  # the factors of the pivots, inverse(M11) N12, and N21


cdef class Multifrontal:
    """The plan of an elimination, and after `factor` its result.

    The rates come in compressed rows and in compressed columns, with the states in the order of
    elimination and `edges` between the fronts. `entries` and `multiplications` tell the cost.
    Planning stops, with infinite costs, once the entries pass `most_entries`.
    """

    cdef const Py_ssize_t[::1] row_starts, targets, column_starts, sources, edges
    cdef const double[::1] rates_out, rates_in
    cdef int[::1] borders, first_child, sibling
    cdef Py_ssize_t[::1] border_starts, factor_starts
    cdef double[::1] factors
    cdef Py_ssize_t count, widest
    cdef readonly double entries, multiplications

    def __init__(self, by_rows, by_columns, edges, double most_entries):
        self.row_starts, self.targets, self.rates_out = by_rows
        self.column_starts, self.sources, self.rates_in = by_columns
        self.edges, self.count = edges, len(edges) - 1
        self.first_child, self.sibling = np.full((2, self.count), -1, np.intc)
        self.border_starts, self.factor_starts = np.zeros((2, self.count + 1), np.intp)
        self.borders = np.empty(4 * self.edges[self.count], np.intc)
        self.plan(most_entries)

    cdef int plan(self, double most_entries) except -1:
        cdef Py_ssize_t size = self.edges[self.count], f, child, e, used = 0, pivots, border
        cdef int[::1] front_of = np.arange(self.count, dtype=np.intc).repeat(np.diff(self.edges))
        cdef int[::1] seen = np.full(size, -1, np.intc)
        cdef int stop, nearest
        for f in range(self.count):
            if used + size >= self.borders.shape[0]:
                self.borders = np.resize(self.borders, 2 * (used + size))
            stop = self.edges[f + 1]
            for e in range(self.row_starts[self.edges[f]], self.row_starts[stop]):
                used = self.touch(self.targets[e], f, &seen[0], used)
            for e in range(self.column_starts[self.edges[f]], self.column_starts[stop]):
                used = self.touch(self.sources[e], f, &seen[0], used)
            child = self.first_child[f]
            while child >= 0:
                for e in range(self.border_starts[child], self.border_starts[child + 1]):
                    used = self.touch(self.borders[e], f, &seen[0], used)
                child = self.sibling[child]
            self.border_starts[f + 1] = used

            pivots, border = stop - self.edges[f], used - self.border_starts[f]
            if border:
                nearest = size
                for e in range(used - border, used):
                    nearest = min(nearest, self.borders[e])
                self.sibling[f] = self.first_child[front_of[nearest]]
                self.first_child[front_of[nearest]] = f
            self.factor_starts[f + 1] = self.factor_starts[f] + pivots * (pivots + 2 * border)
            self.widest = max(self.widest, pivots + border)
            # Beside the factors, a few of the widest fronts wait for their parents at once.
            self.entries = self.factor_starts[f + 1] + 3.0 * self.widest * self.widest
            self.multiplications += pivots * (pivots * pivots / 3.0 + border * (pivots + border))
            if self.entries > most_entries:
                self.entries = self.multiplications = np.inf
                break
            check_signals()
        return 0

    cdef inline Py_ssize_t touch(
        self, Py_ssize_t state, Py_ssize_t f, int *seen, Py_ssize_t used
    ) noexcept nogil:
        if state < self.edges[f + 1] or seen[state] == f:
            return used
        seen[state], self.borders[used] = f, state
        return used + 1

    cdef inline Front front(self, Py_ssize_t f) noexcept nogil:
        cdef Py_ssize_t p = self.edges[f + 1] - self.edges[f]
        cdef Py_ssize_t b = self.border_starts[f + 1] - self.border_starts[f]
        cdef double *at = &self.factors[self.factor_starts[f]]
        return Front(self.edges[f], p, b, &self.borders[self.border_starts[f]],
                     packed(at, p, p), packed(at + p * p, p, b), packed(at + p * (p + b), b, p))

    def factor(self, given_slack):
        """Raises SingularError."""
        self.factors = np.empty(self.factor_starts[self.count])
        cdef double[::1] slack = np.array(given_slack, float), work = np.empty(3 * self.widest)
        cdef int[::1] places = np.empty(slack.shape[0] + self.widest, np.intc)
        cdef size_t[::1] addresses = np.zeros(self.count, np.uintp)
        cdef double **waiting = <double **>&addresses[0]
        cdef Py_ssize_t f, width
        cdef Front front
        cdef Block matrix
        cdef unsigned mode
        with nogil:
            mode = flush_subnormals()
            try:
                for f in range(self.count):
                    front = self.front(f)
                    width = front.pivots + front.border_size
                    waiting[f] = <double *>calloc(width * width, sizeof(double))
                    if waiting[f] == NULL:
                        with gil:
                            raise MemoryError
                    matrix = packed(waiting[f], width, width)
                    self.assemble(f, matrix, waiting, &places[self.widest], &places[0])
                    eliminate(front, matrix, &slack[0], &work[0])
                    if front.border_size == 0:
                        free(waiting[f])
                        waiting[f] = NULL
                    check_signals()
            finally:
                restore_subnormals(mode)
                for f in range(self.count):
                    free(waiting[f])

    cdef void assemble(
        self, Py_ssize_t f, Block matrix, double **waiting, int *place, int *child_place
    ) noexcept nogil:
        cdef Front front = self.front(f), child_front
        cdef Py_ssize_t i, j, e, child = self.first_child[f], stop = front.first + front.pivots
        cdef const double *handed
        cdef double *line
        for i in range(front.pivots):
            place[front.first + i] = i
        for i in range(front.border_size):
            place[front.border[i]] = front.pivots + i
        for i in range(front.first, stop):
            for e in range(self.row_starts[i], self.row_starts[i + 1]):
                if self.targets[e] >= front.first:
                    row(matrix, place[i])[place[self.targets[e]]] += self.rates_out[e]
            for e in range(self.column_starts[i], self.column_starts[i + 1]):
                if self.sources[e] >= stop:
                    row(matrix, place[self.sources[e]])[place[i]] += self.rates_in[e]
        while child >= 0:
            child_front = self.front(child)
            for i in range(child_front.border_size):
                child_place[i] = place[child_front.border[i]]
            for i in range(child_front.border_size):
                handed = waiting[child] + child_front.pivots + (
                    (child_front.pivots + i) * (child_front.pivots + child_front.border_size)
                )
                line = row(matrix, child_place[i])
                for j in range(child_front.border_size):
                    line[child_place[j]] += handed[j]
            free(waiting[child])
            waiting[child] = NULL
            child = self.sibling[child]

    def solve_in_place(self, double[::1] x, bint from_left):
        """x = inverse(M) x, or else x inverse(M)."""
        cdef double[::1] work = np.empty(self.widest)
        cdef Py_ssize_t f, i
        cdef Front front
        cdef Block own, border
        with nogil:
            for f in range(self.count):
                front = self.front(f)
                own, border = pieces(front, &x[0], &work[0], from_left)
                if not from_left:
                    solve(front.own, own)
                if front.border_size == 0:
                    continue
                if from_left:
                    multiply(own, front.onward, border)
                else:
                    multiply(front.back, own, border)
                for i in range(front.border_size):
                    x[front.border[i]] += work[i]
            for f in range(self.count - 1, -1, -1):
                front = self.front(f)
                own, border = pieces(front, &x[0], &work[0], from_left)
                for i in range(front.border_size):
                    work[i] = x[front.border[i]]
                if from_left:
                    multiply_add(border, front.back, own)
                    solve_left(front.own, own)
                else:
                    multiply_add(front.onward, border, own)


cdef inline (Block, Block) pieces(Front front, double *x, double *work, bint rows) noexcept nogil:
    if rows:
        return as_row(x + front.first, front.pivots), as_row(work, front.border_size)
    return as_column(x + front.first, front.pivots), as_column(work, front.border_size)


cdef int eliminate(Front front, Block matrix, double *slack, double *work) except -1 nogil:
    cdef Py_ssize_t i, p = front.pivots, width = matrix.rows
    cdef Block own_slack = as_column(slack + front.first, p)
    copy(columns_of(rows_of(matrix, 0, p), 0, p), front.own)
    copy(columns_of(rows_of(matrix, 0, p), p, width), front.onward)
    copy(columns_of(rows_of(matrix, p, width), 0, p), front.back)
    for i in range(p):
        work[i] = own_slack.at[i] + total(row(front.onward, i), front.border_size)
    factor(front.own, work, work + p)
    if front.border_size:
        solve(front.own, front.onward)
        multiply_add(front.back, front.onward, columns_of(rows_of(matrix, p, width), p, width))
        solve(front.own, own_slack)
        multiply(front.back, own_slack, as_column(work, front.border_size))
        for i in range(front.border_size):
            slack[front.border[i]] += work[i]
    return 0
