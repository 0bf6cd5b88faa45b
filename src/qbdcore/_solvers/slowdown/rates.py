"""The rates of the slowdown queue. A phase is the number of fast customers in service."""

import math
from typing import NamedTuple

import numpy as np

from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._types import Floats


class SlowdownRates(NamedTuple):
    servers: int
    arrival: float
    fast: float
    slow: float
    abandonment: float

    @property
    def slow_load(self) -> float:
        return self.arrival / self.slow / self.servers

    def near_one(self) -> "SlowdownRates":
        """In a unit of time near the gap between arrivals, which changes no digit."""
        unit = math.ldexp(1, -math.frexp(self.arrival)[1])
        return SlowdownRates(self.servers, *(rate * unit for rate in self[1:]))

    def departures(self) -> SparseRates:
        """The rates between phases at which a service ends, while every server is busy."""
        fast = np.arange(self.servers + 1.0)
        slow_ends = SparseRates.diagonal((self.servers - fast) * self.slow)
        return slow_ends + SparseRates.shift(self.servers + 1, -1) * (fast[1:] * self.fast)

    def flows(self, rows: Floats, top: int | None) -> tuple[Floats, Floats]:
        """Into and out of each state, from the probabilities by level and phase."""
        present, fast = np.arange(len(rows))[:, None], np.arange(self.servers + 1)
        busy = np.minimum(present, self.servers)
        fast_ends, arrivals = rows * (fast * self.fast), rows * (self.arrival * (present != top))
        other_falls = rows * ((busy - fast) * self.slow + (present - busy) * self.abandonment)
        inflow = np.zeros(rows.shape)
        inflow[:-1] += other_falls[1:]
        inflow[:-1, :-1] += fast_ends[1:, 1:]
        inflow[1 : self.servers + 1, 1:] += arrivals[: self.servers, :-1]
        inflow[self.servers + 1 :] += arrivals[self.servers : -1]
        return inflow, arrivals + fast_ends + other_falls
