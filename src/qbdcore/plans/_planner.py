"""Fit, staff and check: the servers for some demand, by the model and in the log's replay."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from qbdcore._errors import UnstableError
from qbdcore._types import Indices
from qbdcore.distributions._families import Exponential
from qbdcore.fit._candidate import Candidate
from qbdcore.fit._days import Days
from qbdcore.fit._queue import QueueFit
from qbdcore.fit._replay import Replay, fewest_servers
from qbdcore.models._queue import Queue
from qbdcore.planning._measures import Target, UnknownMeasure
from qbdcore.planning._sizing import smallest
from qbdcore.planning._staffing import Staffing, staff
from qbdcore.plans._demand import Demand
from qbdcore.streams._stream import Poisson

# About how many solves a plan takes, which its model's phases must allow for.
_SOLVES_BY_INTERVAL, _SOLVES_OF_ONE = 30, 4
# The days are condensed until a solve has about so many intervals, but into no fewer or more.
_INTERVALS_SOLVED, _FEWEST_DAYS, _MOST_DAYS = 60, 4, 8


class Outcome(NamedTuple):
    """Some servers, with what the model and the log's replay make of them; either may be None."""

    servers: Indices
    predicted: Any
    replay: Replay | None


def figure(target: Target, solution: Any) -> float:
    """NaN if there is no solution, or it is a replay that lacks the measure."""
    try:
        return math.nan if solution is None else target.measure(solution)
    except UnknownMeasure:
        if isinstance(solution, Replay):
            return math.nan
        raise


def erlang_c(rate: float, mean: float, targets: Sequence[Target]) -> int:
    if not rate:
        return 0
    guess = math.ceil(rate * mean + math.sqrt(rate * mean))
    queue = Queue(arrivals=Poisson(rate), service=Exponential(mean=mean), servers=guess)
    return int(smallest(queue, "servers", targets).value)


def _solved(model: Any) -> Any:
    try:
        return model.solve()
    except UnstableError:
        return None


def grown(candidate: Candidate, growth: float) -> Candidate:
    profile = candidate.profile
    return candidate._replace(profile=profile._replace(rates=profile.rates * (1 + growth)))


class ConstantPlanner:
    """One number of servers, with which the log as a whole meets the targets."""

    def __init__(self, demand: Demand, targets: Sequence[Target]) -> None:
        self._log, self._targets = demand.customers, targets
        self._rate = (len(self._log.times) - 1) / float(np.ptp(self._log.times))
        self._guess, self._replay_needs = int(self.erlang_c(0)[0]), 0
        if not any(math.isnan(figure(x, self.replayed(np.array([self._guess])))) for x in targets):
            self._guess = self._replay_needs = fewest_servers(self._suffices_in_replay, self._guess)
        self.fit = QueueFit(self._log, np.array([self._guess]), [], demand.patience, _SOLVES_OF_ONE)
        self._solution = cache(lambda count, growth: _solved(self.model(np.array([count]), growth)))

    def _suffices_in_replay(self, count: int) -> bool:
        replay = self.replayed(np.array([count]))
        return not replay.delay_probability or all(target(replay) for target in self._targets)

    def erlang_c(self, growth: float) -> Indices:
        mean = float(self._log.durations.mean())
        return np.array([erlang_c(self._rate * (1 + growth), mean, self._targets)])

    def model(self, servers: Indices, growth: float) -> Any:
        return grown(self.fit.candidate, growth).model(servers)

    def solution(self, growth: float) -> Any:
        return self._solution(int(self.servers(growth)[0]), growth)

    def predicted(self, staffings: list[Indices], growth: float) -> list[Any]:
        if self.fit.candidate.is_steady:
            return [self._solution(int(servers[0]), growth) for servers in staffings]
        return grown(self.fit.candidate, growth).simulated(staffings)

    def replayed(self, servers: Indices) -> Replay:
        return self._log.replayed(servers)

    def servers(self, growth: float) -> Indices:
        """A model that was steered toward the replay is no better guide than that replay."""
        candidate = self.fit.candidate
        is_estimated = candidate.is_steady and candidate.stream.phases == 1
        margin = 0 if is_estimated else max(self._replay_needs - self._model_needs(0), 0)
        return np.array([self._model_needs(growth) + margin])

    def _model_needs(self, growth: float) -> int:
        def is_enough(count: int) -> bool:
            solution = self._solution(count, growth)
            return solution is not None and all(target(solution) for target in self._targets)

        return fewest_servers(is_enough, math.ceil(self._guess * (1 + growth)))


