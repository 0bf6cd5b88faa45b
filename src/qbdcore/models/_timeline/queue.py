"""A `Queue` in a timeline: how its servers come and go."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
from scipy.linalg import expm

from qbdcore._engine.description import ABANDON, FINISH, EventChain
from qbdcore._errors import ModelError
from qbdcore._numerics.graphs import reachable
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._solvers.server_pool import ServerPool, state_count
from qbdcore._types import Floats
from qbdcore._value import arguments_of
from qbdcore.distributions._families import Exponential
from qbdcore.distributions._phase_type import chain_of
from qbdcore.models._queue import Queue
from qbdcore.models._queue.system import LIMITS, LONG_LINE
from qbdcore.models._timeline.regime import Regime, require_less, stationary_vector
from qbdcore.streams._process import ArrivalProcess
from qbdcore.streams._stream import Stream


class AnyQueueRegime(Regime):
    """Enough where the servers cannot change: one that follows a `MAP`, or infinitely many."""

    model: Queue

    def __init__(self, model: Queue, closed: bool, silent: object) -> None:
        super().__init__(model, closed, silent)
        source = model._system.source
        self.system = replace(model._system, source=source.faster(0)) if silent else model._system

    def chain(self, top: int) -> EventChain:
        """It may pass a capacity that has just fallen: those present stay."""
        return self.system.chain(top, self.servers)

    @cached_property
    def load(self) -> float:
        system = self.system
        return system.source.rate * system.mean_service / (system.speed.constant or 1)

    @property
    def effort(self) -> float:
        service, source = self.description.service, self.system.source
        if service is None or (phases := (service := service.trimmed()).size) == 1:
            return 0.0
        busy = min(self.servers, self.system.all_busy)
        states = state_count(phases + 1, busy) + 50 * state_count(phases, busy)
        rate = source.rate + busy * service.total_rates.max()
        return float(min(states, 1e100) * source.phases * (2 * phases + 2) * rate)

    def simplified(self) -> Self:
        given = self.model.service
        mean = 1 / given.rate if isinstance(given, Stream) else given.mean()
        service: dict[str, Any] = {"service": Exponential(mean=mean)}
        return type(self)(Queue(**arguments_of(self.model) | service), self.closed, self.silent)

    def steady(self, tolerance: float) -> tuple[int, Floats]:
        self.require_steady()
        if self.description.repeats and self.description.last is None:
            self.system.require_stable(self.description.regular_from + 1)
        return super().steady(tolerance)

    def require_steady(self) -> None:
        if self.closed:
            raise ModelError(
                'start is "steady", but the first interval has arrivals and no servers. '
                'Use "empty", "periodic" or a number present.'
            )

    def require_waits(self) -> None:
        if self.system.speed.constant is None:
            raise ModelError(
                "a timeline cannot follow a customer while the speed depends on the number "
                "present. Use the counts, or a constant speed."
            )

    def require_capacity(self, day: Sequence[tuple[Any, float]], shift_end: str) -> None:
        """Raise UnstableError if the servers cannot finish all who stay or try again."""
        Regime.require_stable(self, day, shift_end)


class QueueRegime(AnyQueueRegime):
    can_close = True

    def __init__(self, model: Queue, closed: bool, silent: object) -> None:
        super().__init__(model, closed, silent)
        self._service = self.description.service.trimmed()
        self._is_birth_death = self._service.size == 1 and not self._service.atom

    def chain(self, top: int) -> EventChain:
        system = self.system
        what, mend = f"a line of {counted(top)}", "Use fewer servers, or a capacity or a patience."
        require_memory(1000 * top * system.source.entries, what, mend)
        if system.patience or not self._is_birth_death:
            return super().chain(top)
        admissions = np.append(system.admission.below(top), 0)
        admissions[system.last or top :] = 0
        return self._birth_death(system.source, admissions)

    def _birth_death(self, source: ArrivalProcess, admissions: Floats) -> EventChain:
        """The same as from a `WaitingLine`, in a fifth of the time."""
        size = len(admissions)
        present, down = np.arange(size), SparseRates.shift(size, -1)
        waiting, speeds = np.maximum(present - self.servers, 0), self.system.speeds(size - 1)
        ending = (present - waiting) * self._service.exits[0] * (1 if speeds is None else speeds)
        rates = {FINISH: ending, ABANDON: waiting * self.model._patience_rate}
        events = {label: down.scaled_rows(x) for label, x in rates.items()}
        counts = {"customers": present, "waiting": waiting}
        return EventChain(present, events, counts, source, SparseRates.shift(size, 1), admissions)

    @property
    def lowest_top(self) -> int:
        return int(self.servers)

    @cached_property
    def layout(self) -> dict[str, object]:
        service = chain_of(self.model._service)
        visited = [True] if service.size == 1 else reachable(service.moves, service.initial > 0)
        return {
            "the number of arrival phases": self.system.source.phases,
            "the set of service phases": list(visited),
        }

    def require_stable(self, day: Sequence[tuple[QueueRegime, float]], shift_end: str) -> None:
        if not any(regime.system.patience_rate for regime, _ in day):
            self.require_capacity(day, shift_end)

    def require_capacity(self, day: Sequence[tuple[QueueRegime, float]], shift_end: str) -> None:
        systems = ((regime.system, length) for regime, length in day)
        offered = sum(
            length * x.source.rate * (1 if x.orbit else x.admission.at(LONG_LINE))
            for x, length in systems
            if x.orbit or x.last is None
        )
        mend = "Add servers." if self.system.orbit else f"Add servers, or set {LIMITS}."
        require_less(offered, _most_served(day, shift_end), mend)

    def carry(self, columns: Floats, following: QueueRegime, shift_end: str) -> Floats:
        old, new, service = self.servers, following.servers, following._service
        if old == new:
            return columns
        if following._is_birth_death:  # a state is the number present
            columns, present = columns.copy(), np.arange(1.0, len(columns))[:, None]
            for servers in range(old, new, -1) if shift_end == "finish" else ():
                leaving = columns[1:] * np.minimum(present / servers, 1)
                columns[1:] -= leaving
                columns[:-1] += leaving
            return columns
        # In this pool, a service "ends" at a rate of 1 in any phase: a server is picked.
        picking = service.positive_part()._replace(
            moves=SparseRates.zeros(service.size), exits=np.ones(service.size)
        )
        pool = ServerPool.alike(picking, max(old, new))
        for servers in range(old, new):
            columns = _with_one_more(columns, pool, servers, service.atom)
        for servers in range(old, new, -1):
            columns = _with_one_less(columns, pool, servers, shift_end)
        return columns


def _by_length(columns: Floats, busy: range) -> Floats:
    """The states with all busy, by the number waiting and then the servers' phases."""
    return columns[busy.start :].reshape(-1, len(busy), columns.shape[1])


