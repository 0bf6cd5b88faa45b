"""A many-server queue whose delayed customers need a longer service (Selen, chapter 2)."""

import math
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from qbdcore._engine.description import ABANDON, FINISH, Description, EventChain
from qbdcore._engine.model import Model
from qbdcore._engine.solutions import BASIC, JointSolution, without_durations
from qbdcore._engine.state_space import StateSpace
from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._numerics.accuracy import require_stable
from qbdcore._numerics.checks import rate_or_zero
from qbdcore._solvers.slowdown.chain import most_listed
from qbdcore._solvers.slowdown.heavy_traffic import DiffusionLimit
from qbdcore._solvers.slowdown.measures import SlowdownMeasures
from qbdcore._solvers.slowdown.rates import SlowdownRates
from qbdcore.distributions._families import Exponential
from qbdcore.models._queue import Queue
from qbdcore.streams._process import ArrivalProcess
from qbdcore.streams._stream import Poisson

_Bound = TypeVar("_Bound")

_METHODS = ("auto", "column_sweep", "first_passage")
# The wait has phases for each place and server. With more than these, the table leaves it out.
_MOST_PRINTED = 1_000_000


class Bounds(NamedTuple, Generic[_Bound]):
    """Of the queue with every customer served at the fast rate, and at the slow rate."""

    fast: _Bound
    slow: _Bound


class SlowdownQueue(Model):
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

    Raises
    ------
    ModelError
        If an argument is not valid, or the slow rate is above the fast one.

    References
    ----------
    Selen, Analysis of structured multi-dimensional Markov processes, chapter 2.

    Examples
    --------
    >>> import qbdcore as qc
    >>> unit = qc.SlowdownQueue(arrival_rate=15, servers=15, fast_rate=1 / 0.7, slow_rate=1 / 0.98)
    >>> round(unit.solve().customers.mean(), 3)
    42.054
    """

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
        checks.servers_and_capacity(self.servers, self.capacity)

    def solve(self, method: str = "auto", tol: float = checks.DEFAULT_TOLERANCE) -> JointSolution:
        """The steady state.

        Parameters
        ----------
        method : str
            For the levels with a server idle: "column_sweep", which "auto" takes, or Selen's
            "first_passage". Their times grow as the third and the fourth power of the servers.
        tol : float
            The most mass that may lie beyond a cut of the line, or outside `joint`.

        Returns
        -------
        Solution
            With `customers`, `waiting`, `wait`, `sojourn`, `service_level(t)`, `delay_probability`,
            `throughput` and `utilization`, as for a `Queue`; `blocking_probability` and
            `abandonment_probability`; the count `undelayed` of those in service at the fast rate;
            and `joint` and `probability(state)`.

        Raises
        ------
        UnstableError
            If the line would grow without end once everybody is delayed.
        """
        method, tol = checks.choice("method", method, _METHODS), checks.tolerance(tol)
        if self.capacity is None and not self.abandonment_rate:
            self._slow_load("a capacity or an abandonment_rate")
        room = None if self.capacity is None else self.capacity - self.servers
        found = SlowdownMeasures(
            self._rates, room, "column_sweep" if method == "auto" else method, tol
        )
        table: tuple[str, ...] = (
            *BASIC,
            "blocking_probability",
            "abandonment_probability",
            "undelayed",
        )
        if (found.places or 0) * (self.servers + 10) > _MOST_PRINTED:
            table = without_durations(table)
        is_listed = found.places is not None and found.places <= most_listed(self.servers)
        length = self.servers + 1 + (found.places or 0) if is_listed else None
        other = "undelayed in service"
        return JointSolution(
            found, table, other, found.joint_rows, tol, length, undelayed=found.undelayed
        )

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

    def _slow_load(self, limits: str) -> float:
        offered, where = self.arrival_rate / self.slow_rate, " once every customer is delayed"
        return require_stable(offered, self.servers, where=where, limits=limits)

    def _description(self) -> Description:
        repeats, servers = not self.abandonment_rate, self.servers
        return Description(
            self._chain, servers, repeats, self.capacity, load=self._load, servers=servers
        )

    def _load(self, present: int) -> float:
        leaving = self.servers * self.slow_rate + (present - self.servers) * self.abandonment_rate
        return self.arrival_rate / leaving

    def _chain(self, top: int) -> EventChain:
        states = StateSpace(present=top + 1)
        states.extended("fast", np.minimum(states["present"], self.servers) + 1)
        present, fast = states["present"], states["fast"]
        waiting = np.maximum(present - self.servers, 0)
        fast_ends = states.event(fast * self.fast_rate, present=present - 1, fast=fast - 1)
        slow_ends = states.event((present - waiting - fast) * self.slow_rate, present=present - 1)
        abandon = states.event(waiting * self.abandonment_rate, present=present - 1)
        join = states.event(1, present=present + 1, fast=fast + (present < self.servers))
        events = {FINISH: fast_ends + slow_ends, ABANDON: abandon}
        counts = {"customers": present, "waiting": waiting, "undelayed": fast}
        return EventChain(present, events, counts, ArrivalProcess.poisson(self.arrival_rate), join)