class IntervalPlanner:
    """Servers for the `open` intervals of a period, each of which meets the targets."""

    def __init__(self, demand: Demand, days: Days, targets: Sequence[Target]) -> None:
        self._days, self._targets, self._profile = days, targets, days.profile()
        busy = np.flatnonzero(self._profile.rates.any(axis=0))
        is_periodic = self._profile.start == "periodic"
        self.open = slice(0, days.intervals) if is_periodic else slice(busy[0], busy[-1] + 1)
        days_solved = _INTERVALS_SOLVED // (self.open.stop - self.open.start)
        self.scenarios = min(max(days_solved, _FEWEST_DAYS), _MOST_DAYS)
        self.is_condensed = self._profile.condensed(self.scenarios) is not self._profile
        self._staffings: dict[float, Staffing] = {}
        self._fit_near(self.erlang_c(0), demand.patience)
        if self.fit.candidate.stream.phases > 1:
            # Bursts call for other servers than Erlang C does, so they are set again at those.
            self._fit_near(self.servers(0), demand.patience)

    def _fit_near(self, servers: Indices, patience: float | None) -> None:
        whole = self._all_day(np.maximum(servers, 1))
        self.fit = QueueFit(self._days, whole, [], patience, _SOLVES_BY_INTERVAL)
        self._staffings.clear()

    def _all_day(self, servers: Indices) -> Indices:
        """The last servers stay until the line is cleared."""
        return np.pad(servers, (self.open.start, self._days.intervals - self.open.stop), "edge")

    def erlang_c(self, growth: float) -> Indices:
        _, rates, means, _ = self._profile.part(intervals=self.open)
        usual = zip(rates.mean(axis=0) * (1 + growth), means.mean(axis=0), strict=True)
        return np.array([erlang_c(rate, mean, self._targets) for rate, mean in usual])

    def model(self, servers: Indices, growth: float, candidate: Candidate | None = None) -> Any:
        # The plan on half of the days is only a check, and gets half of the effort.
        days = max(self.scenarios // 2, 3) if candidate else self.scenarios
        candidate = grown(candidate or self.fit.candidate, growth)
        profile = candidate.profile.part(self.open).condensed(days)
        return candidate._replace(profile=profile).model(servers)

    def staffing(
        self, growth: float, candidate: Candidate | None = None, **options: Any
    ) -> Staffing:
        profile = grown(candidate or self.fit.candidate, growth).profile
        ample = np.array([2 * math.ceil((profile.rates * profile.means).max())])
        found = staff(self.model(ample, growth, candidate), self._targets, **options)
        return found if candidate else self._staffings.setdefault(growth, found)

    def servers(self, growth: float) -> Indices:
        return np.array((self._staffings.get(growth) or self.staffing(growth)).servers)

    def solution(self, growth: float) -> Any:
        return self._staffings[growth].solution

    def predicted(self, staffings: list[Indices], growth: float) -> list[Any]:
        return grown(self.fit.candidate, growth).simulated(list(map(self._all_day, staffings)))

    def replayed(self, servers: Indices, days: Days | None = None) -> Replay:
        days = days or self._days
        return days.log.replayed(*days.schedule(self._all_day(servers)))

    def held_out(self) -> Outcome | None:
        """A plan that is made on the earlier days, and replayed on the later ones."""
        if self._days.number < 2:
            return None
        earlier, later = self._days.halves()
        candidate = self.fit.candidate._replace(profile=earlier.profile())
        servers = np.array(self.staffing(0, candidate).servers)
        (predicted,) = candidate.simulated([self._all_day(servers)])
        return Outcome(servers, predicted, self.replayed(servers, later))
