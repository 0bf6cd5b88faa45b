"""The distribution of a time to absorption and its quantiles.

Time is counted in mean steps of the uniformised chain. Up to `sweep_limit` of them the chain is
stepped; beyond, as in a stiff chain, its exponential is squared.
"""

import threading

import numpy as np

from libc.float cimport DBL_EPSILON, DBL_MAX
from libc.math cimport INFINITY, exp, fabs, log, sqrt

from qbdcore._kernels.dense cimport as_row, check_signals, copy, dot, total


cdef enum:
    MAX_ITERATIONS = 2000


cdef class AbsorptionTime:
    """`dense_step()` makes the stochastic matrix of one step, with the absorbing state last."""

    cdef Sweep sweep
    cdef ContinuousPowers powers
    cdef double sweep_limit
    cdef const double[::1] initial
    cdef double[:, ::1] work
    cdef object dense_step, reserve, lock

    def __init__(self, initial, Sweep sweep, double sweep_limit, dense_step, reserve):
        self.initial, self.sweep, self.sweep_limit = initial, sweep, sweep_limit
        self.dense_step, self.reserve, self.lock = dense_step, reserve, threading.Lock()

    cdef int by_squaring(self, double time, Absorption *out) except -1:
        cdef Py_ssize_t phases = self.initial.shape[0]
        if self.powers is None:
            self.work = np.empty((3, phases + 1))
            self.powers = ContinuousPowers(self.dense_step(), self.reserve)
        cdef double *vector = &self.work[0, 0]
        copy(as_row(&self.initial[0], phases), as_row(vector, phases))
        vector[phases] = 0
        self.powers.advance(vector, &self.work[1, 0], time)
        out[0] = Absorption(
            vector[phases], total(vector, phases), dot(vector, &self.sweep.exits[0], phases)
        )
        return 0

    cdef int at(self, double time, Absorption *out) except -1 nogil:
        if time > DBL_MAX / 8:
            out[0] = Absorption(1, 0, 0)
            return 0
        if time <= self.sweep_limit:
            return self.sweep.after(time, out)
        with gil:
            return self.by_squaring(time, out)

    cdef double quantile(self, double below, double above, double time) except -1 nogil:
        """Newton's method on the logarithms of time and of the smaller tail, within a bracket."""
        cdef bint from_below = below <= above
        cdef double low = 0, high = INFINITY, tail, miss, change, guess
        cdef Absorption now
        cdef int iteration
        for iteration in range(MAX_ITERATIONS):
            self.at(time, &now)
            tail = now.absorbed if from_below else now.alive
            miss = log(below / tail) if from_below else log(tail / above)
            if miss == 0:
                return time
            if miss > 0:
                low = time
            else:
                high = time
            change = miss * (tail / now.leaving) / time
            if fabs(change) < 1e-10:
                return time * exp(change)
            # Small strides upwards, since a later time costs more.
            guess = time * exp(max(-100, min(change, 1)))
            if change != change or not low < guess < high or (iteration > 12 and iteration % 2):
                if high == INFINITY:
                    guess = 2 * low
                else:
                    guess = sqrt(low) * sqrt(high) if low > 0 else high / 16
            if guess == 0 or guess == INFINITY or high - low <= 4 * DBL_EPSILON * low:
                return guess
            time = guess
        return INFINITY

    def evaluate(self, const double[::1] times):
        """A row for each time: the probability of absorption by then, of none, and the density."""
        result = np.empty((times.shape[0], 3))
        cdef double[:, ::1] out = result
        cdef Py_ssize_t i
        with self.lock, nogil:
            for i in range(times.shape[0]):
                self.at(times[i], <Absorption *>&out[i, 0])
                if i % 64 == 63:
                    check_signals()
        return result

    def quantiles(self, const double[::1] below, const double[::1] above, double guess):
        """The times with these positive probabilities on either side. Sorted ones go fastest."""
        result = np.empty(below.shape[0])
        cdef double[::1] out = result
        cdef Py_ssize_t i
        with self.lock, nogil:
            for i in range(below.shape[0]):
                out[i] = self.quantile(below[i], above[i], guess)
                if 0 < out[i] < INFINITY:
                    guess = out[i]
                check_signals()
        return result
