"""A sparse chain at many times, in one sweep of steps.

The tolerance is spent in four equal parts: on the two tails of the Poisson sum, on the mass that
the window drops, and on the distance from the limit when the sweep ends early.
"""

import math

import numpy as np

from qbdcore._errors import QbdError, TooLargeError
from qbdcore._kernels.threads import most_threads
from qbdcore._kernels.transient import SlicedMatrix, Stepper
from qbdcore._numerics.checks import EPSILON
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.transient.limit import Limit
from qbdcore._numerics.transient.poisson import PoissonSteps, StepCount
from qbdcore._numerics.transient.problem import TransientProblem
from qbdcore._numerics.transient.squaring import by_squaring, squaring_seconds
from qbdcore._types import Floats

# Costs are counted in products with one entry of the matrix, so that no choice hangs on a clock.
_ENTRIES_A_SECOND = 5e9
_STEP_OVERHEAD, _LOOSE_ENTRY = 200, 6
# A sweep this cheap neglects nothing that a double can hold.
_CHEAP, _NOTHING = 5e7, 1e-300
# Finding the limit costs about as much as this many steps of the whole chain.
_LIMIT_STEPS = 8000
# A sweep that would cost the first is given up if it has not settled within the second.
_HOPELESS, _PATIENCE = 1e14, 3e11


def evolve(problem: TransientProblem) -> Floats:
    """By the sweep, or by squaring once the sweep has cost what that would."""
    entries = len(problem.moves.values) + problem.moves.size
    what = f"stepping {counted(problem.moves.size)} states to {counted(len(problem.times))} times"
    rows = len(problem.times) if problem.reward is None else 0
    require_memory(
        48 * entries + 16 * (rows + 8) * problem.moves.size, what, "Use fewer of either."
    )
    squaring = squaring_seconds(problem) * _ENTRIES_A_SECOND
    whole_sweep = problem.times[-1] * (entries + _STEP_OVERHEAD)
    if squaring < min(whole_sweep, _CHEAP) and problem.times[-1] >= problem.moves.size:
        return by_squaring(problem)

    sweep = _Sweep(problem)
    while not sweep.is_done():
        sweep.advance()
        if sweep.cost > squaring and sweep.cost_left() > squaring:
            return by_squaring(problem)
        if sweep.cost > _PATIENCE and min(sweep.cost_left(), squaring) > _HOPELESS:
            raise TooLargeError(
                f"this time is {counted(problem.times[-1])} steps away, and the chain has not "
                f"settled after {counted(sweep.steps)}. Ask for an earlier time or for the "
                "stationary distribution, or remove the fastest rates."
            )
    return sweep.answers()


