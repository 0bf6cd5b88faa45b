"""A many-server queue whose delayed customers need a longer service (Selen, chapter 2)."""

import math
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._numerics.accuracy import HIGHEST_LOAD, Accuracy, audited
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._solvers.slowdown import wait
from qbdcore._solvers.slowdown.chain import equilibrium, most_listed
from qbdcore._solvers.slowdown.heavy_traffic import DiffusionLimit
from qbdcore._solvers.slowdown.line import EndlessLine, Line
from qbdcore._solvers.slowdown.rates import SlowdownRates
from qbdcore._types import Floats
from qbdcore._value import Value
from qbdcore.distributions._absorbing_chain import AbsorbingChain, no_time, require_room
from qbdcore.distributions._count import Count
from qbdcore.distributions._families import Exponential
from qbdcore.distributions._parts import FinitePart
from qbdcore.distributions._phase_type import PhaseType
from qbdcore.models._many_servers.arguments import rate_or_zero, stable_load, state_pair
from qbdcore.models._many_servers.solution import ServersSolution
from qbdcore.models._many_servers.triangle import Triangle
from qbdcore.models._over_time import Listing, counts_at
from qbdcore.models._queue.model import Queue
from qbdcore.streams._families import Poisson

_Bound = TypeVar("_Bound")

_METHODS = ("auto", "column_sweep", "first_passage")
_UNDERFLOW = 5e-324
# The wait has phases for each place and server. With more than these, the table leaves it out.
_MOST_PRINTED = 1_000_000


class Bounds(NamedTuple, Generic[_Bound]):
    """Of the queue with every customer served at the fast rate, and at the slow rate."""

    fast: _Bound
    slow: _Bound


