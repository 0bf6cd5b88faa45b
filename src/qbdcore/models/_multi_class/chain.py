"""A queue of several classes as a finite chain, in which an arrival is lost at a cut.

Without preemption a state says how many servers are in each phase of each service, and who waits:
how many of each class under priority, and in which order otherwise. With preemption it says how
many of each class are present, and the phases of those that may have begun.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._engine.description import ABANDON, FINISH
from qbdcore._engine.state_space import StateSpace
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._solvers.classes.system import FCFS, PREEMPTIVE, PRIORITY, ClassSystem
from qbdcore._solvers.server_pool import state_count
from qbdcore._types import Floats, Indices
from qbdcore.distributions._count import Count, count_of, listed_count

START, REQUEUE = "start", "requeue"
MEND = "Use fewer classes, phases or places."


class ChainLayout(NamedTuple):
    """What a state keeps.

    Attributes
    ----------
    cuts
        The most in each line, and then in all of them. A class's line holds those who wait, or
        under preemption all who are present. In order of arrival there is only one line.
    pooled
        Whether it forgets the classes of those in service, whose services must then be alike.
    line_patience
        If not None, it forgets the classes of those in the one line, who give up at this rate.
    """

    cuts: tuple[int, ...]
    pooled: bool = False
    line_patience: float | None = None

    def states(self, system: ClassSystem) -> float:
        """About how many there are."""
        (*cuts, top), c = self.cuts, system.servers
        if top > 1e7:
            return math.inf
        sizes = [chain.size for chain in system.chains]
        lines: Floats = np.ones(1)
        with np.errstate(over="ignore", invalid="ignore"):
            for cut, size in zip(cuts, sizes, strict=False):
                if len(lines) * cut > 1e8:
                    return math.inf
                lengths = np.arange(min(cut, top) + 1)
                ways: Any = np.ones(len(lengths))
                if system.discipline == PREEMPTIVE:
                    ways = float(size) ** np.minimum(lengths, c)
                elif system.discipline == FCFS and self.line_patience is None:
                    ways = float(system.size) ** lengths
                lines = np.asarray(np.convolve(lines, ways)[: top + 1], float)
            total = float(np.nan_to_num(lines.sum(), nan=math.inf))
        if system.discipline != PREEMPTIVE:
            phases = sizes[0] if self.pooled else sum(sizes)
            busy, fewer = state_count(phases, c), state_count(phases + 1, c - 1)
            total = total * min(busy, 1e300) + min(fewer, 1e300)
        return total * system.source.phases


class Move(NamedTuple):
    """An event of the system. One customer leaves the `line`, if there is one, by the `outcome`.

    It is any one `among` so many from the place `first` on, with equal chances. By REQUEUE,
    one returns to the head of the line instead.
    """

    rates: SparseRates
    line: int | None = None
    outcome: str = ""
    first: Indices | int = 0
    among: Indices | int = 1


class ClassChain(ABC):
    """The states and the moves, without the phase of the stream.

    Attributes
    ----------
    lengths
        Of each line, in each state.
    serving, waiting
        By class and state; None for what the layout forgets.
    """

    lengths: Indices
    serving: Indices | None
    waiting: Indices | None

    def __init__(self, system: ClassSystem, layout: ChainLayout, top: int) -> None:
        size = layout.states(system)
        each = 400 + 150 * sum(x.size for x in system.chains) + 50 * system.source.phases
        require_memory(each * size, f"a chain of {counted(min(size, 1e300))} states", MEND)
        self.system, self.layout = system, layout
        self.states, self._names = StateSpace(MEND, present=top + 1), ["present"]

    @property
    @abstractmethod
    def moves(self) -> list[Move]: ...

    @abstractmethod
    def _join(self, k: int) -> SparseRates: ...

    @abstractmethod
    def changing_to(self, other: ClassChain, shift_end: str) -> list[Move]:
        """What happens as a server comes or goes, as chances of the states of the other chain."""

    @cached_property
    def joins(self) -> list[SparseRates]:
        """For each class, the probabilities of the state after an arrival that is admitted."""
        has_room = np.asarray(self.present < (self.system.capacity or math.inf), float)
        return [self._join(k).scaled_rows(has_room) for k in range(self.system.size)]

    @property
    def present(self) -> Indices:
        return self.states["present"]

    def line_of(self, k: int) -> int:
        return 0 if self.system.discipline == FCFS else k

    @cached_property
    def arrivals(self) -> list[SparseRates]:
        """What one arrival of each class does."""
        return [x + SparseRates.diagonal((x.row_sums() == 0) * 1.0) for x in self.joins]

    @cached_property
    def whole(self) -> SparseRates:
        """The moves between the states that also hold the phase of the stream."""
        source = self.system.source
        own = SparseRates.total([move.rates for move in self.moves]).kron_sum(source.D0)
        arriving = map(SparseRates.kron, self.arrivals, source.marks)
        return SparseRates.total([own, *arriving]).off_diagonal()

    def without_lower(self, k: int) -> SparseRates:
        """From each state to the one in which the lines of the classes below k are empty."""
        lower = self.lengths[k + 1 :]
        steps = [(f"line {j}", -length) for j, length in enumerate(lower, k + 1)]
        phases = [
            (x, -self.states[x])
            for j in range(k + 1, self.system.size)
            if (x := f"phases {j}") in self._names
        ]
        return self.added(1.0, ("present", -lower.sum(axis=0)), *steps, *phases)

    def customers(self, k: int, shares: Floats) -> Count:
        """Of class k, given the probability of each state."""
        if self.serving is None:
            return self._with_a_share(k, shares, 0 * self.present, self.present)
        return self.in_line(k, shares, self.serving[k])

    def in_line(self, k: int, shares: Floats, more: Indices | int = 0) -> Count:
        if self.waiting is None:
            return self._with_a_share(k, shares, more + 0 * self.present, self.lengths[0])
        return count_of(more + self.waiting[k], shares)

    def _with_a_share(self, k: int, shares: Floats, known: Indices, unknown: Indices) -> Count:
        """Each of the unknown is of class k by its share of the arrivals. By Horner's rule."""
        rates, width = self.system.rates, int(known.max()) + 1
        own, other = rates[k] / rates.sum(), np.delete(rates, k).sum() / rates.sum()
        table = np.bincount(unknown * width + known, shares, (unknown.max() + 1) * width)
        found = np.zeros(width - 1)
        for row in table.reshape(-1, width)[::-1]:
            found = np.append(other * found, 0) + np.append(0, own * found)
            found[:width] += row
        return listed_count(found)

    def _split(self, names: Sequence[str], total: Indices, most: Sequence[int]) -> None:
        """Adds variables that sum to the total, which is given for each number present."""
        for i, name in enumerate(names):
            left = total[self.present] - sum(self.states[x] for x in names[:i])
            fewest = np.maximum(left - sum(most[i + 1 :]), 0)
            self._extend(name, np.minimum(left, most[i]) + 1, fewest)

    def added(
        self,
        rates: ArrayLike,
        *steps: tuple[str, Indices | int],
        into: ClassChain | None = None,
    ) -> SparseRates:
        """The event that adds to some variables. It may lead `into` the states of another chain."""
        changed: dict[str, Indices] = {}
        for name, step in steps:
            changed[name] = changed.get(name, self.states[name]) + step
        if into is None:
            return self.states.event(rates, **changed)
        # Both are in lexicographic order, so a state is found by the number that it spells.
        rates = np.broadcast_to(np.asarray(rates, float), self.states.size)
        sources = np.flatnonzero(rates)
        wanted = np.array([changed.get(x, self.states[x])[sources] for x in self._names])
        known = np.array([into.states[x] for x in self._names])
        sizes = np.maximum(known.max(axis=1), wanted.max(axis=1, initial=0)) + 1
        keys, sought = (np.ravel_multi_index(tuple(x), sizes) for x in (known, wanted))
        targets = np.minimum(np.searchsorted(keys, sought), len(keys) - 1)
        event = SparseRates(sources, targets, rates[sources], (self.states.size, len(keys)))
        return event.where(keys[targets] == sought)

    def _extend(self, name: str, stop: Indices | int, start: Indices | int = 0) -> None:
        self.states.extended(name, stop, start)
        self._names.append(name)