class _Sweep:
    def __init__(self, problem: TransientProblem) -> None:
        self._problem, moves = problem, problem.moves
        matrix = SlicedMatrix(*moves.compressed, problem.scale, problem.stays)
        self._stepper = Stepper(matrix, problem.initial, most_threads.get())
        self._full_step = len(moves.values) + moves.size + _LOOSE_ENTRY * matrix.loose_entries

        self._exhaustive = (2 * problem.times[-1] + 1000) * self._full_step <= _CHEAP
        # Normalising the answer can double what was neglected.
        neglect = _NOTHING if self._exhaustive else problem.tolerance / 8
        self._counts = [
            StepCount(time) if problem.discrete else PoissonSteps(time, neglect)
            for time in problem.times
        ]
        self._firsts = np.array([count.first for count in self._counts], float)
        self._lasts = np.array([count.last for count in self._counts], float)
        self._last = self._counts[-1].last
        self._allowance = neglect / max(1, self._last)

        self.steps, self.cost = 0, 0.0
        self._limit: Limit | None = None
        self._settled: tuple[Limit, Floats] | None = None
        self._next_check, self._checked = 64.0, problem.initial
        if problem.reward is None:
            self._sums = np.outer([count.weights(0, 1) for count in self._counts], problem.initial)
        else:
            self._sums = np.zeros((0, moves.size))
            self._earnings = [np.array([(problem.initial * problem.reward).sum()])]

    def is_done(self) -> bool:
        return self.steps >= self._last or self._settled is not None

    def cost_left(self) -> float:
        return 0 if self.is_done() else (self._last - self.steps) * self._step_cost()

    def _step_cost(self) -> float:
        return self._stepper.share_in_use * self._full_step + _STEP_OVERHEAD

    def advance(self) -> None:
        """Take a batch of steps, adding each to the times whose Poisson sums it is in."""
        start = self.steps + 1
        stop = min(self._last + 1, start + max(64, min(self.steps // 32 * 8, 2**16)))
        first = min(int(np.searchsorted(self._lasts, start)), len(self._sums))
        last = min(int(np.searchsorted(self._firsts, stop)), len(self._sums))
        weights = np.empty((last - first, stop - start))
        for row, count in enumerate(self._counts[first:last]):
            weights[row] = count.weights(start, stop)
        reward = self._problem.reward
        earned = self._stepper.advance(self._allowance, weights, self._sums[first:last], reward)
        if reward is not None:
            self._earnings.append(earned)
        self.steps, self.cost = stop - 1, self.cost + (stop - start) * self._step_cost()
        if self.steps >= self._next_check and not self._exhaustive:
            self._check_for_limit()

    def _check_for_limit(self) -> None:
        self._next_check = 1.2 * self.steps
        limit_cost = _LIMIT_STEPS * self._full_step
        if self._limit is None and (
            self.cost_left() < 2 * limit_cost or self.cost < limit_cost / 20
        ):
            return
        vector = self._stepper.vector
        vector /= vector.sum()
        moved, self._checked = np.abs(vector - self._checked).sum(), vector
        if self._limit is None:
            # A periodic chain never stands still.
            if moved > 1e-6 and not (self._problem.discrete and self.cost > limit_cost):
                return
            try:
                self._limit = Limit(self._problem)
            except QbdError:
                self._next_check = math.inf
                return
        # The steps so far may have rounded by as much as the second.
        near = max(self._problem.tolerance / 4, EPSILON * self.steps)
        if np.abs(vector - self._limit.after(vector, 0)).sum() <= near:
            self._settled = self._limit, vector

    def answers(self) -> Floats:
        if self._problem.reward is None:
            for i in np.flatnonzero(self._lasts > self.steps):
                self._sums[i] += self._settled_share(self._counts[i])
            self._sums /= self._sums.sum(axis=1)[:, None]
            return self._sums
        reward, earnings = self._problem.reward, np.concatenate(self._earnings)
        pairs = zip(self._counts, self._problem.times, strict=True)
        if self._problem.accumulated:
            return np.array([self._earned_by(count, t, reward, earnings) for count, t in pairs])
        return np.array([self._earning_at(count, reward, earnings) for count in self._counts])

    def _settled_share(self, count: StepCount) -> Floats:
        """What the steps that were not taken add to a time's distribution."""
        assert self._settled is not None
        limit, vector = self._settled
        return count.beyond(self.steps) * limit.after(vector, count.last - self.steps)

    def _earning_at(self, count: StepCount, reward: Floats, earnings: Floats) -> float:
        stop = min(count.last + 1, len(earnings))
        first = min(count.first, stop)
        mean = (count.weights(first, stop) * earnings[first:stop]).sum()
        if count.last > self.steps:
            mean += (self._settled_share(count) * reward).sum()
        return float(mean)

    def _earned_by(self, count: StepCount, time: float, reward: Floats, earnings: Floats) -> float:
        # The mean time that is spent after each number of steps.
        spent = count.tails(min(count.last + 1, len(earnings)))
        total = float((spent * earnings[: len(spent)]).sum())
        if self._settled is not None and count.last > self.steps:
            limit, vector = self._settled
            total += limit.earned(limit.after(vector, 1), reward, time - spent.sum())
        return total
