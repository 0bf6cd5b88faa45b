"""What a model says about itself: its states, arranged in levels, and its labelled events."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._types import Floats, Indices, Mask
from qbdcore.distributions._absorbing_chain import AbsorbingChain
from qbdcore.streams._process import ArrivalProcess

# The labels that the general measures look for. An event that lowers the level by several, as when
# a freed server passes over customers who need no service, counts once for each.
FINISH, ABANDON, BLOCK = "finish", "abandon", "block"

_NO_SOURCE = ArrivalProcess([SparseRates.zeros(1)] * 2, np.ones(1))


@dataclass
class EventChain:
    """A system's states up to a top level, and the `source` that feeds it, if it has one.

    The whole chain's states are the system's, each with every phase of the source.

    Attributes
    ----------
    levels
        Of each state, in ascending order.
    events
        For each label, the rates of the moves that the system makes by itself.
    counts
        For each name, a function of the state. A queue has "customers" and "waiting".
    join
        The probabilities of the next state once an arrival is admitted; none from the top. An
        arrival who leaves the level as it is has been served at once.
    admission
        The probability of that in each state. By default it is 1 below the top.
    initial
        The probabilities of the first few states at time 0.
    last_to_leave
        In each state, the share of the abandonments that are of the last in line, if they are
        not all as likely to give up.
    """

    levels: Indices
    events: dict[str, SparseRates]
    counts: dict[str, Indices]
    source: ArrivalProcess = _NO_SOURCE
    join: SparseRates | None = None
    admission: Floats | float = 1.0
    initial: Floats = field(default_factory=lambda: np.ones(1))
    last_to_leave: Floats | None = None

    @property
    def size(self) -> int:
        return len(self.levels)

    @cached_property
    def edges(self) -> Indices:
        """The whole chain's number of each level's first state, and then the total."""
        return np.searchsorted(self.levels, np.arange(self.levels[-1] + 2)) * self.source.phases

    @cached_property
    def admissions(self) -> Floats:
        return np.where(self.levels < self.levels[-1], self.admission, 0.0)

    @cached_property
    def admitting(self) -> SparseRates:
        """What one arrival does if it is admitted, times the probability of that."""
        return (
            SparseRates.zeros(self.size)
            if self.join is None
            else self.join.scaled_rows(self.admissions)
        )

    @cached_property
    def arrival(self) -> SparseRates:
        """What one arrival does."""
        return self.admitting + SparseRates.diagonal(1 - self.admissions)

    @cached_property
    def moves(self) -> SparseRates:
        """Between the different states of the whole chain."""
        own, source = list(self.events.values()), self.source
        if self.join is None or source.is_poisson:  # a third of the copying
            arrivals = [] if self.join is None else [self.admitting * source.rate]
            return SparseRates.total(own + arrivals).off_diagonal()
        self._require_room(
            source.phases * sum(len(x.values) for x in own) + self.size * source.entries
        )
        return with_source(SparseRates.total(own), self.arrival, source)

    def start(self) -> Floats:
        """The whole chain's distribution at time 0, with the source in its steady state."""
        initial = np.pad(self.initial, (0, self.size - len(self.initial)))
        return np.outer(initial, self.source.stationary).ravel()

    def multiplicities(self, moves: SparseRates) -> Indices:
        return np.asarray(np.maximum(self.levels[moves.rows] - self.levels[moves.columns], 1))

    def arrivals(self, weights: Floats) -> Floats:
        """The rate of arrivals, by how many follow in the batch, the state found and the phase.

        `weights` has a row for each state of the system, and a column for each phase of the source.
        """
        batches = self.source.batches
        flows = np.array(
            [
                batch.applied_to(weights) if batch.is_dense() else weights @ batch.to_scipy()
                for batch in batches
            ]
        )
        if len(batches) > 1:
            arrival = self.arrival.to_scipy().T
            for rest in range(len(batches) - 2, -1, -1):
                flows[rest] += arrival @ flows[rest + 1]
        return flows

    def counted(self, label: str, watched: Mask | bool = True) -> tuple[SparseRates, Indices]:
        """All moves of the whole chain, and how many events with the label each brings.

        An arrival who is served at once counts only if the state that it finds is `watched`.
        """
        source, size, same = self.source, self.size, SparseRates.identity(self.source.phases)
        parts = [moves.kron(same) for moves in self.events.values()]
        counts = [
            self.multiplicities(x).repeat(source.phases) * (name == label)
            for name, x in self.events.items()
        ]
        parts.append(SparseRates.identity(size).kron(source.D0))
        counts.append(np.zeros_like(parts[-1].rows))

        quiet, counting = self.admitting, SparseRates.diagonal(1 - self.admissions)
        if label != BLOCK:
            instant = self.levels[quiet.rows] == self.levels[quiet.columns]
            instant &= np.broadcast_to(watched, size)[quiet.rows] & (label == FINISH)
            quiet, counting = quiet.where(~instant) + counting, quiet.where(instant)
        # The columns hold a copy of the states for each count so far.
        copies = source.largest_batch + 1 if len(counting.values) else 1
        self._require_room(size * copies * source.largest_batch)
        step = SparseRates.identity(copies).kron(quiet) + SparseRates.shift(copies, 1).kron(
            counting
        )
        arrived = step.block(range(size), range(step.size))
        for before, batch in enumerate(source.batches):
            arrived = arrived @ step if before else arrived
            count, columns = np.divmod(arrived.columns, size)
            parts.append(
                SparseRates(arrived.rows, columns, arrived.values, (size, size)).kron(batch)
            )
            counts.append(count.repeat(len(batch.values)))
        moves, brought = SparseRates.total(parts), np.concatenate(counts)
        kept = (moves.values > 0) & ((brought > 0) | (moves.rows != moves.columns))
        return moves.where(kept), brought[kept]

    def _require_room(self, moves: int) -> None:
        what = f"the events of {counted(self.size * self.source.phases)} states"
        require_memory(100 * moves, what, "Use smaller batches, fewer phases or fewer places.")


