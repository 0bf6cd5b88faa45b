"""The states of the line and the servers together, up to some number present, and their moves."""

from collections.abc import Sequence

import numpy as np

from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._solvers.server_pool import ServerPool, state_count
from qbdcore._types import Floats, Indices
from qbdcore.distributions._absorbing_chain import AbsorbingChain
from qbdcore.distributions._phase_type import PhaseType
from qbdcore.models._queue.rules import QueueRules

_LEAST_CHANCE = 1e-300


class Floor:
    """The states with a server idle come first, numbered as in the pool, and then a copy of the
    states with all busy for each number waiting. `servers` may be fewer than the pool's.

    Attributes
    ----------
    present
        The number in each state.
    advance, finish
        The rates, at full speed, at which a service changes phase, and ends.
    abandon
        The rates at which the line shortens, for a rate of 1 for each customer in it.
    join
        The probabilities of the next state once a customer is admitted; none from the top.
    """

    def __init__(self, pool: ServerPool, service: AbsorbingChain, servers: int, top: int) -> None:
        self.pool, self.service, self.servers, self.top = pool, service, servers, top
        self.timed = float(service.initial.sum()) if service.atom else 1.0
        idle, busy = range(pool.edges[servers]), range(*pool.edges[servers : servers + 2])
        freed, lengths = range(pool.edges[max(servers - 1, 0)], busy.start), top - servers + 1
        self.edges: Indices = np.append(
            pool.edges[:servers], busy.start + len(busy) * np.arange(lengths + 1)
        )
        self.size = size = int(self.edges[-1])
        self.present = np.repeat(np.arange(top + 1), np.diff(self.edges))
        self.freed, self.all_busy = freed, range(busy.start, size)

        def in_line(by_length: SparseRates, by_servers: SparseRates) -> SparseRates:
            return by_length.kron(by_servers).placed(busy.start, busy.start, size)

        def with_idle(moves: SparseRates, targets: range = idle) -> SparseRates:
            return moves.block(idle, targets).placed(0, 0, size)

        same, waiting = SparseRates.identity(len(busy)), np.arange(lengths)
        self.advance = with_idle(pool.advance) + in_line(
            SparseRates.identity(lengths), pool.advance.block(busy, busy)
        )
        self.abandon = in_line(SparseRates.shift(lengths, -1) * waiting[1:].astype(float), same)
        self.join = SparseRates.total(
            [
                with_idle(pool.start, range(busy.stop)) * self.timed,
                SparseRates.diagonal(np.full(len(idle), service.atom)).placed(0, 0, size),
                in_line(SparseRates.shift(lengths, 1), same),
            ]
        )
        self.finish = with_idle(pool.finish)
        if servers:
            # The freed server passes over each customer who needs no service.
            ending, passing = (
                pool.finish.block(busy, freed),
                service.atom ** waiting.astype(np.float64),
            )
            passing = passing[passing > _LEAST_CHANCE]
            shortened = SparseRates.total(
                [SparseRates.shift(lengths, -1 - k) * chance for k, chance in enumerate(passing)]
            )
            self.refill = ending @ pool.start.block(freed, busy)
            self.finish += in_line(shortened * self.timed, self.refill)
            self.finish += (
                SparseRates.from_dense(passing[:, None])
                .kron(ending)
                .placed(busy.start, freed.start, size)
            )

    @classmethod
    def of(cls, rules: QueueRules, top: int) -> "Floor":
        service = rules.service._chain.trimmed()
        k, servers, stream = len(service.exits), rules.servers, rules.arrivals._epochs
        busy = state_count(k, servers)
        states = (state_count(k + 1, servers) + busy * (top - servers)) * stream.phases
        passed = (
            min(top, 1 + np.log(_LEAST_CHANCE) / np.log(service.atom))
            if 0 < service.atom < 1
            else 1
        )
        moves_a_state = len(service.moves.values) + k * (rules.batch + int(passed)) + 2
        moves_a_state += (
            len(stream._silent.values) + len(stream._arriving.values)
        ) // stream.phases
        require_memory(
            100 * states * moves_a_state,
            f"this queue, with {counted(states)} states,",
            f"Use fewer service phases (now {k}), servers ({servers}), arrival phases "
            f"({stream.phases}) or places.",
        )
        return cls(ServerPool(service.positive_part(), servers), service, servers, top)

    @classmethod
    def serving_alone(cls, service: PhaseType, servers: int, top: int) -> "Floor":
        """For a service that always takes time, and a size that is known to fit."""
        chain = service._visited._chain
        return cls(ServerPool(chain, servers), chain, servers, top)

    def serving(self, speeds: Floats, patience_rate: float) -> SparseRates:
        """All moves but arrivals, given the speed for each number present."""
        moves = (self.advance + self.finish).scaled_rows(speeds[self.present])
        return moves + self.abandon * patience_rate if patience_rate else moves

    def arrival(self, admissions: Floats) -> SparseRates:
        """What one arrival does, given the chance of admission for each number present."""
        return one_arrival(
            self.join, np.where(self.present < self.top, admissions[self.present], 0)
        )


def one_arrival(join: SparseRates, admissions: Floats) -> SparseRates:
    return join.scaled_rows(admissions) + SparseRates.diagonal(1 - admissions)


def with_stream(
    serving: SparseRates, arrival: SparseRates, silent: SparseRates, batches: Sequence[SparseRates]
) -> SparseRates:
    """The chain whose states also hold the stream's phase. A batch arrives one by one."""
    parts, arrivals = [serving.kron_sum(silent), arrival.kron(batches[0])], arrival
    for batch in batches[1:]:
        arrivals = arrivals @ arrival
        parts.append(arrivals.kron(batch))
    return SparseRates.total(parts).off_diagonal()


def queue_moves(rules: QueueRules, floor: Floor) -> SparseRates:
    serving = floor.serving(rules.speeds(floor.top), rules.patience_rate)
    arrival, stream = floor.arrival(rules.admissions(floor.top)), rules.arrivals
    return with_stream(serving, arrival, stream._epochs._silent, stream._batches)
