"""A queue of several classes in one interval of a timeline. A level is the number present."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NoReturn, cast

import numpy as np

from qbdcore._engine.description import ABANDON, Description, EventChain
from qbdcore._engine.tagged import drained
from qbdcore._errors import ModelError
from qbdcore._numerics.accuracy import HIGHEST_LOAD, require_stable, unstable
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._solvers.classes.system import FCFS, PREEMPTIVE, ClassSystem
from qbdcore._types import Floats, Indices
from qbdcore.distributions._families import Exponential
from qbdcore.models._multi_class.chain import ChainLayout, ClassChain, class_chain, flows_into
from qbdcore.models._multi_class.steady import SolvedChain
from qbdcore.models._multi_class.tagged import FollowedCustomer
from qbdcore.models._timeline.regime import IN_LINE, SERVED, Line, Regime, line_of, resized

# A usual length of all lines together, and the products that a state's step is worth.
_HEIGHT, _STEP_COST = 40, 150
_EXACT = ChainLayout(())


class ClassEvents(EventChain):
    """Its `moves` have each class arrive by its own rates. Its `join` is by their shares."""

    def __init__(self, chain: ClassChain) -> None:
        system, self.classes = chain.system, chain
        shares = (system.rates / (system.rates.sum() or 1)).tolist()
        join = SparseRates.total([x * p for x, p in zip(chain.joins, shares, strict=True)])
        counts = {
            "customers": chain.present,
            "waiting": np.maximum(chain.present - system.servers, 0),
        }
        super().__init__(
            chain.present, {}, counts, system.source.unmarked(range(system.size)), join
        )

    @cached_property
    def moves(self) -> SparseRates:
        return self.classes.whole


class ClassLine(Line):
    """Its `states` are the nodes of the `customer`, with their phases."""

    customer: FollowedCustomer


class _ClassCounts(dict[str, Indices]):
    def __missing__(self, name: str) -> NoReturn:
        raise ModelError(
            'this timeline does not follow the classes in service. Use method="exact".'
        )


def _up_to(system: ClassSystem, layout: ChainLayout, top: int) -> ClassChain:
    most = top if system.discipline == PREEMPTIVE else max(top - system.servers, 0)
    lines = 1 if system.discipline == FCFS else system.size
    return class_chain(system, layout._replace(cuts=(most,) * (lines + 1)))


def _events(system: ClassSystem, layout: ChainLayout, top: int) -> ClassEvents:
    if system.discipline == PREEMPTIVE and not system.is_exponential:
        raise ModelError(
            'a timeline can preempt only exponential services. Use method="auto", which takes '
            "their means."
        )
    return ClassEvents(_up_to(system, layout, top))


def description_of(system: ClassSystem) -> Description:
    c = system.servers
    return Description(partial(_events, system, _EXACT), c, False, system.capacity, servers=c)


class ClassRegime(Regime):
    can_close = True

    def __init__(self, model: Any, system: ClassSystem, layout: ChainLayout = _EXACT) -> None:
        super().__init__(model, not system.servers, not system.rates.any())
        self._system, self._layout, self.classes = system, layout, system.size
        self._tops: dict[int, int] = {}  # by the number of states
        self.simplification = (
            "The exact chain would take long to follow, so each service is exponential"
            + ("." if system.discipline == PREEMPTIVE else " with the mean of all classes.")
            + " The one line has their mean patience." * (system.discipline == FCFS)
        )

    def chain(self, top: int) -> EventChain:
        chain = _events(self._system, self._layout, top)
        self._tops[chain.size] = top
        return chain

    @property
    def lowest_top(self) -> int:
        return self._system.servers

    @property
    def load(self) -> float:
        return float(self._system.offered.sum())

    @property
    def effort(self) -> float:
        system, c = self._system, self._system.servers
        if system.discipline == PREEMPTIVE:
            return 0.0 if system.is_exponential else 1e300
        most = min(_HEIGHT, (system.capacity or math.inf) - c)
        lines = 1 if system.discipline == FCFS else system.size
        states = ChainLayout((int(most),) * (lines + 1)).states(system)
        rate = system.rates.sum() + c * max(x.total_rates.max() for x in system.chains)
        return float(_STEP_COST * min(states, 1e100) * rate)

    def simplified(self) -> Regime:
        system, layout = self._system, _EXACT
        means, weights = system.means, system.rates if system.rates.any() else None
        if system.discipline != PREEMPTIVE:
            means = np.full(system.size, np.average(means, weights=weights))
            patience = float(np.average(system.patience, weights=weights))
            layout = ChainLayout((), True, patience if system.discipline == FCFS else None)
        services = tuple(Exponential(mean=mean) for mean in means.tolist())
        return ClassRegime(self.model, replace(system, services=services), layout)

    @cached_property
    def layout(self) -> dict[str, object]:
        return {
            "the number of arrival phases": self._system.source.phases,
            "the number of service phases": [x.size for x in self._system.chains],
            "the discipline": self._system.discipline,
            "the presence of a capacity": self._system.capacity is None,
        }

    def steady(self, tolerance: float) -> tuple[int, Floats]:
        system = self._system
        if self.closed:
            raise ModelError(
                'start is "steady", but the first interval has no servers. Use "empty".'
            )
        if system.capacity is None:
            require_stable(float(system.offered[system.patience == 0].sum()), system.servers)
        solved = SolvedChain(system, self._layout, max(tolerance, 1e-14), math.inf)
        top = int(solved.chain.present[-1])
        same = solved.chain.added(1.0, into=cast(ClassEvents, self.chain(top)).classes)
        return top, flows_into(same, solved.weights).ravel()

    def require_stable(self, day: Sequence[tuple[ClassRegime, float]], shift_end: str) -> None:
        """Some days that pass are still unstable, and then never end as they start."""
        systems = [(regime._system, length) for regime, length in day]
        is_patient = ~np.any([x.patience for x, _ in systems], axis=0)
        offered = sum(t * x.rates * is_patient * (x.capacity is None) for x, t in systems)
        shortest = np.min([x.means for x, _ in systems], axis=0)
        work, time = float(np.dot(offered, shortest)), sum(t * x.servers for x, t in systems)
        if shift_end == "finish":  # each server who goes takes a customer along
            servers = [x.servers for x, _ in systems]
            time += np.maximum(-np.diff(servers + servers[:1]), 0).sum() * shortest.max()
        if work > HIGHEST_LOAD * time:
            raise unstable(
                work / time if time else math.inf,
                f"each period brings {work:.6g} of work, and its servers can do {time:.6g}. "
                "Add servers, or set a capacity or a patience.",
            )

    def _on_the_way(self, following: ClassRegime, top: int) -> list[ClassChain]:
        """The chains of each number of servers from this one to the following regime's."""
        old, new = self.servers, following.servers
        systems = (
            replace(following._system, servers=c) for c in range(old, new, 1 if new > old else -1)
        )
        return [_up_to(x, self._layout, top) for x in (*systems, following._system)]

    def carry(self, columns: Floats, following: ClassRegime, shift_end: str) -> Floats:
        if self.servers == following.servers:
            return columns
        for chain, after in pairwise(self._on_the_way(following, self._tops[len(columns)])):
            change = SparseRates.total([x.rates for x in chain.changing_to(after, shift_end)])
            columns = flows_into(change, resized(columns, change.size))
        return columns

    def counts(self, chain: EventChain, part: int | None) -> Mapping[str, Indices]:
        if part is None:
            return chain.counts
        classes = cast(ClassEvents, chain).classes
        if classes.waiting is None:
            return _ClassCounts()
        if classes.serving is None:
            return _ClassCounts(waiting=classes.waiting[part])
        waiting = classes.waiting[part]
        return {"customers": classes.serving[part] + waiting, "waiting": waiting}

    def arrivals(self, chain: EventChain, part: int | None) -> tuple[SparseRates, Floats]:
        """The admissions lead to states of the whole chain."""
        assert part is not None
        joins, marks = cast(ClassEvents, chain).classes.joins[part], self._system.source.marks[part]
        return joins.kron(marks), np.outer(joins.row_sums() == 0, marks.row_sums()).ravel()

    def require_waits(self) -> None:
        pass

    def line(self, chain: EventChain, admitted: SparseRates, part: int | None) -> Line:
        assert part is not None
        customer = FollowedCustomer(cast(ClassEvents, chain).classes, part)
        inside = customer.is_waiting
        waiting = drained(
            customer.events, np.zeros(len(inside)), inside, {ABANDON: np.ones(len(inside))}
        )
        entered = customer.entered(*np.divmod(admitted.columns, chain.source.phases))
        admitted = SparseRates(
            admitted.rows, entered, admitted.values, (admitted.size, len(inside))
        )
        line = ClassLine(*line_of(waiting, admitted))
        line.customer = customer
        return line

    def carry_line(
        self, columns: Floats, lines: tuple[Line, Line], following: ClassRegime, shift_end: str
    ) -> Floats:
        before, after = cast(tuple[ClassLine, ClassLine], lines)
        if self.servers == following.servers:
            return resized(columns, IN_LINE + len(after.states))
        first = before.customer
        chains = self._on_the_way(following, int(first.chain.present[-1]))
        same = SparseRates.identity(first.phases)
        nodes: Floats = np.zeros((len(first.is_waiting), columns.shape[1]))
        nodes[before.states] = columns[IN_LINE:]
        ends = columns[:IN_LINE].copy()
        for old, new in pairwise(FollowedCustomer(chain, first.k) for chain in chains):
            change = old.moved(old.chain.changing_to(new.chain, shift_end), new)
            nodes = flows_into(change.kron(same), nodes)
            ends[SERVED] += nodes[~new.is_waiting].sum(axis=0)
            nodes[~new.is_waiting] = 0
        return resized(np.concatenate([ends, nodes[new.is_waiting]]), IN_LINE + len(after.states))
