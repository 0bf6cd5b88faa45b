"""The MAP/PH/c queue that admits a fixed share of its arrivals and keeps everyone.

The level is the number present, and the phase is the servers' state, then the stream's. With all
servers busy, there are few types of crossing between levels: down, by the state that the other
servers are in; up, by the distribution of the stream's next phase, of which a renewal stream has
just one. So the repeating levels are solved on those, and no dense matrix is as large as a level.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from qbdcore._kernels.dense import matmul
from qbdcore._numerics import checks
from qbdcore._numerics.accuracy import audited
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._numerics.sparse_solve import BlockSolver
from qbdcore._solvers.boundary import level_weights
from qbdcore._solvers.passage import hypoexponential, low_rank
from qbdcore._solvers.passage.crossings import ascent, excursions_by
from qbdcore._solvers.passage.low_rank import Factors, LevelVisit
from qbdcore._solvers.queue_measures import TaggedMeasures
from qbdcore._solvers.server_pool import ServerPool, state_count
from qbdcore._solvers.tagged import TaggedCustomerChain, through_tail
from qbdcore._solvers.tails import MatrixGeometricTail
from qbdcore._types import Floats
from qbdcore.distributions._absorbing_chain import AbsorbingChain
from qbdcore.distributions._count import Count
from qbdcore.distributions._duration import Duration
from qbdcore.distributions._parts import FinitePart
from qbdcore.distributions._phase_type import PhaseType, chain_of, phase_type
from qbdcore.streams._process import ArrivalProcess, thinned


class MapPhC(TaggedMeasures):
    def __init__(
        self,
        arrivals: ArrivalProcess,
        service: PhaseType,
        servers: int,
        method: str = "auto",
        tolerance: float = checks.DEFAULT_TOLERANCE,
        admission: float = 1.0,
    ) -> None:
        arrivals = arrivals if admission == 1 else _kept(arrivals, admission, 1 - admission)
        self._arrivals, self._service, self._tolerance = arrivals, service, tolerance
        self._admission, self.blocking_probability = admission, 1 - admission
        self._solved = solved = _equilibrium(
            arrivals, chain_of(service), servers, method, tolerance
        )
        self.admitted = self.throughput = arrivals.rate
        self.utilization = load = self.admitted * service.mean() / servers
        self.customers = Count([FinitePart(solved.head), solved.tail.part()])
        # Little's law fixes the shares of idle and busy servers, which the solver never used.
        present = np.arange(servers)
        idle = ((servers - present) * solved.head).sum() / servers
        busy = (present * solved.head).sum() / servers + solved.tail.mass
        errors = solved.residual, solved.tail.residual, idle / (1 - load) - 1, busy / load - 1
        self.accuracy = audited(solved.method, float(np.abs(errors).max()), load)

    @property
    def admitted_share(self) -> float:
        return self._admission

    @cached_property
    def waiting(self) -> Count:
        nobody = self.customers.cdf(len(self._solved.head))
        return Count([FinitePart(np.array([nobody])), self._solved.tail.above_first()])

    @cached_property
    def delay_probability(self) -> float:  # type: ignore[override]
        delayed = float(self._delayed[0].sum())
        return delayed / (delayed + self._solved.undelayed)

    @cached_property
    def tagged(self) -> TaggedCustomerChain:
        solved, service = self._solved, chain_of(self._service)
        if service.atom:  # customers who need no service delay nobody, and wait as the others do
            arrivals = _kept(self._arrivals, service.mass, service.atom)
            timed = phase_type(service.positive_part())
            return MapPhC(arrivals, timed, len(solved.head), tolerance=self._tolerance).tagged
        (delayed, crossings), pool = self._delayed, solved.pool
        advance = pool.advance.block(pool.all_busy, pool.all_busy)
        moves, (starts,) = through_tail(solved.tail.ratio, crossings, advance, [pool.refill()])
        line = AbsorbingChain(delayed, solved.undelayed, moves, starts.row_sums())
        return TaggedCustomerChain(line)

    @cached_property
    def sojourn(self) -> Duration:
        return self.wait + self._service

    @cached_property
    def _delayed(self) -> tuple[Floats, Floats]:
        """The rate of delayed arrivals, by the crossing of the first in their run; and the runs."""
        tail = self._solved.tail
        crossings = tail.crossings()
        return matmul(tail.entries, tail.ratio) * crossings, crossings


class _Equilibrium(NamedTuple):
    method: str
    residual: float
    head: Floats  # the probability of each level with a server idle
    undelayed: float  # the rate of the arrivals who find one
    tail: MatrixGeometricTail  # from the level with all busy on
    pool: ServerPool


def _kept(arrivals: ArrivalProcess, kept: float, lost: float) -> ArrivalProcess:
    return thinned(arrivals, kept, lost).without_empty_batches()


def _equilibrium(
    arrivals: ArrivalProcess, service: AbsorbingChain, servers: int, method: str, tolerance: float
) -> _Equilibrium:
    timed, instant, service = service.mass, service.atom, service.positive_part()
    _require_room(arrivals.phases, 1, service, servers)
    arrival = low_rank.factorised(arrivals.D1.dense())
    _require_room(arrivals.phases, len(arrival.right), service, servers)
    pool = ServerPool.alike(service, servers)
    if method in ("auto", "symbolic"):
        if arrivals.phases == servers == 1 and not instant and service.is_hypoexponential():
            return _single_server(arrivals.rate, service, pool)
        if method == "symbolic":
            raise hypoexponential.not_hypoexponential()
        method = "low_rank"

    visit = _visit(arrivals, arrival, pool, timed, instant)
    above = excursions_by(method, visit, tolerance)
    ratio, stays, residual = ascent(visit, above)

    # A customer whose service takes no time leaves at once, if a server is idle.
    start = pool.start.block(pool.one_idle, pool.all_busy)
    entering = start.kron(SparseRates.from_dense(timed * arrival.left)).dense()
    edges, idle = pool.edges[:-1] * arrivals.phases, range(pool.edges[-2])
    source = _kept(arrivals, timed, instant) if instant else arrivals
    serving = (pool.advance + pool.finish).block(idle, idle)
    moves = serving.kron_sum(source.D0) + pool.start.block(idle, idle).kron(source.D1)
    weights, imbalance = level_weights(moves, edges, matmul(entering, above.returns))
    entries = matmul(weights[edges[-2] :], entering)
    total = weights.sum() + (entries * above.times).sum()
    undelayed = weights.reshape(-1, arrivals.phases).sum(axis=0) @ arrivals.D1.row_sums() / total
    head = np.add.reduceat(weights, edges[:-1]) / total
    tail = MatrixGeometricTail(entries / total, ratio, stays, above.times)
    return _Equilibrium(method, max(residual, imbalance), head, float(undelayed), tail, pool)


def _require_room(
    stream_phases: int, stream_crossings: int, service: AbsorbingChain, servers: int
) -> None:
    k = len(service.exits)
    busy = state_count(k, servers)
    phases, rises = stream_phases * busy, stream_crossings * busy
    falls = stream_phases * state_count(k, servers - 1)
    crossings = falls + rises
    repeating = 4 * phases * crossings + 5 * crossings**2
    # The sizes of the lower levels shrink as a power, so their squares add up to a few of the last.
    lower_levels = falls**2 * min(servers, 2 + (servers + k) // (2 * k - 1))
    moves_a_state = stream_phases**2 * k + stream_phases * (len(service.moves.values) + k)
    boundary = lower_levels + 12 * moves_a_state * state_count(k + 1, servers - 1)
    require_memory(
        8 * max(repeating, boundary + 3 * crossings**2),
        f"this queue, whose levels are of size {counted(phases)},",
        f"Use fewer service phases (now {k}), servers ({servers}) or arrival phases "
        f"({stream_phases}).",
    )


def _single_server(arrival_rate: float, service: AbsorbingChain, pool: ServerPool) -> _Equilibrium:
    offered = arrival_rate / service.total_rates
    r, empty = hypoexponential.rate_matrix(offered), hypoexponential.empty_probability(offered)
    stays, times = (
        r.sum(axis=1) / arrival_rate,
        hypoexponential.passage_times(arrival_rate, offered),
    )
    tail = MatrixGeometricTail(empty * arrival_rate * service.initial, r, stays, times)
    residual = hypoexponential.inverse_residual(offered, r)
    return _Equilibrium("symbolic", residual, np.array([empty]), empty * arrival_rate, tail, pool)


def _visit(
    arrivals: ArrivalProcess, arrival: Factors, pool: ServerPool, timed: float, instant: float
) -> LevelVisit:
    """One visit to a level with all servers busy."""
    busy, freed = pool.all_busy, pool.one_idle
    same_stream, same_servers = (
        SparseRates.identity(arrivals.phases),
        SparseRates.identity(len(busy)),
    )
    local = pool.advance.block(busy, busy).kron_sum(arrivals.D0)
    finish = pool.finish.block(busy, freed).kron(same_stream).dense()
    arrive = same_servers.kron(SparseRates.from_dense(arrival.left)).dense()
    crossings_out = np.column_stack([finish, arrive, np.ones(local.size)])
    visit = low_rank.level_visit(
        pool.start.block(freed, busy).kron(same_stream).dense(),
        same_servers.kron(SparseRates.from_dense(arrival.right)).dense(),
        BlockSolver(local, crossings_out[:, :-1].sum(axis=1)).solve(crossings_out),
    )
    if instant:
        # The next customer's service may take no time, and the level falls again likewise.
        falls = np.arange(visit.falls)
        visit.exits[falls] *= timed
        visit.times[falls] *= timed
        visit.exits[falls, falls] += instant
    return visit