def _moved(lines: Floats, block: SparseRates) -> Floats:
    """The rows of the states, once the servers' phases have moved at each length of the line."""
    lengths, phases, width = lines.shape
    moved = block.to_scipy().T @ lines.swapaxes(0, 1).reshape(phases, lengths * width)
    by_length = np.asarray(moved).reshape(block.shape[1], lengths, width).swapaxes(0, 1)
    return by_length.reshape(-1, width)


def _with_one_more(columns: Floats, pool: ServerPool, servers: int, atom: float) -> Floats:
    busy, busier = (range(*pool.edges[n : n + 2]) for n in (servers, servers + 1))
    if len(columns) <= busy.stop:
        return columns
    lines = _by_length(columns, busy).copy()
    for waiting in range(len(lines) - 1, 0, -1) if atom else ():  # some need no service
        lines[waiting - 1] += atom * lines[waiting]
    started = _moved(lines[1:] * (1 - atom), pool.start.block(busy, busier))
    return np.concatenate([columns[: busy.start], lines[0], started])


def _with_one_less(columns: Floats, pool: ServerPool, servers: int, shift_end: str) -> Floats:
    fewer, busy = (range(*pool.edges[n : n + 2]) for n in (servers - 1, servers))
    picked, idle = pool.finish * (1 / servers), range(busy.start)
    head, lines = (
        columns[: busy.start],
        _moved(_by_length(columns, busy), picked.block(busy, fewer)),
    )
    if shift_end == "requeue":
        return np.concatenate([head, lines])
    stays = 1 - pool.busy[: busy.start, None] / servers
    head = head * stays + picked.block(idle, idle).to_scipy().T @ head
    head[fewer.start :] += lines[: len(fewer)]
    return np.concatenate([head, lines[len(fewer) :]])


def _most_served(day: Sequence[tuple[QueueRegime, float]], shift_end: str) -> float:
    """In a period, from a line that never ends.

    The mean numbers of servers in each phase, the number who have left the line, and a constant 1
    change linearly together. The first are the same after a period as before it.
    """
    k = day[0][0]._service.size
    period = np.eye(k + 2)
    for (regime, length), (following, _) in pairwise([*day, day[0]]):
        service, speeds = regime._service, regime.model._speed
        restart = np.append(service.initial, [1, 0]) / service.mass
        rates = np.zeros((k + 2, k + 2))
        rates[:k, :k] = service.moves.with_diagonal(-service.total_rates).dense()
        rates[:k] += np.outer(service.exits, restart)
        change, added = np.eye(k + 2), following.servers - regime.servers
        if added > 0:
            change[-1, :-1] = added * np.append(following._service.initial, 1)
            change[-1, :-1] /= following._service.mass
        elif added < 0:
            change[:k, :k] *= following.servers / regime.servers
            change[-1, k] = added * (shift_end == "requeue")
        pace = 1 if speeds.constant else speeds.at(LONG_LINE)
        period = period @ expm(rates * pace * length) @ change
    phases = stationary_vector(period[:k, :k], period[-1, :k], day[0][0].servers)
    return float(phases @ period[:k, k] + period[-1, k])
