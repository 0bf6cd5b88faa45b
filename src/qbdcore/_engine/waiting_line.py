"""A line in front of a pool of servers, which take its customers in the order of arrival."""

from __future__ import annotations

import math

import numpy as np

from qbdcore._engine.description import ABANDON, FINISH, EventChain
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._solvers.server_pool import ServerPool, state_count
from qbdcore._types import Floats, Indices
from qbdcore.distributions._absorbing_chain import AbsorbingChain
from qbdcore.streams._process import ArrivalProcess

_LEAST_CHANCE = 1e-300


class WaitingLine:
    """The states of both, up to `top` present, and their moves.

    The pool's own states come first, and then a copy of those with all busy for each number
    waiting. `service` only tells the shares of the customers who need some service and none.

    Attributes
    ----------
    present, waiting
        The numbers in each state.
    advance, finish
        The rates, at full speed, at which a service changes phase, and ends.
    abandon
        The rates at which the line shortens, for a rate of 1 for each customer in it.
    join
        The probabilities of the next state once a customer is admitted; none from the top.
    """

    def __init__(self, pool: ServerPool, top: int, service: AbsorbingChain | None = None) -> None:
        self.pool, self.top, busy, places = pool, top, pool.all_busy, top - pool.servers
        timed, instant = (1.0, 0.0) if service is None else (service.mass, service.atom)
        self.edges: Indices = np.append(
            pool.edges, busy.stop + len(busy) * np.arange(1, places + 1)
        )
        self.size = size = int(self.edges[-1])
        self.present = np.repeat(np.arange(top + 1), np.diff(self.edges))
        self.waiting = np.maximum(self.present - pool.servers, 0)
        advance, same = pool.advance.block(busy, busy), SparseRates.identity(len(busy))
        refill = pool.refill() if pool.servers else SparseRates.zeros(len(busy))
        what = f"{counted(places)} levels of size {counted(len(busy))}"
        entries = len(busy) + len(advance.values) + len(refill.values)
        require_memory(100 * places * entries, what, "Use fewer servers, phases or places.")

        def in_line(by_length: SparseRates, by_servers: SparseRates) -> SparseRates:
            return by_length.kron(by_servers).placed(busy.start, busy.start, size)

        lengths = np.arange(places + 1.0)
        self.advance = pool.advance.placed(0, 0, size) + in_line(
            SparseRates.diagonal(np.sign(lengths)), advance
        )
        self.abandon = in_line(SparseRates.shift(places + 1, -1) * lengths[1:], same)
        joins = [
            (pool.start * timed).placed(0, 0, size),
            in_line(SparseRates.shift(places + 1, 1), same),
        ]
        # A freed server passes over each customer who needs no service.
        passing = instant**lengths
        passing = passing[passing > _LEAST_CHANCE]
        shortened = [
            SparseRates.shift(places + 1, -1 - k) * (timed * x) for k, x in enumerate(passing)
        ]
        ends = [pool.finish.placed(0, 0, size), in_line(SparseRates.total(shortened), refill)]
        if instant:
            joins.append(SparseRates.diagonal(np.full(busy.start, instant)).placed(0, 0, size))
            emptied = SparseRates.from_dense(passing[1:, None]).kron(
                pool.finish.block(busy, pool.one_idle)
            )
            ends.append(emptied.placed(busy.stop, pool.one_idle.start, size))
        self.join, self.finish = SparseRates.total(joins), SparseRates.total(ends)

    @classmethod
    def of(
        cls, service: AbsorbingChain, servers: int, top: int, source: ArrivalProcess | None = None
    ) -> WaitingLine:
        """With alike servers. It refuses one that would be too large once the source feeds it."""
        service, source = service.trimmed(), source or ArrivalProcess.poisson(1)
        k = service.size
        states = state_count(k + 1, servers) + state_count(k, servers) * (top - servers)
        passed = min(top, 1 + math.log(_LEAST_CHANCE, service.atom)) if 0 < service.atom < 1 else 1
        moves_a_state = len(service.moves.values) + k * (source.largest_batch + int(passed)) + 2
        require_memory(
            100 * states * (source.phases * moves_a_state + source.entries),
            f"this queue, with {counted(states * source.phases)} states,",
            f"Use fewer service phases (now {k}), servers ({servers}), arrival phases "
            f"({source.phases}) or places.",
        )
        return cls(ServerPool.alike(service.positive_part(), servers), top, service)

    def events(
        self, speeds: Floats | None = None, patience_rate: float = 0
    ) -> dict[str, SparseRates]:
        """Given the speed for each number present."""
        events = {"advance": self.advance, FINISH: self.finish}
        if speeds is not None:
            events = {label: x.scaled_rows(speeds[self.present]) for label, x in events.items()}
        return events | ({ABANDON: self.abandon * patience_rate} if patience_rate else {})

    def fed_by(
        self,
        source: ArrivalProcess,
        admissions: Floats | None = None,
        speeds: Floats | None = None,
        patience_rate: float = 0,
    ) -> EventChain:
        """Given the chance of admission and the speed for each number present."""
        counts = {"customers": self.present, "waiting": self.waiting}
        admission = 1.0 if admissions is None else admissions[self.present]
        events = self.events(speeds, patience_rate)
        return EventChain(self.present, events, counts, source, self.join, admission)
