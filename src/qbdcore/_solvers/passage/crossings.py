"""Repeating levels with jumps of any length, as a chain on the types of crossing.

A jump over several levels passes through those between, in no time. Its crossing holds how many
levels are still to go, so each crossing crosses one cut between levels, and every method for a
quasi-birth-death process applies. With jumps up, the `ratio` of the flows through successive cuts
is Ramaswami's recursion in companion form (Sommereder, 4.3).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qbdcore._kernels.dense import MMatrix, SingularError, matmul
from qbdcore._numerics.accuracy import mismatch
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._solvers.passage import low_rank
from qbdcore._solvers.passage.low_rank import Excursions, LevelVisit
from qbdcore._solvers.passage.methods import bounded_level, first_passage
from qbdcore._solvers.passage.result import Blocks
from qbdcore._types import Floats


class JumpTypes:
    """One direction's blocks. Type (j, t) has j levels to go, and lands as row t of `landing`."""

    def __init__(self, blocks: Sequence[Floats]) -> None:
        phases, self.longest = len(blocks[0]), len(blocks)
        left, self.landing = low_rank.factorised(np.vstack(blocks))
        self.kinds = len(self.landing)
        self.count = self.longest * self.kinds
        # From each phase of the level beside a cut, the rate of each crossing through it.
        self.rates: Floats = np.hstack(list(left.reshape(self.longest, phases, self.kinds)))

    def from_distance(self, distance: int) -> Floats:
        """As `rates`, from this many levels before the one beside the cut."""
        skipped = distance * self.kinds
        return np.pad(self.rates[:, skipped:], ((0, 0), (0, skipped)))

    def landing_phases(self) -> Floats:
        """For every crossing, the distribution of the phase where it lands."""
        return np.tile(self.landing, (self.longest, 1))

    def in_next_level(self) -> Floats:
        """Likewise, but 0 for the crossings that pass through the next level."""
        return np.pad(self.landing, ((0, self.count - self.kinds), (0, 0)))


class CrossingChain:
    """By the crossing into a level: its `visit`, and in `occupancy` the time in each phase."""

    def __init__(self, downs: Sequence[Floats], local: Floats, ups: Sequence[Floats]) -> None:
        self.local, self.down, self.up = local, JumpTypes(downs), JumpTypes(ups)
        count = self.down.count + self.up.count
        require_memory(
            8 * (10 * count**2 + 4 * count * len(local)),
            f"levels with {counted(count)} types of crossing",
            "Use fewer phases or shorter jumps.",
        )
        crossings_out = np.hstack([self.down.rates, self.up.rates])
        try:
            level = MMatrix(local, crossings_out.sum(axis=1))
        except SingularError:
            raise bounded_level() from None
        self.occupancy = level.solve_left(
            np.vstack([self.down.in_next_level(), self.up.in_next_level()])
        )
        exits = matmul(self.occupancy, crossings_out)
        for first, jumps in ((0, self.down), (self.down.count, self.up)):
            passing = first + np.arange(jumps.kinds, jumps.count)
            exits[passing, passing - jumps.kinds] = 1
        self.visit = LevelVisit(exits, self.occupancy.sum(axis=1), self.down.count)

    def until_fall(self, returns: Floats) -> MMatrix:
        """Its inverse holds the time in each phase of a level before the chain is below it."""
        back = matmul(self.up.rates, returns)
        rates = self.local + matmul(back, self.down.in_next_level())
        return MMatrix(rates, self.down.rates.sum(axis=1) + back[:, self.down.kinds :].sum(axis=1))


class Ascent(NamedTuple):
    """From the flows up through one cut of a stable process."""

    ratio: Floats  # to those through the next
    stays: Floats  # to the time in the level between
    residual: float  # of the equation for the returns


def excursions_by(method: str, visit: LevelVisit, tolerance: float) -> Excursions:
    if method == "low_rank":
        return low_rank.excursions(visit, tolerance)
    # For the other methods, the crossings are the phases of a process in discrete time.
    falls = visit.falls
    down, local, up = np.zeros((3, *visit.exits.shape))
    down[:, :falls], up[:, falls:] = visit.exits[:, :falls], visit.exits[:, falls:]
    passage = first_passage(Blocks(down, local, up), method, tolerance, visit.times)
    assert passage.times is not None
    return Excursions(passage.G[falls:, :falls], passage.escape[falls:], passage.times[falls:])


def ascent(visit: LevelVisit, above: Excursions) -> Ascent:
    """By adding up the visits to a level."""
    falls = visit.falls
    after_rise, after_fall = visit.exits[falls:], visit.exits[:falls]
    back_then_down = matmul(above.returns, after_fall[:, :falls].sum(axis=1))
    back_then_up = matmul(above.returns, after_fall[:, falls:])
    ratio = MMatrix(back_then_up, back_then_down).solve_left(after_rise[:, falls:])
    stays = visit.times[falls:] + matmul(ratio, matmul(above.returns, visit.times[:falls]))

    come_back = matmul(ratio.sum(axis=0), above.returns)
    fall_out = after_rise[:, :falls].sum(axis=0) + matmul(come_back, after_fall[:, :falls])
    return Ascent(ratio, stays, mismatch(fall_out, above.returns.sum(axis=0)))
