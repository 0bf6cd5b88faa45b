"""The stationary distribution of a chain whose levels repeat for ever above a cut.

A method for the levels above the cut has two jobs. It gives the rates at which an excursion above
the cut leads from one listed state to another, so that those can be solved alone as a censored
chain; and from their probabilities it then gives those of the levels above.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from qbdcore._kernels.dense import matmul
from qbdcore._numerics.accuracy import Accuracy, audited
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._solvers.boundary import eliminated, with_excursions
from qbdcore._solvers.iterated_boundary import sparse_weights
from qbdcore._solvers.level_chain import LevelChain, LevelDistribution, RepeatingBlocks
from qbdcore._solvers.passage.crossings import CrossingChain, ascent, excursions_by
from qbdcore._solvers.passage.drift import stable_load
from qbdcore._solvers.passage.methods import first_passage
from qbdcore._solvers.passage.result import Blocks, g_residual, minus_u
from qbdcore._solvers.tails import MatrixGeometricTail, Tail
from qbdcore._types import Floats, Indices


class Censoring(ABC):
    """`through` has a row for each state in `RepeatingBlocks.rising`, and columns as `landing`."""

    method: str
    through: Floats
    residual: float

    @abstractmethod
    def tail(self, below: Floats) -> Tail:
        """From the probabilities of the states in `RepeatingBlocks.rising`."""

    def mass(self, below: Floats) -> float:
        """That of the `tail`."""
        return self.tail(below).mass


class MatrixCensoring(Censoring):
    """By the general methods. They work on types of crossings, or `by_phase` if nothing jumps."""

    lands_in: Indices  # a phase for each type of crossing up
    crossings: CrossingChain  # these two unless it is by phase
    returns: Floats

    def __init__(
        self, blocks: RepeatingBlocks, method: str, tolerance: float, by_phase: bool = False
    ) -> None:
        downs, local, ups = blocks.dense()
        if by_phase and blocks.depth == 1:
            self._on_phases(Blocks(downs[0], local, ups[0]), blocks.ups[0], method, tolerance)
        else:
            self.method = "low_rank" if method == "auto" else method
            self._on_crossings(CrossingChain(downs, local, ups), tolerance)

    def _on_phases(self, blocks: Blocks, up: SparseRates, method: str, tolerance: float) -> None:
        passage = first_passage(blocks, method, tolerance, np.ones(up.size))
        assert passage.times is not None
        self.method, self.through = passage.method, passage.returns
        self.residual, self.lands_in = g_residual(blocks, passage.G), np.arange(up.size)
        self._times, self._into = passage.times, blocks.up
        self._occupancy = minus_u(blocks, passage.returns, passage.escape).solve(np.eye(up.size))
        self._ratio = up.applied_to(self._occupancy)

    def _on_crossings(self, chain: CrossingChain, tolerance: float) -> None:
        above = excursions_by(self.method, chain.visit, tolerance)
        self.crossings, self.returns, self._times = chain, above.returns, above.times
        self._ratio, _, self.residual = ascent(chain.visit, above)
        self.lands_in = chain.up.landing_phases().argmax(axis=1)
        after_fall, after_rise = np.split(chain.occupancy, [chain.down.count])
        self._occupancy = after_rise + matmul(self._ratio, matmul(above.returns, after_fall))
        self._into = np.vstack([chain.up.from_distance(d) for d in range(chain.up.longest)][::-1])
        by_depth = np.split(matmul(self._into, above.returns), chain.down.longest, axis=1)
        landing = SparseRates.from_dense(chain.down.landing)
        self.through = np.hstack([landing.applied_to(x) for x in by_depth[::-1]])

    def tail(self, below: Floats) -> CensoredTail:
        entries, stays = matmul(below, self._into), self._occupancy.sum(axis=1)
        tail = CensoredTail(entries, self._ratio, stays, self._times, self._occupancy)
        tail.censoring = self
        return tail

    def mass(self, below: Floats) -> float:
        return float((matmul(below, self._into) * self._times).sum())


class CensoredTail(MatrixGeometricTail):
    censoring: MatrixCensoring


def solve_infinite(chain: LevelChain, method: str, tolerance: float) -> LevelDistribution:
    """By the general methods. The levels from `first_repeating` on only show the pattern."""
    blocks = chain.repeating()
    load = stable_load(*blocks.dense())
    return audited_levels(censored(chain, MatrixCensoring(blocks, method, tolerance)), load)


def audited_levels(levels: LevelDistribution, load: float) -> LevelDistribution:
    assert isinstance(levels.middle, MatrixGeometricTail)
    residual = float(np.max([levels.accuracy.residual, levels.middle.residual]))
    levels.accuracy = audited(levels.accuracy.method, residual, load)
    return levels


def censored(
    chain: LevelChain, censoring: Censoring, stiffness: float | None = None
) -> LevelDistribution:
    """Unaudited. With a `stiffness`, the listed states are solved as in `sparse_weights`."""
    edges, through = chain.edges[: chain.first_repeating + 1], censoring.through
    listed = range(edges[-1])
    moves, rising = (
        chain.moves.block(listed, listed),
        slice(len(listed) - len(through), len(listed)),
    )
    weights = np.zeros(chain.moves.size)
    if stiffness is None:
        weights[listed], residual = eliminated(with_excursions(moves, through), edges, chain.jump)
    else:
        weights[listed], residual = sparse_weights(moves, through, stiffness)
    weights /= weights.max()
    weights /= weights.sum() + censoring.mass(weights[rising])
    accuracy = Accuracy(censoring.method, float(np.max([residual, censoring.residual])))
    tail = censoring.tail(weights[rising])
    return LevelDistribution(chain.edges, weights, accuracy, tail, chain.first_repeating)