def with_source(own: SparseRates, arrival: SparseRates, source: ArrivalProcess) -> SparseRates:
    """The chain whose states also hold the source's phase. A batch arrives one by one."""
    parts, arrivals = [own.kron_sum(source.D0)], arrival
    for before, batch in enumerate(source.batches):
        arrivals = arrivals @ arrival if before else arrival
        parts.append(arrivals.kron(batch))
    return SparseRates.total(parts).off_diagonal()


class Description(NamedTuple):
    """How to list a model's levels, and what is known of those that are not listed.

    Attributes
    ----------
    chain
        `chain(top)` lists the levels up to that one, as if it were the last.
    regular_from
        A level from which nothing special happens, such as the number of servers.
    repeats
        Whether the phases, the moves up and the moves back are the same from there on.
    last
        The highest level, if there is one. The highest `end` levels may be special too.
    jump
        The most levels that a move rises or falls by.
    least_top
        The lowest top that `chain` takes, if that is below `regular_from`.
    load
        Where the levels do not repeat: the rate of rises over that of falls at a level, or None
        where that cannot be told. It must not grow from `regular_from` on, unless it is `probed`.
    probed
        The name of a user's function of the level, of which `probes` calls are cheap.
    level_size
        About how many states a level has.
    discrete
        Whether the events are probabilities of a step.
    servers, service
        For a queue, how many servers there are, and the time that a customer then needs of one.
    leaves_in_order
        Whether the served leave in the order of arrival, so that a sojourn needs no `service`.
    least_height
        How far above `regular_from` a cut must be, where that is known beforehand.
    note
        If the chain only approximates the model, what was done.
    unfollowed
        If later arrivals change a customer's wait, the refusal of any question about it.
    """

    chain: Callable[[int], EventChain]
    regular_from: int
    repeats: bool = True
    last: int | None = None
    end: int = 1
    jump: int = 1
    least_top: int | None = None
    load: Callable[[int], float | None] | None = None
    probed: str = ""
    probes: int = 4000
    level_size: int = 1
    discrete: bool = False
    servers: Any = 1  # a whole number, or infinity
    service: AbsorbingChain | None = None
    leaves_in_order: bool = False
    least_height: int = 0
    note: str = ""
    unfollowed: str = ""

    @property
    def first_repeating(self) -> int:
        return self.regular_from + self.jump

    @property
    def short_top(self) -> int:
        """That of the shortest chain to show the lowest, the repeating and the highest levels."""
        return self.first_repeating + self.jump + self.end

    @property
    def lowest_top(self) -> int:
        return self.regular_from if self.least_top is None else self.least_top
