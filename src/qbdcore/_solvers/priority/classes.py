"""The parameters of a priority queue, as its solvers take them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qbdcore._errors import ModelError
from qbdcore._kernels.priority import Interruptions
from qbdcore._numerics.accuracy import HIGHEST_LOAD, unstable
from qbdcore._types import Floats, Indices, Mask

# Products of three such ratios are still doubles.
_WIDEST_RATIO = 1e80


class PriorityRates(NamedTuple):
    """From the highest priority. The rates are in a `unit` near the fastest service rate."""

    arrivals: Floats
    services: Floats
    servers: int
    preemptive: bool
    unit: float

    @classmethod
    def of(
        cls, arrivals: Floats, services: Floats, servers: int, preemptive: bool
    ) -> PriorityRates:
        rates, unit = np.append(arrivals[arrivals > 0], services), float(services.max())
        if rates.max() / _WIDEST_RATIO > rates.min():
            raise ModelError(
                f"the rates run from {rates.min():.3g} to {rates.max():.3g}, but must be within a "
                f"factor of {_WIDEST_RATIO:g}. Use 0 for arrivals that never come."
            )
        # A power of two changes no load.
        unit = 2.0 ** math.floor(math.log2(unit))
        return cls(arrivals / unit, services / unit, servers, preemptive, unit)

    @property
    def size(self) -> int:
        return len(self.arrivals)

    @property
    def loads(self) -> Floats:
        """Of each server."""
        return self.arrivals / (self.servers * self.services)

    def idle(self, count: int | None = None) -> float:
        """1 less the load of the highest classes, or of all."""
        return math.fsum([1, *-self.loads[:count]])

    def require_stable(self, explanation: Callable[[float], str]) -> None:
        """The explanation is given the erlangs offered."""
        if (load := float(self.loads.sum())) > HIGHEST_LOAD:
            raise unstable(load, explanation(load * self.servers))

    def only(self, kept: Mask | Indices) -> PriorityRates:
        return self._replace(arrivals=self.arrivals[kept], services=self.services[kept])

    def interruptions(self, count: int) -> Interruptions:
        """The highest classes, as those below them see them at one server."""
        return Interruptions(self.loads[:count], self.services[:count], self.idle(count))

    def on_one_server(self) -> PriorityRates:
        """With the speed of all the servers."""
        return self._replace(services=self.servers * self.services, servers=1)


def exponent(interruptions: Interruptions, s: float) -> float:
    """Theta at a real point."""
    return float(interruptions.exponents(np.array([s], complex))[0].real)
