"""Servers that each have a service time of their own (Selen, examples 3.1 and 3.3)."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._numerics import checks
from qbdcore._numerics.accuracy import HIGHEST_LOAD, unstable
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.moves import Moves
from qbdcore._types import Floats, Indices
from qbdcore._value import Value
from qbdcore.distributions._exponential_sums import Numbers
from qbdcore.distributions._phase_type import PhaseType, positive_duration
from qbdcore.distributions._phases import Phases, side_by_side
from qbdcore.models._many_servers.arguments import one_or_more
from qbdcore.models._queue.servers import ServerPool, state_count
from qbdcore.models._separable.expansion import ProductForms
from qbdcore.models._separable.journey import duration_of
from qbdcore.models._separable.planes import Planes
from qbdcore.models._separable.station import (
    Problem,
    Station,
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
        kinds, rate = Kinds(self.services), self.arrivals.rate
        if (load := rate / kinds.capacity) > HIGHEST_LOAD:
            raise unstable(
                load,
                f"{rate:.6g} customers arrive in a unit of time, and the servers can serve "
                f"{kinds.capacity:.6g} together. Add a server, or speed one up.",
            )
        batches = poisson_rates(self.arrivals)
        stiffness = math.inf if batches is None else kinds.stiffness(rate)
        problem = Problem(kinds.station(), self.arrivals, load, kinds.planes(batches), stiffness)
        return HeterogeneousSolution(self, kinds, problem, method, tol)

    def transient(self, t: ArrayLike, tol: float = 1e-12) -> Any:
        """The counts at time t after an empty start, as from `Queue.transient`."""
        return Kinds(self.services).station().transient(self.arrivals, 0, t, tol)


class Kinds:
    """The different services, in the order of their first servers, with how many have each."""

    def __init__(self, services: Sequence[PhaseType]) -> None:
        tally = Counter(services)
        self.services, self.counts = list(tally), list(tally.values())
        self.chains = [service._chain.trimmed() for service in self.services]
        self.capacity = math.fsum(count / service.mean() for service, count in tally.items())

    def stiffness(self, arrival_rate: float) -> float:
        """About how many moves the longest service lasts."""
        fastest = [(chain.moves.row_sums() + chain.exits).max() for chain in self.chains]
        longest = max(service._visited._remaining.max() for service in self.services)
        return float((arrival_rate + np.dot(self.counts, fastest)) * longest)

    def planes(self, batches: dict[int, float] | None) -> Planes | str:
        """While all are busy, exponential servers are no more than a shared rate of departure."""
        if batches is None:
            return "the arrivals are not Poisson"
        if (most := max(len(chain.exits) for chain in self.chains)) != 2:
            return f"it needs services of two phases, but the longest has {most}"
        servers, counts, shared = [], [], {**batches, -1: 0.0}
        for chain, count in zip(self.chains, self.counts, strict=True):
            if len(chain.exits) == 1:
                shared[-1] += count * float(chain.exits[0])
            else:
                servers.append({0: chain.moves.dense(), -1: np.outer(chain.exits, chain.initial)})
                counts.append(count)
        return Planes.of(servers, counts, shared)

    def station(self) -> Station:
        """The states of all kinds side by side, put in the order of the number busy."""
        self._require_room()
        pools = list(map(ServerPool, self.chains, self.counts))
        sizes = [pool.advance.size for pool in pools]
        digits = np.indices(sizes).reshape(len(pools), -1) if len(pools) <= 64 else None
        assert digits is not None
        busy = np.array(
            [
                np.repeat(np.arange(len(p.edges) - 1), np.diff(p.edges))[d]
                for p, d in zip(pools, digits, strict=True)
            ]
        )
        order = np.argsort(busy.sum(axis=0), kind="stable")
        self.busy: Indices = busy[:, order]
        present, servers = self.busy.sum(axis=0), sum(self.counts)
        idle = np.subtract(np.array(self.counts)[:, None], busy)

        def side_by_side(blocks: list[Moves]) -> Moves:
            return reduce(Moves.kron_sum, blocks)

        serving = side_by_side([pool.advance + pool.finish for pool in pools]).among(order)
        starts = [
            pool.start.scaled_rows(count - np.repeat(np.arange(count + 1.0), np.diff(pool.edges)))
            for pool, count in zip(pools, self.counts, strict=True)
        ]
        join = side_by_side(starts).among(order).scaled_rows(1 / np.maximum(servers - present, 1))
        advance = side_by_side([p.advance.block(p.all_busy, p.all_busy) for p in pools])
        finish = side_by_side(
            [
                p.finish.block(p.all_busy, p.one_idle) @ p.start.block(p.one_idle, p.all_busy)
                for p in pools
            ]
        )
        return Station(serving, join, present, present, present == servers, advance, finish)

    def _require_room(self) -> None:
        pairs = [(len(chain.exits), n) for chain, n in zip(self.chains, self.counts, strict=True)]
        states = math.prod(state_count(phases + 1, count) for phases, count in pairs)
        all_busy = math.prod(state_count(phases, count) for phases, count in pairs)
        moves = sum(
            (len(c.moves.values) + np.count_nonzero([c.exits, c.initial])) * n / (n + len(c.exits))
            for c, n in zip(self.chains, self.counts, strict=True)
        )
        require_memory(
            states * (400 + 120 * math.ceil(moves)) + 64 * all_busy**2,
            f"{sum(self.counts)} servers of {len(pairs)} kinds, with {counted(states)} states,",
            "Use fewer kinds of server or fewer phases; servers with equal services cost little.",
        )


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

    utilizations: Floats
    _model: HeterogeneousQueue
    _kinds: Kinds

    def __init__(
        self,
        model: HeterogeneousQueue,
        kinds: Kinds,
        problem: Problem,
        method: str,
        tolerance: float,
    ) -> None:
        super().__init__(model, problem, method, tolerance)
        listed = kinds.busy.shape[1]
        shares = (kinds.busy * self._shares[:listed]).sum(axis=1) / kinds.counts
        by_service = dict(zip(kinds.services, shares + self._shares[listed:].sum(), strict=True))
        self._set(utilizations=np.array([by_service[x] for x in model.services]), _kinds=kinds)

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
            Moves.from_dense(handover).placed(0, first, size),
            services.moves.placed(first, first, size),
        ]
        flows = np.append(line.flows, (self._found[some_idle, None] * starts).sum(axis=0))
        return duration_of(
            Phases(flows, 0.0, Moves.total(moves), np.pad(services.exits, (first, 0)))
        )

    def _wait_rates(self, forms: ProductForms) -> Numbers | None:
        return poisson_decays(poisson_rates(self._stream) or {}, forms)
