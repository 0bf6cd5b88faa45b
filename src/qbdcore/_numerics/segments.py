"""A segment of alike levels, at a cost that grows with the logarithm of its length.

What flows into a segment of levels fixes all that happens inside. A segment is two narrower ones,
and two linear maps give the flows into each of them from the flows into the whole. Doubling builds
a segment of any length from one level; following the maps back down gives any level, and any sum
over levels. Nothing is subtracted, and no matrix is raised to a power that could overflow.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from qbdcore._kernels.dense import matmul
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._types import Floats

# A segment with up to this many states is listed whole once any one level is asked for.
_LISTED_STATES = 2_000_000
# Finding one level of a long segment costs about as much as listing this many.
_DESCENT_COST = 100


@dataclass(frozen=True)
class Segment:
    length: int
    times: Floats  # inside, for a unit of each flow in
    onward: Floats  # what its maker needs to join it to another
    halves: tuple[Segment, Segment] | None = None  # the lower and the upper
    to_halves: Floats = field(default_factory=lambda: np.empty(0))  # both maps, side by side

    @classmethod
    def of(cls, lower: Segment, upper: Segment, to_halves: Floats, onward: Floats) -> Segment:
        times = matmul(to_halves, np.concatenate([lower.times, upper.times]))
        return cls(lower.length + upper.length, times, onward, (lower, upper), to_halves)

    def split(self, flows: Floats) -> tuple[Floats, Floats]:
        """The flows into the lower and the upper half, for each row of flows into the whole."""
        both, crossings = matmul(flows, self.to_halves), len(self.times)
        return both[:, :crossings], both[:, crossings:]


def doubled(level: Segment, length: int, join: Callable[[Segment, Segment], Segment]) -> Segment:
    what = f"{counted(length)} levels with {counted(len(level.times))} types of crossing"
    require_memory(48 * len(level.times) ** 2 * length.bit_length(), what, "Use fewer phases.")
    whole, piece = None, level
    for bit in range(length.bit_length()):
        piece = join(piece, piece) if bit else piece
        if length >> bit & 1:
            whole = piece if whole is None else join(piece, whole)
    assert whole is not None
    return whole


class SegmentDistribution:
    """A segment with these flows in. `occupancy` turns a level's flows into its probabilities."""

    def __init__(self, segment: Segment, flows: Floats, occupancy: Floats) -> None:
        self._segment, self._flows, self._occupancy = segment, flows, occupancy
        self.length, self.mass = segment.length, float((flows * segment.times).sum())
        self._summed: dict[tuple[int, bool], Floats] = {}

    def rows(self, levels: range) -> Floats:
        """The probability of each phase of these levels."""
        is_short = self.length * max(self._occupancy.shape) <= _LISTED_STATES
        if is_short or len(levels) * _DESCENT_COST > self.length:
            return self._listed[levels.start : levels.stop]
        flows = np.tile(self._flows, (len(levels), 1))
        return matmul(_descend(self._segment, flows, np.array(levels, float))[0], self._occupancy)

    def scaled(self, factor: float) -> SegmentDistribution:
        return SegmentDistribution(self._segment, self._flows * factor, self._occupancy)

    @cached_property
    def _listed(self) -> Floats:
        """A row of probabilities for every level."""
        what = f"listing {counted(self.length)} levels"
        require_memory(40 * self.length * max(self._occupancy.shape), what, "Use fewer levels.")
        return matmul(_expand(self._segment, self._flows[None])[0], self._occupancy)

    def table(self, levels: Floats) -> Floats:
        """A row for each level: its mass, that below it, and that above it."""
        flows, others = _descend(self._segment, np.tile(self._flows, (len(levels), 1)), levels)
        own = matmul(flows, self._occupancy.sum(axis=1))
        return np.column_stack([own, others])

    def phase_totals(self) -> Floats:
        """The probability of each phase, over all levels."""
        return matmul(self._summed_flows(0, from_top=False)[0], self._occupancy)

    def power_sums(self, order: int, *, from_top: bool) -> Floats:
        """The sums of each level's mass times its distance from one end, to each power."""
        return matmul(self._summed_flows(order, from_top), self._occupancy.sum(axis=1))

    def _summed_flows(self, order: int, from_top: bool) -> Floats:
        if (key := (max(order, 2), from_top)) not in self._summed:
            self._summed[key] = _summed(self._segment, self._flows, *key)
        return self._summed[key][: order + 1]


def _expand(segment: Segment, flows: Floats) -> Floats:
    """For each row of flows into the segment, the flows into each of its levels."""
    if segment.halves is None:
        return flows[:, None]
    (lower, upper), crossings = segment.halves, flows.shape[1]
    if lower is upper:
        both = matmul(flows, segment.to_halves).reshape(-1, crossings)
        return _expand(lower, both).reshape(len(flows), segment.length, crossings)
    return np.hstack(list(map(_expand, segment.halves, segment.split(flows))))


def _descend(segment: Segment, flows: Floats, levels: Floats) -> tuple[Floats, Floats]:
    """For each row, the flows into one level, and the masses below and above that level."""
    others = np.zeros((len(levels), 2))
    while segment.halves is not None and len(levels):
        (lower, upper), (low, high) = segment.halves, segment.split(flows)
        is_up = levels >= lower.length
        others[:, 0] += is_up * matmul(low, lower.times)
        others[:, 1] += ~is_up * matmul(high, upper.times)
        flows, levels = np.where(is_up[:, None], high, low), levels - is_up * float(lower.length)
        if lower is not upper:
            for half, chosen in ((lower, ~is_up), (upper, is_up)):
                flows[chosen], inner = _descend(half, flows[chosen], levels[chosen])
                others[chosen] += inner
            break
        segment = lower
    return flows, others


def _summed(whole: Segment, flows: Floats, order: int, from_top: bool) -> Floats:
    """Row k is the sum of the flows into each level, times its distance to the power k."""
    powers = np.arange(order + 1)
    binomials = np.array([[math.comb(k, i) for i in powers] for k in powers], float)
    gaps = np.maximum(powers[:, None] - powers, 0)
    # All copies of one segment, which its length names, are followed together.
    waiting = {whole.length: (whole, np.eye(order + 1, 1) * flows)}
    with np.errstate(over="ignore", invalid="ignore"):
        while (entry := waiting.pop(max(waiting)))[0].halves is not None:
            segment, sums = entry
            assert segment.halves is not None
            pieces = list(zip(segment.halves, segment.split(sums), strict=True))
            (near, into_near), (far, into_far) = pieces[::-1] if from_top else pieces
            if into_far.any():  # or a power that overflows would meet a flow of 0
                into_far = matmul(binomials * float(near.length) ** gaps, into_far)
            for half, into in ((near, into_near), (far, into_far)):
                waiting[half.length] = half, into + waiting.get(half.length, (half, 0))[1]
    return entry[1]
