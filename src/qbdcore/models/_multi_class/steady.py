"""The steady state of the chain, with cuts that rise until they are seldom met."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from qbdcore._engine.description import FINISH
from qbdcore._engine.truncation import mass_beyond
from qbdcore._errors import TooLargeError
from qbdcore._numerics.accuracy import Accuracy, audited
from qbdcore._numerics.memory import counted
from qbdcore._solvers.boundary import one_class_weights
from qbdcore._solvers.classes.system import FCFS, PREEMPTIVE, ClassMeasures, ClassSystem
from qbdcore._solvers.tagged import TaggedCustomerChain
from qbdcore._types import Floats
from qbdcore.distributions._absorbing_chain import no_time
from qbdcore.distributions._count import Count
from qbdcore.distributions._duration import Duration
from qbdcore.distributions._phase_type import phase_type
from qbdcore.models._multi_class.chain import MEND, ChainLayout, ClassChain, class_chain, flows_into
from qbdcore.models._multi_class.tagged import FollowedCustomer

# A capacity is not cut short if its chain is this small, so that a tiny loss keeps its digits.
_FEW_STATES, _FINE_TOLERANCE = 100_000, 1e-8
_SHORTEST_CUT, _LONGEST_CUT = 8, 2**21
# The guess at the load of a class that is stable only because higher ones give up.
_HEAVY = 0.9


def room(system: ClassSystem) -> float:
    """How many the lines can hold together."""
    places = system.capacity or math.inf
    return places if system.discipline == PREEMPTIVE else places - system.servers


def exact_layout(system: ClassSystem) -> ChainLayout:
    """Without its cuts. It forgets only the classes that are as if drawn at random."""
    is_mixed = system.discipline == FCFS and not np.ptp(system.patience)
    if is_mixed and (system.is_poisson or system.size == 1):
        return ChainLayout((), system.is_alike, float(system.patience[0]))
    return ChainLayout(())


def states_needed(system: ClassSystem, tolerance: float) -> float:
    """A guess at the size of the exact chain."""
    return with_first_cuts(system, exact_layout(system), tolerance).states(system)


def with_first_cuts(system: ClassSystem, layout: ChainLayout, tolerance: float) -> ChainLayout:
    """As far as lone birth-death queues would get."""
    lines, most = 1 if system.discipline == FCFS else system.size, room(system)
    if most < math.inf and tolerance < _FINE_TOLERANCE:
        whole = layout._replace(cuts=(int(most),) * (lines + 1))
        if whole.states(system) <= _FEW_STATES:
            return whole
    offered, c, quitting = system.offered, system.servers, system.patience * system.means
    if system.discipline == FCFS:
        rate = system.patience.min() if layout.line_patience is None else layout.line_patience
        offered, quitting = (
            offered.sum(keepdims=True),
            np.array([rate * offered.sum() / system.rates.sum()]),
        )
    cuts = []
    for own, higher, leaving in zip(offered, offered.cumsum() - offered, quitting, strict=True):
        spare = max(c - higher, 0 if leaving else own / _HEAVY * (higher + own >= c > own))
        # The higher classes make the servers come and go, which lengthens a line.
        spare = min(spare, (own + spare) / 2) if higher and spare > own else spare
        served = system.discipline == PREEMPTIVE
        cuts.append(_reach(own, spare, leaving, served, most, tolerance))
    if system.saturated:
        cuts[-1] = 0
    top = min(most, max(cuts) + sum(sorted(cuts)[:-1]) // 2)
    return layout._replace(cuts=(*cuts, int(top)))


def _reach(
    offered: float, spare: float, leaving: float, served: bool, most: float, tolerance: float
) -> int:
    """How far a line gets with `spare` servers. It may count those who are `served`."""
    length = 256
    while True:
        n = np.arange(1, min(length, most) + 1)
        busy = np.minimum(n, spare) if served else spare
        with np.errstate(divide="ignore"):
            steps = np.log(offered / (busy + leaving * np.maximum(n - busy * served, 0)))
        logarithms = np.append(0, np.minimum(steps, 50).cumsum())
        last = int(np.flatnonzero(logarithms >= logarithms.max() + math.log(tolerance))[-1])
        if last < len(n) or length >= min(most, _LONGEST_CUT):
            return int(min(max(last + 3, _SHORTEST_CUT), most))
        length *= 8


class SolvedChain:
    """`weights` has a row for each state, and a column for each phase of the stream."""

    def __init__(
        self, system: ClassSystem, layout: ChainLayout, tolerance: float, most_states: float
    ) -> None:
        layout = with_first_cuts(system, layout, tolerance)
        while True:
            if (size := layout.states(system)) > most_states:
                raise TooLargeError(f"this queue has {counted(min(size, 1e300))} states. {MEND}")
            chain = class_chain(system, layout)
            weights, residual = one_class_weights(chain.whole)
            self.weights = weights.reshape(-1, system.source.phases)
            self.shares: Floats = self.weights.sum(axis=1)
            cuts, beyond = _wider_cuts(chain, self.shares, tolerance)
            if cuts == layout.cuts:
                break
            layout = layout._replace(cuts=cuts)
        self.chain = chain
        self.accuracy: Accuracy = replace(audited("chain", residual), truncated_mass=beyond)

    def classes(self) -> list[ChainClass]:
        return [ChainClass(self, k) for k in self.chain.system.answered]


def _wider_cuts(
    chain: ClassChain, shares: Floats, tolerance: float
) -> tuple[tuple[int, ...], float]:
    """Those that should do, and an estimate of the mass beyond the present ones."""
    most, cuts, beyond = room(chain.system), [], 0.0
    allowed = tolerance / len(chain.layout.cuts)
    for cut, lengths in zip(
        chain.layout.cuts, [*chain.lengths, chain.lengths.sum(axis=0)], strict=True
    ):
        mass, more = 0.0, 0
        if 0 < cut < most and (masses := np.bincount(lengths, shares, cut + 1))[-1]:
            mass, more = mass_beyond(masses.astype(float), cut, allowed)
        cuts.append(int(min(cut + more + (more and 2 + more // 4), most)))
        beyond += mass
    return (*cuts[:-1], max(cuts)), beyond


class ChainClass(ClassMeasures):
    def __init__(self, solved: SolvedChain, k: int) -> None:
        chain, system = solved.chain, solved.chain.system
        super().__init__(system, k)
        self._solved, self.accuracy = solved, solved.accuracy
        found = flows_into(system.source.marks[k], solved.weights.T).T
        self._joined = flows_into(chain.joins[k], found)
        by_state, length = self._joined.sum(axis=1), chain.lengths[chain.line_of(k)]
        self.admitted = float(by_state.sum())
        self._blocked = float(found[chain.present == system.capacity].sum())
        self.blocking_probability = self._blocked / (self.admitted + self._blocked)
        waits = (
            length if chain.waiting is None or system.discipline != PREEMPTIVE else chain.waiting[k]
        )
        self.delay_probability = min(1.0, float(by_state[waits > 0].sum()) / self.admitted)
        self.throughput = self.admitted
        if patience := float(system.patience[k]):
            self.abandonment_probability = min(1.0, patience * self._time_unserved())
            self.throughput *= self._served_share()
        self.utilization = min(1.0, self.throughput * float(system.means[k]) / system.servers)
        if system.discipline == PREEMPTIVE and chain.serving is not None:  # some work is wasted
            self.utilization = min(1.0, float(solved.shares @ chain.serving[k]) / system.servers)

    def _time_unserved(self) -> float:
        if (waiting := self._solved.chain.waiting) is None:
            return self.wait.mean()
        return float(self._solved.shares @ waiting[self.k]) / self.admitted

    def _served_share(self) -> float:
        """With all its digits, however few are served."""
        if self.abandonment_probability < 0.99:
            return 1 - self.abandonment_probability
        if self.system.discipline != PREEMPTIVE:
            return self.served_wait[1]
        moves = (x.rates for x in self._solved.chain.moves if x[1:3] == (self.k, FINISH))
        return float(sum(self._solved.shares @ x.row_sums() for x in moves)) / self.admitted

    @property
    def admitted_share(self) -> float:
        return self.admitted / (self.admitted + self._blocked)

    @cached_property
    def _followed(self) -> FollowedCustomer:
        return FollowedCustomer(self._solved.chain, self.k)

    @cached_property
    def tagged(self) -> TaggedCustomerChain:
        return self._followed.until(self._followed.is_waiting, self._joined)

    @cached_property
    def wait(self) -> Duration:
        return self.tagged.wait() if self.delay_probability else phase_type(no_time())

    @cached_property
    def served_wait(self) -> tuple[Duration, float]:
        return self.tagged.served_wait() if self.abandonment_probability else (self.wait, 1.0)

    @cached_property
    def sojourn(self) -> Duration:
        if self.system.discipline == PREEMPTIVE:
            followed = self._followed
            is_present = np.arange(len(followed.is_waiting)) < followed.gone * followed.phases
            return followed.until(is_present, self._joined).wait()
        if not self.delay_probability:
            return self.system.services[self.k]
        return self.tagged.sojourn(self.system.chains[self.k])

    @cached_property
    def customers(self) -> Count:  # type: ignore[override]
        return self._solved.chain.customers(self.k, self._solved.shares)

    @cached_property
    def _waiting(self) -> Count:
        return self._solved.chain.in_line(self.k, self._solved.shares)