class SlowdownQueue(Value):
    """An M/M/c queue in which a customer who has had to wait is served more slowly.

    A state is (customers present, undelayed customers in service).

    Parameters
    ----------
    arrival_rate : float
        The rate of the Poisson arrivals.
    servers : int
        How many customers can be served at once.
    fast_rate, slow_rate : float
        The rate of the exponential service of a customer who found a server idle, and of any other.
    capacity : int, optional
        How many can be present, those in service included.
    abandonment_rate : float
        The rate at which each waiting customer gives up.

    Examples
    --------
    >>> import qbdcore as qc
    >>> unit = qc.SlowdownQueue(arrival_rate=15, servers=15, fast_rate=1 / 0.7, slow_rate=1 / 0.98)
    >>> round(unit.solve().customers.mean(), 3)
    42.054
    """

    _parameters = (
        "arrival_rate",
        "servers",
        "fast_rate",
        "slow_rate",
        "capacity",
        "abandonment_rate",
    )
    arrival_rate: float
    servers: int
    fast_rate: float
    slow_rate: float
    capacity: int | None
    abandonment_rate: float

    def __init__(
        self,
        *,
        arrival_rate: float,
        servers: int,
        fast_rate: float,
        slow_rate: float,
        capacity: int | None = None,
        abandonment_rate: float = 0.0,
    ) -> None:
        self._set(
            arrival_rate=checks.positive("arrival_rate", arrival_rate),
            servers=checks.whole_number("servers", servers, least=1),
            fast_rate=checks.positive("fast_rate", fast_rate),
            slow_rate=checks.positive("slow_rate", slow_rate),
            capacity=checks.limit("capacity", capacity),
            abandonment_rate=rate_or_zero("abandonment_rate", abandonment_rate),
        )
        if self.slow_rate > self.fast_rate:
            raise ModelError(
                f"slow_rate is {self.slow_rate!r}, above the fast_rate of {self.fast_rate!r}. "
                "Swap them, and check that both are rates rather than mean times."
            )
        if self.capacity is not None and self.capacity < self.servers:
            raise ModelError(
                f"capacity is {self.capacity}, below the {self.servers} servers. It counts those "
                f"in service too: for {self.capacity} waiting use {self.capacity + self.servers}."
            )

    def solve(
        self, method: str = "auto", tol: float = checks.DEFAULT_TOLERANCE
    ) -> "SlowdownSolution":
        """The steady state.

        Parameters
        ----------
        method : str
            For the levels with a server idle: "column_sweep", which "auto" takes, or Selen's
            "first_passage". Their times grow as the third and the fourth power of the servers.
        tol : float
            The most mass that may lie beyond a cut of the line, or outside `joint`.
        """
        method, tol = checks.choice("method", method, _METHODS), checks.tolerance(tol)
        if self.capacity is None and not self.abandonment_rate:
            self._slow_load(", or set a capacity or an abandonment_rate")
        return SlowdownSolution(self, "column_sweep" if method == "auto" else method, tol)

    def transient(self, t: ArrayLike, tol: float = 1e-12) -> Any:
        """The counts at time t after an empty start, as from `Queue.transient`."""
        return counts_at(t, tol, self._listed, self.servers, capacity=self.capacity)

    def bounds(self) -> Bounds[Queue]:
        """The `fast` and the `slow` M/M/c queue, between whose numbers present this one's lies."""
        rate = self.abandonment_rate
        return Bounds(
            *(
                Queue(
                    arrivals=Poisson(self.arrival_rate),
                    service=Exponential(rate=service_rate),
                    servers=self.servers,
                    capacity=self.capacity,
                    patience=Exponential(rate=rate) if rate else None,
                )
                for service_rate in (self.fast_rate, self.slow_rate)
            )
        )

    def heavy_traffic(self) -> Bounds[DiffusionLimit]:
        """The limits of the two `bounds`, as the queue grows by Selen's (2.40) and (2.41)."""
        if self.capacity is not None or self.abandonment_rate:
            raise ModelError(
                "the heavy-traffic limits are those of a queue with no capacity and no "
                "abandonment_rate. Leave both out, or use bounds()."
            )
        root = math.sqrt(self.servers)
        margin = root * (1 - self._slow_load(""))
        speedup = root * (self.fast_rate - self.slow_rate) / self.slow_rate
        return Bounds(DiffusionLimit(margin + speedup), DiffusionLimit(margin))

    @property
    def _rates(self) -> SlowdownRates:
        return SlowdownRates(
            self.servers, self.arrival_rate, self.fast_rate, self.slow_rate, self.abandonment_rate
        )

    def _slow_load(self, other_mend: str) -> float:
        offered, when = self.arrival_rate / self.slow_rate, "once every customer is delayed, "
        return stable_load(offered, self.servers, when=when, other_mend=other_mend)

    def _places(self, tolerance: float) -> tuple[int | None, float]:
        """How many places to solve for, and a bound on the share of the line's mass beyond."""
        rates = self._rates
        places = None if self.capacity is None else self.capacity - self.servers
        if not rates.abandonment:
            # The slow bound shows when the last place is reached too rarely for doubles.
            is_long = places is not None and places > most_listed(self.servers)
            unreached = is_long and rates.slow_load < HIGHEST_LOAD
            return None if unreached and not (rates.slow_load ** (places or 0)) else places, 0.0
        if places is not None and places <= most_listed(self.servers):
            return places, 0.0
        # The square keeps the effect of the cut away from probabilities as small as tol.
        cut, beyond = _cut(rates, tolerance**2 if places is None else _UNDERFLOW, places)
        return (places, 0.0) if places is not None and places <= cut else (cut, beyond)

    def _listed(self, top: int) -> Listing:
        states = Triangle(self.servers, top)
        present, fast = states.present, states.phase
        busy = np.minimum(present, self.servers)
        leaving = (busy - fast) * self.slow_rate + (present - busy) * self.abandonment_rate
        moves = [
            states.moves(self.arrival_rate * (present < top), 1, fast + (present < self.servers)),
            states.moves(fast * self.fast_rate, -1, fast - 1),
            states.moves(leaving, -1, fast),
        ]
        counts = {"customers": present, "waiting": present - busy, "undelayed": fast}
        return Listing(SparseRates.total(moves), np.ones(1), counts)


def _cut(rates: SlowdownRates, share: float, places: int | None) -> tuple[int, float]:
    """A length of the line beyond which at most this share lies, and a bound on that share.

    Each level's mass over that of the level below is at most what it is in the slow bound.
    """
    mode = (rates.arrival - rates.servers * rates.slow) / rates.abandonment
    length = 256 + 2 * int(min(max(mode, 0), places or 1e15))
    while True:
        what = f"a line of over {counted(length // 2)} customers"
        require_memory(200 * length, what, "Raise abandonment_rate, or set a smaller capacity.")
        leaving = rates.servers * rates.slow + rates.abandonment * np.arange(1.0, length + 1)
        ratios = np.minimum(rates.arrival / leaving, 1)
        with np.errstate(divide="ignore"):
            beyond = np.log(ratios).cumsum() - np.log1p(-ratios)
        # A light load needs a few levels more, for the moments of the line itself.
        enough = np.flatnonzero(beyond[8:] <= math.log(share)) + 8
        if len(enough):
            return int(enough[0]), math.exp(beyond[enough[0]])
        if places is not None and places <= length:
            return places, 0.0
        length *= 2


