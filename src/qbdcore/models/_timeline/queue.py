"""A `Queue` in a timeline: how its servers come and go."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.linalg import expm

from qbdcore._engine.description import ABANDON, FINISH, EventChain
from qbdcore._engine.waiting_line import WaitingLine
from qbdcore._errors import ModelError
from qbdcore._numerics.graphs import reachable
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._solvers.server_pool import ServerPool, state_count
from qbdcore._types import Floats
from qbdcore._value import arguments_of
from qbdcore.distributions._families import Exponential
from qbdcore.distributions._general import is_general, needs_a_fit
from qbdcore.distributions._phase_type import chain_of
from qbdcore.models._queue import Queue
from qbdcore.models._timeline.regime import Regime, require_less, stationary_vector
from qbdcore.streams._process import ArrivalProcess
from qbdcore.streams._stream import process_of

_LONG_LINE = 10**6  # at which a function of the number present is taken to have its last value


class QueueRegime(Regime):
    can_close = True
    model: Queue

    def __init__(self, model: Queue, closed: bool, silent: bool) -> None:
        if is_general(model.service):
            raise needs_a_fit("a timeline")
        super().__init__(model, closed, silent)
        self._source = process_of(model.arrivals)
        self._service = self.description.service.trimmed()
        self._is_birth_death = self._service.size == 1 and not self._service.atom

    def chain(self, top: int) -> EventChain:
        """It may pass a capacity that has just fallen: those present stay."""
        queue, source = self.model, self._source.faster(0) if self.silent else self._source
        what, mend = f"a line of {counted(top)}", "Use fewer servers, or a capacity or a patience."
        require_memory(1000 * top * source.entries, what, mend)
        admissions = np.append(queue._admission.below(top), 0)
        admissions[queue._last or top :] = 0
        if self._is_birth_death:
            return self._birth_death(source, admissions)
        line = WaitingLine.of(self._service, self.servers, top, source)
        return line.fed_by(source, admissions, queue._speeds(top), queue._patience_rate)

    def _birth_death(self, source: ArrivalProcess, admissions: Floats) -> EventChain:
        """The same as from a `WaitingLine`, in a fifth of the time."""
        size = len(admissions)
        present, down = np.arange(size), SparseRates.shift(size, -1)
        waiting, speeds = np.maximum(present - self.servers, 0), self.model._speeds(size - 1)
        ending = (present - waiting) * self._service.exits[0] * (1 if speeds is None else speeds)
        rates = {FINISH: ending, ABANDON: waiting * self.model._patience_rate}
        events = {label: down.scaled_rows(x) for label, x in rates.items()}
        counts = {"customers": present, "waiting": waiting}
        return EventChain(present, events, counts, source, SparseRates.shift(size, 1), admissions)

    @property
    def lowest_top(self) -> int:
        return int(self.servers)

    @cached_property
    def load(self) -> float:
        return 0.0 if self.silent else self._source.rate * self.model._service.mean()

    @property
    def effort(self) -> float:
        if (phases := self._service.size) == 1:
            return 0.0
        states = state_count(phases + 1, self.servers) + 50 * state_count(phases, self.servers)
        rate = self._source.rate + self.servers * self._service.total_rates.max()
        return float(min(states, 1e100) * self._source.phases * (2 * phases + 2) * rate)

    def simplified(self) -> Regime:
        service: dict[str, Any] = {"service": Exponential(mean=self.model.service.mean())}
        return type(self)(Queue(**arguments_of(self.model) | service), self.closed, self.silent)

    @cached_property
    def layout(self) -> dict[str, object]:
        service = chain_of(self.model._service)
        visited = [True] if service.size == 1 else reachable(service.moves, service.initial > 0)
        return {
            "the number of arrival phases": self._source.phases,
            "the set of service phases": list(visited),
        }

    def steady(self, tolerance: float) -> tuple[int, Floats]:
        if self.closed:
            raise ModelError(
                'start is "steady", but the first interval has arrivals and no servers. '
                'Use "empty", "periodic" or a number present.'
            )
        if self.description.repeats and self.description.last is None:
            self.model._require_stable(self.description.regular_from + 1)
        return super().steady(tolerance)

    def require_waits(self) -> None:
        if self.model._speed.constant is None:
            raise ModelError(
                "a timeline cannot follow a customer while the speed depends on the number "
                "present. Use the counts, or a constant speed."
            )

    def require_stable(self, day: Sequence[tuple[QueueRegime, float]], shift_end: str) -> None:
        if any(regime.model._patience_rate for regime, _ in day):
            return
        offered = sum(
            length * x._source.rate * x.model._admission.at(_LONG_LINE)
            for x, length in day
            if not x.silent and x.model._last is None
        )
        mend = "Add servers, or set a capacity or a patience."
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
        pace = 1 if speeds.constant else speeds.at(_LONG_LINE)
        period = period @ expm(rates * pace * length) @ change
    phases = stationary_vector(period[:k, :k], period[-1, :k], day[0][0].servers)
    return float(phases @ period[:k, k] + period[-1, k])
