"""A queue's chain with every level up to a top listed, and the events that each move brings.

One move may bring several: a batch may lose many customers, and a freed server passes over all
those whose service takes no time.
"""

from functools import cached_property

import numpy as np

from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._solvers.levels import LevelChain, solve_finite
from qbdcore._types import Floats, Indices
from qbdcore.distributions._absorbing_chain import AbsorbingChain
from qbdcore.distributions._count import Count
from qbdcore.distributions._events import EventTail
from qbdcore.distributions._phase_type import PhaseType
from qbdcore.models._queue.floor import Floor
from qbdcore.models._queue.general_chain import chain_on
from qbdcore.models._queue.rules import QueueRules
from qbdcore.models._queue.tagged import arrivals_by_rest
from qbdcore.streams._process import ArrivalProcess


class ListedQueue:
    """Its capacity is `top`. The first states are the empty ones, one for each stream's phase."""

    def __init__(self, rules: QueueRules, top: int) -> None:
        self.rules = rules._replace(capacity=top)
        self.floor, self.phases = Floor.of(self.rules, top), rules.arrivals.phases
        self.admissions: Floats = self.rules.admissions(top)[self.floor.present]
        self.speeds: Floats = self.rules.speeds(top)

    @cached_property
    def chain(self) -> LevelChain:
        return chain_on(self.rules, self.floor)

    @cached_property
    def weights(self) -> Floats:
        return solve_finite(self.chain).weights

    def departures(self) -> ArrivalProcess:
        return ArrivalProcess.of(*self.by_departures(self.floor.present >= 0), self.weights)

    def overflow(self) -> ArrivalProcess:
        floor, admissions = self.floor, self.admissions
        serving = floor.serving(self.speeds, self.rules.patience_rate)
        admitted, lost = floor.join.scaled_rows(admissions), SparseRates.diagonal(1 - admissions)
        never = np.zeros(len(serving.values), np.intp)
        return ArrivalProcess.of(*self._with_stream(serving, never, admitted, lost), self.weights)

    def busy_period(self, empty: Floats) -> PhaseType:
        """`empty` is the distribution of the stream's phase while nobody is present."""
        moves = self.chain.moves
        busy = range(self.phases, moves.size)
        starts = moves.block(range(self.phases), busy).flow_from(empty)
        exits = moves.block(busy, range(self.phases)).row_sums()
        phases = AbsorbingChain(starts / starts.sum(), 0.0, moves.block(busy, busy), exits, True)
        return PhaseType._of(phases.trimmed())

    def served_after_the_first(self, empty: Floats) -> EventTail:
        """In a busy period, which serves at least one."""
        moves, counts = self.by_departures(self.floor.present > 0)
        from_empty, to_empty = moves.rows < self.phases, moves.columns < self.phases
        columns, kept = np.where(to_empty, moves.size, moves.columns), ~(from_empty & to_empty)
        moves = SparseRates(moves.rows, columns, moves.values, moves.shape).where(kept)
        starts = empty * moves.row_sums()[: self.phases]
        return EventTail.of(starts, moves, (counts - to_empty)[kept])

    def admitted_between_overflows(self) -> Count:
        """The phase also holds how much of a batch is still to come, as its order matters."""
        floor, rules, batch = self.floor, self.rules, self.rules.batch
        stream, size = rules.arrivals, batch * self.phases
        within_batch = SparseRates.shift(size, -self.phases) * stream.rate  # any rate would do
        arriving = SparseRates.total(
            [moves.placed(0, k * self.phases, size) for k, moves in enumerate(stream._batches)]
        )
        arriving += within_batch
        self._require_room(len(floor.join.values) * len(arriving.values))
        between_batches = SparseRates.identity(self.phases).placed(0, 0, size)
        quiet = floor.serving(self.speeds, rules.patience_rate).kron(between_batches)
        quiet += SparseRates.identity(floor.size).kron(stream._epochs._silent.placed(0, 0, size))
        admitted = floor.join.scaled_rows(self.admissions).kron(arriving)
        lost = SparseRates.diagonal(1 - self.admissions).kron(arriving)
        ending = SparseRates(lost.rows, np.full_like(lost.rows, lost.size), lost.values, lost.shape)
        parts = [quiet, admitted, ending]
        counts = np.repeat([0, 1, 0], [len(part.values) for part in parts])
        arrivals = arrivals_by_rest(rules, floor, self.weights.reshape(floor.size, -1))
        starts = arrivals.transpose(1, 0, 2) * (1 - self.admissions)[:, None, None]
        return Count([EventTail.of(starts.ravel(), SparseRates.total(parts), counts)])

    def by_departures(self, watched: np.ndarray) -> tuple[SparseRates, Indices]:
        """An arrival who needs no service counts only if the state that it finds is `watched`."""
        floor = self.floor
        serving = floor.serving(self.speeds, 0)
        served = floor.present[serving.rows] - floor.present[serving.columns]
        if self.rules.patience_rate:
            serving += floor.abandon * self.rules.patience_rate
        served = np.pad(served, (0, len(serving.values) - len(served)))
        admitted = floor.join.scaled_rows(self.admissions)
        at_once = (admitted.rows == admitted.columns) & watched[admitted.rows]
        others = admitted.where(~at_once) + SparseRates.diagonal(1 - self.admissions)
        return self._with_stream(serving, served, others, admitted.where(at_once))

    def _with_stream(
        self, serving: SparseRates, counts: Indices, quiet: SparseRates, counting: SparseRates
    ) -> tuple[SparseRates, Indices]:
        """All moves and their counts, given what one arrival does without an event and with one."""
        stream, size = self.rules.arrivals, self.floor.size
        parts = [
            serving.kron(SparseRates.identity(self.phases)),
            SparseRates.identity(size).kron(stream._epochs._silent),
        ]
        all_counts = [np.repeat(counts, self.phases), np.zeros_like(parts[1].rows)]
        # The columns hold a copy of the states for each count so far.
        copies = self.rules.batch + 1 if len(counting.values) else 1
        self._require_room(size * copies * self.rules.batch)
        step = SparseRates.identity(copies).kron(quiet) + SparseRates.shift(copies, 1).kron(
            counting
        )
        arrived = step.block(range(size), range(step.size))
        for before, batch in enumerate(stream._batches):
            arrived = arrived @ step if before else arrived
            count, columns = np.divmod(arrived.columns, size)
            parts.append(
                SparseRates(arrived.rows, columns, arrived.values, (size, size)).kron(batch)
            )
            all_counts.append(np.repeat(count, len(batch.values)))
        moves, counts = SparseRates.total(parts), np.concatenate(all_counts)
        kept = (moves.values > 0) & ((counts > 0) | (moves.rows != moves.columns))
        return moves.where(kept), counts[kept]

    def _require_room(self, moves: int) -> None:
        what = (
            f"counting the events of a queue with {counted(self.floor.size * self.phases)} states"
        )
        require_memory(100 * moves, what, "Use smaller batches, fewer phases or fewer places.")
