"""The two halves of a symmetric Gauss-Seidel sweep on the balance equations of a chain.

A state's weight is the sum of two parts: what flows in from earlier states, and from later ones,
each over its outflow. Either half finds one part from the other, so a whole sweep reads each move
once, and subtracts nothing.
"""

import numpy as np


cdef class HalfSweeps:
    # Group i holds the moves into state i from earlier states, and group size + i the others.
    cdef Py_ssize_t[::1] starts
    cdef int[::1] sources
    cdef double[::1] shares

    def __init__(
        self, const Py_ssize_t[::1] rows, const Py_ssize_t[::1] columns, const double[::1] rates,
        const double[::1] outflow,
    ):
        cdef Py_ssize_t move, group, place, size = outflow.shape[0], count = rates.shape[0]
        self.starts = np.zeros(2 * size + 2, np.intp)
        self.sources, self.shares = np.empty(count, np.intc), np.empty(count)
        with nogil:
            for move in range(count):
                self.starts[columns[move] + size * (rows[move] > columns[move]) + 2] += 1
            for group in range(2 * size):
                self.starts[group + 2] += self.starts[group + 1]
            for move in range(count):
                group = columns[move] + size * (rows[move] > columns[move])
                place = self.starts[group + 1]
                self.starts[group + 1] += 1
                self.sources[place] = <int>rows[move]
                self.shares[place] = rates[move] / outflow[columns[move]]

    def fill(self, const double[::1] given, double[::1] found, double[::1] weights, bint forward):
        """Going forward, find the part from earlier states; or else that from later ones."""
        cdef Py_ssize_t turn, state, place, size = given.shape[0]
        cdef const Py_ssize_t *starts = &self.starts[0 if forward else size]
        cdef const int *sources = &self.sources[0]
        cdef const double *shares = &self.shares[0]
        cdef double part
        with nogil:
            for turn in range(size):
                state, part = turn if forward else size - 1 - turn, 0
                for place in range(starts[state], starts[state + 1]):
                    part += shares[place] * weights[sources[place]]
                found[state], weights[state] = part, part + given[state]
