"""Absorption by uniformisation: the history of a discrete chain, averaged over Poisson steps.

The history is kept, so that a later time costs only the steps beyond it. The Poisson sum runs
outwards from the mode until what is left is small beside each result, not beside 1; this is what
keeps the digits in both tails.
"""

import numpy as np

from libc.math cimport floor, sqrt

from qbdcore._kernels.dense cimport (
    SLICE, as_row, check_signals, dot, fill, flush_subnormals, restore_subnormals, step_slices,
    total,
)


# Mass and weights are scaled up, so that they are dropped long before they turn subnormal.
cdef double FULL_MASS = 2.0 ** 400, LEAST_MASS = 2.0 ** -700
cdef double MODE_WEIGHT = 2.0 ** 200, LEAST_WEIGHT = 2.0 ** -900
cdef double NEGLIGIBLE = 1e-18


cdef class Sweep:
    """A discrete absorbing chain, stepped on demand. Not for two threads at once.

    `reserve(bytes)` is called before the history grows.
    """

    def __init__(self, initial, SlicedMatrix matrix, exits, reserve):
        self.matrix, self.reserve = matrix, reserve
        self.exits = np.zeros(matrix.count * SLICE)
        self.exits.base[:matrix.size] = exits
        self.vectors = np.zeros((2, (matrix.count + 2) * SLICE))
        self.vectors.base[0, SLICE:SLICE + matrix.size] = FULL_MASS * initial
        self.history = np.empty((256, 3))
        self.low, self.high = 0, matrix.count
        self.record(0)

    cdef void record(self, double absorbed) noexcept nogil:
        """Narrow the window to the slices that hold mass, and add a line to the history."""
        cdef double *vector = &self.vectors[self.known % 2, SLICE]
        while self.low < self.high and emptied(vector + self.low * SLICE):
            self.low += 1
        while self.low < self.high and emptied(vector + (self.high - 1) * SLICE):
            self.high -= 1
        cdef Py_ssize_t first = self.low * SLICE, width = self.high * SLICE - first
        cdef Absorption *line = <Absorption *>&self.history[self.known, 0]
        line.absorbed = absorbed
        line.alive = total(vector + first, width)
        line.leaving = dot(vector + first, &self.exits[0] + first, width)
        self.drained = width == 0
        self.known += 1

    cdef void step(self) noexcept nogil:
        cdef double *old = &self.vectors[(self.known - 1) % 2, SLICE]
        cdef Py_ssize_t reach = (self.matrix.reach + SLICE - 1) // SLICE
        cdef Py_ssize_t low = max(0, self.low - reach)
        cdef Py_ssize_t high = min(self.matrix.count, self.high + reach)
        step_slices(&self.matrix.slices, low, high, old, &self.vectors[self.known % 2, SLICE])
        fill(as_row(old + self.low * SLICE, (self.high - self.low) * SLICE), 0)
        self.low, self.high = low, high
        self.record(self.history[self.known - 1, 0] + self.history[self.known - 1, 2])

    cdef int extend(self, double steps) except -1 nogil:
        """Step until the history reaches `steps`, or no mass is left."""
        cdef unsigned mode
        while self.known <= steps and not self.drained:
            if self.known == self.history.shape[0]:
                with gil:
                    self.reserve(2 * self.history.nbytes)
                    self.history = np.resize(self.history, (2 * self.known, 3))
            mode = flush_subnormals()
            self.step()
            restore_subnormals(mode)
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


cdef inline bint emptied(double *masses) noexcept nogil:
    if total(masses, SLICE) >= LEAST_MASS:
        return False
    fill(as_row(masses, SLICE), 0)
    return True


cdef inline void add_weighted(Absorption *sums, Absorption *line, double weight) noexcept nogil:
    sums.absorbed += weight * line.absorbed
    sums.alive += weight * line.alive
    sums.leaving += weight * line.leaving
