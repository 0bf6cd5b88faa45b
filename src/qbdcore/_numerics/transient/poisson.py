"""Poisson probabilities for any mean, with a bound on what is left out."""

import math
from functools import cached_property

import numpy as np

from qbdcore._types import Floats


class StepCount:
    """How many steps are taken by some time: the values from `first` to `last`."""

    first: int
    last: int

    def __init__(self, steps: float) -> None:
        self.first = self.last = int(steps)

    @cached_property
    def _weights(self) -> Floats:
        return np.ones(1)

    def weights(self, start: int, stop: int) -> Floats:
        """The probability of each number of steps from `start` to `stop`."""
        found = np.zeros(stop - start)
        low, high = max(start, self.first), min(stop, self.last + 1)
        if low < high:
            found[low - start : high - start] = self._weights[low - self.first : high - self.first]
        return found

    def beyond(self, steps: int) -> float:
        """The probability of more than this many."""
        return 1.0 if steps < self.first else float(self._weights[steps + 1 - self.first :].sum())

    def tails(self, stop: int) -> Floats:
        """`beyond` each number below `stop`."""
        exactly = np.append(self.weights(1, stop), self.beyond(stop - 1))
        return exactly[::-1].cumsum()[::-1]


class PoissonSteps(StepCount):
    """Each tail that is left out is below `neglect`, by Bernstein's inequality."""

    def __init__(self, mean: float, neglect: float) -> None:
        exponent = -math.log(neglect)
        spread = math.sqrt(2 * exponent) * math.sqrt(mean)
        self._mean = mean
        self.first = max(0, math.floor(mean - spread))
        self.last = math.ceil(mean + exponent / 3 + math.hypot(exponent / 3, spread)) if mean else 0

    @cached_property
    def _weights(self) -> Floats:
        """By the ratios of neighbours, outwards from the mode, so exp(-mean) is never needed."""
        mode = math.floor(self._mean)
        below = (np.arange(mode, self.first, -1) / self._mean).cumprod()
        above = (self._mean / np.arange(mode + 1, self.last + 1)).cumprod()
        weights = np.concatenate([below[::-1], [1], above])
        return np.asarray(weights / weights.sum())
