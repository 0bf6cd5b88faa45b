"""The levels above the cut by the general methods, in matrices without negative entries.

The flows up through successive cuts are a geometric sequence. Each is a vector over the ways up:
the phases that a jump can land in, with how many levels it still has to go.
"""

import numpy as np

from qbdcore._kernels.dense import matmul
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._solvers.passage.crossings import CrossingChain, ascent, excursions_by
from qbdcore._solvers.passage.methods import first_passage
from qbdcore._solvers.passage.result import Blocks, minus_u
from qbdcore._types import Floats, Indices
from qbdcore.distributions._parts import CountPart, FinitePart
from qbdcore.distributions._tails import DenseTail
from qbdcore.models._separable.strip import Excursions, Strip, Tail

# A way up that leads to less probability than this is left out of a count.
_TINY = 1e-295


class MatrixExcursions(Excursions):
    ratio: Floats  # of the flows through one cut to those through the cut below
    # By way up: a phase that it lands in, the time in each phase of the next level, and the time
    # in that level or above, until the chain is back below the cut.
    lands_in: Indices
    occupancy: Floats
    times: Floats
    _into: Floats  # the rate of each way, from the states in `Strip.rising`

    def __init__(self, strip: Strip, method: str, tolerance: float) -> None:
        blocks = len(strip.downs) + len(strip.ups)
        what = f"repeating levels of size {counted(strip.phases)}"
        require_memory(24 * (blocks + 2) * strip.phases**2, what, "Use fewer servers or phases.")
        downs, ups = ([block.dense() for block in side] for side in (strip.downs, strip.ups))
        if blocks == 2:
            self._without_jumps(Blocks(downs[0], strip.local.dense(), ups[0]), method, tolerance)
        else:
            self.method = "low_rank" if method == "auto" else method
            self._with_jumps(CrossingChain(downs, strip.local.dense(), ups), tolerance)

    def _without_jumps(self, blocks: Blocks, method: str, tolerance: float) -> None:
        phases = len(blocks.local)
        passage = first_passage(blocks, method, tolerance, np.ones(phases))
        assert passage.times is not None
        self.method, self.through, self.residual = passage.method, passage.returns, 0.0
        self.lands_in, self.times, self._into = np.arange(phases), passage.times, blocks.up
        self.occupancy = minus_u(blocks, passage.returns, passage.escape).solve(np.eye(phases))
        self.ratio = _times_sparse(self.occupancy, blocks.up)

    def _with_jumps(self, ways: CrossingChain, tolerance: float) -> None:
        above = excursions_by(self.method, ways.visit, tolerance)
        self.ratio, _, self.residual = ascent(ways.visit, above)
        self.lands_in, self.times = ways.up.landing_phases().argmax(axis=1), above.times
        after_fall, after_rise = np.split(ways.occupancy, [ways.down.count])
        self.occupancy = after_rise + matmul(self.ratio, matmul(above.returns, after_fall))
        self._into = np.vstack([ways.up.from_distance(d) for d in range(ways.up.longest)][::-1])
        by_depth = np.split(matmul(self._into, above.returns), ways.down.longest, axis=1)
        self.through = np.hstack([_times_sparse(x, ways.down.landing) for x in by_depth[::-1]])

    def tail(self, below: Floats) -> "MatrixTail":
        return MatrixTail(self, matmul(below, self._into))

    def mass(self, below: Floats) -> float:
        return float((matmul(below, self._into) * self.times).sum())


def _times_sparse(a: Floats, b: Floats) -> Floats:
    """a @ b. `matmul` skips the zeros of its first factor only."""
    return np.ascontiguousarray(matmul(b.T, a.T).T)


class MatrixTail(Tail):
    """`entries` holds the flows up through the cut."""

    def __init__(self, ways: MatrixExcursions, entries: Floats) -> None:
        self.ways, self.entries = ways, entries
        self._levels, self.residual = DenseTail.geometric(
            entries, ways.ratio, ways.occupancy.sum(axis=1), ways.times
        )
        self.mass = self._levels.mass

    def rows(self, levels: range) -> Floats:
        start = np.append(self._levels.start, 0)
        rises = self._levels._powers.walk(start, np.array(levels, float))[:, :-1]
        return matmul(rises / self.ways.times, self.ways.occupancy)

    def phase_totals(self) -> Floats:
        flows = self._levels.visits.solve_left(self._levels.start) / self.ways.times
        return matmul(flows, self.ways.occupancy)

    def crossings(self) -> Floats:
        """For a unit of flow through the cut by each way, that through it and every cut above."""
        return self._summed(np.ones(len(self.entries)))

    def part(self, offsets: Indices | None = None) -> CountPart:
        if offsets is None:
            return self._levels
        ratio, weights = self.ways.ratio, np.zeros(len(self.entries))
        for offset in range(offsets.max(), -1, -1):
            weights = self.ways.occupancy[:, offsets == offset].sum(axis=1) + matmul(ratio, weights)
        totals = self._summed(weights)
        if not (kept := totals > _TINY * self.ways.times).any():
            return FinitePart(np.zeros(0))
        ratio = ratio[np.ix_(kept, kept)]
        return DenseTail.geometric(self.entries[kept], ratio, weights[kept], totals[kept])[0]

    def _summed(self, weights: Floats) -> Floats:
        """inverse(I - ratio) @ weights."""
        return self.ways.times * self._levels.visits.solve(weights / self.ways.times)
