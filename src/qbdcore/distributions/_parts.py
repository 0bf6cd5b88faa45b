"""The pieces of a count: each holds the probabilities p(0), p(1), ... of a run of values."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from qbdcore._numerics.segments import SegmentDistribution
from qbdcore._numerics.sparse_solve import Solver
from qbdcore._types import Floats
from qbdcore.distributions._moments import scaled_solution, scaled_up


class CountPart(ABC):
    length: float = math.inf
    mass: float

    @abstractmethod
    def table(self, steps: Floats) -> Floats:
        """A row for each of some ascending j: p(j), the sum up to j, and the sum beyond j."""

    @abstractmethod
    def moment(self, order: int, origin: float, unit: float) -> float:
        """The sum of p(j) ((origin + j) / unit) ** order, for an order from 1. NaN if unknown."""

    def is_unbounded(self) -> bool:
        return False


class FinitePart(CountPart):
    """A run whose probabilities are listed."""

    def __init__(self, probabilities: Floats) -> None:
        self.probabilities, self.length = probabilities, len(probabilities)
        self.mass = float(probabilities.sum())

    @cached_property
    def _table(self) -> Floats:
        beyond = np.append(0, self.probabilities[:0:-1]).cumsum()[::-1]
        return np.column_stack([self.probabilities, self.probabilities.cumsum(), beyond])

    def table(self, steps: Floats) -> Floats:
        return self._table[steps.astype(np.intp)]

    def moment(self, order: int, origin: float, unit: float) -> float:
        return float(self.terms(order, origin, unit).sum())

    def terms(self, order: int, origin: float, unit: float) -> Floats:
        """What each value adds to `moment`."""
        values = (origin + np.arange(self.length, dtype=float)) / unit
        with np.errstate(over="ignore"):
            if order <= 2:
                return self.probabilities * values * (values if order == 2 else 1)
            # Roots first, so that a huge power meets its tiny probability before it overflows.
            return np.asarray((self.probabilities ** (1 / order) * values) ** order)


class InfinitePart(CountPart):
    """A run whose moments come from its binomial moments."""

    @abstractmethod
    def binomial_moments(self, order: int) -> list[float]:
        """The sums of p(j) C(j, i), for i up to `order`."""

    def scaled_moments(self, order: int, unit: float) -> list[float]:
        """Each binomial moment over the unit to its power."""
        moments = enumerate(self.binomial_moments(order))
        return [math.prod([1 / unit] * i, start=float(moment)) for i, moment in moments]

    def moment(self, order: int, origin: float, unit: float) -> float:
        # ((origin + j) / scale) ** order as a sum of the C(j, i) / scale ** i.
        scale, weights = max(abs(origin), unit), [1.0]
        for _ in range(order):
            pairs = enumerate(zip([*weights, 0], [0, *weights], strict=True))
            weights = [(origin + i) / scale * same + i * lower for i, (same, lower) in pairs]
        moments = self.scaled_moments(order, scale)
        if moments[-1] == math.inf:
            return math.inf
        total = sum(w * x for w, x in zip(weights, moments, strict=True) if w and x)
        return math.prod([scale / unit] * order, start=float(total))


class SegmentPart(CountPart):
    """The levels of a long segment of a finite chain, from the lowest or from the highest."""

    def __init__(self, segment: SegmentDistribution, from_top: bool = False) -> None:
        self._segment, self._from_top = segment, from_top
        self.length, self.mass = segment.length, segment.mass

    def table(self, steps: Floats) -> Floats:
        table = self._segment.table(self.length - 1 - steps if self._from_top else steps)
        if self._from_top:
            own, below, above = table.T
            return np.column_stack([own, own + above, below])
        table[:, 1] += table[:, 0]
        return table

    def moment(self, order: int, origin: float, unit: float) -> float:
        # Counted from the end that is nearer to 0, so that large terms do not cancel.
        last = origin + self.length - 1
        flipped = abs(last) < abs(origin)
        sums = self._segment.power_sums(order, from_top=self._from_top != flipped)
        anchor, sign = (last, -1.0) if flipped else (origin, 1.0)
        i = np.arange(order + 1)
        binomials = np.array([math.comb(order, k) for k in i], float)
        with np.errstate(over="ignore", invalid="ignore"):
            factors = binomials * float(anchor) ** (order - i) * sign**i
            total = float(np.where((factors == 0) | (sums == 0), 0, factors * sums).sum())
        # An overflow in a sum of powers does not show that the moment has one.
        return math.prod([1 / unit] * order, start=total) if math.isfinite(total) else math.nan


class AbsorbingTail(InfinitePart):
    """How many steps or events an absorbing chain survives. Each binomial moment is one solve."""

    start: Floats

    @property
    @abstractmethod
    def visits(self) -> Solver:
        """Of the M-matrix of the whole chain."""

    @abstractmethod
    def _after_one(self, values: Floats) -> Floats:
        """The rates or probabilities of a step, times the values of the states it leads to."""

    def binomial_moments(self, order: int) -> list[float]:
        return self.scaled_moments(order, 1.0)

    def scaled_moments(self, order: int, unit: float) -> list[float]:
        (fraction, power), exponent = math.frexp(unit), 0
        values, moments = np.ones(len(self.start)), [self.mass]
        for _ in range(order):
            values, shift = scaled_solution(
                lambda b: self.visits.solve(b), self._after_one(values) / fraction
            )
            exponent += shift - power
            moments.append(scaled_up(float((self.start * values).sum()), exponent))
        return moments
