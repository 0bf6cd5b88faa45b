"""The stationary distribution of a finite chain of levels, by level reduction or by doubling.

The alike levels that a chain leaves out stand between the lower and the upper ones as one set of
moves.
"""

from __future__ import annotations

import numpy as np

from qbdcore._kernels.dense import MMatrix, SingularError, matmul
from qbdcore._numerics.accuracy import audited
from qbdcore._numerics.segments import Segment, SegmentDistribution, doubled
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._solvers.boundary import eliminated
from qbdcore._solvers.level_chain import LevelChain, LevelDistribution
from qbdcore._solvers.passage.crossings import CrossingChain, JumpTypes
from qbdcore._solvers.passage.low_rank import LevelVisit
from qbdcore._solvers.passage.methods import bounded_level
from qbdcore._types import Floats

FINITE_METHODS = ("auto", "level_reduction", "strip_doubling")
# Fewer missing levels than this are listed sooner than they are doubled.
_FEWEST_DOUBLED = 16


def missing_levels(method: str, spare: int) -> int:
    """How many of the alike levels that a short chain can spare it should leave out."""
    worth_it = spare >= (_FEWEST_DOUBLED if method == "auto" else 1)
    return spare if worth_it and method in ("auto", "strip_doubling") else 0


def solve_finite(chain: LevelChain) -> LevelDistribution:
    if not chain.missing:
        weights, residual = eliminated(chain.moves, chain.edges, chain.jump)
        return LevelDistribution(
            chain.edges, weights / weights.sum(), audited("level_reduction", residual)
        )
    crossings, gap = (
        CrossingChain(*chain.repeating().dense()),
        chain.edges[chain.first_repeating],
    )
    try:
        segment = crossed_segment(crossings.visit, int(chain.missing))
    except SingularError:
        raise bounded_level() from None
    into, out_of = _couplings(chain, crossings)
    crossing = (chain.moves.rows < gap) != (chain.moves.columns < gap)
    moves = chain.moves.where(~crossing) + _through(chain, into, segment.onward, out_of)
    # Elimination must run towards the end that the level drifts to, as the path back can underflow.
    through = crossings.down.count
    rising = segment.onward[through:, through:].sum() > segment.onward[:through, :through].sum()
    weights, residual = eliminated(moves, chain.edges, chain.jump, reverse=bool(rising))
    flows = matmul(weights[_near_gap(chain)], into)
    total = weights.sum() + (flows * segment.times).sum()
    middle = SegmentDistribution(segment, flows / total, crossings.occupancy)
    return LevelDistribution(
        chain.edges,
        weights / total,
        audited("strip_doubling", residual),
        middle,
        chain.first_repeating,
    )


def _near_gap(chain: LevelChain) -> slice:
    return slice(
        chain.edges[chain.first_repeating - chain.jump],
        chain.edges[chain.first_repeating + chain.jump],
    )


def _couplings(chain: LevelChain, crossings: CrossingChain) -> tuple[Floats, Floats]:
    """The rates from the states near the gap into each crossing, and where each one lands."""
    jump, phases, count = chain.jump, len(crossings.local), len(crossings.occupancy)
    into, out_of = np.zeros((2 * jump, phases, count)), np.zeros((count, 2 * jump, phases))
    # Each direction's crossings, its first crossing's number, and its nearest level before the gap.
    directions: list[tuple[JumpTypes, int, int, int]] = [
        (crossings.down, 0, jump, 1),
        (crossings.up, crossings.down.count, jump - 1, -1),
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
    first = _near_gap(chain).start
    rates = matmul(matmul(into, onward), out_of)
    return SparseRates.from_dense(rates).off_diagonal().placed(first, first, chain.moves.size)


def crossed_segment(visit: LevelVisit, length: int) -> Segment:
    """Its flows are those of the crossings down and then up, and `onward` leads from in to out."""
    falls, crossings = visit.falls, len(visit.times)
    down, up = slice(falls), slice(falls, crossings)
    # What enters the whole from below enters its lower half, and from above its upper half.
    direct = np.zeros((crossings, 2 * crossings))
    direct[:, :crossings][up, up], direct[:, crossings:][down, down] = (
        np.eye(crossings - falls),
        np.eye(falls),
    )

    def join(lower: Segment, upper: Segment) -> Segment:
        low, high = lower.onward, upper.onward
        # From each crossing into the upper half, a fall out of it and the lower half's answer.
        bounced = matmul(high[:, down], low[down])
        slack = high[up, up].sum(axis=1) + bounced[up, down].sum(axis=1)
        rising = MMatrix(bounced[up, up], slack).solve_left(
            np.vstack([bounced[down, up], low[up, up]])
        )
        to_halves = direct.copy()
        to_halves[:, crossings + falls :] = rising
        to_halves[:, down] = matmul(to_halves[:, crossings:], high[:, down])
        exits = np.hstack(
            [
                matmul(to_halves[:, :crossings], low[:, down]),
                matmul(to_halves[:, crossings:], high[:, up]),
            ]
        )
        return Segment.of(lower, upper, to_halves, exits / exits.sum(axis=1)[:, None])

    return doubled(Segment(1, visit.times, visit.exits), length, join)
