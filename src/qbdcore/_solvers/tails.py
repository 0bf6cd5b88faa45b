"""The probabilities of infinitely many alike levels, which are numbered from 0."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np

from qbdcore._kernels.dense import matmul
from qbdcore._types import Floats, Indices
from qbdcore.distributions._parts import CountPart, FinitePart
from qbdcore.distributions._tails import DenseTail

# A type of crossing that leads to less probability than this is left out of a count.
_TINY = 1e-295


class Tail(ABC):
    length = math.inf
    mass: float

    @abstractmethod
    def rows(self, levels: range) -> Floats:
        """The probability of each phase of these levels."""

    @abstractmethod
    def phase_totals(self) -> Floats:
        """The probability of each phase, over all levels."""

    @abstractmethod
    def part(self, offsets: Indices | None = None) -> CountPart:
        """The distribution of the level, or of the level less its phase's offset, from 0 on."""


class MatrixGeometricTail(Tail):
    """The probabilities of level n are `entries @ ratio ** n @ occupancy`.

    The entries are the flows up into level 0, by type of crossing. For a unit of each, `stays` is
    the time in that level, and `times` that in it or above. Without an `occupancy`, the entries
    are the probabilities themselves, and the ratio is Neuts's R.
    """

    def __init__(
        self,
        entries: Floats,
        ratio: Floats,
        stays: Floats,
        times: Floats,
        occupancy: Floats | None = None,
    ) -> None:
        self.entries, self.ratio, self._times, self._occupancy = entries, ratio, times, occupancy
        self._levels, self.residual = DenseTail.geometric(entries, ratio, stays, times)
        self.mass = self._levels.mass

    def rows(self, levels: range) -> Floats:
        return self._by_phase(self._levels.phases_after(np.array(levels, float)))

    def phase_totals(self) -> Floats:
        return self._by_phase(self._levels.visits.solve_left(self._levels.start))

    def crossings(self) -> Floats:
        """For a unit of each entry, the flow up into level 0 and into every level above it."""
        return self._summed(np.ones(len(self.entries)))

    def part(self, offsets: Indices | None = None) -> CountPart:
        if offsets is None:
            return self._levels
        weights = np.zeros(len(self.entries))
        occupancy = np.eye(len(weights)) if self._occupancy is None else self._occupancy
        for offset in range(offsets.max(), -1, -1):
            weights = occupancy[:, offsets == offset].sum(axis=1) + matmul(self.ratio, weights)
        totals = self._summed(weights)
        if not (kept := totals > _TINY * self._times).any():
            return FinitePart(np.zeros(0))
        ratio = self.ratio[np.ix_(kept, kept)]
        return DenseTail.geometric(self.entries[kept], ratio, weights[kept], totals[kept])[0]

    def above_first(self) -> CountPart:
        """The distribution of the level from 1 on."""
        levels = self._levels
        return DenseTail(matmul(levels.start, levels.step), levels.step, levels.exits)

    def _by_phase(self, scaled: Floats) -> Floats:
        flows = scaled / self._times
        return flows if self._occupancy is None else matmul(flows, self._occupancy)

    def _summed(self, weights: Floats) -> Floats:
        """inverse(I - ratio) @ weights."""
        return self._times * self._levels.visits.solve(weights / self._times)
