"""MAP/PH/c+G, by the offered wait as a fluid (Van Houdt, 2012; Kawanishi and Takine, 2016).

The offered wait x falls at the rate 1, while the phase holds the stream's and that which the other
servers will have when one is free. A customer who will be served makes it rise, again at the rate
1, while all the servers run on until the next finish. Let Psi(x) hold the probabilities of the
phase in which a rise through x comes back. It obeys a Riccati equation in x, whose coefficients
hold the chance of outlasting x, and is integrated down from where that chance no longer matters.
The density of rises is then integrated up from 0, as a shape and a logarithm.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from qbdcore._errors import ConvergenceError
from qbdcore._kernels.dense import MMatrix
from qbdcore._kernels.threads import serial_blas
from qbdcore._numerics import checks
from qbdcore._numerics.accuracy import Accuracy, mismatch
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.quadrature import gauss_rule
from qbdcore._numerics.sparse_rates import SparseRates, off_diagonal
from qbdcore._solvers.boundary import level_weights
from qbdcore._solvers.impatience.offered_wait import OfferedWait, OfferedWaitMeasures, poisson_line
from qbdcore._solvers.impatience.patience import Piecewise, log_sums, longest_offer, refined
from qbdcore._solvers.impatience.stepping import MEND, PatienceEquations
from qbdcore._solvers.passage.low_rank import LevelVisit, excursions, factorised
from qbdcore._solvers.server_pool import ServerPool
from qbdcore._types import Floats, Indices
from qbdcore.distributions._count import Count, listed_count
from qbdcore.distributions._duration import Duration
from qbdcore.distributions._foreign import ends_of
from qbdcore.streams._process import ArrivalProcess

# Each of these step tolerances is tried until two answers agree to within the next number.
_STEP_TOLERANCES, _AGREEMENT = (1e-9, 1e-11, 1e-13), 1e-6
# The share of the delayed who may still be waiting where the integration starts.
_NEGLIGIBLE = 1e-20
_WITHOUT_COUNTS = "Ask for the waits, the shares or mean_sojourn, which need no counts."


class MapPhCG(OfferedWaitMeasures):
    """`arrivals` are those admitted, who are this share of all. A server works at the `rate`."""

    def __init__(
        self,
        arrivals: ArrivalProcess,
        admission: float,
        pool: ServerPool,
        rate: float,
        patience: Duration,
        service: Callable[[], Duration],
    ) -> None:
        self.admitted, self.blocking_probability = arrivals.rate, 1 - admission
        self._admission, draining, longest = admission, pool.servers * rate, ends_of(patience)[1]
        blocks, stop = _Blocks(arrivals, pool), longest_offer(patience, self.admitted, draining, 60)
        with serial_blas:
            found = _Pass(blocks, patience, min(stop, longest), _STEP_TOLERANCES[0])
            while found.truncated_mass > _NEGLIGIBLE * found.figures[0]:
                found = _Pass(blocks, patience, min(stop := 2 * stop, longest), _STEP_TOLERANCES[0])
            for tolerance in _STEP_TOLERANCES[1:]:
                rough, found = found.figures, _Pass(blocks, patience, min(stop, longest), tolerance)
                if (error := mismatch(rough, found.figures)) <= _AGREEMENT:
                    break
        self._found = found
        self._read_off(found.offer, service)
        self.utilization = min(1.0, self.throughput / draining)
        # Little's law for the servers, which the solver never used.
        self._busy = float(found.idle @ np.arange(pool.servers)) + pool.servers * found.all_busy
        error = max(error, abs(self._busy * rate / self.throughput - 1))
        if not error <= _AGREEMENT:
            raise ConvergenceError(f"the offered wait settles only to {error:.1g}. {MEND}", error)
        self.accuracy = Accuracy("offered_wait", error, found.truncated_mass)

    @property
    def admitted_share(self) -> float:
        return self._admission

    @property
    def mean_sojourn(self) -> float:
        return self.wait.mean() + self._busy / self.admitted

    @cached_property
    def customers(self) -> Count:  # type: ignore[override]
        return listed_count(np.append(self._found.idle, self._found.line))

    @cached_property
    def waiting(self) -> Count:
        line = self._found.line
        return listed_count(np.append(self._found.idle.sum() + line[0], line[1:]))


class _Blocks:
    """The generators within a rise and within a fall, and the rates from each to the other.

    A rise keeps only the type of its arrival, which tells the distribution of the stream's phase.
    """

    def __init__(self, arrivals: ArrivalProcess, pool: ServerPool) -> None:
        self.arrivals, self.pool, busy, freed = arrivals, pool, pool.all_busy, pool.one_idle
        size = (len(busy) + len(freed)) * arrivals.phases
        require_memory(100 * size**2, f"an offered wait with {counted(size)} phases", MEND)
        into_type, self.restarts = factorised(arrivals.D1.dense())
        self.advance, self.finish = pool.advance.block(busy, busy), pool.finish.block(busy, freed)
        self.ending = np.kron(self.finish.dense(), self.restarts)
        self.starting = np.kron(pool.start.block(freed, busy).dense(), into_type)
        self.rising = self.advance.kron(SparseRates.identity(len(self.restarts))).dense()
        self.rising -= np.diag(self.rising.sum(axis=1) + self.ending.sum(axis=1))
        self.arriving, quiet = arrivals.D1.dense(), arrivals.D0.dense()
        self.stream = quiet + self.arriving - np.diag((quiet + self.arriving).sum(axis=1))
        self.falling, self.passing = (
            np.kron(np.eye(len(freed)), x) for x in (self.stream, self.arriving)
        )
        self.fastest = float(self.passing.sum(axis=1).max() - self.stream.min() - self.rising.min())

    @cached_property
    def last_returns(self) -> Floats:
        """Psi where nobody stays. The Cayley transform makes it that of a chain of levels."""
        nobody = np.zeros(self.starting.shape)
        generator = np.block([[self.falling, nobody], [self.ending, self.rising]]) / self.fastest
        ones = np.ones(len(generator))
        exits = MMatrix(off_diagonal(generator), ones).solve((np.diag(ones) + generator).clip(0))
        return excursions(LevelVisit(exits, ones, len(nobody)), checks.DEFAULT_TOLERANCE).returns

    def returns(self, flat: Floats) -> Floats:
        """Every rise comes back. In overload, an error in that would grow."""
        psi = flat.reshape(self.ending.shape)
        return np.asarray(psi / psi.sum(axis=1, keepdims=True))

    def riccati(self, x: float, staying: float, flat: Floats) -> Floats:
        psi = self.returns(flat)
        within_fall = self.falling + staying * (self.starting @ psi - self.passing)
        return np.asarray(-(self.ending + self.rising @ psi + psi @ within_fall).ravel())

    def idle_weights(self, returns: Floats) -> tuple[Floats, Indices]:
        """A multiple of the probabilities of the states with a server idle; and their levels."""
        pool, arrivals = self.pool, self.arrivals
        edges, idle = pool.edges[:-1] * arrivals.phases, range(pool.edges[-2])
        moves = (pool.advance + pool.finish).block(idle, idle).kron_sum(arrivals.D0)
        moves += pool.start.block(idle, idle).kron(arrivals.D1)
        through = self.starting @ self.returns(returns.clip(0))
        return level_weights(moves, edges, through)[0], np.asarray(edges)


class _Pass:
    """One solution, in which nobody waits longer than `stop`."""

    def __init__(self, blocks: _Blocks, patience: Duration, stop: float, tolerance: float) -> None:
        self._blocks, arrivals = blocks, blocks.arrivals
        self._equations = equations = PatienceEquations(patience, stop, blocks.fastest)
        start, cost = blocks.last_returns.ravel(), blocks.ending.size * sum(blocks.ending.shape)
        at_zero, psi = equations.integrated(
            blocks.riccati, start, (tolerance, tolerance / 100), cost, downwards=True
        )
        weights, levels = blocks.idle_weights(at_zero)
        # The first rises may be too rare for doubles, and then any shape will do.
        first = weights[levels[-2] :] @ blocks.starting + 1e-300 * weights.max()

        def slope(x: float, staying: float, y: Floats) -> Floats:
            shape = y[:-1] / y[:-1].sum()
            change = (
                shape @ blocks.rising + staying * (shape @ blocks.returns(psi(x))) @ blocks.starting
            )
            return np.append(change - change.sum() * shape, change.sum())

        floors = np.append(np.full(len(first), tolerance * 1e-6), tolerance)
        start = np.append(first / first.sum(), 0)
        end, rises = equations.integrated(
            slope, start, (tolerance, floors), 20 * blocks.ending.size
        )
        edges = np.union1d(equations.edges, np.append(psi.ts[::8], rises.ts[::8]))
        self._edges = edges = refined(edges, lambda x: rises(x)[-1])
        nodes, sizes = gauss_rule(edges)
        shapes, logarithms = (found := rises(nodes))[:-1].T, found[-1]
        past = MMatrix(off_diagonal(blocks.rising), blocks.ending.sum(axis=1))
        past_stop = past.solve_left(last := end[:-1].clip(0))

        # A fall is as long as the rise before it, and only falls take real time.
        parts = np.append(logarithms + np.log(sizes), end[-1] + math.log(past_stop.sum()))
        busy, idle = log_sums(parts[None])[0], math.log(weights.sum() / first.sum())
        total = float(np.logaddexp(busy, idle))
        self.all_busy, scale = math.exp(busy - total), math.exp(end[-1] - total)
        weights *= math.exp(idle - total) / weights.sum()
        self.idle: Floats = np.add.reduceat(weights, levels[:-1])
        self._last, self._beyond = scale * last, scale * float(past_stop.sum())
        self._rises, self._total = rises, total

        # Arrivals see each phase in proportion to its rate.
        seen = blocks.passing.sum(axis=1) / arrivals.rate
        if not arrivals.is_poisson:
            pieces = np.array_split(
                np.arange(len(nodes)), 1 + len(nodes) * blocks.ending.size // 2**22
            )
            by_rise = (psi(nodes[x]).T.reshape(-1, *blocks.ending.shape) @ seen for x in pieces)
            logarithms += np.log((shapes * np.vstack(list(by_rise))).sum(axis=1).clip(1e-300))
        atom = float(weights.reshape(-1, arrivals.phases).sum(axis=0) @ seen[: arrivals.phases])
        beyond = scale * float(past_stop @ blocks.last_returns @ seen)
        density = Piecewise.through(edges, logarithms - total)
        self.offer = offer = OfferedWait(patience, atom, density, edges, beyond)
        self.truncated_mass = beyond * patience.sf(stop)
        offered = float((sizes * nodes * offer.density(nodes)).sum())
        self.figures = np.array([offer.all.total + beyond, offer.declined.total + beyond, offered])

    @cached_property
    def line(self) -> Floats:
        """The probabilities of all servers busy and 0, 1, ... waiting.

        A rise through x stands for a time that comes x after the arrival of the last customer to
        enter service. The line then holds those who have arrived since, and not yet left.
        """
        blocks, capped = self._blocks, self._equations.staying.integral()
        if blocks.arrivals.is_poisson:
            rate = blocks.arrivals.rate
            return poisson_line(rate, capped, self.offer.density, self._edges, self._beyond)
        mean = float(blocks.arriving.sum(axis=1).max() * capped(self._edges[-1:])[0])
        size, phases = int(mean + 12 * math.sqrt(mean)) + 40, blocks.arrivals.phases

        def slope(x: float, staying: float, y: Floats) -> Floats:
            """Of the chance of each number, by the phase at that arrival; and of the answer."""
            chances, rises = y[size:].reshape(phases, size), self._rises(x)
            joining = staying * blocks.arriving @ chances
            change = blocks.stream @ chances - joining
            change[:, 1:] += joining[:, :-1]
            by_phase = rises[:-1].reshape(-1, len(blocks.restarts)).sum(axis=0) @ blocks.restarts
            weight = math.exp(rises[-1] - self._total) / self.all_busy
            return np.append(weight * by_phase @ chances, change)

        start = np.append(np.zeros(size), np.tile(np.eye(1, size), phases))
        with serial_blas:
            end, _ = self._equations.integrated(
                slope, start, (1e-9, 1e-16), 50 * len(start), keep=False, mend=_WITHOUT_COUNTS
            )
        # Past the end, the stream runs on until the rise is over.
        moves = blocks.advance.kron_sum(blocks.arrivals.phase_moves()).dense()
        last = (self._last.reshape(-1, len(blocks.restarts)) @ blocks.restarts).ravel()
        times = MMatrix(moves, blocks.finish.row_sums().repeat(phases)).solve_left(last)
        past = times.reshape(-1, phases).sum(axis=0) @ end[size:].reshape(phases, size)
        return np.asarray((self.all_busy * end[:size] + past).clip(0))
