"""The measures of one station. A customer who comes back counts as a new one."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from qbdcore._engine.flows import Flows
from qbdcore._engine.tagged import drained
from qbdcore._engine.waiting_line import WaitingLine
from qbdcore._solvers.queue_measures import QueueMeasures, TaggedMeasures
from qbdcore._solvers.tagged import TaggedCustomerChain
from qbdcore._types import Floats
from qbdcore.distributions._count import Count, count_of
from qbdcore.distributions._duration import Duration
from qbdcore.distributions._phase_type import chain_of
from qbdcore.models._network.parts import Station


class StationResult(NamedTuple):
    found: QueueMeasures
    lost: float  # in a unit of time


class FromArrivals(TaggedMeasures):
    """Nobody overtakes, so a customer's time depends only on the state that it finds.

    `arrivals()` gives the station's line, and a multiple of the rate of admissions in each state.
    """

    def __init__(
        self,
        station: Station,
        counts: tuple[Count, Count],
        rates: tuple[float, float],
        arrivals: Callable[[], tuple[WaitingLine, Floats]],
    ) -> None:
        """`counts` are of those present and waiting, and `rates` of those admitted and lost."""
        self._station, self._arrivals, (self.customers, self._waiting) = station, arrivals, counts
        self.admitted, self._lost = self.throughput, lost = rates
        self.blocking_probability = lost / sum(rates) if lost else 0.0
        self.utilization = min(1.0, self.admitted * station.service.mean() / station.servers)

    @property
    def admitted_share(self) -> float:
        return self.admitted / (self.admitted + self._lost) if self._lost else 1.0

    @property
    def waiting(self) -> Count:
        return self._waiting

    @cached_property
    def tagged(self) -> TaggedCustomerChain:
        line, admitted = self._arrivals()
        return drained(line.events(), line.join.flow_from(admitted), line.waiting > 0, {}).tagged

    @cached_property
    def delay_probability(self) -> float:  # type: ignore[override]
        delayed = float(self.tagged.line.initial.sum())
        return delayed / (delayed + self.tagged.line.atom)

    @cached_property
    def sojourn(self) -> Duration:
        return self.tagged.sojourn(chain_of(self._station.service).trimmed())

    @property
    def mean_sojourn(self) -> float:
        return super().mean_sojourn if self.admitted else self._station.service.mean()


def from_shares(
    station: Station, line: WaitingLine, shares: Floats, admissions: Floats, lost: float
) -> StationResult:
    """From the share of the time, and the rate of admissions, in each state of its line."""
    counts = count_of(line.present, shares), count_of(line.waiting, shares)
    admitted = float(admissions.sum())
    found = admissions if admitted else np.eye(1, line.size)[0]  # whoever came would find it empty
    return StationResult(
        FromArrivals(station, counts, (admitted, lost), partial(_given, line, found)), lost
    )


def _given(line: WaitingLine, found: Floats) -> tuple[WaitingLine, Floats]:
    return line, found


def unused(station: Station) -> StationResult:
    line = WaitingLine.of(chain_of(station.service), 1, 1)
    return from_shares(station, line, np.eye(1, line.size)[0], np.zeros(line.size), 0.0)


def as_queue(station: Station, queue: Flows, offered: float, again: float = 0) -> StationResult:
    """A share goes straight back `again`. The counts are as if those kept their server."""
    found, lost = queue.found, offered * queue.found.blocking_probability
    if again:
        counts, rates = (found.customers, found.waiting), (found.admitted / (1 - again), lost)
        found = FromArrivals(station, counts, rates, partial(_with_returns, station, queue, again))
    return StationResult(found, lost)


def _with_returns(station: Station, queue: Flows, again: float) -> tuple[WaitingLine, Floats]:
    state = queue.listed(top := queue.top(queue.tolerance))
    newcomers = state.chain.arrivals(state.weights).sum(axis=(0, 2)) * state.chain.admissions
    line = WaitingLine.of(chain_of(station.service), station.servers, top)
    return line, newcomers + line.finish.flow_from(state.shares) * again
