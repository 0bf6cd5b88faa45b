"""A chain whose levels repeat above a cut.

A method for the levels above the cut has two jobs. It gives the rates at which an excursion above
the cut leads from one listed state to another, so that the listed states can be solved alone; and
from their probabilities it then gives those of the levels above.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._types import Floats, Indices
from qbdcore.distributions._parts import CountPart


class Strip(NamedTuple):
    """The rates of a repeating level; `downs` and `ups` are for jumps of 1, 2, ..."""

    downs: list[SparseRates]
    local: SparseRates
    ups: list[SparseRates]

    @property
    def phases(self) -> int:
        return self.local.size

    @property
    def listed(self) -> int:
        """How many repeating levels must be listed, so that every jump through the cut is alike."""
        return max(len(self.downs), len(self.ups))

    def moves(self, levels: int) -> SparseRates:
        """Among this many levels."""
        blocks = [*self.downs[::-1], self.local, *self.ups]
        shifts = (SparseRates.shift(levels, i - len(self.downs)) for i in range(len(blocks)))
        return SparseRates.total(list(map(SparseRates.kron, shifts, blocks)))

    def above_listed(self, levels: int) -> SparseRates:
        """Those of `moves` that start or end above the listed levels."""
        moves = self.moves(levels)
        return moves.where(np.maximum(moves.rows, moves.columns) >= self.listed * self.phases)

    def outflow(self) -> Floats:
        return np.asarray(sum(block.row_sums() for block in (*self.downs, self.local, *self.ups)))

    def rising(self) -> Floats:
        """The rate through the cut from each state of the levels that reach it, from the lowest."""
        return np.cumsum([block.row_sums() for block in self.ups[::-1]], axis=0).ravel()

    def landing(self) -> SparseRates:
        """The rates down through the cut, between the levels within a jump of it on either side."""
        size = len(self.downs) * self.phases
        falls = Strip(self.downs, self.local, []).moves(2 * len(self.downs))
        return falls.block(range(size, 2 * size), range(size))


class Tail(ABC):
    """The probabilities of the levels above the cut, which are numbered from 0."""

    mass: float
    residual: float = 0.0

    @abstractmethod
    def rows(self, levels: range) -> Floats:
        """The probability of each phase of these levels."""

    @abstractmethod
    def phase_totals(self) -> Floats:
        """The probability of each phase, over all levels."""

    @abstractmethod
    def part(self, offsets: Indices | None = None) -> CountPart:
        """The distribution of the level, or of the level less its phase's offset, from 0 on."""


class Excursions(ABC):
    """`through` has a row for each state in `Strip.rising`, and the columns of `Strip.landing`."""

    method: str
    through: Floats
    residual: float

    @abstractmethod
    def tail(self, below: Floats) -> Tail:
        """From the probabilities of the states in `Strip.rising`."""

    def mass(self, below: Floats) -> float:
        """That of the `tail`."""
        return self.tail(below).mass
