"""The lumped stream of the events of a finite QBD, whose alike levels are never listed.

It is what `lumped` gives for the whole chain. The stationary distribution and the events that each
state expects solve block tridiagonal systems, and cyclic reduction halves the alike levels of such
a system at the cost of a few of them.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qbdcore._kernels.dense import MMatrix, SingularError, matmul
from qbdcore._numerics.accuracy import mismatch
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._numerics.stationary import stationary_distributions
from qbdcore._types import Floats, Indices
from qbdcore.streams._lumping import alike_phases
from qbdcore.streams._process import ArrivalProcess
from qbdcore.streams._stream import Stream, stream_of

# Levels that reach each other with a smaller probability than this are solved apart.
_APART = 1e-11
_BALANCED = 1e-10


def lumped_levels(
    moves: SparseRates, counts: Indices, edges: Indices, copies: int, most: int
) -> Stream | None:
    """None if the probabilities of the levels are too far apart for doubles.

    The `moves` of a short chain, whose levels start at `edges`, each bring `counts` events. Its
    last three levels are of one size, and the middle one of them stands for `copies` alike.
    """
    size = int(edges[-1] - edges[-2])
    matrices = 6 * (len(edges) + 2 * copies.bit_length())
    what = f"the stream of a chain with levels of size {counted(size)}"
    require_memory(8 * matrices * size**2 + 400 * copies * size, what, "Use fewer phases.")
    whole = _RepeatedMoves(moves, edges, copies)
    try:
        shares = whole.stationary()
    except SingularError:
        return None
    if not mismatch(whole.flow_from(shares), shares * whole.row_sums(), 1e-220) <= _BALANCED:
        return None
    events = _RepeatedMoves((moves * counts).where(counts > 0), edges, copies)
    groups = alike_phases(shares, events.row_sums(), events.flow_from(shares), whole.solve, most)
    masses = np.bincount(groups, shares).astype(float)
    within = shares / masses[groups]
    by_count = [
        _RepeatedMoves(moves.where(counts == k), edges, copies).between(groups, within)
        for k in range(counts.max() + 1)
    ]
    return stream_of(ArrivalProcess(by_count, masses))


class _RepeatedMoves:
    """Those of the whole chain, held as the blocks of the short one."""

    def __init__(self, moves: SparseRates, edges: Indices, copies: int) -> None:
        spans = [range(*pair) for pair in pairwise(edges)]
        # For each level of the short chain, a row of states for each level that it stands for.
        self._states = [np.array([span]) for span in spans]
        shifts = len(spans[-1]) * np.arange(copies)[:, None]
        self._states[-2:] = self._states[-2] + shifts, self._states[-1] + shifts[-1]
        self._size = int(edges[-1] + shifts[-1, 0])
        self._blocks: dict[tuple[int, int], Floats] = {}
        self._placed: list[tuple[Floats, Indices, Indices]] = []
        for n, (span, sources) in enumerate(zip(spans, self._states, strict=True)):
            own = moves.block(span, range(moves.size))
            for to in range(max(n - 1, 0), min(n + 2, len(spans))):
                block = self._blocks[n, to] = own.block(range(len(span)), spans[to]).dense()
                if block.any():
                    targets = sources[:, :1] - span.start + np.array(spans[to])
                    self._placed.append((block, sources, targets))

    def row_sums(self) -> Floats:
        sums = np.zeros(self._size)
        for block, sources, _ in self._placed:
            sums[sources] += block.sum(axis=1)
        return sums

    def flow_from(self, weights: Floats) -> Floats:
        flows = np.zeros(self._size)
        for block, sources, targets in self._placed:
            flows[targets] += matmul(weights[sources], block)
        return flows

    def between(self, groups: Indices, weights: Floats) -> SparseRates:
        """The flows from these weights, summed by the groups that they join."""
        count = int(groups.max()) + 1
        flows = np.zeros(count * count)
        for block, sources, targets in self._placed:
            rows, columns = block.nonzero()
            places = (count * groups[sources.T])[rows] + groups[targets.T][columns]
            values = weights[sources.T][rows] * block[rows, columns, None]
            flows += np.bincount(places.ravel(), values.ravel(), len(flows))
        return SparseRates.from_dense(flows.reshape(count, count))

    def stationary(self) -> Floats:
        """It may raise SingularError."""
        steps, states, level = self._reduced(0)
        weights = np.zeros(self._size)
        weights[states] = stationary_distributions(level.rates)[0]
        for step in reversed(steps):
            step.extend_weights(weights)
            if not (total := weights.sum()) < np.inf:
                raise SingularError
            weights /= total
        return weights

    def solve(self, ending: float, rates: Floats) -> Floats:
        """The integral of `rates` from each state, until a clock of the rate `ending` rings."""
        steps, states, level = self._reduced(ending)
        steps.append(_Elimination(states, level, []))
        values = rates.copy()
        for step in steps:
            step.forward(values)
        for step in reversed(steps):
            step.backward(values)
        return values

    def _reduced(self, ending: float) -> tuple[list[_Elimination], Indices, _Level]:
        """The steps that eliminate all but the last level below the alike ones; and that level."""
        blocks, states, top = self._blocks, self._states, len(self._states) - 1
        *lower, middle, last = (
            _Level(blocks[n, n], np.full(len(blocks[n, n]), ending)) for n in range(top + 1)
        )
        steps, first = [], lower[0]
        for n in range(1, len(lower)):
            above = _Link(states[n], blocks[n - 1, n], blocks[n, n - 1])
            steps.append(_Elimination(states[n - 1], first, [above]))
            first = lower[n] + steps[-1].returns(0)
        left, down, up = np.vstack(states[-3:]), blocks[top, top - 1], blocks[top - 1, top]
        while len(left) > 1:
            if len(left) > 2 and max(down.sum(1).max(), up.sum(1).max()) < _APART * ending:
                steps += [_Elimination(left[1:-1], middle, []), _Elimination(left[-1:], last, [])]
                break
            if len(left) % 2 == 0:
                steps.append(step := _Elimination(left[-1:], last, [_Link(left[-2:-1], down, up)]))
                left, last = left[:-1], (middle if len(left) > 2 else first) + step.returns(0)
                first = first if len(left) > 1 else last
                continue
            links = [_Link(left[:-1:2], down, up), _Link(left[2::2], up, down)]
            steps.append(step := _Elimination(left[1::2], middle, links))
            from_above, from_below = step.returns(0), step.returns(1)
            first, middle, last = (
                first + from_above,
                middle + from_above + from_below,
                last + from_below,
            )
            left, down, up = left[::2], matmul(down, step.exits[0]), matmul(up, step.exits[1])
        return steps, left[:1], first


@dataclass
class _Level:
    """The rates within a level, and those at which the clock rings before it is next left."""

    rates: Floats
    slack: Floats

    def __add__(self, other: _Level) -> _Level:
        return _Level(self.rates + other.rates, self.slack + other.slack)


class _Link(NamedTuple):
    """The `states` next to those that are eliminated, the rates `to` them and those `back`."""

    states: Indices
    to: Floats
    back: Floats


class _Elimination:
    """Of alike levels, no two of them neighbours. Each has a row of `states`."""

    def __init__(self, states: Indices, level: _Level, links: list[_Link]) -> None:
        self._states, self._links = states, links
        self._stay = MMatrix(level.rates, level.slack + sum(x.to.sum(axis=1) for x in links))
        self.exits = [self._stay.solve(link.to) for link in links]
        self._ended = self._stay.solve(level.slack)

    def returns(self, side: int) -> _Level:
        """What the excursions into these levels add to their neighbours on one side."""
        back = self._links[side].back
        return _Level(matmul(back, self.exits[side]), matmul(back, self._ended))

    def forward(self, values: Floats) -> None:
        own = self._stay.solve(values[self._states.T])
        values[self._states.T] = own
        for link in self._links:
            values[link.states.T] += matmul(link.back, own)

    def backward(self, values: Floats) -> None:
        for link, exits in zip(self._links, self.exits, strict=True):
            values[self._states.T] += matmul(exits, values[link.states.T])

    def extend_weights(self, weights: Floats) -> None:
        entries = np.sum([matmul(weights[x.states], x.back) for x in self._links], axis=0)
        weights[self._states] = self._stay.solve_left(entries)
