"""Counts: whole numbers whose values come in runs, each with a form of its own."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from qbdcore._numerics import checks
from qbdcore._numerics.checks import EPSILON
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._types import Floats, Indices, Mask
from qbdcore._value import Frozen
from qbdcore.distributions._moments import beyond_doubles, checked_moment, moment_of_sum
from qbdcore.distributions._parts import CountPart, FinitePart
from qbdcore.distributions._pointwise import at_points, at_probabilities, uniform_sample

_PMF, _CDF, _SF = range(3)


class Count(Frozen):
    """The distribution of a whole number, with the methods of a frozen SciPy distribution.

    Measures such as `customers` are counts. `a + b` is the sum of independent ones, and `a + 3` is
    shifted. An array of points or probabilities gives an array, and a number gives a float.

    Raises
    ------
    ConvergenceError
        From a method that cannot vouch for a value, as for a high moment of a slowly falling tail.

    Examples
    --------
    >>> import qbdcore as qc
    >>> queue = qc.Queue(arrivals=qc.Poisson(1), service=qc.Exponential(rate=2)).solve()
    >>> isinstance(queue.customers, qc.Count), round((queue.customers + queue.customers).pmf(0), 9)
    (True, 0.25)
    """

    __array_ufunc__ = None  # so that a NumPy integer plus a count comes to `__radd__`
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
        return self.moment(1)

    def var(self) -> float:
        """The variance."""
        return self._variance(1.0)

    def std(self) -> float:
        """The standard deviation."""
        if (variance := self.var()) < math.inf or (mean := self.mean()) == math.inf:
            return math.sqrt(variance)
        unit = max(abs(mean), 1e150)  # in which its square does not overflow
        return unit * math.sqrt(self._variance(unit))

    def moment(self, k: int) -> float:
        """The raw moment E[N ** k]; infinite if it is beyond the doubles."""
        order = checks.whole_number("k", k, least=0)
        return checked_moment(partial(self._about, 0), order) if order else 1.0

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> Any:
        """Random values; `random_state` is a seed or a NumPy generator."""
        # A count may start with values that it never takes, which a quantile of 0 would give.
        return self.ppf(np.maximum(uniform_sample(size, random_state), 2.0**-54))

    def __add__(self, other: Count | int) -> Count:
        if isinstance(other, Count):
            return Count([_Convolution(self, other)], self._first + other._first)
        return self._shifted(checks.whole_number("a term", other, least=-(2**53)))

    __radd__ = __add__

    def __sub__(self, other: int) -> Count:
        return self._shifted(-checks.whole_number("a term", other, least=-(2**53)))

    def _variance(self, unit: float) -> float:
        if (mean := self.mean()) == math.inf:
            return math.inf
        if math.isnan(variance := self._about(mean, 2, unit)):
            raise beyond_doubles("the variance")
        return max(0.0, variance)  # a constant count can come out a rounding error below 0

    def _about(self, centre: float, order: int, unit: float = 1.0) -> float:
        return sum(part.moment(order, first - centre, unit) for first, part in self._runs())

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

    def _quantiles(self, below: Floats, above: Floats) -> Floats:
        """Bisect on the smaller tail. The margins let `ppf(cdf(n))` be n despite rounding."""
        from_below = below <= above
        margin = np.minimum(16 * EPSILON, 1e-12 * np.minimum(below, above))
        unbounded = above == 0
        if unbounded.any() and not self._parts[-1].is_unbounded():
            unbounded[:] = False

        def reached(values: Floats) -> Mask:
            table = self._evaluate(values)
            cdf, sf = table[:, _CDF], table[:, _SF]
            return np.where(from_below, cdf >= below - margin, unbounded | (sf <= above + margin))

        least = self._first - 1.0
        low, high = np.full(len(below), least), np.full(len(below), least + 16)
        while not (done := reached(high)).all():
            if high.max() > 1e300:
                raise beyond_doubles("so far a quantile")
            low, high = np.where(done, low, high), np.where(done, high, 2 * high - least)
        while (open_ := (low < (middle := np.floor((low + high) / 2))) & (middle < high)).any():
            done = reached(middle)
            low, high = np.where(open_ & ~done, middle, low), np.where(open_ & done, middle, high)
        return np.where(unbounded, np.inf, high)

    def __repr__(self) -> str:
        return f"<count with mean {self.mean():.6g} and standard deviation {self.std():.6g}>"


class _Convolution(CountPart):
    """The sum of two independent counts, from its least value on."""

    def __init__(self, first: Count, second: Count) -> None:
        self._terms, self.mass = (first - first._first, second - second._first), 1.0

    def table(self, steps: Floats) -> Floats:
        what, mend = f"P(N = {counted(steps[-1])}) of a sum", "Ask for a smaller number."
        require_memory(100 * steps[-1], what, mend)
        first, second = (x._evaluate(np.arange(steps[-1] + 1)) for x in self._terms)
        places = steps.astype(np.intp)
        table = np.array([first[n::-1, _PMF] @ second[: n + 1] for n in places])
        table[:, _SF] += first[places, _SF]
        return table

    def moment(self, order: int, origin: float, unit: float) -> float:
        first, second = self._terms
        if (mean := first.mean()) + second.mean() == math.inf:
            return math.inf
        centre = min(mean, -origin) if origin < 0 else 0  # so that a variance does not cancel
        return moment_of_sum(
            lambda k: first._about(centre, k, unit) if k else 1,
            lambda k: second._about(-origin - centre, k, unit) if k else 1,
            order,
        )

    def is_unbounded(self) -> bool:
        return any(x._parts[-1].is_unbounded() for x in self._terms)


def listed_count(probabilities: Floats, first: int = 0) -> Count:
    """The count with these probabilities, from the value `first` on."""
    return Count([FinitePart(probabilities)], first)


def count_of(values: Indices, probabilities: Floats, *above: CountPart) -> Count:
    """From each state's value and probability, and then the parts for any higher values."""
    least = int(values.min())
    listed = np.bincount(values - least, probabilities).astype(float, copy=False)
    return Count([FinitePart(listed), *above], least)