class SlowdownSolution(ServersSolution):
    """The steady state of a `SlowdownQueue`.

    Attributes
    ----------
    customers, waiting, undelayed : count
        The number present, those not in service, and those in service at the fast rate.
    wait, sojourn : PhaseType
        An admitted customer's time in the line, and whole time present.
    delay_probability, abandonment_probability : float
        The shares of admitted customers who find every server busy, and who give up.
    blocking_probability : float
        The share of arrivals who are turned away.
    throughput : float
        Served customers leaving in a unit of time.
    utilization : float
        The load actually carried: the share of the time that a server is busy.
    accuracy
        The method, its measured residual, and any mass beyond a cut.
    """

    _measures = (
        *ServersSolution._measures,
        "blocking_probability",
        "abandonment_probability",
        "undelayed",
    )
    waiting: Count
    undelayed: Count
    blocking_probability: float
    abandonment_probability: float
    _model: SlowdownQueue
    _head: Floats
    _line: Line
    _places: int | None

    def __init__(self, model: SlowdownQueue, method: str, tolerance: float) -> None:
        rates, servers = model._rates, model.servers
        places, beyond = model._places(tolerance)
        head, line, residual = equilibrium(rates, places, method)
        masses = head.sum(axis=1)
        idle, full = float(masses[:-1].sum()), float(masses[-1])
        delayed = 0.0 if places == 0 else full + line.unblocked
        blocked = full if places == 0 else line.blocked
        self._set(_model=model, _head=head, _line=line, _places=places, _tolerance=tolerance)
        self._set(
            customers=Count([FinitePart(masses), *line.parts]),
            waiting=Count([FinitePart(np.array([idle + full])), *line.parts]),
            undelayed=Count([FinitePart(head.sum(axis=0) + line.phase_totals)]),
            delay_probability=delayed / (idle + delayed),
            blocking_probability=blocked if servers + (places or 0) == model.capacity else 0.0,
            _admitted=rates.arrival * (idle + delayed),
        )

        slow_counts = np.subtract.outer(np.arange(servers + 1), np.arange(servers + 1))
        slow = float((head * slow_counts).sum() + line.phase_totals @ slow_counts[-1])
        fast, giving_up = self.undelayed.mean(), 0.0
        if rates.abandonment:
            giving_up = rates.abandonment * self.waiting.mean()
        self._set(
            throughput=fast * rates.fast + slow * rates.slow,
            utilization=min(1.0, (fast + slow) / servers),
            abandonment_probability=giving_up / self._admitted,
        )
        # All who are admitted must leave, which the solver never used.
        residual = max(residual, abs((self.throughput + giving_up) / self._admitted - 1))
        audited(method, residual, rates.slow_load if places is None else 0)
        self._set(accuracy=Accuracy(method, residual, beyond * (delayed + blocked)))

        if (places or 0) * (servers + 10) > _MOST_PRINTED:
            self._summarise_without_durations()

    @cached_property
    def wait(self) -> PhaseType:
        return PhaseType._of(wait.until_served_or_gone(self._model._rates, self._in_line))

    @cached_property
    def sojourn(self) -> PhaseType:
        return PhaseType._of(wait.with_service(self._model._rates, self._in_line).trimmed())

    @cached_property
    def joint(self) -> Floats:
        """`joint[n, j]` is the probability of n present, of whom j are undelayed and in service.

        It ends at a capacity, or else where a mass of at most `tol` is left.
        """
        columns, places = len(self._head), self._places
        if places is None or places > most_listed(columns - 1):
            places = max(0, self._joint_rows(columns) - columns)
        joint = np.vstack([self._head, self._line.rows(range(1, places + 1))])
        joint.flags.writeable = False
        return joint

    def probability(self, state: tuple[int, int]) -> float:
        """The probability of one state, `(present, undelayed in service)`."""
        present, fast = state_pair(state, "undelayed in service")
        length = present - self._model.servers
        if fast > self._model.servers or (self._places is not None and length > self._places):
            return 0.0
        row = self._line.rows(range(length, length + 1))[0] if length > 0 else self._head[present]
        return float(row[fast])

    @cached_property
    def _in_line(self) -> AbsorbingChain:
        """An admitted customer's time until service, were it never to give up."""
        rates, full = self._model._rates, self._head[-1]
        admitted = self._admitted / rates.arrival
        undelayed = min(1.0, float(self._head[:-1].sum()) / admitted)
        if not self.delay_probability:
            return no_time()
        if isinstance(self._line, EndlessLine):
            return wait.in_endless_line(rates, full, self._line, undelayed)
        assert self._places is not None
        longest = min(int(self.waiting.isf(_UNDERFLOW)), self._places - 1)
        phases = (longest + 1) * len(full)
        require_room(phases, 2 * phases, "Use waiting or mean_sojourn, or a smaller capacity.")
        found = np.vstack([full, self._line.rows(range(1, longest + 1))]) / admitted
        return wait.in_listed_line(rates, found, undelayed)
