"""Counts: the first K probabilities are listed, and beyond them N = K + J, where J is a tail."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from qbdcore._numerics import checks
from qbdcore._numerics.checks import EPSILON
from qbdcore._types import Floats, Mask
from qbdcore._value import Frozen
from qbdcore.distributions._pointwise import at_points, at_probabilities
from qbdcore.distributions._tails import Tail

_PMF, _CDF, _SF = range(3)


class Count(Frozen):
    """The distribution of a whole number from 0."""

    _head: Floats
    _tail: Tail

    def __init__(self, head: Floats, tail: Tail) -> None:
        self._set(_head=head, _tail=tail)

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
        listed, (mass, steps) = len(self._head), self._tail.binomial_moments(1)
        return float((self._head * np.arange(listed)).sum()) + listed * mass + steps

    def var(self) -> float:
        """The variance."""
        mean, listed = self.mean(), len(self._head)
        mass, steps, pairs = self._tail.binomial_moments(2)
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
        if order == 0:
            return 1.0
        # ((K + J) / unit) ** k as a sum of binomial coefficients C(J, i), with positive weights.
        unit, weights, i = max(listed, 1), np.eye(1, order + 1)[0], np.arange(order + 1)
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(order):
                weights = ((listed + i) * weights + i * np.append(0, weights[:-1])) / unit
            # An overflow times a probability of 0 adds nothing.
            tail = np.nansum(weights * self._tail.binomial_moments(order))
            # Roots first, so that a huge power meets its tiny probability before it overflows.
            roots = np.append(self._head, tail) ** (1 / order) * np.append(np.arange(listed), unit)
            return float((roots**order).sum())

    @cached_property
    def _listed(self) -> Floats:
        """The pmf, cdf and sf of each value from -1 to K - 1."""
        pmf = np.append(0, self._head)
        sf = np.append(self._tail.mass, self._head[::-1]).cumsum()[::-1]
        return np.column_stack([pmf, pmf.cumsum(), np.append(1, sf[1:])])

    def _evaluate(self, x: Floats) -> Floats:
        listed, values = len(self._head), np.floor(x)
        table: Floats = self._listed[np.clip(values + 1, 0, listed).astype(np.intp)]
        table[values == np.inf] = 0, 1, 0
        if (beyond := (values >= listed) & (values < np.inf)).any():
            steps, places = np.unique(values[beyond] - listed, return_inverse=True)
            table[beyond] = self._tail.table(steps)[places]
            table[beyond, _CDF] += self._listed[-1, _CDF]
        return np.minimum(table, 1)

    def _quantiles(self, below: Floats, above: Floats) -> Floats:
        """Bisect on the smaller tail. The margins let `ppf(cdf(n))` be n despite rounding."""
        from_below = below <= above
        margin = np.minimum(16 * EPSILON, 1e-12 * np.minimum(below, above))
        endless = above == 0
        if endless.any() and not self._tail.is_unbounded():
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

    def __repr__(self) -> str:
        return f"<count with mean {self.mean():.6g} and standard deviation {self.std():.6g}>"
