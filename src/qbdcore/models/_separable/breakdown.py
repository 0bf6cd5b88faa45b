"""Alike servers that fail and are repaired (Selen, example 3.2)."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._numerics import checks
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._solvers.separation.expansion import ProductForms
from qbdcore._solvers.separation.servers import TwoPhaseServers, among_alike
from qbdcore._types import Floats
from qbdcore._value import Value
from qbdcore.distributions._count import Count
from qbdcore.distributions._parts import FinitePart
from qbdcore.distributions._phase_type import PhaseType
from qbdcore.models._many_servers.arguments import rate_or_zero, stable_load
from qbdcore.models._separable.journey import duration_of
from qbdcore.models._separable.station import (
    LabelledSolution,
    Problem,
    ServerStates,
    checked_options,
    poisson_rates,
)
from qbdcore.streams._batches import BMAP
from qbdcore.streams._families import stream
from qbdcore.streams._map import MAP

# A sojourn with more phases than the first of these is followed step by step. The table leaves it
# out if its phases times its mean number of steps exceed the second.
_MOST_SQUARED, _LONGEST_PRINTED = 800, 1e8


class BreakdownQueue(Value):
    """Alike exponential servers that fail, busy or idle, and are each repaired at once.

    The working servers always serve the customers who came first, so a job whose server fails moves
    to a working one. A state is (customers present, servers working).

    Parameters
    ----------
    arrivals : MAP, BMAP or PhaseType
        The stream of customers, or the distribution of independent gaps between them.
    servers : int
        How many there are, working or not.
    service_rate : float
        The rate of one server's service while it works.
    failure_rate, repair_rate : float
        One over a server's mean time working, which may be 0, and over its mean time in repair.

    Examples
    --------
    >>> import qbdcore as qc
    >>> orders = qc.BatchPoisson([0.5, 0.25, 0.25])
    >>> shop = qc.BreakdownQueue(
    ...     arrivals=orders, servers=4, service_rate=1, failure_rate=0.125, repair_rate=0.5
    ... )
    >>> round(shop.solve().customers.mean(), 4)
    2.83
    """

    _parameters = ("arrivals", "servers", "service_rate", "failure_rate", "repair_rate")
    arrivals: MAP | BMAP
    servers: int
    service_rate: float
    failure_rate: float
    repair_rate: float

    def __init__(
        self,
        *,
        arrivals: MAP | BMAP | PhaseType,
        servers: int,
        service_rate: float,
        failure_rate: float,
        repair_rate: float,
    ) -> None:
        self._set(
            arrivals=stream("arrivals", arrivals),
            servers=checks.whole_number("servers", servers, least=1),
            service_rate=checks.positive("service_rate", service_rate),
            failure_rate=rate_or_zero("failure_rate", failure_rate),
            repair_rate=checks.positive("repair_rate", repair_rate),
        )

    def solve(
        self, method: str = "auto", tol: float = checks.DEFAULT_TOLERANCE
    ) -> "BreakdownSolution":
        """The steady state; `method` and `tol` are as for `SeparableQueue.solve`."""
        method, tol = checked_options(method, tol)
        offered = (
            self.arrivals.rate / self.service_rate * (1 + self.failure_rate / self.repair_rate)
        )
        load = stable_load(offered, self.servers, when="with the time lost to repairs, ")
        planes: TwoPhaseServers | str = "the arrivals are not Poisson"
        if (batches := poisson_rates(self.arrivals)) is not None:
            planes = TwoPhaseServers.of([self._one_server()], [self.servers], batches)
        problem = Problem(self._station(), self.arrivals, load, planes)
        return BreakdownSolution(self, problem, method, tol)

    def transient(self, t: ArrayLike, tol: float = 1e-12) -> Any:
        """The counts at time t, as from `Queue.transient`. Every server starts out working."""
        return self._station().transient(self.arrivals, t, tol, self.servers, "servers_working")

    def _one_server(self) -> dict[int, Floats]:
        """Its blocks by jump; it works in phase 1."""
        switching = np.array([[0, self.repair_rate], [self.failure_rate, 0]])
        return {0: switching, -1: np.diag([0, self.service_rate])}

    def _station(self) -> ServerStates:
        servers, phases = self.servers, self.servers + 1
        require_memory(2000 * phases**2, f"{counted(servers)} servers", "Use fewer servers.")
        advance, finish = (among_alike(block, servers) for block in self._one_server().values())
        present, working = np.divmod(np.arange(phases**2), phases)
        in_service = np.minimum(present, working)
        departures = SparseRates.shift(phases**2, -phases).scaled_rows(
            self.service_rate * in_service
        )
        serving = SparseRates.identity(phases).kron(advance) + departures
        join = SparseRates.shift(phases**2, phases)
        return ServerStates(serving, join, present, in_service, present >= working, advance, finish)


class BreakdownSolution(LabelledSolution):
    """The steady state of a `BreakdownQueue`.

    Attributes
    ----------
    customers, waiting : count
        The number present, and the number not in service, interrupted customers included.
    servers_working : count
        The servers that are not in repair.
    wait, sojourn : PhaseType
        Any customer's time until its service first starts, and whole time present.
    delay_probability : float
        The share of customers who find no working server idle.
    throughput, utilization : float
        Customers leaving in a unit of time, and the share of the time that a server serves.
    joint : ndarray
        `joint[n, r]` is the probability of n present and r working. It leaves out a mass of `tol`.
    product_forms
        As for a `SeparableQueue`, with the number present as the level; or None.
    accuracy
        The method and its measured residual.
    """

    _measures = (*LabelledSolution._measures, "servers_working")
    _label_name = "servers working"
    _model: BreakdownQueue

    def __init__(
        self, model: BreakdownQueue, problem: Problem, method: str, tolerance: float
    ) -> None:
        super().__init__(model, problem, method, tolerance)
        self._set(_labels=np.arange(model.servers + 1).repeat(model.arrivals.phases))
        fastest = model.servers * (model.service_rate + max(model.failure_rate, model.repair_rate))
        states = problem.station.serving.size
        if states > _MOST_SQUARED and states * fastest * self.mean_sojourn > _LONGEST_PRINTED:
            self._summarise_without_durations()

    @cached_property
    def servers_working(self) -> Count:
        return Count([FinitePart(self._shares.reshape(-1, self._model.servers + 1).sum(axis=0))])

    @cached_property
    def waiting(self) -> Count:
        cut, servers = self._steady.cut, self._model.servers
        rows = self._by_label(range(cut + servers))
        lengths = np.subtract.outer(np.arange(len(rows)), np.arange(servers + 1)).clip(0)
        short = np.bincount(lengths.ravel(), rows.ravel())[:cut].astype(float)
        return Count([FinitePart(short), self._steady.tail.part(self._labels)])

    @cached_property
    def sojourn(self) -> PhaseType:
        holds = self._station.holds
        stay = self._journey(np.ones(len(holds), bool))
        served = self._model.service_rate * ~holds[stay.held]
        exits = np.pad(served, (0, len(stay.flows) - len(served)))
        return duration_of(stay.phases(0.0)._replace(exits=exits))

    def _wait_rates(self, forms: ProductForms) -> None:
        """The wait goes on below the repeating levels, for as long as too few servers work."""
