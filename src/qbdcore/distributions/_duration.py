"""What the durations that are not held as phases share."""

import math
from abc import ABC, abstractmethod
from typing import Any

from qbdcore._types import Floats
from qbdcore._value import Frozen
from qbdcore.distributions._pointwise import at_probabilities, uniform_sample


class Duration(Frozen, ABC):
    """It has the methods of a `PhaseType`."""

    @abstractmethod
    def moment(self, k: int) -> float:
        """The raw moment E[X ** k]."""

    @abstractmethod
    def scv(self) -> float:
        """The variance over the square of the mean."""

    @abstractmethod
    def _quantiles(self, below: Floats, above: Floats) -> Floats:
        """Both tails are given, since only the smaller one has all its digits."""

    @at_probabilities
    def ppf(self, q: Floats) -> Floats:
        """The least x with `cdf(x) >= q`."""
        return self._quantiles(q, 1 - q)

    @at_probabilities
    def isf(self, q: Floats) -> Floats:
        """The least x with `sf(x) <= q`."""
        return self._quantiles(1 - q, q)

    def mean(self) -> float:
        """The mean."""
        return self.moment(1)

    def var(self) -> float:
        """The variance."""
        return self.std() * self.std()

    def std(self) -> float:
        """The standard deviation."""
        return self.mean() * math.sqrt(self.scv())

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> Any:
        """Random durations; `random_state` is a seed or a NumPy generator."""
        return self.ppf(uniform_sample(size, random_state))
