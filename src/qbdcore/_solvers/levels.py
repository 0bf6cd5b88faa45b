"""The stationary distribution of any chain of levels with a stretch of alike ones in it.

A model builds a short chain, in which the stretch has only a few levels, and says how many are
missing. Those stand between the lower and the upper levels as one set of moves.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qbdcore._errors import ModelError
from qbdcore._kernels.dense import SingularError, matmul
from qbdcore._numerics.accuracy import Accuracy, audited, mismatch
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.segments import SegmentDistribution, crossed_segment
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._numerics.sparse_stationary import class_distributions
from qbdcore._solvers.boundary import level_weights
from qbdcore._solvers.passage.crossings import CrossingChain, JumpTypes, ascent, excursions_by
from qbdcore._solvers.passage.drift import stable_load
from qbdcore._solvers.passage.methods import bounded_level
from qbdcore._types import Floats, Indices
from qbdcore.distributions._count import Count
from qbdcore.distributions._parts import CountPart, FinitePart, SegmentPart
from qbdcore.distributions._tails import DenseTail

FINITE_METHODS = ("auto", "level_reduction", "strip_doubling")
# Fewer missing levels than this are listed sooner than they are doubled.
_FEWEST_DOUBLED = 16
# Longer jumps than this are not eliminated in groups of levels.
_LONGEST_GROUP = 8


class LevelChain(NamedTuple):
    """`missing` alike levels, perhaps infinitely many, belong just below level `first_repeating`.

    All levels within `jump` of the seam are alike too, and no jump is longer.
    """

    moves: SparseRates
    edges: Indices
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


class EndlessMiddle:
    """The flows up into its level n are `entries @ ratio ** n`."""

    def __init__(
        self,
        ways: CrossingChain,
        returns: Floats,
        entries: Floats,
        ratio: Floats,
        times: Floats,
        tail: DenseTail,
    ) -> None:
        self.ways, self.returns, self.entries, self.ratio = ways, returns, entries, ratio
        self.tail, self._times = tail, times

    def total_flows(self) -> Floats:
        """By each way up, through all the cuts."""
        return self.tail.visits.solve_left(self.tail.start) / self._times

    def probabilities(self, level: int) -> Floats:
        return self._occupied(self.tail.phases_after(level) / self._times)

    def phase_totals(self) -> Floats:
        return self._occupied(self.total_flows())

    def _occupied(self, rises: Floats) -> Floats:
        falls = matmul(matmul(rises, self.ratio), self.returns)
        return matmul(np.concatenate([falls, rises]), self.ways.occupancy)


class LevelDistribution:
    """A solved chain. `weights` holds the probabilities of the short chain's own states."""

    def __init__(
        self,
        chain: LevelChain,
        weights: Floats,
        accuracy: Accuracy,
        middle: SegmentDistribution | EndlessMiddle | None = None,
    ) -> None:
        self.chain, self.weights, self.accuracy, self.middle = chain, weights, accuracy, middle
        self.masses: Floats = np.add.reduceat(weights, chain.edges[:-1])

    @property
    def length(self) -> float:
        return len(self.masses) + self.chain.missing

    def count(self) -> Count:
        """The distribution of the level."""
        if self.middle is None:
            return Count([FinitePart(self.masses)])
        parts: list[CountPart] = [FinitePart(self.masses[: self.chain.first_repeating])]
        if isinstance(self.middle, EndlessMiddle):
            return Count([*parts, self.middle.tail])
        return Count(
            [
                *parts,
                SegmentPart(self.middle),
                FinitePart(self.masses[self.chain.first_repeating :]),
            ]
        )

    def probabilities(self, level: int) -> Floats:
        first_repeating, missing = self.chain.first_repeating, self.chain.missing
        if self.middle is not None and level >= first_repeating:
            if level < first_repeating + missing:
                return self.middle.probabilities(level - first_repeating)
            level -= int(missing)
        return self.weights[self.chain.edges[level] : self.chain.edges[level + 1]].copy()

    def mass_without(self, end: int) -> float:
        """The probability of not being in the first level, for 0, or in the last, for -1."""
        stretch = self.middle.mass if isinstance(self.middle, SegmentDistribution) else 0
        return min(1.0, float(np.delete(self.masses, end).sum()) + stretch)

    def folded(self) -> Floats:
        """`weights` with the missing levels added to one like them, as any mean rate needs."""
        folded = self.weights.copy()
        if self.middle is not None:
            first, stop = self.chain.edges[
                self.chain.first_repeating - 1 : self.chain.first_repeating + 1
            ]
            folded[first:stop] += self.middle.phase_totals()
        return folded


def missing_levels(method: str, spare: int) -> int:
    """How many of the alike levels that a short chain can spare it should leave out."""
    worth_it = spare >= (_FEWEST_DOUBLED if method == "auto" else 1)
    return spare if worth_it and method in ("auto", "strip_doubling") else 0


def solve_finite(chain: LevelChain) -> LevelDistribution:
    if not chain.missing:
        weights, residual = _weights(chain.moves, chain.edges, chain.jump)
        return LevelDistribution(
            chain, weights / weights.sum(), audited("level_reduction", residual)
        )
    ways, first_repeating = (
        CrossingChain(*_repeating_blocks(chain)),
        chain.edges[chain.first_repeating],
    )
    try:
        segment = crossed_segment(ways.visit, int(chain.missing))
    except SingularError:
        raise bounded_level() from None
    into, out_of = _couplings(chain, ways)
    crossing = (chain.moves.rows < first_repeating) != (chain.moves.columns < first_repeating)
    moves = chain.moves.where(~crossing) + _through(chain, into, segment.onward, out_of)
    # Elimination must run towards the end that the level drifts to, as the way back can underflow.
    through = ways.down.count
    rising = segment.onward[through:, through:].sum() > segment.onward[:through, :through].sum()
    weights, residual = _weights(moves, chain.edges, chain.jump, reverse=bool(rising))
    flows = matmul(weights[_near_seam(chain)], into)
    total = weights.sum() + (flows * segment.times).sum()
    middle = SegmentDistribution(segment, flows / total, ways.occupancy)
    return LevelDistribution(chain, weights / total, audited("strip_doubling", residual), middle)


