"""Counts whose first probabilities are listed and whose tail is matrix-geometric.

With K listed values, P(N = K + j) = a P^j x, where the rows of P and the exits x sum to 1: beyond
the list, the count is the number of steps of an absorbing chain. In that form, sums over the
whole tail need no subtraction.
"""

from __future__ import annotations

import math
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._kernels.dense import product
from qbdcore._kernels.mmatrix import MMatrix
from qbdcore._kernels.squaring import Powers
from qbdcore._numerics import checks, rate_checks
from qbdcore._numerics.checks import EPSILON
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._types import Floats, Mask, MatrixLike
from qbdcore._value import Frozen, Value
from qbdcore.distributions._phases import require_absorption
from qbdcore.distributions._pointwise import at_points, at_probabilities

_PMF, _CDF, _SF = range(3)


class Count(Frozen):
    """The distribution of a whole number from 0."""

    _head: Floats
    _start: Floats
    _step: Floats
    _exits: Floats

    def __init__(self, head: Floats, start: Floats, step: Floats, exits: Floats) -> None:
        self._set(_head=head, _start=start, _step=step, _exits=exits)

    @staticmethod
    def _geometric(
        head: Floats, start: Floats, ratio: Floats, weights: Floats, totals: Floats
    ) -> tuple[Count, float]:
        """From P(N = K + j) = start ratio^j weights, and totals = weights + ratio totals.

        Also returns the residual of that last equation.
        """
        step, exits = ratio * totals / totals[:, None], weights / totals
        sums = step.sum(axis=1) + exits
        count = Count(head, start * totals, step / sums[:, None], exits / sums)
        return count, float(np.abs(sums - 1).max())

    @at_points
    def pmf(self, x: Floats) -> Floats:
        """P(N = x)."""
        return np.where(x == np.floor(x), self._evaluate(x)[:, _PMF], 0)

    @at_points
    def cdf(self, x: Floats) -> Floats:
        """P(N <= x), accurate however small."""
        return self._evaluate(x)[:, _CDF]

    @at_points
    def sf(self, x: Floats) -> Floats:
        """P(N > x), accurate however small."""
        return self._evaluate(x)[:, _SF]

    @at_probabilities
    def ppf(self, q: Floats) -> Floats:
        """The least n with `cdf(n) >= q`."""
        return self._quantiles(q, 1 - q)

    @at_probabilities
    def isf(self, q: Floats) -> Floats:
        """The least n with `sf(n) <= q`."""
        return self._quantiles(1 - q, q)

    def mean(self) -> float:
        """The mean."""
        return self.moment(1)

    def var(self) -> float:
        """The variance."""
        mean, listed = self.mean(), len(self._head)
        mass, steps, pairs = self._binomial_moments(2)
        offset = listed - mean
        tail = offset * offset * mass + (2 * offset + 1) * steps + 2 * pairs
        # A constant count can come out a rounding error below 0.
        return max(0.0, float((self._head * (np.arange(listed) - mean) ** 2).sum()) + tail)

    def std(self) -> float:
        """The standard deviation."""
        return math.sqrt(self.var())

    def moment(self, k: int) -> float:
        """The raw moment E[N ** k]."""
        order, listed = checks.whole_number("k", k, least=0), len(self._head)
        # (K + J) ** k as a sum of the binomial coefficients C(J, i), all with positive weights.
        weights, i = np.eye(1, order + 1)[0], np.arange(order + 1)
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(order):
                weights = (listed + i) * weights + i * np.append(0, weights[:-1])
            head = self._head * np.arange(listed, dtype=float) ** order
            # An overflow times a probability of 0 adds nothing.
            return float(np.nansum(head) + np.nansum(weights * self._binomial_moments(order)))

    def _binomial_moments(self, order: int) -> list[float]:
        """E[C(J, i); N >= K] for i up to `order`, where J = N - K."""
        weights = self._start
        moments = [float(weights.sum())]
        for _ in range(order):
            weights = self._visits.solve_left(product(weights, self._step))
            moments.append(float(weights.sum()))
        return moments

    @cached_property
    def _visits(self) -> MMatrix:
        """I - P."""
        return MMatrix(self._step, self._exits)

    @cached_property
    def _powers(self) -> Powers:
        phases = len(self._exits)
        matrix = np.zeros((phases + 1, phases + 1))
        matrix[:-1, :-1], matrix[:-1, -1], matrix[-1, -1] = self._step, self._exits, 1
        what = f"so far a tail of a count with {counted(phases)} phases"
        return Powers(matrix, partial(require_memory, what=what, mend="Ask for a smaller value."))

    def _phases_at(self, value: int) -> Floats:
        """The probability of at least this value, beyond the list, by the phase at it."""
        steps = np.array([value - len(self._head)], float)
        everything = np.eye(len(self._exits) + 1)
        return self._powers.walk(np.append(self._start, 0), steps, everything)[0, :-1]

    @cached_property
    def _listed(self) -> Floats:
        """The pmf, cdf and sf of each value from -1 to K - 1."""
        pmf = np.append(0, self._head)
        sf = np.append(self._start.sum(), self._head[::-1]).cumsum()[::-1]
        return np.column_stack([pmf, pmf.cumsum(), np.append(1, sf[1:])])

    @cached_property
    def _readings(self) -> Floats:
        """Turns the absorbing chain's distribution into the pmf, cdf and sf."""
        from_phases = np.column_stack([self._exits, self._exits, self._step.sum(axis=1)])
        return np.vstack([from_phases, [0, 1, 0]])

    def _evaluate(self, x: Floats) -> Floats:
        listed, values = len(self._head), np.floor(x)
        table: Floats = self._listed[np.clip(values + 1, 0, listed).astype(np.intp)]
        table[values == np.inf] = 0, 1, 0
        if (beyond := (values >= listed) & (values < np.inf)).any():
            steps, places = np.unique(values[beyond] - listed, return_inverse=True)
            start = np.append(self._start, self._listed[-1, _CDF])
            table[beyond] = self._powers.walk(start, steps, self._readings)[places]
        return np.minimum(table, 1)

    def _quantiles(self, below: Floats, above: Floats) -> Floats:
        """Bisect on the smaller tail. The margins let `ppf(cdf(n))` be n despite rounding."""
        from_below = below <= above
        margin = np.minimum(16 * EPSILON, 1e-12 * np.minimum(below, above))
        endless = above == 0
        if endless.any() and not self._is_unbounded():
            endless[:] = False

        def reached(values: Floats) -> Mask:
            table = self._evaluate(values)
            cdf, sf = table[:, _CDF], table[:, _SF]
            return np.where(from_below, cdf >= below - margin, endless | (sf <= above + margin))

        low, high = np.full(len(below), -1.0), np.full(len(below), float(len(self._head)))
        while not (done := reached(high)).all():
            low, high = np.where(done, low, high), np.where(done, high, 2 * high + 1)
        while (open_ := (low < (middle := np.floor((low + high) / 2))) & (middle < high)).any():
            done = reached(middle)
            low, high = np.where(open_ & ~done, middle, low), np.where(open_ & done, middle, high)
        return np.where(endless, np.inf, high)

    def _is_unbounded(self) -> bool:
        """Whether the chain can take more steps than it has phases, and so any number."""
        possible = self._start > 0
        for _ in range(len(possible)):
            before, possible = possible, self._step[possible].sum(axis=0) > 0
            if (before == possible).all():
                break
        return bool(possible.any())

    def __repr__(self) -> str:
        return f"<count with mean {self.mean():.6g} and standard deviation {self.std():.6g}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return Count, (self._head, self._start, self._step, self._exits)


class DiscretePhaseType(Value, Count):
    """The number of steps that a Markov chain takes until it leaves some phases for good.

    Parameters
    ----------
    initial : array_like, shape (n,)
        The probability of starting in each phase. What it lacks of 1 is mass at zero.
    transitions : array_like, shape (n, n)
        The probabilities of a step between phases. What a row lacks of 1 is that of leaving.
    """

    _parameters = ("initial", "transitions")
    initial: Floats
    transitions: Floats

    def __init__(self, initial: ArrayLike, transitions: MatrixLike) -> None:
        start, atom = checks.defective_distribution("initial", initial)
        step = rate_checks.matrix("transitions", transitions).copy()
        entries = rate_checks.square_entries("transitions", step, free_diagonal=False)
        checks.same_length("initial", len(start), "each row of transitions", entries.size)
        exits = rate_checks.exit_rates("transitions", entries, discrete=True)
        require_absorption(entries, exits, "transitions", total=1)
        self._set(initial=start, transitions=step)
        Count.__init__(self, np.array([atom]), start, step, exits)
