"""The levels of the slowdown queue in which somebody waits, in their three forms."""

from abc import ABC, abstractmethod

import numpy as np

from qbdcore._kernels.dense import matmul
from qbdcore._numerics.segments import SegmentDistribution
from qbdcore._solvers.levels import LevelDistribution
from qbdcore._types import Floats
from qbdcore.distributions._parts import CountPart, FinitePart, SegmentPart
from qbdcore.distributions._tails import DenseTail

# Finding one level of a long line costs about as much as listing this many.
_DESCENT_COST = 100


class Line(ABC):
    """`parts` is the distribution of the number waiting, from 1 on."""

    parts: list[CountPart]
    phase_totals: Floats
    blocked: float = 0.0  # the probability of the last place being taken
    unblocked: float  # and of a shorter line
    residual: float = 0.0

    @abstractmethod
    def rows(self, lengths: range) -> Floats:
        """The probability of each phase, for each of these numbers waiting."""


class EndlessLine(Line):
    """The probabilities with q waiting are `full` times R to the power q."""

    def __init__(self, full: Floats, r: Floats, totals: Floats) -> None:
        self.r, self.totals = r, totals
        self._tail, self.residual = DenseTail.geometric(matmul(full, r), r, np.ones(len(r)), totals)
        self.parts, self.unblocked = [self._tail], self._tail.mass
        self.phase_totals = self._tail.visits.solve_left(self._tail.start) / totals

    def rows(self, lengths: range) -> Floats:
        steps = np.array(lengths, float) - 1
        return self._tail._powers.walk(np.append(self._tail.start, 0), steps)[:, :-1] / self.totals


class ListedLine(Line):
    def __init__(self, rows: Floats) -> None:
        self._rows, masses = rows, rows.sum(axis=1)
        self.parts, self.phase_totals = [FinitePart(masses)], rows.sum(axis=0)
        self.blocked, self.unblocked = float(masses[-1:].sum()), float(masses[:-1].sum())

    def rows(self, lengths: range) -> Floats:
        return self._rows[lengths.start - 1 : lengths.stop - 1]


class LongLine(Line):
    """From a chain whose level 0 is the full one, with its probabilities times `scale`."""

    def __init__(self, levels: LevelDistribution, scale: float) -> None:
        unscaled, first_repeating = levels.middle, levels.chain.first_repeating
        assert isinstance(unscaled, SegmentDistribution)
        self._middle = middle = SegmentDistribution(
            unscaled._segment, unscaled._flows * scale, unscaled._occupancy
        )
        self._levels = LevelDistribution(
            levels.chain, levels.weights * scale, levels.accuracy, middle
        )
        masses, self.residual = self._levels.masses, levels.accuracy.residual
        self.parts = [
            FinitePart(masses[1:first_repeating]),
            SegmentPart(middle),
            FinitePart(masses[first_repeating:]),
        ]
        self.phase_totals = self._levels.folded().reshape(len(masses), -1)[1:].sum(axis=0)
        self.blocked, self.unblocked = float(masses[-1]), float(masses[1:-1].sum()) + middle.mass

    def rows(self, lengths: range) -> Floats:
        if len(lengths) * _DESCENT_COST > self._middle.length:
            first_repeating = self._levels.chain.first_repeating
            ends = self._levels.weights.reshape(-1, len(self.phase_totals))
            rows = np.vstack([ends[:first_repeating], self._middle.listed, ends[first_repeating:]])
            return rows[lengths.start : lengths.stop]
        some = [self._levels.probabilities(length) for length in lengths]
        return np.reshape(some, (len(lengths), len(self.phase_totals)))
