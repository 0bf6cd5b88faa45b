"""A queue with a Markovian stream of arrivals and alike servers."""

import math
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from qbdcore._engine.description import Description, EventChain
from qbdcore._engine.flows import Flows
from qbdcore._engine.measures import ChainMeasures
from qbdcore._engine.model import Model
from qbdcore._engine.solutions import FlowSolution
from qbdcore._engine.speed import among_later_arrivals
from qbdcore._engine.state_dependent import StateDependent, StateDependentLike
from qbdcore._engine.steady import SteadyState, by_explicit_r, methods_for, steady_state
from qbdcore._engine.waiting_line import WaitingLine
from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._numerics.accuracy import require_stable
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._solvers.finite_levels import FINITE_METHODS
from qbdcore._solvers.map_ph_c import MapPhC
from qbdcore._solvers.mg1.regenerative import MG1
from qbdcore._solvers.passage import low_rank
from qbdcore._solvers.passage.methods import METHODS
from qbdcore._solvers.queue_measures import QueueMeasures
from qbdcore._solvers.server_pool import state_count
from qbdcore._solvers.tagged import TaggedCustomerChain
from qbdcore._types import Floats
from qbdcore.distributions._absorbing_chain import AbsorbingChain, repeated
from qbdcore.distributions._general import GeneralDuration, is_general, needs_a_fit
from qbdcore.distributions._phase_type import (
    PhaseType,
    chain_of,
    duration,
    phase_type,
    positive_duration,
)
from qbdcore.streams._families import one_by_one, stream
from qbdcore.streams._process import ArrivalProcess
from qbdcore.streams._stream import Stream, process_of

_METHODS = (*METHODS, *FINITE_METHODS[1:], "explicit_r", "regenerative")
_LIMITS = "a capacity or a patience"


