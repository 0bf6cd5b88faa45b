"""A stream with fewer phases, by joining those from which its future looks alike.

A joined phase keeps the probability of its members and all their flows, so the rate stays exact.
Phases are told apart by how many events they expect over spans from a part of a gap to about a
hundred gaps.
"""

import heapq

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
    groups = _groups(*_futures(events, stream.rate), most)
    masses = np.bincount(groups, events.stationary).astype(float)
    within, size = events.stationary / masses[groups], len(masses)
    by_count = [
        SparseRates(
            groups[m.rows], groups[m.columns], m.values * within[m.rows], (size, size)
        ).merged()
        for m in events.by_count
    ]
    return stream_of(ArrivalProcess(by_count, masses))


def _futures(events: ArrivalProcess, rate: float) -> tuple[Floats, Floats]:
    """For each phase, a row of the events that it expects over each span; and its weight."""
    shares, moves, rates = events.stationary, events.phase_moves(), events.event_rates()
    after = np.sum([k * m.flow_from(shares) for k, m in enumerate(events.by_count)], axis=0)
    weights = shares + (after + shares * rates) / rate
    pace = float((shares * rates * rates).sum()) / rate
    columns, is_small = [], len(shares) <= _MOST_DENSE_PHASES
    for span in _SPANS:
        ending = np.full(len(shares), pace / span)
        solver = MMatrix(moves.dense(), ending) if is_small else m_matrix_solver(moves, ending)
        columns.append(solver.solve(rates) / span**_POWER)
    return np.column_stack(columns), weights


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
