"""The slices of a probability vector that hold mass, or may within a few steps.

The core is the slices with mass that matters. Around it lie the states within some moves of it:
first those that mass may grow into, then a fringe as deep as a round has steps. Before each round
the fringe is emptied, so no mass can leave the window unseen, and what is dropped is known exactly.
When that would be too much, the window is built anew.
"""

import numpy as np

from libc.string cimport memset

from qbdcore._kernels.dense cimport SLICE, total


cdef enum:
    OUTSIDE, FRINGE, INSIDE, CORE

cdef enum:
    ROOM_TO_GROW = 16  # in moves; enough to take in the whole of the next slice
    LONGEST_RUN = 32   # slices: a run of both vectors stays in the first cache
    OLDEST = 64        # rounds, after which the mass may have left much of the window


cdef class Window:
    def __init__(self, SlicedMatrix matrix):
        self.matrix, self.age, self.slice_count = matrix, OLDEST, matrix.count
        self.roles = np.full(matrix.count, INSIDE, np.uint8)
        self.hops = np.zeros(matrix.count * SLICE, np.uint8)
        self.queue, self.fringe = np.empty(matrix.size, np.intc), np.empty(matrix.count, np.intc)
        self.run_storage = np.empty((matrix.count, 2), np.intp)
        self.runs = <Run *>&self.run_storage[0, 0]

    cdef void prepare(self, double *x, double *other, double allowance) noexcept nogil:
        """Drop at most `allowance` of x. Both vectors are zero outside the window."""
        cdef Py_ssize_t i
        self.age += 1
        if self.age > OLDEST or self.fringe_mass(x) > allowance:
            self.rebuild(x, other, allowance)
        for i in range(self.fringe_count):
            memset(x + <Py_ssize_t>self.fringe[i] * SLICE, 0, SLICE * sizeof(double))

    cdef double fringe_mass(self, const double *x) noexcept nogil:
        cdef Py_ssize_t i
        cdef double mass = 0
        for i in range(self.fringe_count):
            mass += total(x + <Py_ssize_t>self.fringe[i] * SLICE, SLICE)
        return mass

    cdef void rebuild(self, double *x, double *other, double allowance) noexcept nogil:
        cdef Py_ssize_t s, state, cores = 0, queued = 0, visited = 0, count = self.matrix.count
        cdef double least = allowance / self.slice_count
        cdef bint unreached
        for s in range(count):
            if self.roles[s] == OUTSIDE:
                continue
            if total(x + s * SLICE, SLICE) > least:
                self.roles[s] = CORE
                cores += 1
            else:
                self.roles[s] = FRINGE  # for now, so that it is emptied if it falls outside
        for s in range(count if cores < count else 0):
            if self.roles[s] == CORE:
                for state in range(s * SLICE, min((s + 1) * SLICE, self.matrix.size)):
                    queued = self.spread(state, 1, queued)
        while visited < queued and self.hops[self.queue[visited]] < ROOM_TO_GROW + ROUND:
            state = self.queue[visited]
            queued = self.spread(state, self.hops[state] + 1, queued)
            visited += 1

        for s in range(count):
            if self.roles[s] == FRINGE:
                self.roles[s] = OUTSIDE
                unreached = True
                for state in range(s * SLICE, (s + 1) * SLICE):
                    unreached &= self.hops[state] == 0
                if unreached:
                    memset(x + s * SLICE, 0, SLICE * sizeof(double))
                    memset(other + s * SLICE, 0, SLICE * sizeof(double))
        self.assign_roles(queued)
        self.age = 0

    cdef Py_ssize_t spread(self, Py_ssize_t state, int hops, Py_ssize_t queued) noexcept nogil:
        """Queue the new states outside the core that this one moves to."""
        cdef Py_ssize_t entry, target
        for entry in range(self.matrix.starts[state], self.matrix.starts[state + 1]):
            target = self.matrix.columns[entry]
            if self.roles[<size_t>target // SLICE] != CORE and self.hops[target] == 0:
                self.hops[target] = hops
                self.queue[queued] = target
                queued += 1
        return queued

    cdef void assign_roles(self, Py_ssize_t queued) noexcept nogil:
        """Sort the slices that were reached into inside and fringe, and list the runs."""
        cdef Py_ssize_t i, s, state
        cdef Run *run = NULL
        for i in range(queued):
            s = self.queue[i] // SLICE
            if self.roles[s] == OUTSIDE:
                self.roles[s] = INSIDE
                for state in range(s * SLICE, min((s + 1) * SLICE, self.matrix.size)):
                    if not 0 < self.hops[state] <= ROOM_TO_GROW:
                        self.roles[s] = FRINGE
                    self.hops[state] = 0
        self.run_count = self.fringe_count = self.slice_count = 0
        for s in range(self.matrix.count):
            if self.roles[s] == OUTSIDE:
                continue
            if self.roles[s] == FRINGE:
                self.fringe[self.fringe_count] = s
                self.fringe_count += 1
            if run == NULL or run.stop != s or s - run.first == LONGEST_RUN:
                run = self.runs + self.run_count
                run.first = s
                self.run_count += 1
            run.stop = s + 1
            self.slice_count += 1
