"""Servers that each have a service time of their own (Selen, examples 3.1 and 3.3)."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._numerics import checks
from qbdcore._numerics.accuracy import HIGHEST_LOAD, unstable
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._solvers.separation.expansion import ProductForms
from qbdcore._types import Floats
from qbdcore._value import Value
from qbdcore.distributions._absorbing_chain import AbsorbingChain, side_by_side
from qbdcore.distributions._exponential_sums import Numbers
from qbdcore.distributions._phase_type import PhaseType, positive_duration
from qbdcore.models._many_servers.arguments import one_or_more
from qbdcore.models._separable.journey import duration_of
from qbdcore.models._separable.kinds import ServerTypes
from qbdcore.models._separable.station import (
    Problem,
    StationSolution,
    checked_options,
    poisson_decays,
    poisson_rates,
)
from qbdcore.streams._batches import BMAP
from qbdcore.streams._families import stream
from qbdcore.streams._map import MAP


class HeterogeneousQueue(Value):
    """One line in front of unlike servers. An arrival picks among the idle ones at random.

    Parameters
    ----------
    arrivals : MAP, BMAP or PhaseType
        The stream of customers, or the distribution of independent gaps between them.
    services : sequence of PhaseType
        The service time of each server. Servers with equal ones are counted, not told apart.

    Examples
    --------
    >>> import qbdcore as qc
    >>> machines = [qc.Erlang(2, mean=1.0), qc.Erlang(2, mean=1.5), qc.Exponential(mean=3.0)]
    >>> shop = qc.HeterogeneousQueue(arrivals=qc.Poisson(1.5), services=machines).solve()
    >>> shop.accuracy.method
    'separation_of_variables'
    """

    _parameters = ("arrivals", "services")
    arrivals: MAP | BMAP
    services: tuple[PhaseType, ...]

    def __init__(self, *, arrivals: MAP | BMAP | PhaseType, services: Sequence[PhaseType]) -> None:
        self._set(
            arrivals=stream("arrivals", arrivals),
            services=one_or_more("services", services, positive_duration),
        )

    def solve(
        self, method: str = "auto", tol: float = checks.DEFAULT_TOLERANCE
    ) -> "HeterogeneousSolution":
        """The steady state; `method` and `tol` are as for `SeparableQueue.solve`."""
        method, tol = checked_options(method, tol)
        kinds, rate = ServerTypes(self.services), self.arrivals.rate
        if (load := rate / kinds.capacity) > HIGHEST_LOAD:
            raise unstable(
                load,
                f"{rate:.6g} customers arrive in a unit of time, and the servers can serve "
                f"{kinds.capacity:.6g} together. Add a server, or speed one up.",
            )
        planes, stiffness = kinds.planes(self.arrivals), kinds.stiffness(self.arrivals)
        problem = Problem(kinds.station(), self.arrivals, load, planes, stiffness)
        return HeterogeneousSolution(self, kinds, problem, method, tol)

    def transient(self, t: ArrayLike, tol: float = 1e-12) -> Any:
        """The counts at time t after an empty start, as from `Queue.transient`."""
        return ServerTypes(self.services).station().transient(self.arrivals, t, tol)


class HeterogeneousSolution(StationSolution):
    """The steady state of a `HeterogeneousQueue`.

    Attributes
    ----------
    customers, waiting : count
        The number present, and the number not in service.
    wait, sojourn : duration
        Any customer's time in the line, and whole time present.
    delay_probability : float
        The share of customers who find every server busy.
    throughput : float
        Customers leaving in a unit of time.
    utilization, utilizations : float, ndarray
        The share of the time that a server is busy: on average, and for each of `services`.
    product_forms
        As for a `SeparableQueue`, with the number present as the level; or None.
    accuracy
        The method and its measured residual.
    """

    _measures = (*StationSolution._measures, "utilizations")
    utilizations: Floats
    _model: HeterogeneousQueue
    _kinds: ServerTypes

    def __init__(
        self,
        model: HeterogeneousQueue,
        kinds: ServerTypes,
        problem: Problem,
        method: str,
        tolerance: float,
    ) -> None:
        super().__init__(model, problem, method, tolerance)
        listed = kinds.busy.shape[1]
        shares = (kinds.busy * self._shares[:listed]).sum(axis=1) / kinds.counts
        busy = np.minimum(shares + self._shares[listed:].sum(), 1)  # a sum may round above it
        self._set(utilizations=busy[kinds.of_server], _kinds=kinds)

    @cached_property
    def sojourn(self) -> PhaseType:
        kinds, holds = self._kinds, self._station.holds
        line, some_idle = self._journey(holds), np.flatnonzero(~holds)
        idle = kinds.counts - kinds.busy[:, some_idle].T
        # From each state with a server idle, the chance of starting in each phase of each kind.
        services = side_by_side([1] * len(kinds.chains), kinds.chains)
        kind_of = np.repeat(np.arange(len(kinds.chains)), [len(c.exits) for c in kinds.chains])
        starts = (idle / idle.sum(axis=1)[:, None])[:, kind_of] * services.initial
        first, size = line.moves.size, line.moves.size + len(kind_of)
        handover = line.leaving.to_scipy()[:, : len(some_idle)] @ starts
        moves = [
            line.moves.placed(0, 0, size),
            SparseRates.from_dense(handover).placed(0, first, size),
            services.moves.placed(first, first, size),
        ]
        flows = np.append(line.flows, (self._found[some_idle, None] * starts).sum(axis=0))
        return duration_of(
            AbsorbingChain(flows, 0.0, SparseRates.total(moves), np.pad(services.exits, (first, 0)))
        )

    def _wait_rates(self, forms: ProductForms) -> Numbers | None:
        return poisson_decays(poisson_rates(self._stream) or {}, forms)
