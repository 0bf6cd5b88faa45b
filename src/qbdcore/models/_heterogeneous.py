"""Servers that each have a service time of their own (Selen, examples 3.1 and 3.3)."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from qbdcore._engine.description import Description, EventChain
from qbdcore._engine.measures import ChainMeasures
from qbdcore._engine.model import Model
from qbdcore._engine.server_types import ServerTypes
from qbdcore._engine.solutions import BASIC, QueueSolution
from qbdcore._engine.steady import SteadyState, steady_state
from qbdcore._engine.waiting_line import WaitingLine
from qbdcore._numerics import checks
from qbdcore._numerics.accuracy import HIGHEST_LOAD, unstable
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._solvers.separation.methods import SEPARATION_METHODS, Separation, batch_rates
from qbdcore.distributions._absorbing_chain import side_by_side
from qbdcore.distributions._duration import Duration
from qbdcore.distributions._phase_type import PhaseType, positive_duration
from qbdcore.streams._families import stream
from qbdcore.streams._stream import Stream, process_of


class HeterogeneousQueue(Model):
    """One line in front of unlike servers. An arrival picks among the idle ones at random.

    Parameters
    ----------
    arrivals : MAP, BMAP or PhaseType
        The stream of customers, or the distribution of independent gaps between them.
    services : sequence of PhaseType
        The service time of each server. Servers with equal ones are counted, not told apart.

    Raises
    ------
    ModelError
        If an argument is not valid.

    References
    ----------
    Selen, Analysis of structured multi-dimensional Markov processes, examples 3.1 and 3.3.

    Examples
    --------
    >>> import qbdcore as qc
    >>> machines = [qc.Erlang(2, mean=1.0), qc.Erlang(2, mean=1.5), qc.Exponential(mean=3.0)]
    >>> shop = qc.HeterogeneousQueue(arrivals=qc.Poisson(1.5), services=machines).solve()
    >>> shop.accuracy.method
    'separation_of_variables'
    """

    arrivals: Stream
    services: tuple[PhaseType, ...]

    def __init__(self, *, arrivals: Stream | PhaseType, services: Sequence[PhaseType]) -> None:
        self._set(
            arrivals=stream("arrivals", arrivals),
            services=checks.one_or_more("services", services, positive_duration),
        )

    def solve(self, method: str = "auto", tol: float = checks.DEFAULT_TOLERANCE) -> QueueSolution:
        """The steady state; `method` and `tol` are as for `SeparableQueue.solve`.

        Returns
        -------
        Solution
            With `customers`, `waiting`, `wait`, `sojourn`, `service_level(t)`, `delay_probability`,
            `throughput` and `utilization`, as for a `Queue`; `utilizations`, one for each of
            `services`; and `product_forms`, as for a `SeparableQueue`.

        Raises
        ------
        UnstableError
            If the line would grow without end.
        """
        method, tol = checks.choice("method", method, SEPARATION_METHODS), checks.tolerance(tol)
        types, source, rate = (
            ServerTypes(self.services),
            process_of(self.arrivals),
            self.arrivals.rate,
        )
        if (load := rate / types.capacity) > HIGHEST_LOAD:
            raise unstable(
                load,
                f"{rate:.6g} customers arrive in a unit of time, and the servers can serve "
                f"{types.capacity:.6g} together. Add a server, or speed one up.",
            )
        solver = Separation(types.two_phases(source), load, method, tol, types.stiffness(source))
        found = _UnlikeServers(
            steady_state(self._description(types), tolerance=tol, solver=solver), types, solver
        )
        shares, listed = found.state.shares, types.busy.shape[1]
        busy = (types.busy * shares[:listed]).sum(axis=1) / types.counts + shares[listed:].sum()
        utilizations = np.minimum(busy, 1)[types.of_server]  # a sum may round above 1
        table = *BASIC, "utilizations"
        return QueueSolution(
            found, table, utilizations=utilizations, product_forms=solver.product_forms
        )

    def _description(self, types: ServerTypes | None = None) -> Description:
        chain, servers = (
            partial(self._chain, types or ServerTypes(self.services)),
            len(self.services),
        )
        return Description(
            chain, servers, jump=process_of(self.arrivals).largest_batch, servers=servers
        )

    def _chain(self, types: ServerTypes, top: int) -> EventChain:
        return WaitingLine(types.pool, top).fed_by(process_of(self.arrivals))


class _UnlikeServers(ChainMeasures):
    def __init__(self, state: SteadyState, types: ServerTypes, solver: Separation) -> None:
        super().__init__(state)
        self._types, self._solver = types, solver

    @cached_property
    def wait(self) -> Duration:
        batches = batch_rates(self.state.chain.source) or {}
        return (
            self._solver.poisson_wait(batches, self.admitted, self.undelayed) or self.tagged.wait()
        )

    def _sojourn(self) -> PhaseType:
        """The service is that of the server that is picked, or that is the first to finish."""
        types, (tagged, states), busy = self._types, self.in_line, self._types.pool.all_busy
        services = side_by_side([1] * len(types.chains), types.chains)
        kind_of = np.repeat(np.arange(len(types.chains)), [chain.size for chain in types.chains])
        idle = types.counts - types.busy[:, : busy.start].T
        picked = self.found[: busy.start] @ (idle / idle.sum(axis=1)[:, None])
        ending = types.finishing()[(states - busy.start) % len(busy)]
        ending *= (tagged.line.exits / np.maximum(ending.sum(axis=1), 1e-300))[:, None]
        handover = SparseRates.from_dense(ending[:, kind_of] * services.initial)
        return tagged.sojourn(
            services._replace(initial=picked[kind_of] * services.initial), handover
        )
