"""The exact measures of a closed network, by Buzen's convolution.

A station's distribution comes from the constants of the network without it. Mean value analysis
gets its chance of being empty by a subtraction instead, which many servers make unstable. Without
such stations it needs no such chance, and gives the means sooner.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qbdcore._kernels.closed import Lattice
from qbdcore._numerics.accuracy import Accuracy, audited, mismatch
from qbdcore._types import Floats, Indices

_EXPONENT_STEP = 256


class ClosedLoad(NamedTuple):
    """Every class has users. No station has more servers than there are users."""

    demands: Floats  # by class and station
    population: Indices
    think_times: Floats
    servers: Indices

    @property
    def has_pools(self) -> bool:
        """Whether users may wait at a station of several servers."""
        return bool(
            ((self.servers > 1) & (self.servers < self.population @ (self.demands > 0))).any()
        )

    def cost(self) -> tuple[float, float]:
        """The bytes and the multiplications of the convolution."""
        cells, depth = math.prod((self.population + 1.0).tolist()), len(self.servers).bit_length()
        passes = float(self.servers.sum()) * (depth + 2)
        return 16 * cells * (depth + 6), cells * len(self.population) * passes


class Convolution:
    """`throughputs` are by class, and `means` by class and station."""

    def __init__(self, load: ClosedLoad) -> None:
        self._load = load
        units = np.maximum(load.demands.max(axis=1), load.think_times)
        self._demands = np.ascontiguousarray(load.demands.T / units)
        lattice = Lattice(load.population.tolist())
        thinking = lattice.thinking(load.think_times / units)
        splits = list(self._splits(lattice, thinking, range(len(load.servers))))
        fewer = lattice.size - 1 - lattice.size // np.cumprod(load.population + 1)
        (mantissa, exponent), (mantissas, exponents) = self._whole[-1], self._whole[fewer].T
        shifts = (_EXPONENT_STEP * (exponents - exponent)).astype(np.intc)
        self.throughputs: Floats = np.ldexp(mantissas / mantissa, shifts) / units
        self.means = np.column_stack([means / weights.sum() for weights, means in splits])
        self._distributions: list[Floats] = [weights / weights.sum() for weights, _ in splits]
        del self._whole

    def distribution(self, station: int) -> Floats:
        return self._distributions[station]

    @cached_property
    def accuracy(self) -> Accuracy:
        """Each user is somewhere, and the busy servers do the work that comes."""
        demands, population, think_times, servers = self._load
        present = np.arange(population.sum() + 1)
        pairs = zip(self._distributions, servers, strict=True)
        busy = [shares @ np.minimum(present, count) for shares, count in pairs]
        found = np.append(self.means.sum(axis=1) + self.throughputs * think_times, busy)
        expected = np.append(population.astype(float), self.throughputs @ demands)
        return audited("convolution", mismatch(found, expected))

    def _splits(
        self, lattice: Lattice, others: Floats, stations: range
    ) -> Iterator[tuple[Floats, Floats]]:
        """Given the constants of all else. Halving shares the work among the stations."""
        if len(stations) == 1:
            if stations[0] == 0:
                self._whole = self._with(lattice, others, stations)
            yield lattice.split(self._with(lattice, lattice.nobody(), stations), others)
            return
        first, second = stations[: len(stations) // 2], stations[len(stations) // 2 :]
        for own, rest in ((first, second), (second, first)):
            yield from self._splits(lattice, self._with(lattice, others, rest), own)

    def _with(self, lattice: Lattice, constants: Floats, stations: range) -> Floats:
        for i in stations:
            constants = lattice.with_station(constants, self._demands[i], self._load.servers[i])
        return constants


class MeanValues:
    """With the attributes of `Convolution`, by Reiser and Lavenberg's analysis."""

    def __init__(self, load: ClosedLoad) -> None:
        self._load, (demands, population, think_times, servers) = load, load
        lattice, queues = Lattice(population.tolist()), (servers == 1).astype(float)
        stays = lattice.mean_values(np.ascontiguousarray(demands), think_times, queues)
        self.throughputs: Floats = population / (think_times + stays.sum(axis=1))
        self.means: Floats = self.throughputs[:, None] * stays
        overload = float((self.throughputs @ demands / servers).max()) - 1
        self.accuracy = audited("mean_value_analysis", max(overload, 0))

    @cached_property
    def _convolution(self) -> Convolution:
        return Convolution(self._load)

    def distribution(self, station: int) -> Floats:
        return self._convolution.distribution(station)
