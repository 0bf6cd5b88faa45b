"""A count whose mean comes much sooner than its distribution."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from qbdcore._types import Floats
from qbdcore.distributions._count import Count
from qbdcore.distributions._parts import CountPart, FinitePart


class _DeferredPart(CountPart):
    def __init__(self, mean: float, find: Callable[[], Floats]) -> None:
        self._mean, self._find, self.mass = mean, find, 1.0

    @cached_property
    def _listed(self) -> FinitePart:
        return FinitePart(np.append(self._find(), 0))

    def table(self, steps: Floats) -> Floats:
        return self._listed.table(np.minimum(steps, self._listed.length - 1))

    def moment(self, order: int, origin: float, unit: float) -> float:
        if order == 1:
            return (origin + self._mean) / unit
        return self._listed.moment(order, origin, unit)


def deferred_count(mean: float, find: Callable[[], Floats]) -> Count:
    """`find()` lists its probabilities from 0, once anything but the mean is asked for."""
    return Count([_DeferredPart(mean, find)])
