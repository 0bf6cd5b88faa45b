"""Unlike servers side by side. Those with equal services are one kind, counted by phase."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property, reduce

import numpy as np

from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._numerics.sparse_solve import m_matrix_solver
from qbdcore._solvers.separation.servers import TwoPhaseServers
from qbdcore._solvers.server_pool import ServerPool, state_count
from qbdcore._types import Indices
from qbdcore.distributions._phase_type import PhaseType
from qbdcore.models._separable.station import ServerStates, poisson_rates
from qbdcore.streams._batches import BMAP
from qbdcore.streams._map import MAP

# States that are counted in so few phases form a lattice, which is cheap to eliminate.
_FEW_PHASES = 3


class ServerTypes:
    """The different services, in the order of their first servers. It may raise TooLargeError."""

    def __init__(self, services: Sequence[PhaseType]) -> None:
        self.services: list[PhaseType] = []
        by_key: dict[object, int] = {}
        by_identity: dict[int, int] = {}  # since a key is slow to make
        for service in services:
            if id(service) not in by_identity:
                by_identity[id(service)] = by_key.setdefault(service._key(), len(by_key))
                if len(by_key) > len(self.services):
                    self.services.append(service._visited)
                    _require_room(f"{len(by_key)} or more kinds of server", 400 * 2 ** len(by_key))
        self.of_server = [by_identity[id(service)] for service in services]
        self.counts: list[int] = np.bincount(self.of_server).tolist()
        self.chains = [service._chain for service in self.services]
        self.capacity = math.fsum(np.divide(self.counts, [x.mean() for x in self.services]))
        self._require_room()

    def stiffness(self, stream: MAP | BMAP) -> float:
        """About how many moves the chain takes to forget its state, if iteration is worthwhile."""
        if sum(len(chain.exits) for chain in self.chains) <= _FEW_PHASES:
            return math.inf
        changes = stream._epochs._silent + stream._epochs._arriving
        fastest = [(chain.moves.row_sums() + chain.exits).max() for chain in self.chains]
        longest = max(service._remaining.max() for service in self.services)
        if stream.phases > 1:
            others = np.delete(np.arange(stream.phases), stream._epochs._stationary.argmax())
            into_likeliest = changes.where(~np.isin(changes.columns, others)).row_sums()[others]
            until = m_matrix_solver(changes.off_diagonal().among(others), into_likeliest)
            longest = max(longest, until.solve(np.ones(len(others))).max())
        return float((changes.row_sums().max() + np.dot(self.counts, fastest)) * longest)

    def planes(self, stream: MAP | BMAP) -> TwoPhaseServers | str:
        """While all are busy, exponential servers are no more than a shared rate of departure."""
        if (batches := poisson_rates(stream)) is None:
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
        return TwoPhaseServers.of(servers, counts, shared)

    def station(self) -> ServerStates:
        pools, present, servers = self._pools, self.busy.sum(axis=0), len(self.of_server)
        serving = _together(pool.advance + pool.finish for pool in pools)
        starts = _together(
            pool.start.scaled_rows((count - _number_busy(pool)).astype(float))
            for pool, count in zip(pools, self.counts, strict=True)
        )
        join = self._in_order(starts)
        return ServerStates(
            self._in_order(serving),
            join * (1 / (servers - present[join.rows])),
            present,
            present,
            present == servers,
            _together(x.advance.block(x.all_busy, x.all_busy) for x in pools),
            _together(
                x.finish.block(x.all_busy, x.one_idle) @ x.start.block(x.one_idle, x.all_busy)
                for x in pools
            ),
        )

    @cached_property
    def busy(self) -> Indices:
        """For each kind, a row with its number busy in each state of the `station`."""
        by_kind = np.meshgrid(*map(_number_busy, self._pools), indexing="ij", copy=False)
        return np.array([numbers.ravel()[self._order] for numbers in by_kind])

    @cached_property
    def _pools(self) -> list[ServerPool]:
        return list(map(ServerPool, self.chains, self.counts))

    @cached_property
    def _order(self) -> Indices:
        """The states of all pools together, sorted by the number busy."""
        return np.argsort(reduce(np.add.outer, map(_number_busy, self._pools)), None, "stable")

    def _in_order(self, moves: SparseRates) -> SparseRates:
        place = np.argsort(self._order)
        return SparseRates(place[moves.rows], place[moves.columns], moves.values, moves.shape)

    def _require_room(self) -> None:
        states, all_busy, moves = 1, 1, 0.0
        for chain, count in zip(self.chains, self.counts, strict=True):
            phases = len(chain.exits)
            states *= state_count(phases + 1, count)
            all_busy *= state_count(phases, count)
            own = len(chain.moves.values) + np.count_nonzero([chain.exits, chain.initial])
            moves += own * count / (count + phases)
        _require_room(
            f"{len(self.of_server)} servers, with {counted(states)} states,",
            states * (400 + 120 * math.ceil(moves)) + 64 * all_busy**2,
        )


def _require_room(what: str, size: int) -> None:
    mend = "Use fewer kinds of server or fewer phases; servers with equal services cost little."
    require_memory(size, what, mend)


def _number_busy(pool: ServerPool) -> Indices:
    return np.repeat(np.arange(len(pool.edges) - 1), np.diff(pool.edges))


def _together(blocks: Iterable[SparseRates]) -> SparseRates:
    """In halves, so that only the last sum is large."""
    first, *rest = listed = list(blocks)
    half = len(listed) // 2
    return _together(listed[:half]).kron_sum(_together(listed[half:])) if rest else first