Steps = list[tuple[str, "Indices | int"]]


class PoolChain(ClassChain):
    """Without preemption. The one line's `order` has a digit for each class, from its head."""

    def __init__(self, system: ClassSystem, layout: ChainLayout) -> None:
        (*cuts, top), c = layout.cuts, system.servers
        super().__init__(system, layout, c + (top := min(top, sum(cuts))))
        states, levels = self.states, np.arange(c + top + 1)
        self._is_ordered = system.discipline == FCFS and layout.line_patience is None
        self._lines = [f"line {k}" for k in range(len(cuts))]
        self._split(self._lines, np.maximum(levels - c, 0), cuts)
        self._extend("order", system.size ** states["line 0"] if self._is_ordered else 1)
        kinds = system.chains[:1] if layout.pooled else system.chains
        self._phases = [[f"serving {k} {i}" for i in range(x.size)] for k, x in enumerate(kinds)]
        names = [name for own in self._phases for name in own]
        self._split(names, np.minimum(levels, c), [c] * len(names))

        self.lengths = np.array([states[name] for name in self._lines])
        by_kind = np.array([sum(states[name] for name in own) for own in self._phases])
        self.serving = by_kind if len(kinds) == system.size else None
        self.waiting = self.lengths if len(cuts) == system.size else None
        if self._is_ordered:
            self.waiting = np.zeros((system.size, states.size), np.intp)
            for place in range(top):
                self.waiting[self._class_at(place), np.arange(states.size)] += (
                    self.lengths[0] > place
                )

    @cached_property
    def moves(self) -> list[Move]:
        return [*self._services(), *self._abandonments()]

    def changing_to(self, other: ClassChain, shift_end: str) -> list[Move]:
        c, is_in_line = self.system.servers, self.present > self.system.servers
        if other.system.servers > c:
            moves = [Move(self.added(1.0 - is_in_line, into=other))]
            for k, chance in enumerate(self._next_classes()):
                steps = [*self._leaving(self.line_of(k)), ("present", 1)]
                moves.append(Move(self._started(k, chance, steps, other), self.line_of(k), START))
            return moves
        is_idle, stays = self.present < c, shift_end == REQUEUE
        moves = [Move(self.added(is_idle * (1 - self.present / c * (not stays)), into=other))]
        for k in range(self.system.size):
            for name in self._phases[k % len(self._phases)]:
                chance = self.states[name] / c * (self._shares[k] if self.layout.pooled else 1)
                if not stays:
                    moves.append(Move(self.added(chance, (name, -1), ("present", -1), into=other)))
                    continue
                steps = [(name, -1), (self._lines[self.line_of(k)], 1)]
                if self._is_ordered:
                    steps.append(("order", self.states["order"] * (self.system.size - 1) + k))
                rates = self.added(chance * ~is_idle, *steps, into=other)
                moves.append(Move(rates, self.line_of(k), REQUEUE))
        return moves

    @property
    def _shares(self) -> Floats:
        rates = self.system.rates if self.system.rates.any() else np.ones(self.system.size)
        return np.asarray(rates / rates.sum())

    def _class_at(self, place: int) -> Indices:
        return np.asarray(self.states["order"] // self.system.size**place % self.system.size)

    def _leaving(self, line: int, place: int = 0) -> Steps:
        steps: Steps = [("present", -1), (self._lines[line], -1)]
        if not self._is_ordered:
            return steps
        order, unit = self.states["order"], self.system.size**place
        return [*steps, ("order", order // (unit * self.system.size) * unit + order % unit - order)]

    def _started(
        self, k: int, rates: Floats, steps: Steps, into: ClassChain | None = None
    ) -> SparseRates:
        """The event in which a service of class k also begins."""
        own = zip(self._phases[k % len(self._phases)], self.system.chains[k].initial, strict=True)
        return SparseRates.total(
            [self.added(rates * p, *steps, (x, 1), into=into) for x, p in own if p]
        )

    def _join(self, k: int) -> SparseRates:
        is_free = self.present < self.system.servers
        steps: Steps = [("present", 1), (self._lines[self.line_of(k)], 1)]
        if self._is_ordered:
            steps.append(("order", k * self.system.size ** self.lengths[0]))
        return self._started(k, is_free.astype(float), steps[:1]) + self.added(
            1.0 - is_free, *steps
        )

    def _next_classes(self) -> Floats:
        """For each class, the chance in each state that a freed server takes it from a line."""
        system, waits = self.system, self.lengths > 0
        if system.discipline == PRIORITY:
            return np.asarray(waits & (waits.cumsum(axis=0) == 1), float)
        if self._is_ordered:
            return np.asarray(waits & (self._class_at(0) == np.arange(system.size)[:, None]), float)
        return np.outer(self._shares, waits[0])

    def _services(self) -> Iterator[Move]:
        system, chances = self.system, self._next_classes()
        for names, service in zip(self._phases, system.chains, strict=False):
            for i, j, rate in zip(*service.moves.parts()[:3], strict=True):
                yield Move(self.added(rate * self.states[names[i]], (names[i], -1), (names[j], 1)))
            for i in np.flatnonzero(service.exits):
                rates, freed = service.exits[i] * self.states[names[i]], (names[i], -1)
                for k, chance in enumerate(chances):
                    steps = [freed, *self._leaving(self.line_of(k))]
                    yield Move(self._started(k, rates * chance, steps), self.line_of(k), START)
                rates = rates * (self.present <= system.servers)
                if system.saturated:
                    yield Move(self._started(system.size - 1, rates, [freed]))
                else:
                    yield Move(self.added(rates, freed, ("present", -1)))

    def _abandonments(self) -> Iterator[Move]:
        patience = self.system.patience
        if self._is_ordered:
            for place in range(int(self.lengths.max()) if patience.any() else 0):
                rates = patience[self._class_at(place)] * (self.lengths[0] > place)
                yield Move(self.added(rates, *self._leaving(0, place)), 0, ABANDON, place)
            return
        by_line = patience if self.layout.line_patience is None else [self.layout.line_patience]
        for line, (rate, length) in enumerate(zip(by_line, self.lengths, strict=True)):
            yield Move(self.added(rate * length, *self._leaving(line)), line, ABANDON, 0, length)


class PreemptiveChain(ClassChain):
    """A class is served in order, so only its first c can have begun. Each draws its first phase
    on becoming one of those, and the `phases` of a class have a digit for each, from the first."""

    serving: Indices

    def __init__(self, system: ClassSystem, layout: ChainLayout) -> None:
        (*cuts, top), c, classes = layout.cuts, system.servers, range(system.size)
        super().__init__(system, layout, top := min(top, sum(cuts)))
        states = self.states
        self._split([f"line {k}" for k in classes], np.arange(top + 1), cuts)
        for k, service in enumerate(system.chains):
            self._extend(f"phases {k}", service.size ** np.minimum(states[f"line {k}"], c))
        self.lengths = lengths = np.array([states[f"line {k}"] for k in classes])
        self.serving = np.clip(c - (lengths.cumsum(axis=0) - lengths), 0, lengths)
        self.waiting = lengths - self.serving

    @cached_property
    def moves(self) -> list[Move]:
        return [move for k in range(self.system.size) for move in self._moves_of(k)]

    def _join(self, k: int) -> SparseRates:
        draws = self.lengths[k] < self.system.servers
        return self._drawn(k, np.ones(self.states.size), 1, self.states[f"phases {k}"], draws)

    def changing_to(self, other: ClassChain, shift_end: str) -> list[Move]:
        """For exponential services, whose states do not depend on the servers."""
        c = self.system.servers
        if other.system.servers > c or shift_end == REQUEUE:
            return [Move(self.added(1.0, into=other))]
        moves = [Move(self.added(np.maximum(1 - self.present / c, 0), into=other))]
        for k, serving in enumerate(self.serving):
            leaving = self.added(serving / c, ("present", -1), (f"line {k}", -1), into=other)
            moves.append(Move(leaving, k, FINISH, 0, serving))
        return moves

    def _drawn(
        self, k: int, rates: Floats, step: int, phases: Indices, draws: Indices
    ) -> SparseRates:
        """The event that steps the number of class k. It leaves these phases, and `draws` one."""
        service, length = self.system.chains[k], self.lengths[k] + step
        unit = service.size ** np.maximum(np.minimum(length, self.system.servers) - 1, 0) * draws
        steps, change = (
            [("present", step), (f"line {k}", step)],
            phases - self.states[f"phases {k}"],
        )
        return SparseRates.total(
            [
                self.added(rates * service.initial[i], *steps, (f"phases {k}", change + i * unit))
                for i in np.flatnonzero(service.initial)
            ]
        )

    def _moves_of(self, k: int) -> Iterator[Move]:
        service, patience, c = self.system.chains[k], self.system.patience[k], self.system.servers
        length, serving, phases = self.lengths[k], self.serving[k], self.states[f"phases {k}"]
        # From this place on, those who wait are alike.
        alike = serving if service.size == 1 else np.minimum(length, c)
        rates = patience * (length - alike)
        yield Move(self._drawn(k, rates, -1, phases, 0 * length), k, ABANDON, alike, length - alike)
        if service.size == 1:
            rates = service.exits[0] * serving
            yield Move(self._drawn(k, rates, -1, phases, 0 * length), k, FINISH, 0, serving)
            return
        for place in range(int(alike.max())):
            unit, is_served = service.size**place, place < serving
            own, rest = phases // unit % service.size, phases // (unit * service.size) * unit
            for i, j, rate in zip(*service.moves.parts()[:3], strict=True):
                yield Move(
                    self.added(rate * (is_served & (own == i)), (f"phases {k}", (j - i) * unit))
                )
            ends = {
                FINISH: service.exits[own] * is_served,
                ABANDON: patience * (~is_served & (place < length)),
            }
            for outcome, rates in ends.items():
                left = self._drawn(k, rates, -1, rest + phases % unit, length > c)
                yield Move(left, k, outcome, place)


def flows_into(moves: SparseRates, rows: Floats) -> Floats:
    """From a row for each state that the moves leave, one for each that they lead to."""
    return np.asarray(moves.to_scipy().T @ rows)


def class_chain(system: ClassSystem, layout: ChainLayout) -> ClassChain:
    return (PreemptiveChain if system.discipline == PREEMPTIVE else PoolChain)(system, layout)
