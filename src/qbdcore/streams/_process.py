"""Merging and splitting streams (Sommereder, chapters 8 and 9), on their bare rates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qbdcore._numerics.graphs import reachable
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._types import Floats, Indices, Mask


class ArrivalProcess(NamedTuple):
    """A chain whose moves in `by_count[k]` each bring k events."""

    by_count: list[SparseRates]
    stationary: Floats
    sparse: bool = False

    @classmethod
    def of(cls, moves: SparseRates, counts: Indices, stationary: Floats) -> ArrivalProcess:
        """From each move's number of events, without the phases that do not recur."""
        by_count = [moves.where(counts == k) for k in range(counts.max() + 1)]
        return cls(by_count, stationary).leading_on_from(int(stationary.argmax()))

    @property
    def phases(self) -> int:
        return len(self.stationary)

    @property
    def entries(self) -> int:
        return sum(len(moves.values) for moves in self.by_count)

    def event_rates(self) -> Floats:
        """In each phase."""
        return np.asarray(sum(k * moves.row_sums() for k, moves in enumerate(self.by_count)))

    def phase_moves(self) -> SparseRates:
        return SparseRates.total(self.by_count).off_diagonal()

    def faster(self, factor: float) -> ArrivalProcess:
        return self._replace(by_count=[moves * factor for moves in self.by_count])

    def leading_on_from(self, phase: int) -> ArrivalProcess:
        """On the phases that a recurrent one leads to."""
        kept = np.flatnonzero(reachable(self.phase_moves(), np.arange(self.phases) == phase))
        if len(kept) == self.phases:
            return self
        shares = self.stationary[kept]
        by_count = [moves.among(kept) for moves in self.by_count]
        return ArrivalProcess(by_count, shares / shares.sum(), self.sparse)


def superposed(first: ArrivalProcess, second: ArrivalProcess) -> ArrivalProcess:
    entries = first.entries * second.phases + second.entries * first.phases
    _require_room(first.phases * second.phases, entries)
    same_first, same_second = (
        SparseRates.identity(first.phases),
        SparseRates.identity(second.phases),
    )
    by_count = [
        SparseRates.total(
            [moves.kron(same_second) for moves in first.by_count[k : k + 1]]
            + [same_first.kron(moves) for moves in second.by_count[k : k + 1]]
        )
        for k in range(max(len(first.by_count), len(second.by_count)))
    ]
    stationary = np.outer(first.stationary, second.stationary).ravel()
    return ArrivalProcess(by_count, stationary, first.sparse or second.sparse)


def thinned(events: ArrivalProcess, kept: float, lost: float) -> ArrivalProcess:
    """Each event is kept or lost with these probabilities, which sum to 1."""
    _require_room(events.phases, events.entries * len(events.by_count) // 2)
    parts: list[list[SparseRates]] = [[] for _ in events.by_count]
    binomial = np.ones(1)
    for moves in events.by_count:
        for k in np.flatnonzero(binomial) if len(moves.values) else ():
            parts[k].append(moves * binomial[k])
        binomial = np.convolve(binomial, [lost, kept])
    return events._replace(by_count=[added(part, events.phases) for part in parts])


def every_nth(events: ArrivalProcess, n: int) -> ArrivalProcess:
    _require_room(n * events.phases, n * events.entries)
    return in_turn(events, np.arange(n) == n - 1)


def in_turn(events: ArrivalProcess, taken: Sequence[bool] | Mask) -> ArrivalProcess:
    """Events take turns, and are kept in the turns that are `taken`. The phase holds the turn."""
    n, most = len(taken), len(events.by_count) - 1
    _require_room(n * events.phases, n * events.entries)
    turns, so_far = np.arange(n), np.append(0, np.resize(taken, n + most).cumsum())
    parts: list[list[SparseRates]] = [[] for _ in range((so_far[most:-1] - so_far[:n]).max() + 1)]
    for k, moves in enumerate(events.by_count):
        kept, turning = (
            so_far[k : k + n] - so_far[:n],
            SparseRates(turns, (turns + k) % n, np.ones(n), (n, n)),
        )
        for count in np.unique(kept):
            parts[count].append(turning.where(kept == count).kron(moves))
    shares = np.tile(events.stationary / n, n)
    # A stream with a period can keep some turns from ever meeting some phases.
    whole = ArrivalProcess([SparseRates.total(part) for part in parts], shares, events.sparse)
    return whole.leading_on_from(int(events.stationary.argmax()))


def added(parts: list[SparseRates], size: int) -> SparseRates:
    """Their sum, with one entry at each place and none that is 0."""
    if not parts:
        return SparseRates.diagonal(np.zeros(size))
    total = SparseRates.total(parts)
    places, sharing = np.unique(total.rows * total.shape[1] + total.columns, return_inverse=True)
    values = np.bincount(sharing, total.values, len(places)).astype(float, copy=False)
    return SparseRates(*np.divmod(places, total.shape[1]), values, total.shape).where(values != 0)


def _require_room(phases: int, entries: int) -> None:
    require_memory(
        100 * (phases + entries),
        f"a stream of {counted(phases)} phases and {counted(entries)} moves",
        "Replace a stream by a smaller one from fit.stand_in.",
    )
