"""A duration that is always the same."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._numerics import checks
from qbdcore._types import Floats
from qbdcore._value import Value
from qbdcore.distributions._pointwise import (
    at_points,
    at_probabilities,
    shaped_like,
    transform_points,
    uniform_sample,
)


class Deterministic(Value):
    """Always `value`. It has the methods of a `PhaseType`, but serves only as M/G/1 service."""

    _parameters = ("value",)
    value: float

    def __init__(self, value: float) -> None:
        self._set(value=checks.positive("value", value))

    @at_points
    def pdf(self, x: Floats) -> Floats:
        """0: as for a `PhaseType`, the density leaves out a point mass."""
        return np.zeros(len(x))

    @at_points
    def cdf(self, x: Floats) -> Floats:
        return (x >= self.value).astype(float)

    @at_points
    def sf(self, x: Floats) -> Floats:
        return (x < self.value).astype(float)

    @at_probabilities
    def ppf(self, q: Floats) -> Floats:
        return np.full(len(q), self.value)

    isf = ppf

    def mean(self) -> float:
        return self.value

    def var(self) -> float:
        return 0.0

    std = scv = var

    def moment(self, k: int) -> float:
        with np.errstate(over="ignore"):
            return float(np.float64(self.value) ** checks.whole_number("k", k, least=0))

    def lst(self, s: ArrayLike) -> Any:
        points = transform_points(s)
        return shaped_like(points, np.exp(-self.value * points.ravel()))

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> Any:
        return self.ppf(uniform_sample(size, random_state))
