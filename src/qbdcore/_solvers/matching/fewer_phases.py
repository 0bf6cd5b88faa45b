"""Durations that stand in for a service with too many phases, or with none."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from qbdcore._errors import QbdError
from qbdcore._solvers.matching.moments import moments
from qbdcore.distributions._families import Erlang, Exponential
from qbdcore.distributions._phase_type import PhaseType

_STAGES = (50, 30, 20, 14, 10, 7, 5, 4, 3)


class Shape(NamedTuple):
    """A duration's mean, its scv, and its raw third moment over the cube of the mean."""

    mean: float
    scv: float
    third: float

    def repeated(self, again: float) -> "Shape":
        """After each run, another follows with this probability."""
        ends = 1 - again
        third = self.third * ends**2 + 6 * again * ends * (1 + self.scv) + 6 * again**2
        return Shape(self.mean / ends, self.scv * ends + again, third)

    def stand_ins(self) -> Iterator[PhaseType]:
        """From the closest to the smallest."""
        mean, scv, third = self
        if scv > 1 / _STAGES[0] and (1 + 1 / _STAGES[0]) * (1 + scv) ** 2 < third < math.inf:
            with suppress(QbdError):
                if (closest := moments(1, scv, third)).phases > 2:
                    yield closest * mean
        if 1 / _STAGES[0] < scv < 0.5:
            yield moments(mean, scv)
        yield from (Erlang(k, mean=mean) for k in _STAGES if k * scv < 1)
        yield self.in_two_phases()
        yield Exponential(mean=mean)

    def in_two_phases(self) -> PhaseType:
        """With the nearest moments that two phases have (Telek and Heindl, 2002)."""
        mean, scv, third = self
        if scv <= 0.5 + 1e-6:
            return Erlang(2, mean=mean)
        if scv < 1:
            least, most = 3 * (3 * scv - 1 + math.sqrt(2 * (1 - scv) ** 3)), 6 * scv
            margin = (most - least) / 1000
            third = min(max(third, least + margin), most - margin)
        else:  # at the bound, one phase takes no time; an infinite third gives way to a lognormal's
            third = max(third if third < math.inf else (1 + scv) ** 3, 1.55 * (1 + scv) ** 2)
        with suppress(QbdError):
            if abs(scv - 1) > 1e-6 and (fit := moments(1, scv, third)).phases <= 2:
                return fit * mean
        return moments(mean, scv)
