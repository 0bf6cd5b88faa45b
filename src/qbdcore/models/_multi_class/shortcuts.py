"""Exact answers without a chain of all classes: alike services, and the priority recursions."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, cast

import numpy as np

from qbdcore._errors import TooLargeError
from qbdcore._numerics.accuracy import Accuracy
from qbdcore._solvers.classes.clearing import Clearing, Work
from qbdcore._solvers.classes.system import PREEMPTIVE, ClassMeasures, ClassSystem
from qbdcore._solvers.classes.workload import ClearedClass, at_one_server
from qbdcore._solvers.map_ph_c import MapPhC
from qbdcore._types import Floats
from qbdcore.distributions._count import Count
from qbdcore.distributions._deferred import deferred_count
from qbdcore.distributions._duration import Duration
from qbdcore.distributions._phase_type import chain_of
from qbdcore.models._priority.model import PriorityQueue


class Later:
    """A solution that is found on first use, and shared."""

    def __init__(self, solve: Callable[[], Any]) -> None:
        self._solve = solve

    @cached_property
    def solution(self) -> Any:
        return self._solve()


def in_one_line(system: ClassSystem) -> MapPhC:
    """All classes together, in order of arrival, as if each one's class were drawn at random."""
    arrivals = system.source.unmarked(range(system.size))
    return MapPhC(arrivals, system.mixed_service(), system.servers)


def _poisson_class(
    system: ClassSystem, k: int, work: Work, atom: float, passing: float, accuracy: Accuracy
) -> ClearedClass:
    """One that waits for this work, while higher customers pass it at this rate."""
    higher = [np.array([[passing]])] if passing else []
    services = [Work.of(chain_of(system.services[0] / system.servers), 1)] if passing else []
    own = system.rates[None, k : k + 1]
    clearing = Clearing(work, np.array([atom]), np.zeros((1, 1)), own, higher, services)
    return ClearedClass(system, k, clearing, work, accuracy)


def in_order_of_arrival(system: ClassSystem) -> list[ClearedClass]:
    """With Poisson arrivals, all have the wait of M/PH/c. Their `customers` are not valid."""
    line = in_one_line(system)
    initial, atom, moves, exits, _ = chain_of(line.tagged.wait())
    work = Work(initial[None], moves.dense(), exits[:, None])
    return [_poisson_class(system, k, work, atom, 0, line.accuracy) for k in system.answered]


def with_alike_services(system: ClassSystem) -> list[ClearedClass]:
    """Poisson arrivals, one exponential service, and priority. Their `customers` are not valid.

    While all servers are busy they work as one that is c times as fast (Davis, Operations Research
    14, 1966), so a delayed customer waits as it would there.
    """
    atom, delayed, accuracy = 0.0, 1.0, Accuracy("erlang_c", 0.0)
    if not system.saturated:
        line = in_one_line(system)
        atom, delayed = float(line.wait.cdf(0)), line.delay_probability
        accuracy = Accuracy("erlang_c", line.accuracy.residual)
    found = []
    for k in system.answered:
        spare = system.servers / system.means[0] - system.rates[: k + 1].sum()
        work = Work(np.array([[delayed]]), np.zeros((1, 1)), np.array([[spare]]))
        found.append(_poisson_class(system, k, work, atom, system.rates[:k].sum(), accuracy))
    return found


class CountedApart(ClassMeasures):
    """With the waits of a solution that does not know the classes of those in service.

    The distribution of `customers` comes from the `chain`, which may prove too large.
    """

    def __init__(self, waits: ClassMeasures, chain: Later, is_small: bool) -> None:
        super().__init__(waits.system, waits.k)
        self._waits, self._chain, self.has_customers = waits, chain, is_small
        self.accuracy, self.delay_probability = waits.accuracy, waits.delay_probability
        self.admitted, self.throughput = waits.admitted, waits.throughput
        self.blocking_probability, self.utilization = waits.blocking_probability, waits.utilization
        self.abandonment_probability = waits.abandonment_probability

    @property
    def admitted_share(self) -> float:
        return self._waits.admitted_share

    @property
    def wait(self) -> Duration:
        return self._waits.wait

    @property
    def served_wait(self) -> tuple[Duration, float]:
        return self._waits.served_wait

    @property
    def sojourn(self) -> Duration:
        return self._waits.sojourn

    @property
    def _waiting(self) -> Count:
        return self._waits.waiting

    @cached_property
    def customers(self) -> Count:  # type: ignore[override]
        return deferred_count(self.admitted * self.mean_sojourn, self._listed)

    def _listed(self) -> Floats:
        try:
            count = self._chain.solution[self.k].customers
        except TooLargeError:
            raise TooLargeError(
                "the exact distribution of a class's customers needs too large a chain. Ask for "
                'its mean or for waiting, or solve with method="approximation".'
            ) from None
        return np.asarray(count.pmf(np.arange(count.isf(0) + 1)))


class HandedOver(ClassMeasures):
    """Class k of a `PriorityQueue`, or its last. Other `waits` may be found sooner."""

    def __init__(
        self, system: ClassSystem, k: int, solved: Later, waits: ClassMeasures | None = None
    ) -> None:
        super().__init__(system, k)
        self._solved, self._waits = solved, waits

    @property
    def _own(self) -> Any:
        classes = self._solved.solution.classes
        return classes[min(self.k, len(classes) - 1)]

    @property
    def accuracy(self) -> Accuracy:  # type: ignore[override]
        return cast(Accuracy, (self._waits or self._solved.solution).accuracy)

    @property
    def delay_probability(self) -> float:  # type: ignore[override]
        return float((self._waits or self._own).delay_probability)

    @property
    def wait(self) -> Duration:
        return cast(Duration, (self._waits or self._own).wait)

    @property
    def sojourn(self) -> Duration:
        return cast(Duration, self._own.sojourn)

    @property
    def mean_sojourn(self) -> float:
        return float(self._own.mean_sojourn)

    @property
    def customers(self) -> Count:  # type: ignore[override]
        return cast(Count, self._own.customers)

    @cached_property
    def _waiting(self) -> Count:
        return at_one_server(self.system)[self.k].waiting


def as_priority_queue(system: ClassSystem) -> PriorityQueue:
    return PriorityQueue(
        arrival_rates=system.rates,
        service_rates=1 / system.means,
        servers=system.servers,
        preemptive=system.discipline == PREEMPTIVE,
    )


class LoneClass(ClassMeasures):
    """The only class, or the highest under preemption."""

    def __init__(self, system: ClassSystem) -> None:
        super().__init__(system, 0)
        self._line = line = in_one_line(system)
        self.accuracy, self.customers = line.accuracy, line.customers
        self.delay_probability = line.delay_probability

    @property
    def wait(self) -> Duration:
        return self._line.wait

    @property
    def sojourn(self) -> Duration:
        return self._line.sojourn

    @property
    def _waiting(self) -> Count:
        return self._line.waiting
