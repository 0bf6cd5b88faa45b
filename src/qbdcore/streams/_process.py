"""Streams as bare rates, and how they merge and split (Sommereder, chapters 8 and 9)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qbdcore._errors import ModelError
from qbdcore._numerics.graphs import reachable
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._numerics.sparse_stationary import class_distributions
from qbdcore._types import Floats, Indices, Mask
from qbdcore.distributions._absorbing_chain import AbsorbingChain, require_room

# Geometric batches are listed up to the size that this share of them exceeds.
_RAREST_BATCH = 1e-18
_NO_MOVES, _ONE_MOVE = SparseRates.zeros(1), SparseRates.identity(1)


class ArrivalProcess(NamedTuple):
    """A chain whose moves in `by_count[k]` each bring k arrivals. D0 is without its diagonal."""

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

    @classmethod
    def renewal(cls, gap: AbsorbingChain) -> ArrivalProcess:
        """With independent gaps that are never 0."""
        gap = gap.trimmed()
        require_room(
            gap.size, int(np.count_nonzero(gap.exits)) * int(np.count_nonzero(gap.initial))
        )
        return cls.solved([gap.moves, SparseRates.outer(gap.exits, gap.initial)], gap.sparse)

    @classmethod
    def solved(cls, by_count: list[SparseRates], sparse: bool = False) -> ArrivalProcess:
        """With the distribution of its phases found. It must have one long-run rate above 0."""
        labels, stationary = class_distributions(SparseRates.total(by_count).off_diagonal())
        if labels.max() > 0:
            raise ModelError(
                f"phases {(labels == 0).argmax()} and {(labels == 1).argmax()} of the stream "
                "never lead to each other, so it has no one long-run rate. Join them by a move."
            )
        process = cls(by_count, stationary, sparse)
        if process.rate == 0:
            raise ModelError(
                f"the stream settles in phase {stationary.argmax()} and has no arrivals from then "
                "on. Give a rate of arrival above 0 to a phase that recurs."
            )
        return process.without_empty_batches()

    @classmethod
    def poisson(cls, rate: float) -> ArrivalProcess:
        return cls([_NO_MOVES, _ONE_MOVE * rate], np.ones(1))

    @property
    def D0(self) -> SparseRates:
        return self.by_count[0]

    @property
    def D1(self) -> SparseRates:
        """The moves that bring a batch of any size."""
        return self.by_count[1] if len(self.by_count) == 2 else SparseRates.total(self.batches)

    @property
    def batches(self) -> list[SparseRates]:
        return self.by_count[1:]

    @property
    def largest_batch(self) -> int:
        return len(self.by_count) - 1

    @property
    def is_poisson(self) -> bool:
        return self.phases == self.largest_batch == 1

    @property
    def rate(self) -> float:
        return float((self.stationary * self.event_rates()).sum())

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

    def without_empty_batches(self) -> ArrivalProcess:
        most = max((k for k, x in enumerate(self.by_count) if x.values.any()), default=1)
        return self._replace(by_count=[self.D0.off_diagonal(), *self.batches[: max(most, 1)]])

    def gap(self) -> AbsorbingChain:
        """Between two successive arrivals in the long run, which is 0 within a batch."""
        flows = [batch.flow_from(self.stationary) for batch in self.batches]
        within, rate = sum(k * float(flow.sum()) for k, flow in enumerate(flows)), self.rate
        initial, exits = np.sum(flows, axis=0) / rate, self.D1.row_sums()
        return AbsorbingChain(initial, within / rate, self.D0, exits, self.sparse)

    def leading_on_from(self, phase: int) -> ArrivalProcess:
        """On the phases that a recurrent one leads to."""
        kept = np.flatnonzero(reachable(self.phase_moves(), np.arange(self.phases) == phase))
        if len(kept) == self.phases:
            return self
        shares = self.stationary[kept]
        by_count = [moves.among(kept) for moves in self.by_count]
        return ArrivalProcess(by_count, shares / shares.sum(), self.sparse)


def renewal_process(gap: AbsorbingChain) -> ArrivalProcess:
    """Gaps of 0 make batches of a geometric size, of which the last stands for all larger ones."""
    if not gap.atom:
        return ArrivalProcess.renewal(gap)
    if not gap.initial.any():
        raise ModelError("every gap is 0. Give the duration an initial probability above 0.")
    epochs = ArrivalProcess.renewal(gap.positive_part())
    decay = math.log(gap.atom) if gap.atom < 0.5 else math.log1p(-gap.mass)
    sizes = math.ceil(math.log(_RAREST_BATCH) / decay) + 1
    what = f"batches of up to {counted(sizes)} customers"
    require_memory(sizes * (1000 + 24 * len(epochs.D1.values)), what, "Put less mass at zero.")
    shares = np.exp(decay * np.arange(sizes))
    shares[:-1] *= gap.mass
    return epochs._replace(by_count=[epochs.D0, *(epochs.D1 * share for share in shares)])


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
    return events._replace(
        by_count=[SparseRates.total([SparseRates.zeros(events.phases), *x]).merged() for x in parts]
    )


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


def _require_room(phases: int, entries: int) -> None:
    require_memory(
        100 * (phases + entries),
        f"a stream of {counted(phases)} phases and {counted(entries)} moves",
        "Replace a stream by a smaller one from fit.stand_in.",
    )
