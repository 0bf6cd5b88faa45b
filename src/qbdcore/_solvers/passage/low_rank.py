"""Blocks of low rank: solve on the few types of crossing, rather than on the phases.

Write a block as `left @ right`: each column of `left` is a type of crossing, and the matching
row of `right` is the distribution of the phase after it. The crossings form a Markov chain of their
own, whose size is the sum of the two ranks.
"""

from typing import NamedTuple

import numpy as np

from qbdcore._kernels.dense import MMatrix, SingularError, matmul
from qbdcore._kernels.qbd import doubling
from qbdcore._kernels.sparse import proportional_rows
from qbdcore._numerics.accuracy import not_converged
from qbdcore._solvers.passage.result import Blocks, Passage, minus_u, step_tolerance
from qbdcore._types import Floats


class Factors(NamedTuple):
    left: Floats
    right: Floats


class LevelVisit(NamedTuple):
    """One visit to a level, by the crossing in. The first `falls` go down, the others up."""

    exits: Floats  # the probability of each crossing out
    times: Floats  # the mean length of the visit
    falls: int


class Excursions(NamedTuple):
    """From each crossing up, until the level is back."""

    returns: Floats  # the probability of each crossing down
    escape: Floats  # the probability of none
    times: Floats


def rank_bound(block: Floats) -> int:
    """The number of crossings that `factorised` finds."""
    groups = proportional_rows(block)
    distinct_rows = np.count_nonzero(groups == np.arange(len(groups)))
    # A full first row settles the count of columns without another pass.
    columns = block.shape[1] if block[0].all() else np.count_nonzero(block.any(axis=0))
    return max(1, min(int(distinct_rows), int(columns)))


def factorised(block: Floats) -> Factors:
    """By its non-zero columns, or by its rows up to a multiple, whichever are fewer."""
    groups = proportional_rows(block)
    distinct_rows = np.flatnonzero(groups == np.arange(len(groups)))
    # A block of zeros keeps one crossing, which is never taken.
    columns = np.flatnonzero(block.any(axis=0)) if block.any() else np.array([0])
    if 0 < len(distinct_rows) < len(columns):
        sums = block.sum(axis=1)[:, None]
        return Factors(
            sums * (groups[:, None] == distinct_rows), (block[distinct_rows] / sums[distinct_rows])
        )
    return Factors(block[:, columns], (columns[:, None] == np.arange(block.shape[1])).astype(float))


def pays_off(blocks: Blocks) -> bool:
    """Whether a step on the crossings takes under half the multiplications of one on the phases."""
    ranks = rank_bound(blocks.down), rank_bound(blocks.up)
    crossings = sum(ranks)
    return crossings * (crossings**2 + min(ranks) ** 2) <= 3.2 * len(blocks.local) ** 3


def level_visit(down_right: Floats, up_right: Floats, from_phases: Floats) -> LevelVisit:
    """`from_phases` has a row a phase: the probability of each crossing out, then the mean time."""
    from_crossings = np.vstack([matmul(down_right, from_phases), matmul(up_right, from_phases)])
    return LevelVisit(from_crossings[:, :-1].copy(), from_crossings[:, -1].copy(), len(down_right))


def excursions(visit: LevelVisit, tolerance: float) -> Excursions:
    if visit.falls == 1 and (explicit := _one_crossing_down(visit)) is not None:
        return explicit
    rises = len(visit.exits) - visit.falls
    returns, escape, times = np.empty((rises, visit.falls)), np.empty(rises), visit.times.copy()
    if not doubling(visit.exits, visit.falls, step_tolerance(tolerance), returns, escape, times):
        raise not_converged("low_rank", "G did not settle")
    return Excursions(returns, escape, times[visit.falls :])


def _one_crossing_down(visit: LevelVisit) -> Excursions | None:
    """Every excursion of a stable process ends by the one crossing; None if it is not stable.

    Each rise before the next fall must be undone by a passage that starts with a fall's phase,
    as each customer of an M/G/1 queue starts a busy period.
    """
    after_fall, after_rise = visit.exits[0, 1:], visit.exits[1:]
    try:
        until_fall = MMatrix(after_rise[:, 1:], after_rise[:, 0])
    except SingularError:
        return None
    rises, time = until_fall.solve(after_rise[:, 1:].sum(axis=1)), until_fall.solve(visit.times[1:])
    spare = visit.exits[0, 0] - after_fall @ rises  # 1 - load
    if not spare > 0:
        return None
    busy_period = (visit.times[0] + after_fall @ time) / spare
    return Excursions(np.ones((len(rises), 1)), np.zeros(len(rises)), time + rises * busy_period)


def by_low_rank(blocks: Blocks, tolerance: float, reward: Floats | None) -> Passage:
    down, up = factorised(blocks.down), factorised(blocks.up)
    crossings_out = np.hstack([down.left, up.left])
    earning = np.zeros(len(crossings_out)) if reward is None else reward
    level = MMatrix(blocks.local, crossings_out.sum(axis=1))
    visit = level_visit(
        down.right, up.right, level.solve(np.column_stack([crossings_out, earning]))
    )
    above = excursions(visit, tolerance)

    returns = matmul(up.left, matmul(above.returns, down.right))
    escape = matmul(up.left, above.escape)
    until_fall = minus_u(blocks, returns, escape)
    g = matmul(until_fall.solve(down.left), down.right)
    r = matmul(up.left, until_fall.solve_left(up.right))
    times = until_fall.solve(earning + matmul(up.left, above.times))
    return Passage("low_rank", g, r, returns, escape, times)
