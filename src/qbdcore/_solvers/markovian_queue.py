"""Queues whose number present is a birth-death chain: M/M/c, M/M/c/K, Erlang A, and loss systems.

Where nobody waits, the distribution of service matters only by its mean (Sevastyanov, 1957).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from qbdcore._numerics.accuracy import Accuracy
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._solvers.birth_death import from_ratios
from qbdcore._solvers.queue_measures import QueueMeasures, TaggedMeasures
from qbdcore._solvers.tagged import TaggedCustomerChain
from qbdcore._types import Floats
from qbdcore.distributions._absorbing_chain import AbsorbingChain, no_time, stages
from qbdcore.distributions._count import Count, listed_count
from qbdcore.distributions._duration import Duration
from qbdcore.distributions._parts import FinitePart
from qbdcore.distributions._phase_type import PhaseType, chain_of, phase_type
from qbdcore.distributions._tails import DenseTail

_CLOSED_FORM = Accuracy("birth_death", 0.0)
# With a patience, a wait leaves out the places in line that are this much rarer than the likeliest.
_RAREST_PLACE = 1e-40


def poisson_reach(mean: float) -> int:
    """A Poisson count exceeds this with a probability that doubles cannot hold."""
    return int(mean + 40 * math.sqrt(mean)) + 200


def numbers_up_to(most: float) -> Floats:
    """From 1, if there is room for a distribution of so many."""
    what = f"the probabilities of up to {counted(most)} present"
    require_memory(100 * most, what, "Use fewer servers or places, or a shorter patience.")
    return np.arange(1.0, most + 1)


class ErlangC(QueueMeasures):
    """M/M/c, which admits a fixed share of its arrivals."""

    accuracy = _CLOSED_FORM

    def __init__(self, arrival_rate: float, admission: float, rate: float, servers: int) -> None:
        self._rate, self._servers, self._admission = rate, servers, admission
        self.admitted = self.throughput = arrival_rate * admission
        self.blocking_probability, offered = 1 - admission, self.admitted / rate
        self.utilization, self._spare = offered / servers, (servers - offered) / servers
        # The odds of a server idle against exactly all busy, summed until the terms vanish.
        term, odds = 1.0, 0.0
        for busy in range(servers, 0, -1):
            term *= busy / offered if offered else math.inf
            if odds == (odds := odds + term):
                break
        odds *= self._spare
        self.delay_probability = 1 / (1 + odds)
        self._undelayed = odds / (1 + odds) if odds < math.inf else 1.0

    @property
    def admitted_share(self) -> float:
        return self._admission

    @cached_property
    def customers(self) -> Count:  # type: ignore[override]
        idle = from_ratios(self.admitted / self._rate / numbers_up_to(self._servers - 1))
        return Count([FinitePart(self._undelayed * idle), self._line(self.delay_probability)])

    @cached_property
    def waiting(self) -> Count:
        nobody = self._undelayed + self.delay_probability * self._spare
        line = self._line(self.delay_probability * self.utilization)
        return Count([FinitePart(np.array([nobody])), line])

    @cached_property
    def wait(self) -> Duration:
        rate = self._servers * self._rate * self._spare
        return _ExponentialWait(self._undelayed, self.delay_probability, rate)

    @cached_property
    def sojourn(self) -> Duration:
        return self.wait + phase_type(stages(np.array([self._rate]), np.zeros(0)))

    def _line(self, mass: float) -> DenseTail:
        return DenseTail(np.array([mass]), np.array([[self.utilization]]), np.array([self._spare]))


class _ExponentialWait(PhaseType):
    """It builds its chain only for a question that has no closed form here."""

    _atom: float
    _mass: float
    _rate: float

    def __init__(self, atom: float, mass: float, rate: float) -> None:
        vars(self).update(_atom=atom, _mass=mass, _rate=rate)

    @cached_property
    def _chain(self) -> AbsorbingChain:  # type: ignore[override]
        chain = stages(np.array([self._rate]), np.zeros(0), np.array([self._mass]))
        return chain._replace(atom=self._atom)

    def sf(self, x: Any) -> Any:
        """P(X > x), accurate however small."""
        if type(x) is float and x >= 0:
            return self._mass * math.exp(-self._rate * x)
        return phase_type(self._chain).sf(x)

    def _moment(self, order: int) -> float:
        return self._mass / self._rate if order == 1 else super()._moment(order)

    def __repr__(self) -> str:
        return repr(phase_type(self._chain))

    def __reduce__(self) -> tuple[Any, ...]:
        return _ExponentialWait, (self._atom, self._mass, self._rate)


class BirthDeathCounts(QueueMeasures):
    """The counts and shares, from the rates with each number present up to the last with any mass.

    `admissions` are probabilities, and `finishing` and `leaving` are rates.
    """

    accuracy = _CLOSED_FORM

    def __init__(
        self,
        arrival_rate: float,
        admissions: Floats,
        finishing: Floats,
        leaving: Floats,
        servers: float,
    ) -> None:
        ratios = arrival_rate * admissions[:-1] / (finishing + leaving)[1:]
        self._shares = shares = from_ratios(ratios)
        self._busy = busy = int(min(servers, len(shares)))
        self._joining, self.customers = shares * admissions, listed_count(shares)
        self._admitted_share = kept = float(self._joining.sum())
        self.admitted, self.throughput = arrival_rate * kept, float((shares * finishing).sum())
        self.blocking_probability = float((shares * (1 - admissions)).sum())
        self.delay_probability = min(1.0, float(self._joining[busy:].sum()) / kept)
        self.abandonment_probability = float((shares * leaving).sum()) / self.admitted
        in_service = float((shares * np.minimum(np.arange(len(shares)), busy)).sum())
        self.utilization = min(1.0, in_service / servers)

    @property
    def admitted_share(self) -> float:
        return self._admitted_share

    @cached_property
    def waiting(self) -> Count:
        nobody, line = np.split(self._shares, [self._busy + 1])
        return listed_count(np.append(nobody.sum(), line))


class ErlangA(BirthDeathCounts, TaggedMeasures):
    """M/M/c with a capacity, an exponential patience, or both."""

    def __init__(
        self,
        arrival_rate: float,
        admissions: Floats,
        service: PhaseType,
        servers: int,
        patience_rate: float,
    ) -> None:
        present, self._service = np.arange(len(admissions)), chain_of(service)
        finishing = np.minimum(present, servers) * self._service.exits[0]
        leaving = np.maximum(present - servers, 0) * patience_rate
        super().__init__(arrival_rate, admissions, finishing, leaving, servers)
        self._draining, self._patience_rate = (finishing + leaving)[servers:], patience_rate

    @cached_property
    def tagged(self) -> TaggedCustomerChain:
        """The phase is the number waiting ahead."""
        undelayed, delayed = np.split(self._joining, [self._busy])
        if not delayed.any():
            return TaggedCustomerChain(no_time())
        least = _RAREST_PLACE * delayed.max() * bool(self._patience_rate)
        size = int(np.flatnonzero(delayed > least)[-1]) + 1
        moves = SparseRates.shift(size, -1) * self._draining[1:size]
        exits = np.eye(1, size)[0] * self._draining[0]
        line = AbsorbingChain(delayed[:size], float(undelayed.sum()), moves, exits, sparse=True)
        return TaggedCustomerChain(line, self._patience_rate)

    @cached_property
    def sojourn(self) -> Duration:
        return self.tagged.sojourn(self._service)


class LossSystem(BirthDeathCounts):
    """Poisson arrivals, any service, and nobody waiting. `sojourn` gives that duration."""

    accuracy = Accuracy("insensitivity", 0.0)

    def __init__(
        self,
        arrival_rate: float,
        admissions: Floats,
        finishing: Floats,
        servers: float,
        sojourn: Callable[[], Duration],
    ) -> None:
        super().__init__(arrival_rate, admissions, finishing, 0 * finishing, servers)
        self._sojourn = sojourn

    @cached_property
    def wait(self) -> Duration:
        return phase_type(no_time())

    @cached_property
    def sojourn(self) -> Duration:
        return self._sojourn()
