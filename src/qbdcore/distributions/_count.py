"""Counts: whole numbers whose values come in runs, each with a form of its own."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from qbdcore._numerics import checks
from qbdcore._numerics.checks import EPSILON
from qbdcore._types import Floats, Mask
from qbdcore._value import Frozen
from qbdcore.distributions._parts import CountPart, FinitePart
from qbdcore.distributions._pointwise import at_points, at_probabilities

_PMF, _CDF, _SF = range(3)


class Count(Frozen):
    """The distribution of a whole number."""

    _parts: tuple[CountPart, ...]
    _first: int  # the least value

    def __init__(self, parts: Sequence[CountPart], first: int = 0) -> None:
        self._set(_parts=tuple(part for part in parts if part.length), _first=first)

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
        return self._about(0, 1)

    def var(self) -> float:
        """The variance."""
        # A constant count can come out a rounding error below 0.
        return max(0.0, self._about(mean, 2)) if (mean := self.mean()) < math.inf else math.inf

    def std(self) -> float:
        """The standard deviation."""
        return math.sqrt(self.var())

    def moment(self, k: int) -> float:
        """The raw moment E[N ** k]."""
        order = checks.whole_number("k", k, least=0)
        return self._about(0, order) if order else 1.0

    def _about(self, centre: float, order: int) -> float:
        return sum(part.moment(order, first - centre) for first, part in self._runs())

    def _runs(self) -> Iterator[tuple[float, CountPart]]:
        """Each part with its first value."""
        first: float = self._first
        for part in self._parts:
            yield first, part
            first += part.length

    def _evaluate(self, x: Floats) -> Floats:
        values, masses = np.floor(x), [part.mass for part in self._parts]
        table = np.zeros((len(x), 3))
        table[:, _SF] = values < self._first
        table[:, _CDF] = values >= self._first
        for i, (first, part) in enumerate(self._runs()):
            if (inside := (values >= first) & (values < first + part.length)).any():
                steps, places = np.unique(values[inside] - first, return_inverse=True)
                others = 0, sum(masses[:i]), sum(masses[i + 1 :])
                table[inside] = part.table(steps)[places] + others
        return np.minimum(table, 1)

    def _shifted(self, by: int) -> Count:
        return Count(self._parts, self._first + by)

    def _subtracted_from(self, total: int) -> Count:
        last = self._first + int(sum(part.length for part in self._parts)) - 1
        return Count([part.reversed() for part in reversed(self._parts)], total - last)

    def _at_least(self, least: int) -> Count:
        """The larger of the count and a value that its first part lists."""
        head, cut = self._parts[0], least - self._first
        assert isinstance(head, FinitePart)
        merged = np.append(head.probabilities[: cut + 1].sum(), head.probabilities[cut + 1 :])
        return Count([FinitePart(merged), *self._parts[1:]], least)

    def _at_most(self, most: int) -> Count:
        return self._subtracted_from(0)._at_least(-most)._subtracted_from(0)

    def _quantiles(self, below: Floats, above: Floats) -> Floats:
        """Bisect on the smaller tail. The margins let `ppf(cdf(n))` be n despite rounding."""
        from_below = below <= above
        margin = np.minimum(16 * EPSILON, 1e-12 * np.minimum(below, above))
        endless = above == 0
        if endless.any() and not self._parts[-1].is_unbounded():
            endless[:] = False

        def reached(values: Floats) -> Mask:
            table = self._evaluate(values)
            cdf, sf = table[:, _CDF], table[:, _SF]
            return np.where(from_below, cdf >= below - margin, endless | (sf <= above + margin))

        least = self._first - 1.0
        low, high = np.full(len(below), least), np.full(len(below), least + 16)
        while not (done := reached(high)).all():
            low, high = np.where(done, low, high), np.where(done, high, 2 * high - least)
        while (open_ := (low < (middle := np.floor((low + high) / 2))) & (middle < high)).any():
            done = reached(middle)
            low, high = np.where(open_ & ~done, middle, low), np.where(open_ & done, middle, high)
        return np.where(endless, np.inf, high)

    def __repr__(self) -> str:
        return f"<count with mean {self.mean():.6g} and standard deviation {self.std():.6g}>"