def solve_endless(chain: LevelChain, method: str, tolerance: float) -> LevelDistribution:
    """The levels from the seam on only show the pattern, and get no weight."""
    method = "low_rank" if method == "auto" else method
    blocks = _repeating_blocks(chain)
    load, ways = stable_load(*blocks), CrossingChain(*blocks)
    above = excursions_by(method, ways.visit, tolerance)
    ratio, stays, residual = ascent(ways.visit, above)
    into, out_of = _couplings(chain, ways)
    through = ways.down.count
    into, out_of = into[:, through:], out_of[:through]
    lower = range(chain.edges[chain.first_repeating])
    moves = (chain.moves + _through(chain, into, above.returns, out_of)).block(lower, lower)
    weights = np.zeros(chain.moves.size)
    weights[: len(lower)], imbalance = _weights(
        moves, chain.edges[: chain.first_repeating + 1], chain.jump
    )
    entries = matmul(weights[_near_seam(chain)], into)
    total = weights.sum() + (entries * above.times).sum()
    tail, tail_residual = DenseTail.geometric(entries / total, ratio, stays, above.times)
    accuracy = audited(method, float(np.max([residual, imbalance, tail_residual])), load)
    middle = EndlessMiddle(ways, above.returns, entries / total, ratio, above.times, tail)
    return LevelDistribution(chain, weights / total, accuracy, middle)


def _repeating_blocks(chain: LevelChain) -> tuple[list[Floats], Floats, list[Floats]]:
    phases = len(chain.states(chain.first_repeating))
    what = f"repeating levels of size {counted(phases)}"
    require_memory(8 * (4 * chain.jump + 3) * phases**2, what, "Use fewer phases.")
    first, stop = chain.edges[chain.first_repeating : chain.first_repeating + 2]
    own = chain._replace(
        moves=chain.moves.where((chain.moves.rows >= first) & (chain.moves.rows < stop))
    )
    downs, ups = (
        [
            own.block(chain.first_repeating, chain.first_repeating + sign * jump)
            for jump in range(1, chain.jump + 1)
        ]
        for sign in (-1, 1)
    )
    for blocks in (downs, ups):
        while len(blocks) > 1 and not blocks[-1].any():
            blocks.pop()
    return downs, own.block(chain.first_repeating, chain.first_repeating), ups


def _near_seam(chain: LevelChain) -> slice:
    return slice(
        chain.edges[chain.first_repeating - chain.jump],
        chain.edges[chain.first_repeating + chain.jump],
    )


def _couplings(chain: LevelChain, ways: CrossingChain) -> tuple[Floats, Floats]:
    """The rates from the states near the seam into each way, and where each way out lands."""
    jump, phases, count = chain.jump, len(ways.local), len(ways.occupancy)
    into, out_of = np.zeros((2 * jump, phases, count)), np.zeros((count, 2 * jump, phases))
    # Each direction's ways, its first way's number, and its nearest level before the seam.
    directions: list[tuple[JumpTypes, int, int, int]] = [
        (ways.down, 0, jump, 1),
        (ways.up, ways.down.count, jump - 1, -1),
    ]
    for jumps, first, source, away in directions:
        for distance in range(jumps.longest):
            into[source + away * distance, :, first : first + jumps.count] = jumps.from_distance(
                distance
            )
            kinds = first + distance * jumps.kinds
            out_of[kinds : kinds + jumps.kinds, source - away * (distance + 1)] = jumps.landing
    return into.reshape(-1, count), out_of.reshape(count, -1)


def _through(chain: LevelChain, into: Floats, onward: Floats, out_of: Floats) -> SparseRates:
    first = _near_seam(chain).start
    rates = matmul(matmul(into, onward), out_of)
    return SparseRates.from_dense(rates).off_diagonal().placed(first, first, chain.moves.size)


def _weights(
    moves: SparseRates, edges: Indices, jump: int, *, reverse: bool = False
) -> tuple[Floats, float]:
    """A multiple of the stationary distribution, and the residual of its balance."""
    if reverse:
        weights, residual = _weights(moves.reversed(), edges[-1] - edges[::-1], jump)
        return weights[::-1].copy(), residual
    moves = moves * (1 / (moves.values.max(initial=0) or 1))
    if jump > _LONGEST_GROUP:
        labels, weights = class_distributions(moves)
        if labels.max() > 0:
            raise ModelError(
                f"the chain has {labels.max() + 1} closed classes, so its steady state depends on "
                "the start. Join them by a move, or solve each class alone."
            )
        return weights, mismatch(moves.flow_from(weights), weights * moves.row_sums(), 1e-220)
    # A passage through the missing levels spans twice the jump, less one.
    groups = np.append(edges[:-1][:: 2 * jump - 1], edges[-1])
    sizes = np.diff(groups)
    require_memory(
        8 * (int(sizes @ sizes) + 3 * int(sizes.max()) ** 2) + 100 * len(moves.values),
        f"{counted(len(edges) - 1)} levels of size up to {counted(np.diff(edges).max())}",
        "Use fewer levels or phases.",
    )
    return level_weights(moves, groups, np.zeros((sizes[-1], sizes[-1])))
