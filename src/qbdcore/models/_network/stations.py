"""The measures of one station. A customer who comes back counts as a new one."""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from qbdcore._types import Floats
from qbdcore.distributions._count import Count
from qbdcore.distributions._parts import FinitePart
from qbdcore.distributions._phase_type import PhaseType
from qbdcore.models._network.parts import Station
from qbdcore.models._queue.floor import Floor
from qbdcore.models._queue.flows import ChainSolution
from qbdcore.models._queue.solution import QueueSolution
from qbdcore.models._queue.tagged import Journey, arrivals_by_rest, journey_behind


class StationSolution(QueueSolution):
    """The steady state of one station of a `Network`, with the measures of a `Queue`."""

    _measures = tuple(x for x in QueueSolution._measures if x != "abandonment_probability")
    abandonment_probability = 0.0
    _lost: float  # in a unit of time

    def _set_flows(self, station: Station, admitted: float, lost: float) -> None:
        self._set(
            blocking_probability=lost / (admitted + lost) if lost else 0.0,
            throughput=admitted,
            utilization=min(1.0, admitted * station.service.mean() / station.servers),
            _admitted=admitted,
            _lost=lost,
        )


class AsQueue(StationSolution):
    """It behaves like a queue on its own."""

    _queue: QueueSolution

    def __init__(self, station: Station, queue: QueueSolution, offered: float) -> None:
        self._set_flows(station, queue._admitted, offered * queue.blocking_probability)
        self._set(customers=queue.customers, accuracy=queue.accuracy, _queue=queue)

    @property
    def waiting(self) -> Count:
        return self._queue.waiting

    @property
    def delay_probability(self) -> float:
        return self._queue.delay_probability

    @property
    def wait(self) -> PhaseType:
        return self._queue.wait  # type: ignore[no-any-return]

    @property
    def sojourn(self) -> PhaseType:
        return self._queue.sojourn  # type: ignore[no-any-return]


class _AsFound(StationSolution):
    """Nobody overtakes, so a customer's time depends only on the state that it finds."""

    @property
    @abstractmethod
    def _found(self) -> tuple[Floor, Floats]:
        """A multiple of the rate of admissions in each state."""

    @property
    def delay_probability(self) -> float:
        floor, found = self._found
        return float(found[floor.all_busy.start :].sum() / found.sum())

    @cached_property
    def wait(self) -> PhaseType:
        return self._journey.wait()

    @cached_property
    def sojourn(self) -> PhaseType:
        return self._journey.sojourn()

    @cached_property
    def _journey(self) -> Journey:
        return journey_behind(*self._found)


class FromShares(_AsFound):
    """From the share of the time, and the rate of admissions, in each state of its floor."""

    _floor: Floor
    _admissions: Floats

    def __init__(
        self, station: Station, floor: Floor, shares: Floats, admissions: Floats, lost: float
    ) -> None:
        self._set_flows(station, float(admissions.sum()), lost)
        masses = np.add.reduceat(shares, floor.edges[:-1])
        self._set(customers=Count([FinitePart(masses)]), _floor=floor, _admissions=admissions)
        if not self._admitted:  # whoever came would find it empty
            self._set(_admissions=np.eye(1, floor.size)[0], mean_sojourn=station.service.mean())

    @classmethod
    def unused(cls, station: Station) -> "FromShares":
        floor = Floor.serving_alone(station.service, 1, 1)
        return cls(station, floor, np.eye(1, floor.size)[0], np.zeros(floor.size), 0.0)

    @cached_property
    def waiting(self) -> Count:
        servers = self._floor.servers
        return self.customers._at_least(servers)._shifted(-servers)

    @property
    def _found(self) -> tuple[Floor, Floats]:
        return self._floor, self._admissions


class WithReturns(_AsFound):
    """Some go straight back to its line. The counts are as if they kept their server."""

    _queue: ChainSolution
    _station: Station
    _again: float

    def __init__(
        self, station: Station, queue: ChainSolution, offered: float, again: float
    ) -> None:
        visits = queue._admitted / (1 - again)
        self._set_flows(station, visits, offered * queue.blocking_probability)
        self._set(customers=queue.customers, accuracy=queue.accuracy)
        self._set(_queue=queue, _station=station, _again=again)

    @property
    def waiting(self) -> Count:
        return self._queue.waiting

    @cached_property
    def _found(self) -> tuple[Floor, Floats]:
        listed = self._queue._listed(self._queue._top(self._queue._tolerance))
        weights = listed.weights.reshape(listed.floor.size, -1)
        newcomers = arrivals_by_rest(listed.rules, listed.floor, weights).sum(axis=(0, 2))
        floor = Floor.serving_alone(self._station.service, self._station.servers, listed.floor.top)
        returning = floor.finish.flow_from(weights.sum(axis=1)) * self._again
        return floor, newcomers * listed.admissions + returning
