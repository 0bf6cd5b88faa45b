"""Unlike servers side by side. Those with equal services are one kind, counted by phase."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property, reduce

import numpy as np

from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._numerics.sparse_solve import m_matrix_solver
from qbdcore._solvers.separation.methods import batch_rates
from qbdcore._solvers.separation.servers import TwoPhaseServers
from qbdcore._solvers.server_pool import ServerPool, state_count
from qbdcore._types import Floats, Indices
from qbdcore.distributions._phase_type import PhaseType, chain_of
from qbdcore.streams._process import ArrivalProcess

# States that are counted in so few phases form a lattice, which is cheap to eliminate.
_FEW_PHASES = 3


class ServerTypes:
    """The different services, in the order of their first servers. It may raise TooLargeError."""

    def __init__(self, services: Sequence[PhaseType]) -> None:
        by_value: dict[PhaseType, int] = {}
        by_identity: dict[int, int] = {}  # since a hash is slow to make
        for service in services:
            if id(service) not in by_identity:
                by_identity[id(service)] = by_value.setdefault(service, len(by_value))
                _require_room(f"{len(by_value)} or more kinds of server", 400 * 2 ** len(by_value))
        self.services = list(by_value)
        self.of_server = [by_identity[id(service)] for service in services]
        self.counts: list[int] = np.bincount(self.of_server).tolist()
        self.chains = [chain_of(service).trimmed() for service in self.services]
        self.capacity = math.fsum(np.divide(self.counts, [x.mean() for x in self.services]))
        self._require_room()

    def stiffness(self, source: ArrivalProcess) -> float:
        """About how many moves the chain takes to forget its state, if iteration is worthwhile."""
        if sum(chain.size for chain in self.chains) <= _FEW_PHASES:
            return math.inf
        changes, whiles = (
            SparseRates.total(source.by_count),
            [(x.moves, x.exits) for x in self.chains],
        )
        if source.phases > 1:
            others = np.delete(np.arange(source.phases), source.stationary.argmax())
            into_likeliest = changes.where(~np.isin(changes.columns, others)).row_sums()[others]
            whiles.append((changes.off_diagonal().among(others), into_likeliest))
        longest = max(m_matrix_solver(*each).solve(np.ones(each[0].size)).max() for each in whiles)
        fastest = [chain.total_rates.max() for chain in self.chains]
        return float((changes.row_sums().max() + np.dot(self.counts, fastest)) * longest)

    def two_phases(self, source: ArrivalProcess) -> TwoPhaseServers | str:
        """While all are busy, exponential servers are no more than a shared rate of departure."""
        if (batches := batch_rates(source)) is None:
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

    @cached_property
    def pool(self) -> ServerPool:
        """All of them. A customer picks among the idle ones at random."""
        pools, busy = self._pools, self.busy.sum(axis=0)
        idle = (count - pool.busy for pool, count in zip(pools, self.counts, strict=True))
        starts = self._together(x.start.scaled_rows(next(idle).astype(float)) for x in pools)
        return ServerPool(
            np.searchsorted(busy, np.arange(len(self.of_server) + 2)),
            self._together(pool.advance for pool in pools),
            self._together(pool.finish for pool in pools),
            starts * (1 / (len(self.of_server) - busy[starts.rows])),
        )

    def finishing(self) -> Floats:
        """With all busy, each state's rate of ending a service, with a column for each kind."""
        rates = (x.finish.row_sums()[x.all_busy] for x in self._pools)
        return np.column_stack([x.ravel() for x in np.meshgrid(*rates, indexing="ij")])

    @cached_property
    def busy(self) -> Indices:
        """For each kind, a row with its number busy in each state of the `pool`."""
        by_kind = np.meshgrid(*(x.busy for x in self._pools), indexing="ij", copy=False)
        return np.array([numbers.ravel()[self._order] for numbers in by_kind])

    @cached_property
    def _pools(self) -> list[ServerPool]:
        return list(map(ServerPool.alike, self.chains, self.counts))

    @cached_property
    def _order(self) -> Indices:
        """The states of all pools together, sorted by the number busy."""
        return np.argsort(reduce(np.add.outer, (x.busy for x in self._pools)), None, "stable")

    def _together(self, blocks: Iterable[SparseRates]) -> SparseRates:
        """The moves of each kind's pool, as those of all."""
        moves, place = _kron_sum(list(blocks)), np.empty_like(self._order)
        place[self._order] = np.arange(len(place))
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


def _kron_sum(blocks: list[SparseRates]) -> SparseRates:
    """In halves, so that only the last sum is large."""
    half = len(blocks) // 2
    return _kron_sum(blocks[:half]).kron_sum(_kron_sum(blocks[half:])) if half else blocks[0]