class Queue(Model):
    """One line in front of alike servers, in the order of arrival: M/M/c, MAP/PH/c/K and more.

    Parameters
    ----------
    arrivals : MAP, BMAP or PhaseType
        The stream of customers, or the distribution of independent gaps between them.
    service : PhaseType
        The time that a server spends on a customer. With Poisson arrivals, one server and no
        limits, it may also be `Deterministic` or a frozen SciPy distribution.
    servers : int
        How many customers can be served at once.
    capacity : int, optional
        How many can be present, those in service included.
    patience : Exponential, optional
        How long a customer will wait before giving up.
    admission : float, sequence or function
        The probability of admitting an arrival, by the number that it finds present. The last
        entry of a list holds for all larger numbers. A batch is admitted one by one.
    speed : float, sequence or function
        A factor on the rate of every server, by the number present.
    feedback : float
        The probability that a customer is served again at once.

    Raises
    ------
    ModelError
        If an argument is not valid, or a service that is not phase-type is not that of M/G/1.

    References
    ----------
    Sommereder, Advanced Markov Chain Techniques in Queueing Networks, 2009, chapters 3 to 7.

    Examples
    --------
    >>> import qbdcore as qc
    >>> desk = qc.Queue(arrivals=qc.Poisson(6.5), service=qc.Erlang(3, mean=1.0), servers=8)
    >>> round(desk.solve().wait.ppf(0.95), 3)
    1.02
    """

    arrivals: Stream
    service: Any
    servers: int
    capacity: int | None
    patience: PhaseType | None
    admission: StateDependentLike
    speed: StateDependentLike
    feedback: float
    _admission: StateDependent
    _speed: StateDependent
    _service: PhaseType
    _patience_rate: float

    def __init__(
        self,
        *,
        arrivals: Stream | PhaseType,
        service: Any,
        servers: int = 1,
        capacity: int | None = None,
        patience: PhaseType | None = None,
        admission: StateDependentLike = 1.0,
        speed: StateDependentLike = 1.0,
        feedback: float = 0.0,
    ) -> None:
        admitting = StateDependent("admission", admission, checks.probability, least=0)
        pace = StateDependent("speed", speed, checks.positive, least=1)
        servers, capacity = checks.servers_and_capacity(servers, capacity)
        self._set(
            arrivals=stream("arrivals", arrivals),
            service=service if is_general(service) else duration("service", service),
            servers=servers,
            capacity=capacity,
            patience=None if patience is None else positive_duration("patience", patience),
            admission=admitting.given,
            speed=pace.given,
            feedback=checks.probability("feedback", feedback, below_one=True),
            _admission=admitting,
            _speed=pace,
        )
        if admitting.at(0) == 0:
            raise ModelError("admission is 0 for an empty queue, so nobody is served. Raise it.")
        if is_general(service):
            self._general_service()
        else:
            self._set(_service=self._whole_service(), _patience_rate=_patience_rate(self.patience))

    def solve(self, method: str = "auto", tol: float = checks.DEFAULT_TOLERANCE) -> FlowSolution:
        """The steady state.

        Parameters
        ----------
        method : str
            "auto" for the fastest that applies. Otherwise one of `QBD.solve` without a capacity,
            or of `FiniteQBD.solve` with one; "explicit_r" for PH/PH/1/K; "regenerative" for M/G/1.
        tol : float
            Where the line is cut, the mass that may lie beyond.

        Returns
        -------
        Solution
            With the counts `customers` and `waiting`; the durations `wait`, `sojourn`,
            `idle_period` and `busy_period`; `service_level(t)`; the numbers `mean_sojourn`,
            `delay_probability`, `blocking_probability`, `abandonment_probability`, `throughput`
            and `utilization`; and the streams `departures` and `overflow`.

        Raises
        ------
        UnstableError
            If the line would grow without end.
        TooLargeError
            If the chain would not fit in memory.
        """
        method, tol = checks.choice("method", method, _METHODS), checks.tolerance(tol)
        thinned = self.arrivals if self._admission.constant and self._last is None else None
        if not is_general(self.service):
            flows = self._flows(method, tol)
            return FlowSolution(flows.found, flows, thinned)
        checks.choice("method for this service", method, ("auto", "regenerative"))
        service, admission = self._general_service(), self._admission.at(0)
        require_stable(self.arrivals.rate * admission * service.mean, self.servers, limits=_LIMITS)
        found = MG1(self.arrivals.rate, admission, service)
        return FlowSolution(found, found, thinned)

    def _flows(self, method: str, tol: float) -> Flows:
        varies, admission = self._speed.constant is None, self._admission.constant
        source = (
            one_by_one(self.arrivals)
            if method == "auto" and not varies
            else process_of(self.arrivals)
        )
        description = self._description(source)
        found: QueueMeasures | None = None
        if self._last is None and not self._patience_rate and not description.probed:
            self._require_stable(description.regular_from + 1)
            if admission and not varies and source.largest_batch == 1 and method in METHODS:
                found = MapPhC(source, self._service, self.servers, method, tol, admission)
        if found is None:
            state = self._steady_state(description, method, tol)
            found = _VaryingSpeed(state, self) if varies else ChainMeasures(state)
        service = chain_of(self._service)
        is_birth_death = source.is_poisson and service.size == 1 and not service.atom
        is_plain = bool(admission) and self._last is None and not self._patience_rate
        return Flows(self._description, found, tol, is_birth_death and is_plain)

    def _steady_state(self, description: Description, method: str, tol: float) -> SteadyState:
        methods = methods_for(description) + ("explicit_r",) * (
            description.repeats and bool(self._last)
        )
        if method not in methods:
            raise ModelError(
                f"method {method!r} does not apply to this queue. Use one of: {', '.join(methods)}."
            )
        if method != "explicit_r":
            return steady_state(description, method, tol)
        source, service = process_of(self.arrivals), chain_of(self._service).trimmed()
        gaps = low_rank.factorised(source.D1.dense()).right
        is_steady = self._admission.constant and self._speed.constant
        if not (self.servers == source.largest_batch == len(gaps) == 1 and is_steady):
            raise ModelError(
                'method "explicit_r" solves only the PH/PH/1/K queue, with a constant admission '
                'and speed. Use method="auto".'
            )
        return by_explicit_r(description, gaps[0], service.initial)

    def _description(self, source: ArrivalProcess | None = None) -> Description:
        if is_general(self.service):
            raise needs_a_fit("transient")
        source, service = source or process_of(self.arrivals), chain_of(self._service)
        ends = {"admission": self._admission.constant_from, "speed": self._speed.constant_from}
        probed = " and ".join(name for name, end in ends.items() if end == math.inf)
        regular = max(self.servers, *(int(end) for end in ends.values() if end < math.inf), 0)
        return Description(
            partial(self._chain, source),
            regular,
            # A server that passes over many customers at once makes jumps of any length.
            repeats=not (probed or self._patience_rate or service.atom),
            last=self._last,
            jump=source.largest_batch,
            least_top=self.servers,
            load=self._load,
            probed=probed and f"The function for {probed}",
            level_size=state_count(service.size, self.servers) * source.phases,
            servers=self.servers,
            service=service,
        )

    def _chain(self, source: ArrivalProcess, top: int) -> EventChain:
        line = WaitingLine.of(chain_of(self._service), self.servers, top, source)
        admissions = np.append(self._admission.below(top), 0)
        return line.fed_by(source, admissions, self._speeds(top), self._patience_rate)

    def _speeds(self, top: int) -> Floats | None:
        """For each number present. A constant one is a part of the service."""
        return None if self._speed.constant else self._speed.below(top + 1)

    @cached_property
    def _last(self) -> int | None:
        """The capacity, or the number present at which a list admits nobody."""
        if isinstance(self.admission, tuple) and 0 in self.admission:
            full = max(self.admission.index(0), self.servers)
            return min(self.capacity or full, full)
        return self.capacity

    @cached_property
    def _mean_service(self) -> float:
        """At a speed of 1."""
        return self._service.mean() * (self._speed.constant or 1)

    def _load(self, present: int) -> float:
        """The rate of admissions over that of departures, with this many present and all busy."""
        leaving = self.servers * self._speed.at(present) / self._mean_service
        leaving += self._patience_rate * (present - self.servers)
        return self.arrivals.rate * self._admission.at(present) / leaving

    def _require_stable(self, present: int) -> None:
        work = self._admission.at(present) * self._mean_service / self._speed.at(present)
        require_stable(self.arrivals.rate * work, self.servers, limits=_LIMITS)

    def _whole_service(self) -> PhaseType:
        """With its repeats, and at any constant speed."""
        if not self.service.initial.any():
            raise ModelError("service always takes 0. Give it an initial probability above 0.")
        service, speed = self.service, self._speed.constant
        if self.feedback:
            service = phase_type(repeated(chain_of(service), self.feedback))
        return cast(PhaseType, service if speed in (None, 1) else service / speed)

    def _general_service(self) -> GeneralDuration:
        speed = self._speed.constant
        beyond_mg1 = {
            "arrivals that are not Poisson": not process_of(self.arrivals).is_poisson,
            f"{self.servers} servers": self.servers > 1,
            "a capacity": self.capacity is not None,
            "a patience": self.patience is not None,
            "an admission that varies": self._admission.constant is None,
            "a speed that varies": speed is None,
            "feedback": self.feedback > 0,
        }
        for option, is_set in beyond_mg1.items():
            if is_set:
                raise needs_a_fit(option)
        return GeneralDuration(self.service, speed or 1)

    def _arguments(self) -> dict[str, Any]:
        defaults = {"capacity": None, "patience": None, "admission": 1, "speed": 1, "feedback": 0}
        given = super()._arguments()
        return {name: x for name, x in given.items() if name not in defaults or x != defaults[name]}


class _VaryingSpeed(ChainMeasures):
    def __init__(self, state: SteadyState, queue: Queue) -> None:
        super().__init__(state)
        self._queue = queue

    @cached_property
    def _followed(self) -> tuple[TaggedCustomerChain, AbsorbingChain, SparseRates]:
        queue, state = self._queue, self.state.listed()
        chain, service, top = (
            state.chain,
            chain_of(queue._service).trimmed(),
            int(state.chain.levels[-1]),
        )
        line = WaitingLine.of(service, queue.servers, top)
        admitted = chain.arrivals(state.weights) * chain.admissions[:, None]
        speeds = queue._speed.below(top + 1)
        return among_later_arrivals(line, chain, admitted, service, speeds, queue._patience_rate)

    @property
    def tagged(self) -> TaggedCustomerChain:
        return self._followed[0]

    def _sojourn(self) -> PhaseType:
        return self.tagged.sojourn(*self._followed[1:])


def _patience_rate(patience: PhaseType | None) -> float:
    if patience is None:
        return 0.0
    if patience.phases > 1:
        raise ModelError(
            f"patience has {patience.phases} phases, but must be exponential. "
            f"Use Exponential(mean={patience.mean():.6g})."
        )
    return float(chain_of(patience).exits[0])
