"""The queue as a quasi-birth-death process, and its equilibrium.

The level is the number present, and the phase is the servers' state, then the stream's. With all
servers busy, the level changes in few ways: down, by the state that the other servers are in; up,
by the distribution of the stream's next phase, of which a renewal stream has just one. So the
repeating levels are solved on those ways, and no dense matrix is ever as large as a level.
"""

from typing import NamedTuple

import numpy as np

from qbdcore._kernels.dense import matmul
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._numerics.sparse_solve import BlockSolver
from qbdcore._solvers.boundary import level_weights
from qbdcore._solvers.passage import hypoexponential, low_rank
from qbdcore._solvers.passage.crossings import ascent, excursions_by
from qbdcore._solvers.passage.low_rank import Factors, LevelVisit
from qbdcore._solvers.server_pool import ServerPool, state_count
from qbdcore._types import Floats
from qbdcore.distributions._absorbing_chain import AbsorbingChain
from qbdcore.streams._map import MAP


class Equilibrium(NamedTuple):
    """With c servers, the flow into level c + n by each way up is `entries @ ratio ** n`."""

    method: str
    residual: float
    head: Floats  # the probability of each level below c
    undelayed: float  # the rate of arrivals that find a server idle
    entries: Floats
    ratio: Floats
    stays: Floats  # from each way up, the time in that level before the level falls below it
    times: Floats  # and the time in it or above
    pool: ServerPool


def equilibrium(
    arrivals: MAP, service: AbsorbingChain, servers: int, method: str, tolerance: float
) -> Equilibrium:
    # The shares of customers whose service takes some time and none; each has its own digits.
    timed, instant = float(service.initial.sum()) if service.atom else 1.0, service.atom
    service = service.positive_part()
    _require_room(arrivals.phases, 1, service, servers)
    arrival = low_rank.factorised(arrivals._arriving.dense())
    _require_room(arrivals.phases, len(arrival.right), service, servers)
    pool = ServerPool(service, servers)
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
    edges = pool.edges[:-1] * arrivals.phases
    moves = _boundary_moves(arrivals._thinned(timed, instant) if instant else arrivals, pool)
    weights, imbalance = level_weights(moves, edges, matmul(entering, above.returns))

    entries = matmul(weights[edges[-2] :], entering)
    total = weights.sum() + (entries * above.times).sum()
    by_stream_phase = weights.reshape(-1, arrivals.phases).sum(axis=0)
    return Equilibrium(
        method,
        max(residual, imbalance),
        np.add.reduceat(weights, edges[:-1]) / total,
        float((by_stream_phase * arrivals._arrival_rates).sum() / total),
        entries / total,
        ratio,
        stays,
        above.times,
        pool,
    )


def _require_room(
    stream_phases: int, stream_ways: int, service: AbsorbingChain, servers: int
) -> None:
    k = len(service.exits)
    busy = state_count(k, servers)
    phases, rises = stream_phases * busy, stream_ways * busy
    falls = stream_phases * state_count(k, servers - 1)
    ways = falls + rises
    repeating = 4 * phases * ways + 5 * ways**2
    # The sizes of the lower levels shrink as a power, so their squares add up to a few of the last.
    lower_levels = falls**2 * min(servers, 2 + (servers + k) // (2 * k - 1))
    moves_a_state = stream_phases**2 * k + stream_phases * (len(service.moves.values) + k)
    boundary = lower_levels + 12 * moves_a_state * state_count(k + 1, servers - 1)
    require_memory(
        8 * max(repeating, boundary + 3 * ways**2),
        f"this queue, whose levels are of size {counted(phases)},",
        f"Use fewer service phases (now {k}), servers ({servers}) or arrival phases "
        f"({stream_phases}).",
    )


def _single_server(arrival_rate: float, service: AbsorbingChain, pool: ServerPool) -> Equilibrium:
    offered = arrival_rate / (service.moves.row_sums() + service.exits)
    r, empty = hypoexponential.rate_matrix(offered), hypoexponential.empty_probability(offered)
    return Equilibrium(
        "symbolic",
        hypoexponential.inverse_residual(offered, r),
        np.array([empty]),
        empty * arrival_rate,
        empty * arrival_rate * service.initial,
        r,
        r.sum(axis=1) / arrival_rate,
        hypoexponential.passage_times(arrival_rate, offered),
        pool,
    )


def _visit(
    arrivals: MAP, arrival: Factors, pool: ServerPool, timed: float, instant: float
) -> LevelVisit:
    """One visit to a level with all servers busy."""
    busy, freed = pool.all_busy, pool.one_idle
    same_stream, same_servers = (
        SparseRates.identity(arrivals.phases),
        SparseRates.identity(len(busy)),
    )
    local = pool.advance.block(busy, busy).kron_sum(arrivals._silent)
    finish = pool.finish.block(busy, freed).kron(same_stream).dense()
    arrive = same_servers.kron(SparseRates.from_dense(arrival.left)).dense()
    ways_out = np.column_stack([finish, arrive, np.ones(local.size)])
    visit = low_rank.crossings(
        pool.start.block(freed, busy).kron(same_stream).dense(),
        same_servers.kron(SparseRates.from_dense(arrival.right)).dense(),
        BlockSolver(local, ways_out[:, :-1].sum(axis=1)).solve(ways_out),
    )
    if instant:
        # The next customer's service may take no time, and the level falls again the same way.
        falls = np.arange(visit.falls)
        visit.exits[falls] *= timed
        visit.times[falls] *= timed
        visit.exits[falls, falls] += instant
    return visit


def _boundary_moves(arrivals: MAP, pool: ServerPool) -> SparseRates:
    """The moves among the levels with a server idle."""
    states = pool.some_idle
    serving = (pool.advance + pool.finish).block(states, states)
    arriving = pool.start.block(states, states).kron(arrivals._arriving)
    return serving.kron_sum(arrivals._silent) + arriving
