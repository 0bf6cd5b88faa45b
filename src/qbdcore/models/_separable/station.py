"""One line in front of some servers, fed by a stream: its chain, and its measures.

A state is that of the servers and the line, and then the stream's phase.
"""

import math
from abc import abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._numerics import checks
from qbdcore._numerics.accuracy import audited
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._solvers.separation.expansion import ProductForms
from qbdcore._solvers.separation.servers import TwoPhaseServers
from qbdcore._types import Floats, Indices, Mask
from qbdcore.distributions._count import Count
from qbdcore.distributions._exponential_sums import ExponentialMixture, Numbers
from qbdcore.distributions._phase_type import PhaseType
from qbdcore.models._many_servers.arguments import state_pair
from qbdcore.models._many_servers.solution import ServersSolution
from qbdcore.models._over_time import Listing, counts_at
from qbdcore.models._queue.floor import with_stream
from qbdcore.models._separable.journey import Journey, duration_of, journey
from qbdcore.models._separable.steady import METHODS, Chain, Steady, steady_state
from qbdcore.models._separable.strip import Strip
from qbdcore.streams._batches import BMAP
from qbdcore.streams._map import MAP


class ServerStates(NamedTuple):
    """The servers' states up to some number present. Those of the last level repeat above it."""

    serving: SparseRates  # every move but an arrival
    join: SparseRates  # the probabilities of the state after one arrival; none from the last level
    present: Indices
    in_service: Indices
    holds: Mask  # whether a customer who finds the state must wait
    advance: SparseRates  # within a repeating level
    finish: SparseRates  # from such a level to the one below

    def raised(self, levels: int) -> "ServerStates":
        """With this many more levels."""
        if not levels:
            return self
        phases, old = self.advance.size, self.serving.size
        size, first = old + levels * phases, old - phases
        require_memory(
            100 * levels * (phases + len(self.advance.values) + len(self.finish.values)),
            f"{counted(levels)} levels of size {counted(phases)}",
            "Use fewer servers or phases, smaller batches or an earlier time.",
        )
        serving = [
            self.serving.placed(0, 0, size),
            SparseRates.identity(levels).kron(self.advance).placed(old, old, size),
            SparseRates.identity(levels).kron(self.finish).placed(old, first, size),
        ]
        return self._replace(
            serving=SparseRates.total(serving),
            join=self.join.placed(0, 0, size)
            + SparseRates.identity(size - old).placed(first, old, size),
            present=np.append(self.present, self.present[-1] + 1 + np.arange(size - old) // phases),
            in_service=np.append(self.in_service, np.tile(self.in_service[first:], levels)),
            holds=np.append(self.holds, np.tile(self.holds[first:], levels)),
        )

    def moves(self, stream: MAP | BMAP) -> SparseRates:
        batch, phases = len(stream._batches), stream.phases
        if batch == phases == 1:  # a third of the copying
            return self.serving + self.join * stream.rate
        rates = len(stream._epochs._silent.values) + len(stream._epochs._arriving.values)
        require_memory(
            100 * (phases * len(self.serving.values) + rates * len(self.join.values)),
            f"{counted(phases * self.serving.size)} states",
            "Use fewer servers or phases"
            + ", or smaller batches." * (batch > 1)
            + "." * (batch == 1),
        )
        return with_stream(self.serving, self.join, stream._epochs._silent, stream._batches)

    def strip(self, stream: MAP | BMAP) -> Strip:
        same_stream, same_servers = (
            SparseRates.identity(stream.phases),
            SparseRates.identity(self.advance.size),
        )
        return Strip(
            [self.finish.kron(same_stream)],
            self.advance.kron_sum(stream._epochs._silent),
            [same_servers.kron(batch) for batch in stream._batches],
        )

    def transient(
        self, stream: MAP | BMAP, t: ArrayLike, tol: float, start: int = 0, label: str = ""
    ) -> Any:
        """From one state of the servers, with the stream in its steady state.

        If every level has the same phases of the servers, `label` may name their count.
        """
        servers, phases = int(self.present[-1]), stream.phases
        initial = np.pad(stream._epochs._stationary, (start * phases, 0))

        def listed(top: int) -> Listing:
            station = self.raised(top - servers)
            present, busy = station.present.repeat(phases), station.in_service.repeat(phases)
            counts = {"customers": present, "waiting": present - busy}
            if label:
                counts[label] = np.arange(len(present)) // phases % self.advance.size
            return Listing(station.moves(stream), initial, counts)

        return counts_at(t, tol, listed, servers, batch=len(stream._batches))


class Problem(NamedTuple):
    station: ServerStates
    stream: MAP | BMAP
    load: float
    planes: TwoPhaseServers | str
    stiffness: float = math.inf


def poisson_rates(stream: MAP | BMAP) -> dict[int, float] | None:
    """The rate of each size of batch, if the stream has no memory."""
    if stream.phases > 1:
        return None
    return {size: float(batch.values.sum()) for size, batch in enumerate(stream._batches, 1)}


def poisson_decays(rates: dict[int, float], forms: ProductForms) -> Numbers:
    """The rates of the exponentials in (3.54)."""
    return np.asarray(sum(rate * np.expm1(size * forms._decays) for size, rate in rates.items()))


def checked_options(method: str, tol: float) -> tuple[str, float]:
    return checks.choice("method", method, METHODS), checks.tolerance(tol)


class StationSolution(ServersSolution):
    _station: ServerStates
    _stream: MAP | BMAP
    _steady: Steady
    _shares: Floats  # of each listed state of the servers, with the levels above added to the last
    _found: Floats  # the rate of the customers who find each, likewise

    def __init__(self, model: Any, problem: Problem, method: str, tolerance: float) -> None:
        stream = problem.stream
        batch_size, phases = len(stream._batches), stream.phases * problem.station.advance.size
        require_memory(
            64 * (batch_size * phases) ** 2,
            f"levels of {counted(phases)} phases, with batches of up to {counted(batch_size)},",
            "Use fewer servers or phases, or smaller batches.",
        )
        station = problem.station.raised(batch_size - 1)
        levels, strip = station.present.repeat(stream.phases), station.strip(stream)
        steady = steady_state(
            Chain(station.moves(stream), levels, strip, *problem[2:]), method, tolerance
        )

        weights = steady.weights.reshape(-1, stream.phases)
        above = steady.tail.phase_totals().reshape(-1, stream.phases).sum(axis=1)
        shares, found, batches = weights.sum(axis=1), np.zeros(len(weights)), np.zeros(len(weights))
        for batch in stream._batches[::-1]:
            batches += (weights * batch.row_sums()).sum(axis=1)
            found = batches + station.join.flow_from(found) if found.any() else batches.copy()
        shares[-len(above) :] += above
        # As many rise from the last level and those above as fall back.
        found[-len(above) :] = above * station.finish.row_sums()

        self._set(_model=model, _admitted=stream.rate, _tolerance=tolerance, _steady=steady)
        self._set(_station=station, _stream=stream, _shares=shares, _found=found)
        self._set(
            customers=steady.count(),
            delay_probability=float(found[station.holds].sum() / found.sum()),
            throughput=stream.rate,
            utilization=float((shares * station.in_service).sum() / problem.station.present[-1]),
        )
        # Every customer must find some state, which the solver never used.
        residual = max(steady.accuracy.residual, abs(found.sum() / stream.rate - 1))
        self._set(accuracy=audited(steady.accuracy.method, float(residual), problem.load))

    @property
    def product_forms(self) -> ProductForms | None:
        return self._steady.product_forms

    @cached_property
    def waiting(self) -> Count:
        servers = int(self._station.in_service[-1])
        return self.customers._at_least(servers)._shifted(-servers)

    @cached_property
    def wait(self) -> ExponentialMixture | PhaseType:
        forms, mixture = self.product_forms, None
        if forms is not None and (rates := self._wait_rates(forms)) is not None:
            mixture = self._steady.mixture(rates, self._admitted, self._undelayed)
        return mixture or duration_of(self._journey(self._station.holds).phases(self._undelayed))

    @abstractmethod
    def _wait_rates(self, forms: ProductForms) -> Numbers | None:
        """The rate of each form's exponential, if the wait is a mixture of them."""

    @property
    def _undelayed(self) -> float:
        return float(self._found[~self._station.holds].sum())

    def _journey(self, holds: Mask) -> Journey:
        station = self._station
        servers = Strip([station.finish], station.advance, [])
        return journey(self._steady.matrix_tail, servers, station.serving, self._found, holds)


class LabelledSolution(StationSolution):
    """Of a model whose levels all have the same phases, each labelled by a number."""

    _labels: Indices
    _label_name: str

    @cached_property
    def joint(self) -> Floats:
        joint = self._by_label(range(self._joint_rows(len(self._labels))))
        joint.flags.writeable = False
        return joint

    def probability(self, state: tuple[int, int]) -> float:
        """The probability of one state, which is indexed as in `joint`."""
        present, label = state_pair(state, self._label_name)
        row = self._by_label(range(present, present + 1))[0]
        return float(row[label]) if label < len(row) else 0.0

    def _by_label(self, levels: range) -> Floats:
        steady = self._steady
        rows = steady.weights.reshape(steady.cut, -1)[levels.start : levels.stop]
        if levels.stop > steady.cut:
            rows = np.vstack([rows, steady.rows(range(max(levels.start, steady.cut), levels.stop))])
        phases = np.arange(len(self._labels))
        shape = len(phases), int(self._labels.max()) + 1
        return np.asarray(
            rows @ SparseRates(phases, self._labels, np.ones(len(phases)), shape).to_scipy()
        )
