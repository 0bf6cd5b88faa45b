"""A `Queue` with retries in a timeline.

One cut must hold both the line and the orbit. So a state's level is the number present; or, if
anybody is in orbit, the servers, those waiting and the orbit together.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qbdcore._engine.description import EventChain
from qbdcore._engine.orbit import OrbitMeasures
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._types import Floats, Indices
from qbdcore.models._queue import Queue
from qbdcore.models._queue.routes import by_chain
from qbdcore.models._timeline.queue import AnyQueueRegime, QueueRegime
from qbdcore.models._timeline.regime import Line, Regime
from qbdcore.streams._stream import Stream


def regime_of(model: Queue, closed: bool, silent: object) -> Regime:
    """The kind that suits its servers, with an orbit if it has one."""
    is_fixed = model.servers == math.inf or isinstance(model.service, Stream)
    queue = (AnyQueueRegime if is_fixed else QueueRegime)(model, closed, silent)
    return OrbitRegime(queue) if model.retry else queue


class _OrbitStates(NamedTuple):
    """For each state up to a top, its level, the queue's own state, and the number in orbit."""

    levels: Indices
    own: Indices
    members: Indices


class OrbitRegime(Regime):
    """`queue` is the regime without the orbit."""

    def __init__(self, queue: AnyQueueRegime) -> None:
        assert queue.system.orbit
        self.queue, self._orbit, self.can_close = queue, queue.system.orbit, queue.can_close
        super().__init__(queue.model, queue.closed, queue.silent)
        self.description, self.layout = self.description._replace(last=None), queue.layout
        self._tops: dict[int, int] = {}  # by the number of states

    @property
    def lowest_top(self) -> int:
        return self.queue.lowest_top

    @property
    def load(self) -> float:
        return self.queue.load

    @property
    def effort(self) -> float:
        return 50 * self.queue.effort

    def simplified(self) -> Regime:
        return OrbitRegime(self.queue.simplified())

    def require_waits(self) -> None:
        self.queue.require_waits()

    def require_stable(self, day: Sequence[tuple[Any, float]], shift_end: str) -> None:
        if not any(regime.queue.system.loses_for_good for regime, _ in day):
            self.queue.require_capacity([(x.queue, length) for x, length in day], shift_end)

    def _states(self, queue: EventChain) -> _OrbitStates:
        top, least = int(queue.levels[-1]), self.lowest_top
        members = np.arange(top - least + 1)
        levels = np.maximum(queue.levels[:, None], least * (members > 0)) + members
        own, members = np.nonzero(levels <= top)
        order = np.argsort(levels[own, members], kind="stable")
        return _OrbitStates(levels[own, members][order], own[order], members[order])

    def chain(self, top: int) -> EventChain:
        queue, most = self.queue.chain(top), top - self.lowest_top
        levels, own, members = self._states(queue)
        self._tops[len(levels)] = top
        return self._orbit.beside(queue, most).among(own * (most + 1) + members, levels)

    def steady(self, tolerance: float) -> tuple[int, Floats]:
        self.queue.require_steady()
        found = by_chain(self.queue.system, "auto", tolerance)
        assert isinstance(found, OrbitMeasures)
        top = max(found.customers.isf(tolerance), self.lowest_top) + found.orbit.isf(tolerance)
        top = int(top) + 8 + 2 * self.description.jump
        return top, self._packed(found.joint, top).ravel()

    def carry(self, columns: Floats, following: OrbitRegime, shift_end: str) -> Floats:
        queue = self.queue.chain(top := self._tops[len(columns)])
        _, own, members = self._states(queue)
        grid = np.zeros((queue.size, members.max() + 1, columns.shape[1]))
        grid[own, members] = columns
        carried = self.queue.carry(grid.reshape(queue.size, -1), following.queue, shift_end)
        higher = top + max(following.lowest_top - self.lowest_top, 0)
        return following._packed(carried.reshape(-1, *grid.shape[1:]), higher)

    def _packed(self, grid: Floats, top: int) -> Floats:
        """A row for each state, from one for each of the queue's own and each number in orbit."""
        _, own, members = self._states(self.queue.chain(top))
        rows = np.zeros((len(own), grid.shape[2]))
        known = (own < grid.shape[0]) & (members < grid.shape[1])
        rows[known] = grid[own[known], members[known]]
        return rows

    def arrivals(self, chain: EventChain, part: int | None) -> tuple[SparseRates, Floats]:
        """Every attempt counts."""
        admitted, blocked = super().arrivals(chain, part)
        trying, phases = np.asarray(self._orbit.rate * chain.counts["orbit"]), chain.source.phases
        admitted += chain.admitting.scaled_rows(trying).kron(
            SparseRates.from_dense(np.ones((phases, 1)))
        )
        return admitted, blocked + (trying * (1 - chain.admissions)).repeat(phases)

    def line(self, chain: EventChain, admitted: SparseRates, part: int | None) -> Line:
        queue = self.queue.chain(int(chain.levels[-1]))
        own, shape = self._states(queue).own[admitted.columns], (admitted.size, queue.size)
        return self.queue.line(queue, SparseRates(admitted.rows, own, admitted.values, shape), part)

    def carry_line(
        self, columns: Floats, lines: tuple[Line, Line], following: OrbitRegime, shift_end: str
    ) -> Floats:
        return self.queue.carry_line(columns, lines, following.queue, shift_end)
