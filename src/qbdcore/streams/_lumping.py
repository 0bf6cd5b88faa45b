"""A stream with fewer phases, by joining those from which its future looks alike.

A joined phase keeps the probability of its members and all their flows, so the rate stays exact.
Phases are told apart by how many events they expect over spans from a part of a gap to about a
hundred gaps.
"""

import heapq
from collections.abc import Callable
from functools import partial

import numpy as np

from qbdcore._kernels.dense import MMatrix
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._numerics.sparse_solve import m_matrix_solver
from qbdcore._types import Floats, Indices
from qbdcore.streams._process import ArrivalProcess
from qbdcore.streams._stream import Stream, process_of, stream_of

# In gaps. A span's events count for less by this power of it, or the longest would decide alone.
_SPANS, _POWER = (0.25, 2, 16, 128), 0.25
_MOST_DENSE_PHASES = 600
# Phases whose futures differ by less than this share are one.
_ALIKE = 1e-11


def lumped(stream: Stream, most: int) -> Stream:
    if stream.phases <= most:
        return stream
    events = process_of(stream)
    shares, expected = events.stationary, partial(_expected, events.phase_moves())
    groups = alike_phases(shares, events.event_rates(), _flow_into(events), expected, most)
    masses = np.bincount(groups, shares).astype(float)
    within, size = shares / masses[groups], len(masses)
    by_count = [
        SparseRates(
            groups[m.rows], groups[m.columns], m.values * within[m.rows], (size, size)
        ).merged()
        for m in events.by_count
    ]
    return stream_of(ArrivalProcess(by_count, masses))


def dispersions(stream: Stream) -> Floats:
    """The variance of its count over the mean, smoothed over each span that lumping looks at."""
    events, endings = process_of(stream), stream.rate / np.array(_SPANS)
    moves, rates, after = events.phase_moves(), events.event_rates(), _flow_into(events)
    following = np.array([after @ _expected(moves, ending, rates) for ending in endings])
    at_once = sum(k * k * events.stationary @ m.row_sums() for k, m in enumerate(events.by_count))
    return np.asarray((at_once + 2 * following) / stream.rate - 2 * np.array(_SPANS))


def _flow_into(events: ArrivalProcess) -> Floats:
    """The rate of the events that lead to each phase."""
    flows = [k * moves.flow_from(events.stationary) for k, moves in enumerate(events.by_count)]
    return np.asarray(np.sum(flows, axis=0))


def alike_phases(
    shares: Floats,
    rates: Floats,
    after: Floats,
    expected: Callable[[float, Floats], Floats],
    most: int,
) -> Indices:
    """Each phase's group, from its probability, its rate of events and the flow of those into it.

    `expected(ending, rates)` gives the events from each phase until a clock of that rate rings.
    """
    flows = shares * rates
    rate = float(flows.sum())
    pace = float((flows * rates).sum()) / rate
    futures = np.column_stack([expected(pace / span, rates) / span**_POWER for span in _SPANS])
    return _groups(futures, shares + (after + flows) / rate, most)


def _expected(moves: SparseRates, ending: float, rates: Floats) -> Floats:
    slack = np.full(moves.size, ending)
    if moves.size <= _MOST_DENSE_PHASES:
        return MMatrix(moves.dense(), slack).solve(rates)
    return m_matrix_solver(moves, slack).solve(rates)


def _groups(futures: Floats, weights: Floats, most: int) -> Indices:
    """The group that varies most is halved, across the direction in which it does, and so on."""

    def entry(members: Indices) -> tuple[float, int, Indices, Indices]:
        own = weights[members]
        centred = futures[members] - own @ futures[members] / own.sum()
        spreads, directions = np.linalg.eigh(centred.T @ (own[:, None] * centred))
        along = centred @ directions[:, -1]
        # A phase with nearly all the weight lies at the centre, and may round to either side.
        along *= np.sign(along[np.abs(along).argmax()])
        return -spreads[-1], members[0], members, along > max(0, along.min())

    heap = [entry(np.flatnonzero(weights > 1e-280))]
    least = _ALIKE**2 * float(weights @ (futures**2).sum(axis=1))
    while len(heap) < most and -heap[0][0] > least:
        _, _, members, side = heapq.heappop(heap)
        for half in (members[side], members[~side]):
            heapq.heappush(heap, entry(half))
    groups = np.zeros(len(weights), np.intp)
    for number, (_, _, members, _) in enumerate(sorted(heap, key=lambda each: each[1])):
        groups[members] = number
    return groups
