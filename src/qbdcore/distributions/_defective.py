"""Times and numbers of steps until something that may never happen."""

from __future__ import annotations

import math

import numpy as np

from qbdcore._types import Floats
from qbdcore.distributions._count import Count
from qbdcore.distributions._duration import Duration, infinite_transform
from qbdcore.distributions._pointwise import at_points


class DefectiveDuration(Duration):
    """A duration that is infinite unless an event happens.

    Attributes
    ----------
    probability : float
        That it ends at all, which is the limit of its `cdf`.
    conditional : Duration
        Its distribution if it does.
    """

    _rank = 3
    probability: float
    conditional: Duration
    _never: float

    def __init__(self, conditional: Duration, probability: float, never: float) -> None:
        self._set(conditional=conditional, probability=probability, _never=never)

    def _pdf(self, x: Floats) -> Floats:
        return self.probability * self.conditional.pdf(x)

    def _cdf(self, x: Floats) -> Floats:
        return self.probability * self.conditional.cdf(x)

    def _sf(self, x: Floats) -> Floats:
        return self._never + self.probability * self.conditional.sf(x)

    cdf, sf = at_points(_cdf), at_points(_sf)

    def _moment(self, order: int) -> float:
        return math.inf

    def _std(self) -> float:
        return math.inf

    def _transform(self, s: complex) -> complex:
        if s.real < 0:
            raise infinite_transform(s)
        return complex(self.probability * self.conditional.lst(s))

    def _quantiles(self, below: Floats, above: Floats) -> Floats:
        left = np.where(below <= above, self.probability - below, above - self._never)
        found, ends = np.full(len(below), np.inf), left > 0
        shares = np.minimum([below[ends], left[ends]], self.probability) / self.probability
        found[ends] = self.conditional._quantiles(*shares)
        return found

    def _added_to(self, other: Duration) -> Duration:
        chance, never = self.probability, self._never
        if isinstance(other, DefectiveDuration):
            chance, never = chance * other.probability, never + chance * other._never
            other = other.conditional
        return DefectiveDuration(self.conditional + other, chance, never)

    def _scaled(self, factor: float) -> Duration:
        return DefectiveDuration(self.conditional * factor, self.probability, self._never)

    def __repr__(self) -> str:
        return f"<duration that ends with probability {self.probability:.6g}>"


class DefectiveCount(Count):
    """A number of steps that is infinite unless an event happens. See `DefectiveDuration`."""

    probability: float
    conditional: Count
    _never: float

    def __init__(self, conditional: Count, probability: float, never: float) -> None:
        super().__init__(conditional._parts, conditional._first)
        self._set(conditional=conditional, probability=probability, _never=never)

    def _evaluate(self, x: Floats) -> Floats:
        return self.probability * super()._evaluate(x) + [0, 0, self._never]

    def _about(self, centre: float, order: int, unit: float = 1.0) -> float:
        return math.inf

    def _quantiles(self, below: Floats, above: Floats) -> Floats:
        ends = np.where(below <= above, below < self.probability, above > self._never)
        found = np.full(len(below), np.inf)
        found[ends] = super()._quantiles(below[ends], above[ends])
        return found

    def _shifted(self, by: int) -> Count:
        return DefectiveCount(self.conditional + by, self.probability, self._never)

    def __repr__(self) -> str:
        return f"<count that is finite with probability {self.probability:.6g}>"
