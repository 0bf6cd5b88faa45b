"""The pieces of a count: each holds the probabilities p(0), p(1), ... of a run of values."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from qbdcore._numerics.segments import SegmentDistribution
from qbdcore._types import Floats


class CountPart(ABC):
    length: float = math.inf
    mass: float

    @abstractmethod
    def table(self, steps: Floats) -> Floats:
        """A row for each of some ascending j: p(j), the sum up to j, and the sum beyond j."""

    @abstractmethod
    def moment(self, order: int, origin: float) -> float:
        """The sum of p(j) (origin + j) ** order, for an order from 1."""

    def is_unbounded(self) -> bool:
        return False

    def reversed(self) -> CountPart:
        raise TypeError("an endless run of values has no last one to start from")


class FinitePart(CountPart):
    def __init__(self, probabilities: Floats) -> None:
        self.probabilities, self.length = probabilities, len(probabilities)
        self.mass = float(probabilities.sum())

    @cached_property
    def _table(self) -> Floats:
        beyond = np.append(0, self.probabilities[:0:-1]).cumsum()[::-1]
        return np.column_stack([self.probabilities, self.probabilities.cumsum(), beyond])

    def table(self, steps: Floats) -> Floats:
        return self._table[steps.astype(np.intp)]

    def moment(self, order: int, origin: float) -> float:
        return _powered(self.probabilities, origin + np.arange(self.length, dtype=float), order)

    def reversed(self) -> FinitePart:
        return FinitePart(self.probabilities[::-1])


class InfinitePart(CountPart):
    """A run whose moments come from its binomial moments."""

    @abstractmethod
    def binomial_moments(self, order: int) -> list[float]:
        """The sums of p(j) C(j, i), for i up to `order`."""

    def moment(self, order: int, origin: float) -> float:
        # ((origin + j) / unit) ** order as a sum of the C(j, i).
        unit, weights, i = max(abs(origin), 1), np.eye(1, order + 1)[0], np.arange(order + 1)
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(order):
                weights = ((origin + i) * weights + i * np.append(0, weights[:-1])) / unit
            # An overflow times a probability of 0 adds nothing.
            scaled = np.nansum(weights * self.binomial_moments(order))
        return math.copysign(_powered(np.abs([scaled]), np.array([unit]), order), scaled)


class SegmentPart(CountPart):
    """The levels of a long stretch of a finite chain, from the lowest or from the highest."""

    def __init__(self, stretch: SegmentDistribution, from_top: bool = False) -> None:
        self._stretch, self._from_top = stretch, from_top
        self.length, self.mass = stretch.length, stretch.mass

    def table(self, steps: Floats) -> Floats:
        table = self._stretch.table(self.length - 1 - steps if self._from_top else steps)
        return table[:, [0, 2, 1]] if self._from_top else table

    def moment(self, order: int, origin: float) -> float:
        # Counted from the end that is nearer to 0, so that large terms do not cancel.
        last = origin + self.length - 1
        flipped = abs(last) < abs(origin)
        sums = self._stretch.power_sums(order, from_top=self._from_top != flipped)
        anchor, sign = (last, -1.0) if flipped else (origin, 1.0)
        i = np.arange(order + 1)
        binomials = np.array([math.comb(order, k) for k in i], float)
        with np.errstate(over="ignore", invalid="ignore"):
            return float(np.nansum(binomials * float(anchor) ** (order - i) * sign**i * sums))

    def reversed(self) -> SegmentPart:
        return SegmentPart(self._stretch, not self._from_top)


def _powered(probabilities: Floats, values: Floats, order: int) -> float:
    with np.errstate(over="ignore"):
        if order <= 2:
            return float((probabilities * values**order).sum())
        # Roots first, so that a huge power meets its tiny probability before it overflows.
        return float(((probabilities ** (1 / order) * values) ** order).sum())
