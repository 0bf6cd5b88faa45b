"""A chain of levels in which many, or infinitely many, are alike and are not listed."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qbdcore._numerics.accuracy import Accuracy
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.segments import SegmentDistribution
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._solvers.tails import Tail
from qbdcore._types import Floats, Indices
from qbdcore.distributions._parts import CountPart, FinitePart, SegmentPart


class RepeatingBlocks(NamedTuple):
    """The rates of a repeating level; `downs` and `ups` are for jumps of 1, 2, ..."""

    downs: list[SparseRates]
    local: SparseRates
    ups: list[SparseRates]

    @property
    def phases(self) -> int:
        return self.local.size

    @property
    def depth(self) -> int:
        """The longest jump."""
        return max(len(self.downs), len(self.ups))

    def moves(self, levels: int) -> SparseRates:
        """Among this many levels."""
        blocks = [*self.downs[::-1], self.local, *self.ups]
        shifts = (SparseRates.shift(levels, i - len(self.downs)) for i in range(len(blocks)))
        return SparseRates.total(list(map(SparseRates.kron, shifts, blocks)))

    def above_depth(self, levels: int) -> SparseRates:
        """Those of `moves` that start or end above the lowest `depth` levels."""
        moves = self.moves(levels)
        return moves.where(np.maximum(moves.rows, moves.columns) >= self.depth * self.phases)

    def outflow(self) -> Floats:
        return np.asarray(sum(block.row_sums() for block in (*self.downs, self.local, *self.ups)))

    def rising(self) -> Floats:
        """The rate through the cut from each state of the levels that reach it, from the lowest."""
        return np.cumsum([block.row_sums() for block in self.ups[::-1]], axis=0).ravel()

    def landing(self) -> SparseRates:
        """The rates down through the cut, between the levels within a jump of it on either side."""
        size = len(self.downs) * self.phases
        falls = RepeatingBlocks(self.downs, self.local, []).moves(2 * len(self.downs))
        return falls.block(range(size, 2 * size), range(size))

    def dense(self) -> tuple[list[Floats], Floats, list[Floats]]:
        what = f"repeating levels of size {counted(self.phases)}"
        size = 24 * (len(self.downs) + len(self.ups) + 2) * self.phases**2
        require_memory(size, what, "Use fewer phases, or shorter jumps.")
        return [x.dense() for x in self.downs], self.local.dense(), [x.dense() for x in self.ups]


class LevelChain(NamedTuple):
    """`missing` alike levels, perhaps infinitely many, belong just below `first_repeating`.

    All levels within `jump` of that one are alike too, and no jump is longer.
    """

    moves: SparseRates
    edges: Indices  # the number of each level's first state, and then the total
    first_repeating: int = 0
    missing: float = 0
    jump: int = 1

    def states(self, level: int) -> range:
        return range(self.edges[level], self.edges[level + 1])

    def block(self, source: int, target: int) -> Floats:
        return self.moves.block(self.states(source), self.states(target)).dense()

    def generator_block(self, level: int) -> Floats:
        """The rates within a level, with their diagonal."""
        return self.block(level, level) - np.diag(self.moves.row_sums()[self.states(level)])

    def repeating(self) -> RepeatingBlocks:
        level, own = self.first_repeating, self.states(self.first_repeating)
        moves = self.moves.block(own, range(self.moves.size))
        downs, (local,), ups = (
            [moves.block(range(len(own)), self.states(level + jump)) for jump in jumps]
            for jumps in (range(-1, -self.jump - 1, -1), [0], range(1, self.jump + 1))
        )
        for blocks in (downs, ups):
            while len(blocks) > 1 and not blocks[-1].values.any():
                blocks.pop()
        return RepeatingBlocks(downs, local, ups)


class LevelDistribution:
    """The `weights` of the listed states, and a `middle` of alike levels below `first_repeating`.

    If the middle is an infinite tail, any listed levels after it have no weight.
    """

    def __init__(
        self,
        edges: Indices,
        weights: Floats,
        accuracy: Accuracy,
        middle: SegmentDistribution | Tail | None = None,
        first_repeating: int = 0,
    ) -> None:
        self.edges, self.weights, self.accuracy, self.middle = edges, weights, accuracy, middle
        self.first_repeating, self.missing = first_repeating, middle.length if middle else 0
        self.masses: Floats = np.add.reduceat(weights, edges[:-1])
        self.length = len(self.masses) + self.missing

    def parts(self, first: int = 0) -> list[CountPart]:
        """The distribution of the level, from one that is listed below any middle."""
        if self.middle is None:
            return [FinitePart(self.masses[first:])]
        lower, upper = (
            self.masses[first : self.first_repeating],
            self.masses[self.first_repeating :],
        )
        if isinstance(self.middle, Tail):
            return [FinitePart(lower), self.middle.part()]
        return [FinitePart(lower), SegmentPart(self.middle), FinitePart(upper)]

    def rows(self, levels: range) -> Floats:
        """The probability of each phase of some levels, which must be of one size."""
        first, stop = self.first_repeating, self.first_repeating + self.missing
        if self.middle is not None and first <= levels.start and levels.stop <= stop:
            return np.array(self.middle.rows(range(levels.start - first, levels.stop - first)))
        pieces = []
        if levels.start < first:
            pieces.append(self._listed(range(levels.start, min(levels.stop, first))))
        if self.middle is not None and levels.stop > first and levels.start < stop:
            inner = range(max(levels.start, first) - first, int(min(levels.stop, stop)) - first)
            pieces.append(self.middle.rows(inner).ravel())
        if levels.stop > stop:
            start = max(levels.start, int(stop)) - int(self.missing)
            pieces.append(self._listed(range(start, levels.stop - int(self.missing))))
        return np.concatenate(pieces).reshape(len(levels), -1)

    def _listed(self, levels: range) -> Floats:
        return self.weights[self.edges[levels.start] : self.edges[levels.stop]]

    def folded(self) -> Floats:
        """`weights` with the middle added to the listed level like it, as any mean rate needs."""
        folded = self.weights.copy()
        if self.middle is not None:
            first, stop = self.edges[self.first_repeating : self.first_repeating + 2]
            folded[first:stop] += self.middle.phase_totals()
        return folded
