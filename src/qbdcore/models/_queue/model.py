"""`Queue`: its arguments, and which method answers for them."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._engine.description import Description, EventChain
from qbdcore._engine.flows import TOO_RARE, Flows
from qbdcore._engine.measures import ChainMeasures
from qbdcore._engine.model import Model
from qbdcore._engine.orbit import Orbit, transient_with_orbit
from qbdcore._engine.solutions import FlowSolution
from qbdcore._engine.state_dependent import StateDependent, StateDependentLike
from qbdcore._errors import ConvergenceError, ModelError, TooLargeError
from qbdcore._numerics import checks
from qbdcore._numerics.accuracy import require_stable
from qbdcore._solvers.finite_levels import FINITE_METHODS
from qbdcore._solvers.markovian_queue import ErlangC, LossSystem, poisson_reach
from qbdcore._solvers.matching.fewer_phases import Shape
from qbdcore._solvers.md_c import MDc
from qbdcore._solvers.mg1.regenerative import MG1
from qbdcore._solvers.passage.methods import METHODS
from qbdcore._solvers.queue_measures import QueueMeasures
from qbdcore.distributions._absorbing_chain import repeated
from qbdcore.distributions._duration import Duration
from qbdcore.distributions._foreign import any_duration
from qbdcore.distributions._general import GeneralDuration, needs_a_fit
from qbdcore.distributions._phase_type import (
    PhaseType,
    chain_of,
    phase_type,
)
from qbdcore.models._queue import arguments, crowds, routes
from qbdcore.models._queue.retry import Retry
from qbdcore.models._queue.system import LIMITS, QueueSystem
from qbdcore.streams._families import one_by_one, stream
from qbdcore.streams._process import ArrivalProcess, thinned
from qbdcore.streams._stream import MAP, Stream, process_of

_METHODS = (*METHODS, *FINITE_METHODS[1:], "explicit_r", "regenerative", "exact")
_DEFAULTS = {"admission": 1, "speed": 1, "feedback": 0} | dict.fromkeys(
    ("capacity", "patience", "retry")
)
_ALWAYS = StateDependent("admission", 1.0, checks.probability, least=0)
_FULL_SPEED = StateDependent("speed", 1.0, checks.positive, least=1)
# The most states of a level that `transient` gives to a stand-in for the service.
_TRANSIENT_STATES = 100
# With no more states of the servers than this, a simpler service saves too little time.
_FEW_STATES = 100
_NEARLY_CONSTANT = 0.04  # an scv


class Queue(Model):
    """One line in front of alike servers, in the order of arrival: M/M/c, MAP/PH/c/K and more.

    Parameters
    ----------
    arrivals : MAP, BMAP or PhaseType
        The stream of customers, or the distribution of independent gaps between them.
    service : Duration, SciPy distribution or MAP
        The time that a server spends on a customer: phase-type, `Deterministic`, or a frozen SciPy
        distribution. At one server, a `MAP` gives services that depend on each other.
    servers : int
        How many customers can be served at once. It may be `inf`.
    capacity : int, optional
        How many can be present, those in service included.
    patience : Duration or SciPy distribution, optional
        How long a customer will wait before giving up.
    admission : float, sequence or function
        The probability of admitting an arrival, by the number that it finds present. The last
        entry of a list holds for all larger numbers. A batch is admitted one by one.
    speed : float, sequence or function
        A factor on the rate of every server, by the number present.
    feedback : float
        The probability that a customer is served again at once.
    retry : Retry, optional
        How those who are turned away or give up try again.

    Raises
    ------
    ModelError
        If an argument is not valid.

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
    servers: Any
    capacity: int | None
    patience: Any
    admission: StateDependentLike
    speed: StateDependentLike
    feedback: float
    retry: Retry | None
    _admission: StateDependent
    _speed: StateDependent
    _last: int | None  # the capacity, or the number present at which a list admits nobody
    _general: GeneralDuration | None = None  # a service that is not Markovian
    _patience: Duration | None = None  # one that is not exponential
    _patience_rate: float = 0.0

    def __init__(
        self,
        *,
        arrivals: Stream | PhaseType,
        service: Any,
        servers: float = 1,
        capacity: int | None = None,
        patience: Any = None,
        admission: StateDependentLike = 1.0,
        speed: StateDependentLike = 1.0,
        feedback: float = 0.0,
        retry: Retry | None = None,
    ) -> None:
        admitting, pace = _ALWAYS, _FULL_SPEED
        if type(admission) is not float or admission != 1:
            admitting = StateDependent("admission", admission, checks.probability, least=0)
            if admitting.at(0) == 0:
                raise ModelError(
                    "admission is 0 for an empty queue, so nobody is served. Raise it."
                )
        if type(speed) is not float or speed != 1:
            pace = StateDependent("speed", speed, checks.positive, least=1)
        if type(feedback) is not float or feedback:
            feedback = checks.probability("feedback", feedback, below_one=True)
        servers, capacity = arguments.servers_and_capacity(servers, capacity)
        last = capacity
        if isinstance(admitting.given, tuple) and 0 in admitting.given:
            full = admitting.given.index(0)
            full = full if servers == math.inf else max(full, servers)
            last = min(capacity or full, full)
        vars(self).update(
            arrivals=stream("arrivals", arrivals),
            service=service,
            servers=servers,
            capacity=capacity,
            patience=patience,
            admission=admitting.given,
            speed=pace.given,
            feedback=feedback,
            retry=retry,
            _admission=admitting,
            _speed=pace,
            _last=last,
        )
        if general := arguments.general_service(service, servers, pace.constant or 1):
            self._set(_general=general)
        if patience is not None:
            rate, other = arguments.patience_of(patience)
            if (last or math.inf) > servers:  # otherwise nobody waits
                self._set(_patience_rate=rate, _patience=other)
        if retry is not None:
            may_fail = bool(last or self._patience_rate) or admitting.constant != 1
            arguments.require_failures(retry, may_fail=may_fail)

    def solve(self, method: str = "auto", tol: float = checks.DEFAULT_TOLERANCE) -> FlowSolution:
        """The steady state.

        Parameters
        ----------
        method : str
            "auto" for the fastest that applies. It approximates, and says so in `accuracy`, where
            no exact method applies or one would take more than some seconds. "exact" never does.
            Otherwise one of `QBD.solve` without a capacity, or of `FiniteQBD.solve` with one;
            "explicit_r" for PH/PH/1/K; "regenerative" for M/G/1.
        tol : float
            Where the line or the orbit is cut, the mass that may lie beyond.

        Returns
        -------
        Solution
            With the counts `customers` and `waiting`; the durations `wait`, `served_wait`,
            `abandoned_wait`, `sojourn`, `idle_period` and `busy_period`; `service_level(t)`; the
            numbers `mean_sojourn`, `delay_probability`, `blocking_probability`,
            `abandonment_probability`, `throughput` and `utilization`; and the streams `departures`
            and `overflow`. With retries, also the count `orbit` and `loss_probability`.

        Raises
        ------
        UnstableError
            If the line or the orbit would grow without end.
        TooLargeError
            If the chain would not fit in memory.
        """
        if method != "auto" or tol is not checks.DEFAULT_TOLERANCE:
            method, tol = checks.choice("method", method, _METHODS), checks.tolerance(tol)
        found: Any = self._measures(method, tol)
        is_thinned = self._admission.constant and not (self._last or self.retry)
        flows = found if type(found) is MG1 else self._flows_of(found, tol)
        more = {x: getattr(found, x) for x in ("orbit", "loss_probability")} if self.retry else {}
        return FlowSolution(found, flows, self.arrivals if is_thinned else None, **more)

    def transient(self, t: ArrayLike, tol: float = 1e-12) -> Any:
        """The counts at a later time. The queue starts empty, and need not be stable.

        A service that is not phase-type, or a patience that is not exponential, is approximated.

        Parameters
        ----------
        t : float or array_like
            The time, or several. A stream of arrivals starts in its steady state.
        tol : float
            The errors of the probabilities at one time sum to at most this.

        Returns
        -------
        Solution or list of Solution
            With the counts of the steady state, and `t`. The `truncated_mass` of its `accuracy`
            is the chance that the model has met the level at which it was cut.
        """
        system = self._system
        if self._general:
            trials = [replace(system, service=x) for x in self._shape.stand_ins()]
            small = (x for x in trials if x.sizes(0.01).max() <= _TRANSIENT_STATES)
            system = next(small, trials[-1])
        return transient_with_orbit(self._described(system), system.orbit, t, tol)

    def _measures(self, method: str, tol: float) -> QueueMeasures:
        is_free = method in ("auto", "exact")
        if is_free and (found := self._by_closed_form()):
            return found
        if self._is_plain() and (general := self._general):
            rate, admission = self.arrivals.rate, self._admission.at(0)
            require_stable(rate * admission * general.mean, self.servers, limits=LIMITS)
            if self.servers == 1:
                checks.choice("method for this service", method, ("auto", "exact", "regenerative"))
                return MG1(rate, admission, general)
            if general.is_constant and is_free:
                return MDc(rate, admission, general.mean, self.servers)
        try:
            if not self._general and (found := self._exactly(method, tol)):
                return found
        except (TooLargeError, ConvergenceError) as error:
            is_too_large = isinstance(error, TooLargeError) and self._service_states > 1
            if not (is_too_large or self._patience):
                raise
            if method != "auto":
                if not self._patience and self._shape.scv >= _NEARLY_CONSTANT:
                    error.args = (f'{error} Or use method="auto", which approximates.',)
                raise
        if method != "auto":
            raise ModelError(
                f"method {method!r} has no answer for this service and patience together with the "
                'other arguments. Use method="auto".'
            )
        return self._approximately(tol)

    def _loses_nobody(self) -> bool:
        """Of those that a constant admission lets in, at a constant speed."""
        is_limited = self._last or self._patience_rate or self.retry
        return bool(self._admission.constant and self._speed.constant and not is_limited)

    def _is_plain(self) -> bool:
        """Whether it is M/G/c."""
        is_poisson = process_of(self.arrivals).is_poisson
        return is_poisson and self._loses_nobody() and self.servers < math.inf and not self.feedback

    def _by_closed_form(self) -> QueueMeasures | None:
        """M/M/c, and the queues with Poisson arrivals in which nobody waits."""
        arriving, admission, speed = self.arrivals.rate, self._admission, self._speed
        if (rate := routes.exponential_rate(self.service)) and self._is_plain():
            rate, share = rate * (speed.constant or 1), admission.constant or 1
            require_stable(arriving * share / rate, self.servers, limits=LIMITS)
            return ErlangC(arriving, share, rate, self.servers)
        if self.retry or isinstance(self.service, MAP) or not process_of(self.arrivals).is_poisson:
            return None
        last, top = self._last or math.inf, math.inf
        if self._general:
            mean = self._general.mean / (1 - self.feedback) * (speed.constant or 1)
        else:
            mean = self._system.mean_service
        if speed.constant_from < math.inf:
            slowest = speed.below(int(speed.constant_from) + 1).min()
            top = poisson_reach(min(arriving * mean / slowest, 1e18))
        # Servers that are never all busy are as good as infinitely many.
        is_ample = self.servers > top and (self._general or self._service_states > _FEW_STATES)
        if (top := min(top, last)) == math.inf or not (last <= self.servers or is_ample):
            return None
        admissions = routes.admissions_up_to(admission, int(top), last)
        finishing = np.arange(top + 1) * speed.below(int(top) + 1) / mean
        return LossSystem(arriving, admissions, finishing, self.servers, self._time_in_service)

    def _exactly(self, method: str, tol: float) -> QueueMeasures | None:
        """None if no method applies, or if "auto" finds them all too slow."""
        is_auto, is_free = method == "auto", method in ("auto", "exact")
        system = self._system_for("auto" if is_free else method)
        if is_free and (found := routes.by_birth_death(system)):
            return found
        if system.patience:
            is_wanted = is_free and (not is_auto or crowds.is_small_fluid(system, tol))
            return routes.by_offered_wait(system, self._time_in_service) if is_wanted else None
        may_simplify = is_auto and self._service_states > _FEW_STATES
        if not may_simplify or system.work(tol) <= crowds.EXACT_WORK:
            return routes.by_chain(system, "auto" if is_free else method, tol)
        return crowds.in_window(system, tol, exact=True) if crowds.has_two_phases(system) else None

    def _approximately(self, tol: float) -> QueueMeasures:
        system = self._system_for("auto")
        services = [] if self._general else [system.service]
        if self._general or self._service_states > 1:
            most = math.inf if self._general else self._service.phases
            services += [x for x in self._shape.stand_ins() if x.phases < most]
        found, used, note = crowds.closest(system, services, tol, self._time_in_service)
        if used is system.service and not self._general:
            if note and routes.exponential_rate(used) and self._speed.constant:
                return crowds.Reoffered(cast(ChainMeasures, found), system)
            return crowds.Approximated(found, note or crowds.NARROWED, None)
        if not self._general and self._shape.scv < _NEARLY_CONSTANT and used.phases <= 2:
            raise TooLargeError(
                f"a service of {self._service.phases} phases is too large for {self.servers} "
                f"servers, and too regular for two to stand in. Use Deterministic"
                f"({self.service.mean():.6g}), or fewer service phases."
            )
        is_known = self._speed.constant and not (self._general and self.feedback)
        service = self._time_in_service if is_known else None
        is_smoother = used.phases == 2 and self._shape.scv < 0.49 and is_known
        if is_smoother and self._loses_nobody() and found.waiting.mean() > TOO_RARE:
            return crowds.Smoothed(found, system, self._shape, service)
        return crowds.Approximated(
            found, f"{crowds.service_note(self._shape, used)} {note}", service
        )

    def _time_in_service(self) -> Duration:
        speed = self._speed.constant
        if isinstance(self.service, MAP):
            raise ModelError(
                "a service from a MAP depends on the wait before it, which this patience hides. "
                "Use mean_sojourn."
            )
        if not self._general:
            if speed:
                return self._service
            return routes.by_chain(self._system, "auto", checks.DEFAULT_TOLERANCE).sojourn
        if self.feedback or not speed:
            raise needs_a_fit("sojourn with feedback or a speed that varies")
        service = any_duration("service", self.service)
        return service if speed == 1 else service / speed

    def _flows(self, method: str, tol: float) -> Flows:
        """By the chain, and never approximated."""
        return self._flows_of(routes.by_chain(self._system_for(method), method, tol), tol)

    def _flows_of(self, found: QueueMeasures, tol: float) -> Flows:
        is_memoryless = self.servers == math.inf or routes.exponential_rate(self.service)
        is_plain = self._admission.constant and not (
            self._last or self._patience_rate or self.retry
        )
        is_reversible = is_memoryless and is_plain and process_of(self.arrivals).is_poisson
        return Flows(self._exact_description, found, tol, bool(is_reversible))

    def _exact_description(self) -> Description:
        if self.retry or self._patience:
            raise ModelError(
                "periods and streams are not given with retries, or with a patience that is not "
                "exponential. Ask for the counts, waits and shares."
            )
        if self._general:
            raise needs_a_fit("periods or streams here")
        return self._description()

    def _description(self) -> Description:
        """Without any orbit."""
        return self._described(self._system)

    def _chain(self, source: ArrivalProcess, top: int) -> EventChain:
        return replace(self._system, source=source).chain(top)

    def _described(self, system: QueueSystem) -> Description:
        description = system.description()
        if not self._general:
            return description
        note = crowds.service_note(self._shape, cast(PhaseType, system.service))
        return description._replace(note=f"{note} {description.note}".strip())

    @cached_property
    def _system(self) -> QueueSystem:
        service: PhaseType | ArrivalProcess
        if isinstance(self.service, MAP):  # a repeat is a finish that does not count
            service = thinned(process_of(self.service), 1 - self.feedback, self.feedback)
            service = service.without_empty_batches().faster(self._speed.constant or 1)
        else:
            service = self._service
        orbit = None
        if retry := self.retry:
            orbit = Orbit(routes.exponential_rate(retry.delay), retry.blocked, retry.abandoned)
        return QueueSystem(
            process_of(self.arrivals),
            service,
            self.servers,
            self._last,
            self._admission,
            self._speed,
            self._patience_rate,
            self._patience,
            orbit,
        )

    def _system_for(self, method: str) -> QueueSystem:
        if method != "auto" or self._speed.constant is None:
            return self._system
        return replace(self._system, source=one_by_one(self.arrivals))

    @cached_property
    def _service(self) -> PhaseType:
        """With its repeats, and at any constant speed. Two phases stand in for a general one."""
        if self._general:
            return self._shape.in_two_phases()
        service, speed = self.service, self._speed.constant
        if self.feedback:
            service = phase_type(repeated(chain_of(service), self.feedback))
        return cast(PhaseType, service if speed in (None, 1) else service / speed)

    @cached_property
    def _shape(self) -> Shape:
        if not (general := self._general):
            unit = self._service / (mean := self._service.mean())
            return Shape(mean, unit.scv(), unit.moment(3))
        if (scv := general.moment(2) - 1) == math.inf:
            raise ModelError(
                "service has an infinite variance, which only M/G/1 and the queues without "
                "waiting can take. Truncate it."
            )
        return Shape(general.mean, max(scv, 0), general.moment(3)).repeated(self.feedback)

    @cached_property
    def _service_states(self) -> float:
        """With all of several servers busy. Only those can a simpler service save."""
        if self.servers == 1 or not isinstance(self.service, PhaseType):
            return 1
        return self._system.service_states

    def _arguments(self) -> dict[str, Any]:
        given = super()._arguments()
        return {k: x for k, x in given.items() if k not in _DEFAULTS or x != _DEFAULTS[k]}
