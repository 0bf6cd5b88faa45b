"""The Markov chain of a queue, and what it costs to solve."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qbdcore._engine.description import ABANDON, Description, EventChain
from qbdcore._engine.orbit import Orbit
from qbdcore._engine.state_dependent import StateDependent
from qbdcore._engine.waiting_line import WaitingLine
from qbdcore._numerics.accuracy import HIGHEST_LOAD, require_stable, unstable
from qbdcore._numerics.sparse_solve import m_matrix_solver
from qbdcore._solvers.impatience.patience import abandonment_rates, longest_offer
from qbdcore._solvers.server_pool import ServerPool, state_count
from qbdcore._types import Floats, Indices
from qbdcore.distributions._duration import Duration
from qbdcore.distributions._phase_type import PhaseType, chain_of
from qbdcore.streams._process import ArrivalProcess

LIMITS = "a capacity or a patience"
LONG_LINE = 10**6  # at which a function of the number present is taken to have its last value
BY_PLACE = (
    "The patience is replaced by a rate of giving up for each place in the line. That keeps the "
    "counts, shares and mean wait of M/M/c+G exact, but spreads the wait too widely."
)
_UNFOLLOWED = (
    "a customer cannot be followed where the speed varies beside retries, a MAP of services or a "
    "patience that is not exponential. Use mean_sojourn, or a constant speed."
)
# Repeating levels cost as much as this many that are eliminated one by one.
_REPEATING = 22
_USUAL_HEIGHT = 200


@dataclass(frozen=True)
class QueueSystem:
    """Its `service` holds any repeats and any constant speed.

    A `patience` that is not exponential has a `patience_rate` of about its size. With a `window`,
    a service of two phases has states only within that many deviations of the usual ones.
    """

    source: ArrivalProcess
    service: PhaseType | ArrivalProcess
    servers: float
    last: int | None
    admission: StateDependent
    speed: StateDependent
    patience_rate: float
    patience: Duration | None
    orbit: Orbit | None
    window: float | None = None

    def description(self) -> Description:
        """Without the orbit."""
        ends = {"admission": self.admission.constant_from, "speed": self.speed.constant_from}
        probed = " and ".join(name for name, end in ends.items() if end == math.inf)
        service = chain_of(self.service) if isinstance(self.service, PhaseType) else None
        least = 1 if self.servers == math.inf else int(self.servers)
        # A server that passes over many customers at once makes jumps of any length.
        varies = probed or self.patience_rate or (service and service.atom) or least < self.servers
        is_tangled = self.orbit or self.patience or not service
        return Description(
            self.chain,
            max(least, *(int(end) for end in ends.values() if end < math.inf), 0),
            repeats=not varies,
            last=self.last,
            jump=self.source.largest_batch,
            least_top=least,
            load=self.load,
            probed=probed and f"The function for {probed}",
            level_size=self._level_size(self.all_busy),
            servers=self.servers,
            service=service,
            leaves_in_order=self.servers == 1,
            note=BY_PLACE * bool(self.patience),
            unfollowed=_UNFOLLOWED * bool(is_tangled and not self.speed.constant),
        )

    def chain(self, top: int, servers: float | None = None) -> EventChain:
        """With the `servers` that a timeline has, it may also hold more than the capacity."""
        line = self.line(top, int(min(self.servers if servers is None else servers, top)))
        admissions = np.append(self.admission.below(top), 0)
        if servers is not None:
            admissions[self.last or top :] = 0
        chain = line.fed_by(self.source, admissions, self.speeds(top), self.patience_rate)
        if isinstance(self.service, ArrivalProcess):
            ends = self.service.D1.flow_from(self.service.stationary)
            chain.initial = ends / ends.sum()
        if self.patience:
            rates = self._leaving(line.top - line.pool.servers)
            each = rates / np.maximum(np.arange(len(rates)), 1)
            chain.events[ABANDON] = line.abandon.scaled_rows(each[line.waiting])
            own = np.diff(rates, prepend=0) / np.maximum(rates, 1e-300)
            chain.last_to_leave = own[line.waiting]
        return chain

    def line(self, top: int, servers: int) -> WaitingLine:
        if self.window or isinstance(self.service, ArrivalProcess):
            return WaitingLine(self.pool(servers), top)
        return WaitingLine.of(chain_of(self.service), servers, top, self.source)

    def pool(self, servers: int) -> ServerPool:
        if isinstance(self.service, ArrivalProcess):
            pool = ServerPool.correlated(self.service)
            return pool if servers else pool.without_one()
        if self.window:
            return ServerPool.windowed(chain_of(self.service).trimmed(), *self.bounds(servers))
        return WaitingLine.of(chain_of(self.service), servers, servers, self.source).pool

    def bounds(self, servers: int) -> tuple[Indices, Indices]:
        """Of the window, for each number busy. The number in the second phase is about binomial."""
        assert self.window
        assert isinstance(self.service, PhaseType)
        service, busy = chain_of(self.service).trimmed(), np.arange(servers + 1)
        in_second = m_matrix_solver(service.moves, service.exits).solve(np.array([0.0, 1.0]))
        share = float(service.initial @ in_second) / self.service.mean()
        reach = self.window * (np.sqrt(busy * share * (1 - share)) + self.window / 12)
        reach *= busy >= self._fewest_busy
        least, most = (np.rint(busy * share + x).clip(0, busy) for x in (-reach, reach))
        return least.astype(np.intp), most.astype(np.intp)

    def speeds(self, top: int) -> Floats | None:
        """For each number present. A constant one is a part of the service."""
        return None if self.speed.constant else self.speed.below(top + 1)

    @cached_property
    def mean_service(self) -> float:
        """At a speed of 1."""
        service = self.service
        mean = service.mean() if isinstance(service, PhaseType) else 1 / service.rate
        return mean * (self.speed.constant or 1)

    def draining(self, present: int) -> float:
        """The rate of service, with this many present."""
        return min(self.servers, present) * self.speed.at(present) / self.mean_service

    def load(self, present: int) -> float:
        """The rate of admissions over that of departures, with this many present and all busy."""
        leaving = self.draining(present) + self.patience_rate * max(present - self.servers, 0)
        return self.source.rate * self.admission.at(present) / leaving

    def require_stable(self, present: int) -> None:
        work = self.admission.at(present) * self.mean_service / self.speed.at(present)
        require_stable(self.source.rate * work, int(self.servers), limits=LIMITS)

    @property
    def loses_for_good(self) -> bool:
        """Whether some who fail in a long line do not try again."""
        assert self.orbit
        may_block = self.last or self.admission.at(LONG_LINE) < 1
        is_discouraged = may_block and self.orbit.blocked < 1
        return bool(is_discouraged or (self.patience_rate and self.orbit.abandoned < 1))

    def require_stable_orbit(self) -> None:
        """An orbit that is large keeps the queue as full as it can be."""
        assert self.orbit
        orbit, full = self.orbit, self.last or int(min(self.servers, LONG_LINE)) + LONG_LINE
        admission = 0.0 if self.last else self.admission.at(full)
        discouraged = (1 - admission) * (1 - orbit.blocked)
        if self.servers == math.inf or (discouraged and (self.last or self.patience_rate)):
            return
        offered, most = self.source.rate, self.draining(full)
        if not (self.last or self.patience_rate):
            offered *= admission / (admission + discouraged or 1)
        elif self.patience_rate and orbit.abandoned < 1:
            if not self.last:
                return
            most += self._leaving(self.last - int(self.servers))[-1] * (1 - orbit.abandoned)
        if offered > HIGHEST_LOAD * most:
            needed = math.floor(offered / self.draining(full) * self.servers / HIGHEST_LOAD) + 1
            grows = "orbit" if self.last or self.patience_rate else "line"
            room = ", and a capacity no smaller" * bool(self.last and self.last < needed)
            raise unstable(
                offered / most,
                f"the {grows} grows without end, since {offered:.6g} customers come in a unit of "
                f"time and at most {most:.6g} can leave for good. "
                f"Use at least {needed} servers{room}.",
            )

    def height(self, tolerance: float) -> int:
        """About how many more than the servers may be present, but for this chance."""
        fall, rate = -math.log(tolerance), self.source.rate * self.admission.at(self.all_busy)
        if self.servers == math.inf:
            return self.all_busy
        draining, longest = self.draining(self.all_busy), math.inf
        if self.patience:
            offer = longest_offer(self.patience, rate, draining, fall)
            usual = rate * min(offer, self.patience.isf(1e-3))
            longest = usual + math.sqrt(2 * fall * usual)
        elif self.patience_rate:
            usual = max(rate - draining, 0) / self.patience_rate
            longest = usual + math.sqrt(2 * fall * rate / self.patience_rate)
        if rate < draining:
            longest = min(longest, fall * draining / (draining - rate))
        if longest == math.inf and not self.last:  # what bounds it varies, so this is a guess
            return _USUAL_HEIGHT
        return int(min(1.2 * longest + 32, (self.last or math.inf) - self.servers, LONG_LINE))

    @property
    def service_states(self) -> float:
        """With all servers busy."""
        return self._level_size(self.all_busy) // self.source.phases

    def sizes(self, tolerance: float) -> Floats:
        """Of the levels that a solver would eliminate, with the repeating ones as their equal."""
        servers = self.all_busy
        if servers > LONG_LINE or (top := self._level_size(servers)) > LONG_LINE:
            return np.full(2, 1e9)
        if self.window:
            least, most = self.bounds(servers)
            pool = (most + 1.0 - least) * self.source.phases
        else:
            pool = np.array([self._level_size(n) for n in range(servers + 1)], float)
        if self.servers == math.inf:
            return pool
        levels = self.height(tolerance)
        if self.description().repeats:
            levels = min(levels, _REPEATING)
        return np.append(pool, np.full(levels, float(top)))

    def work(self, tolerance: float) -> float:
        """About how many multiplications the steady state takes."""
        return float((self.sizes(tolerance) ** 3).sum()) * min(self.source.largest_batch, 8) ** 2

    @cached_property
    def _offered(self) -> float:
        return self.source.rate * self.admission.at(0) * self.mean_service / self.speed.at(1)

    @cached_property
    def all_busy(self) -> int:
        """The servers; or of infinitely many, about the most that are ever busy."""
        many = self._offered + 10 * math.sqrt(self._offered) + 32
        return int(self.servers if self.servers < math.inf else min(many, 1e15))

    @property
    def _fewest_busy(self) -> float:
        usual = min(self._offered, self.servers)
        return usual - (self.window or 0) * math.sqrt(usual)

    def _level_size(self, busy: int) -> int:
        if isinstance(self.service, ArrivalProcess):
            return self.service.phases * self.source.phases
        if self.window:
            least, most = self.bounds(busy)
            return int(most[-1] + 1 - least[-1]) * self.source.phases
        return state_count(self.service.phases, busy) * self.source.phases

    def _leaving(self, places: int) -> Floats:
        """The rate of giving up, with 0 to so many waiting."""
        if not self.patience:
            return self.patience_rate * np.arange(places + 1.0)
        rates = abandonment_rates(self.patience, self.draining(self.all_busy), places)
        return np.maximum.accumulate(rates)
