"""Absorption by uniformisation: the history of a discrete chain, averaged over Poisson steps.

The history is kept, so that a later time costs only the steps beyond it. The Poisson sum runs
outwards from the mode until what is left is small beside each result, not beside 1; this is what
keeps the digits in both tails.
"""

import numpy as np

from libc.math cimport floor, sqrt

from qbdcore._kernels.dense cimport as_row, check_signals, dot, multiply, total, whole


# Mass and weights are scaled up, so that they are dropped long before they turn subnormal.
cdef double FULL_MASS = 2.0 ** 400, LEAST_MASS = 2.0 ** -700
cdef double MODE_WEIGHT = 2.0 ** 200, LEAST_WEIGHT = 2.0 ** -900
cdef double NEGLIGIBLE = 1e-18


cdef class Sweep:
    """A discrete absorbing chain, stepped on demand. Not for two threads at once.

    A step stays, exits, or takes one of the `moves`, given in compressed rows and, if that is
    faster, also as the `dense` matrix. `reserve(bytes)` is called before the history grows.
    """

    def __init__(self, initial, starts, columns, moves, dense, stays, exits, reserve):
        self.starts, self.columns, self.moves, self.dense = starts, columns, moves, dense
        self.stays, self.exits, self.reserve = stays, exits, reserve
        self.is_dense = dense is not None
        self.vectors = np.zeros((2, len(initial)))
        self.vectors.base[0] = FULL_MASS * initial
        self.history = np.empty((256, 3))
        self.low, self.high = 0, len(initial)
        self.record(0)

    cdef void record(self, double absorbed) noexcept nogil:
        """Narrow the window to the phases that hold mass, and add a line to the history."""
        cdef double *vector = &self.vectors[self.known % 2, 0]
        cdef Py_ssize_t i
        for i in range(self.low, self.high):
            if vector[i] < LEAST_MASS:
                vector[i] = 0
        while self.low < self.high and vector[self.low] == 0:
            self.low += 1
        while self.low < self.high and vector[self.high - 1] == 0:
            self.high -= 1
        cdef Py_ssize_t width = self.high - self.low
        cdef Absorption *line = <Absorption *>&self.history[self.known, 0]
        line.absorbed = absorbed
        line.alive = total(vector + self.low, width)
        line.leaving = dot(vector + self.low, &self.exits[0] + self.low, width)
        self.drained = width == 0
        self.known += 1

    cdef int step(self) except -1 nogil:
        cdef double *old = &self.vectors[(self.known - 1) % 2, 0]
        cdef double *new = &self.vectors[self.known % 2, 0]
        cdef Py_ssize_t i, j, entry, size = self.exits.shape[0], low = self.low, high = self.high
        cdef double mass
        if self.is_dense:
            multiply(as_row(old, size), whole(self.dense), as_row(new, size))
            low, high = 0, size
        else:
            for i in range(self.low, self.high):
                mass = old[i]
                if mass != 0:
                    for entry in range(self.starts[i], self.starts[i + 1]):
                        j = self.columns[entry]
                        new[j] += mass * self.moves[entry]
                        low, high = min(low, j), max(high, j + 1)
        for i in range(self.low, self.high):
            new[i] += old[i] * self.stays[i]
            old[i] = 0
        self.low, self.high = low, high
        self.record(self.history[self.known - 1, 0] + self.history[self.known - 1, 2])
        return 0

    cdef int extend(self, double steps) except -1 nogil:
        """Step until the history reaches `steps`, or no mass is left."""
        while self.known <= steps and not self.drained:
            if self.known == self.history.shape[0]:
                with gil:
                    self.reserve(2 * self.history.nbytes)
                    self.history = np.resize(self.history, (2 * self.known, 3))
            self.step()
            if self.known % 16 == 0:
                check_signals()
        return 0

    def history_at(self, const double[::1] steps):
        """A row for each number of steps: the probabilities of an `Absorption` by then."""
        result = np.empty((steps.shape[0], 3))
        cdef double[:, ::1] out = result
        cdef Py_ssize_t i, j
        with nogil:
            for i in range(steps.shape[0]):
                self.extend(steps[i])
                for j in range(3):
                    out[i, j] = self.history[<Py_ssize_t>min(steps[i], self.known - 1), j]
        return result / FULL_MASS

    cdef int after(self, double mean_steps, Absorption *out) except -1 nogil:
        """The state of absorption after a Poisson number of steps."""
        self.extend(mean_steps)
        if self.drained and mean_steps * (1 - 40 / sqrt(mean_steps + 1)) > self.known:
            out[0] = Absorption(1, 0, 0)
            return 0
        cdef Absorption sums = Absorption(0, 0, 0)
        cdef Absorption *line
        cdef Py_ssize_t mode = <Py_ssize_t>floor(mean_steps), steps = mode
        cdef double weight = MODE_WEIGHT
        while weight > LEAST_WEIGHT:
            if steps >= self.known:
                self.extend(steps)
            line = <Absorption *>&self.history[min(steps, self.known - 1), 0]
            add_weighted(&sums, line, weight)
            if (weight * FULL_MASS <= NEGLIGIBLE * sums.absorbed
                    and weight * line.alive <= NEGLIGIBLE * sums.leaving):
                break
            steps += 1
            weight *= mean_steps / steps
        steps, weight = mode, MODE_WEIGHT
        while steps > 0 and weight > max(LEAST_WEIGHT, NEGLIGIBLE * sums.leaving / FULL_MASS):
            weight *= steps / mean_steps
            steps -= 1
            add_weighted(&sums, <Absorption *>&self.history[min(steps, self.known - 1), 0], weight)
        cdef double everything = sums.absorbed + sums.alive
        out[0] = Absorption(
            sums.absorbed / everything, sums.alive / everything, sums.leaving / everything
        )
        return 0


cdef inline void add_weighted(Absorption *sums, Absorption *line, double weight) noexcept nogil:
    sums.absorbed += weight * line.absorbed
    sums.alive += weight * line.alive
    sums.leaving += weight * line.leaving
