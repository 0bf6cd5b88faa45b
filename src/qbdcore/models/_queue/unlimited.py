"""The measures of a MAP/PH/c queue that admits a fixed share and keeps everyone."""

from functools import cached_property

import numpy as np

from qbdcore._kernels.dense import matmul
from qbdcore._numerics.accuracy import audited
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._types import Floats
from qbdcore.distributions._absorbing_chain import AbsorbingChain
from qbdcore.distributions._count import Count
from qbdcore.distributions._parts import FinitePart
from qbdcore.distributions._phase_type import PhaseType
from qbdcore.distributions._tails import DenseTail
from qbdcore.models._queue.flows import ChainSolution
from qbdcore.models._queue.unlimited_chain import Equilibrium, equilibrium
from qbdcore.streams._map import MAP


class UnlimitedSolution(ChainSolution):
    _arrivals: MAP
    _service: PhaseType
    _flows: Equilibrium
    _tail: DenseTail

    def __init__(
        self,
        arrivals: MAP,
        service: PhaseType,
        servers: int,
        admission: float,
        method: str,
        tolerance: float,
    ) -> None:
        arrivals = arrivals if admission == 1 else arrivals._thinned(admission, 1 - admission)
        self._set(
            blocking_probability=1 - admission, abandonment_probability=0.0, _admitted=arrivals.rate
        )
        flows = equilibrium(arrivals, service._chain, servers, method, tolerance)
        tail, tail_residual = DenseTail.geometric(
            flows.entries, flows.ratio, flows.stays, flows.times
        )
        load = arrivals.rate * service.mean() / servers
        # Little's law fixes the shares of idle and busy servers, which the solver never used.
        present = np.arange(servers)
        idle = ((servers - present) * flows.head).sum() / servers
        busy = (present * flows.head).sum() / servers + tail.mass
        residuals = flows.residual, tail_residual, abs(idle / (1 - load) - 1), abs(busy / load - 1)
        self._set(
            customers=Count([FinitePart(flows.head), tail]),
            _tail=tail,
            throughput=arrivals.rate,
            utilization=load,
        )
        self._set(accuracy=audited(flows.method, float(np.max(residuals)), load))
        self._set(_arrivals=arrivals, _service=service, _tolerance=tolerance, _flows=flows)

    @cached_property
    def waiting(self) -> Count:
        tail = self._tail
        nobody = self._flows.head.sum() + (tail.start * tail.exits).sum()
        beyond = DenseTail(matmul(tail.start, tail.step), tail.step, tail.exits)
        return Count([FinitePart(np.array([nobody])), beyond])

    @cached_property
    def delay_probability(self) -> float:
        delayed = float(self._delayed.sum())
        return delayed / (delayed + self._flows.undelayed)

    @cached_property
    def wait(self) -> PhaseType:
        """A customer's time in the line; its mass at zero is the share who are served at once.

        Let H be the `ratio` of the flows into successive levels, and let the busy servers move at
        the rates S0 without a departure and S1 with one. The wait's density is then
        x H exp((S0 + H S1) t) S1 1, where x holds the flows into level c: the departures that a
        customer waits for and the levels that it may find sum to one exponential. Scaling the
        phases by the row sums of inverse(I - H) makes that matrix a generator.
        """
        if self._service._chain.atom:
            return self._without_instant_services().wait
        flows, pool = self._flows, self._flows.pool
        busy, freed = pool.all_busy, pool.one_idle
        same_way = SparseRates.identity(len(flows.ratio) // len(busy))
        advance = pool.advance.block(busy, busy).kron(same_way)
        finish = pool.finish.block(busy, freed).kron(same_way)
        start = pool.start.block(freed, busy).kron(same_way)
        # Transposed, so that the sparse factors stand on the left.
        after_finish = matmul(finish.transposed().dense(), flows.ratio.T)
        rates = matmul(start.transposed().dense(), after_finish).T + advance.dense()

        rises = self._rises
        moves = SparseRates.from_dense(rates * rises / rises[:, None]).off_diagonal()
        arrivals = self._delayed.sum() + flows.undelayed
        initial, atom = self._delayed / arrivals, flows.undelayed / arrivals
        return PhaseType._of(AbsorbingChain(initial, float(atom), moves, finish.row_sums() / rises))

    @cached_property
    def sojourn(self) -> PhaseType:
        return self.wait + self._service

    @cached_property
    def _rises(self) -> Floats:
        """From each way up, the mean number of arrivals until the level is back, with that one."""
        times = self._flows.times
        return times * self._tail.visits.solve(1 / times)

    @cached_property
    def _delayed(self) -> Floats:
        """The rate of delayed arrivals, by the way up of the first in their run."""
        return matmul(self._flows.entries, self._flows.ratio) * self._rises

    def _without_instant_services(self) -> "UnlimitedSolution":
        """Customers who need no service delay nobody, and wait as long as the others."""
        thinned = self._arrivals._thinned(self._service._mass, self._service._chain.atom)
        service = PhaseType._of(self._service._chain.positive_part())
        return UnlimitedSolution(
            thinned, service, len(self._flows.head), 1, "auto", self._tolerance
        )
