"""A queue with a Markovian stream of arrivals and alike servers."""

import math
from typing import Any

from numpy.typing import ArrayLike

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._solvers.levels import FINITE_METHODS
from qbdcore._solvers.mg1.regenerative import RegenerativeSolution
from qbdcore._solvers.passage.methods import METHODS
from qbdcore._value import Value
from qbdcore.distributions._absorbing_chain import repeated
from qbdcore.distributions._general import GeneralDuration, is_general
from qbdcore.distributions._phase_type import PhaseType, duration, positive_duration
from qbdcore.models._over_time import Listing, counts_at, in_line
from qbdcore.models._queue.floor import Floor, queue_moves
from qbdcore.models._queue.flows import ChainSolution, FlowSolution
from qbdcore.models._queue.general import GeneralSolution
from qbdcore.models._queue.rules import (
    QueueRules,
    StateDependent,
    StateDependentLike,
    needs_a_fit,
    patience_rate,
    require_stable,
    servers_and_capacity,
)
from qbdcore.models._queue.unlimited import UnlimitedSolution
from qbdcore.streams._batches import BMAP
from qbdcore.streams._families import BatchRenewal, stream
from qbdcore.streams._map import MAP

_METHODS = (*METHODS, *FINITE_METHODS[1:], "explicit_r", "regenerative")


class Queue(Value):
    """Customers wait in one line, and are served in the order of arrival.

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

    Examples
    --------
    >>> import qbdcore as qc
    >>> desk = qc.Queue(arrivals=qc.Poisson(6.5), service=qc.Erlang(3, mean=1.0), servers=8)
    >>> round(desk.solve().wait.ppf(0.95), 3)
    1.02
    """

    _parameters = (
        "arrivals",
        "service",
        "servers",
        "capacity",
        "patience",
        "admission",
        "speed",
        "feedback",
    )
    arrivals: MAP | BMAP
    service: Any
    servers: int
    capacity: int | None
    patience: PhaseType | None
    admission: StateDependentLike
    speed: StateDependentLike
    feedback: float
    _admission: StateDependent
    _speed: StateDependent

    def __init__(
        self,
        *,
        arrivals: MAP | BMAP | PhaseType,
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
        servers, capacity = servers_and_capacity(servers, capacity)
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
            self._rules()

    def solve(self, method: str = "auto", tol: float = checks.DEFAULT_TOLERANCE) -> FlowSolution:
        """The steady state. Where the line is cut, `tol` is the mass that may lie beyond."""
        method, tol = checks.choice("method", method, _METHODS), checks.tolerance(tol)
        admission = self._admission.constant
        if is_general(self.service):
            checks.choice("method for this service", method, ("auto", "regenerative"))
            assert admission is not None
            service = self._general_service()
            require_stable(self.arrivals.rate * admission * service.mean, self.servers)
            return RegenerativeSolution(self.arrivals.rate, admission, service)

        return self._solve_chain(method, tol)

    def transient(self, t: ArrayLike, tol: float = 1e-12) -> Any:
        """The counts at time t, or a list of them for several times.

        The queue starts empty, with the stream in its steady state, and need not be stable. The
        errors of the probabilities at one time sum to at most `tol`.
        """
        if is_general(self.service):
            raise needs_a_fit("transient")
        rules, stream = self._rules(), self.arrivals._epochs

        def listed(top: int) -> Listing:
            floor = Floor.of(rules, top)
            counts = in_line(floor.present.repeat(stream.phases), self.servers)
            return Listing(queue_moves(rules, floor), stream._stationary, counts)

        return counts_at(t, tol, listed, self.servers, capacity=rules.capacity, batch=rules.batch)

    def _solve_chain(self, method: str, tol: float) -> ChainSolution:
        rules = given = self._rules()
        admission = self._admission.constant
        if isinstance(self.arrivals, BatchRenewal) and rules.speed is None and method == "auto":
            rules = rules._replace(arrivals=self.arrivals._one_by_one())
        if rules.capacity is None and rules.steady_from < math.inf:
            require_stable(rules.offered(int(rules.steady_from)), self.servers)
            if admission and rules.speed is None and rules.batch == 1 and method in METHODS:
                return UnlimitedSolution(
                    rules.arrivals._epochs, rules.service, self.servers, admission, method, tol
                )._described_by(given)
        return GeneralSolution(rules, method, tol)._described_by(given)

    def _rules(self) -> QueueRules:
        if not self.service.initial.any():
            raise ModelError("service always takes 0. Give it an initial probability above 0.")
        service, speed = self.service, self._speed.constant
        if self.feedback:
            service = PhaseType._of(repeated(service._chain, self.feedback))
        capacity = self.capacity
        if isinstance(self.admission, tuple) and 0 in self.admission:
            full = max(self.admission.index(0), self.servers)
            capacity = min(capacity or full, full)
        return QueueRules(
            self.arrivals,
            service if speed in (None, 1) else service / speed,
            self.servers,
            capacity,
            patience_rate(self.patience),
            self._admission,
            None if speed else self._speed,
        )

    def _general_service(self) -> GeneralDuration:
        speed = self._speed.constant
        beyond_mg1 = {
            "arrivals that are not Poisson": self.arrivals.phases > 1
            or len(self.arrivals._batches) > 1,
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
