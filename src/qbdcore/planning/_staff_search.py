"""Servers by interval that meet every target, of which none can be taken away.

An interval depends on the earlier ones by the line that they hand on, and on the next few by who
serves its last arrivals. So a trial resumes from the interval that it changes, and is judged only
as far to either side as it makes a difference.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from qbdcore._errors import ConvergenceError, ModelError, UnstableError
from qbdcore._numerics.progress import Progress
from qbdcore._solution import formatted
from qbdcore.models._timeline.course import Course
from qbdcore.models._timeline.regime import Regime
from qbdcore.models._timeline.solution import SpanSolution
from qbdcore.planning._measures import Target

_NOBODY = 1e-12


class Goal(NamedTuple):
    targets: Sequence[Any]
    share: float | None  # of the scenarios that must each meet them, or None for all pooled
    regimes: Callable[[int, int], list[Regime]]  # of each scenario, by interval and servers


def is_occupancy(target: Any) -> bool:
    return isinstance(target, Target) and target.measure.text.endswith(("utilization", "occupancy"))


def _has_a_line(solution: SpanSolution) -> bool:
    """Whether anybody waits, or is turned away."""
    return max(solution.waiting.sf(0), solution.blocking_probability) > _NOBODY


class StaffTrial:
    """Some servers for each interval, with a course for each scenario."""

    def __init__(self, goal: Goal, courses: list[Course]) -> None:
        self._goal, self.courses = goal, courses
        self.count = len(courses[0].regimes)

    def servers(self, interval: int) -> int:
        return int(self.courses[0].regimes[interval].servers)

    def changed(self, interval: int, servers: int) -> StaffTrial:
        if servers == self.servers(interval):
            return self
        pairs = zip(self.courses, self._goal.regimes(interval, servers), strict=True)
        return StaffTrial(
            self._goal, [course.changed(interval, regime) for course, regime in pairs]
        )

    @cached_property
    def is_solvable(self) -> bool:
        try:
            return not any(course[0] and course.strands for course in self.courses)
        except (UnstableError, ConvergenceError):  # at its limit, or too near to tell
            return False

    def solution(self, interval: int | None) -> SpanSolution:
        """Of one interval, or of the whole."""
        span = range(self.count) if interval is None else range(interval, interval + 1)
        return SpanSolution(self.courses, span)

    def meets(self, interval: int | None) -> bool:
        if not self.is_solvable:
            return False
        (targets, share, _), whole = self._goal, self.solution(interval)
        days = [whole] if share is None else whole.scenarios
        misses = len(days) - math.ceil((share or 1) * len(days) - 1e-9)
        for day in days:
            misses -= not all(target(day) for target in targets)
            if misses < 0:
                return False
        return True

    def earlier(self, interval: int) -> Iterator[int]:
        """The intervals whose arrivals have been followed into this one, from the nearest."""
        for back in range(1, self.count if self.courses[0].is_periodic else interval + 1):
            passages = [course[(interval - back) % self.count] for course in self.courses]
            if all(x.followed_for <= back and not x.regime.silent for x in passages):
                return
            yield (interval - back) % self.count

    def later(self, interval: int, other: StaffTrial) -> Iterator[int]:
        """The intervals after this one, until both trials are in the same state."""
        stop = interval + self.count if self.courses[0].is_periodic else self.count
        for i in (i % self.count for i in range(interval + 1, stop)):
            if all(a[i] is b[i] for a, b in zip(self.courses, other.courses, strict=True)):
                return
            yield i


class StaffSearch:
    """`best` is the latest trial to be accepted."""

    def __init__(self, goal: Goal, first: StaffTrial, least: Sequence[int], most: Sequence[float]):
        self._goal, self.best, self._least, self._most = goal, first, least, most
        self._intervals = range(first.count)

    def run(self, as_a_whole: bool) -> StaffTrial:
        with Progress("Staffing", 2 * self.best.count) as progress:
            self._make_solvable()
            for interval in self._intervals:
                self._fit(interval)
                progress.advance()
            # The last look is at every interval, and not only at those that a trial touched.
            spans: Sequence[int | None] = [None] if as_a_whole else self._intervals
            while True:
                while missed := [span for span in spans if not self.best.meets(span)]:
                    for span in missed:
                        self._repair(span)
                self._prune(as_a_whole, progress)
                if all(map(self.best.meets, spans)):
                    return self.best

    def _make_solvable(self) -> None:
        while not self.best.is_solvable:
            if not self._raise_all([i for i in self._intervals if self._has_room(i)], 1.25):
                for course in self.best.courses:
                    course[0]  # which raises if it is unstable
                raise ModelError(
                    f"interval {self.best.count - 1}, the last, may have no servers, so customers "
                    "would wait for ever. Allow it one, or set a patience."
                )

    def _has_room(self, interval: int) -> bool:
        return self.best.servers(interval) < self._most[interval]

    def _raise_all(self, intervals: Sequence[int], factor: float) -> bool:
        for i in intervals:
            self.best = self._with(i, math.floor(self.best.servers(i) * factor) + 1)
        return bool(intervals)

    def _with(self, interval: int, servers: float) -> StaffTrial:
        """The best so far, with as near to these servers as the limits allow."""
        return self.best.changed(
            interval, int(min(max(servers, self._least[interval]), self._most[interval]))
        )

    def _fit(self, interval: int) -> None:
        """The fewest servers for one interval, given a guess at the next one's."""
        if interval and interval + 1 < self.best.count:
            guessed = self._with(interval + 1, self._guess(interval + 1, interval - 1))
            self.best = guessed if guessed.is_solvable else self.best
        if not self.best.is_solvable:
            return
        kept = [i for i in range(max(interval - 1, 0), interval) if self.best.meets(i)]
        low, found, stride = self._least[interval] - 1, None, 1
        servers = self._guess(interval, interval - 1) if interval else self.best.servers(0)
        while not (found and found.servers(interval) == low + 1):
            trial = self._with(interval, servers)
            servers = trial.servers(interval)
            if trial.meets(interval) and all(map(trial.meets, kept)):
                found = trial
            elif servers >= self._most[interval] or (
                not found and self._is_futile(trial, interval)
            ):
                found = trial if trial.is_solvable else self.best
                break
            else:
                low = servers
            # Stride away from the guess, and bisect once the verdict has changed.
            if found:
                high = found.servers(interval)
                servers = max(high - stride, (low + high) // 2, low + 1)
            else:
                servers += stride
            stride *= 2
        self.best = found

    def _guess(self, interval: int, like: int) -> int:
        """The square-root rule, with the margin that another interval was found to need."""
        load, other = (self.best.solution(i).load for i in (interval, like))
        if not (load > 0 and other > 0):
            return self.best.servers(interval)
        margin = (self.best.servers(like) - other) / math.sqrt(other)
        return round(load + min(max(margin, -math.sqrt(load) / 2), 6) * math.sqrt(load))

    def _is_futile(self, trial: StaffTrial, span: int | None) -> bool:
        """Whether more servers cannot help, since nobody waits for one."""
        if not trial.is_solvable or _has_a_line(solution := trial.solution(span)):
            return False
        unmet = (target for target in self._goal.targets if not target(solution))
        may_help = any(is_occupancy(x) or not isinstance(x, Target) for x in unmet)
        return not may_help or solution.utilization < 1e-3

    def _repair(self, span: int | None) -> None:
        """Add servers to the span itself; or, once it is full, ever further around it."""
        reach, factor = 1, 1.0
        while not self.best.meets(span):
            if self._is_futile(self.best, span):
                raise self._impossible(span, "nobody waits")
            if span is not None and self._has_room(span):
                near = [span]
            else:
                # Those near it may also drop the customers whom they serve as they leave.
                near = [i for i in self._intervals if self._helps(i, span, reach)]
                if not near and reach > self.best.count:
                    raise self._impossible(span, "the servers are at their limits")
                reach *= 2
            self._raise_all(near, factor)
            factor = min(factor * 1.05, 2)

    def _helps(self, interval: int, span: int | None, reach: int) -> bool:
        distance = 0 if span is None else abs(interval - span)
        if self.best.courses[0].is_periodic:
            distance = min(distance, self.best.count - distance)
        if distance > reach or not self._has_room(interval):
            return False
        if span is None:
            return True
        solution = self.best.solution(interval)
        return _has_a_line(solution) or solution.utilization > 0.02

    def _impossible(self, span: int | None, reason: str) -> ModelError:
        solution = self.best.solution(span)
        where = "the timeline as a whole"
        if span is not None:
            where = (
                f"interval {span}, from {solution.start:g} to {solution.start + solution.length:g}"
            )
        days = [solution] if self._goal.share is None else solution.scenarios
        target, day = next((x, day) for day in days for x in self._goal.targets if not x(day))
        missed = "a target"
        if isinstance(target, Target):
            missed = f"{target} (it is {formatted(target.measure(day))})"
        return ModelError(
            f"no staffing meets {missed} in {where}, although {reason}, with "
            f"{solution.servers:g} there. Ease the target, or raise the limits or the capacity."
        )

    def _prune(self, as_a_whole: bool, progress: Progress) -> None:
        """In turn, until every interval has been tried since a server last went."""
        tried = 0
        while tried < self.best.count:
            for interval in self._intervals:
                trial, tried = self._with(interval, self.best.servers(interval) - 1), tried + 1
                if trial is not self.best and self._holds(trial, interval, as_a_whole):
                    self.best, tried = trial, 0
                progress.reach(self.best.count + tried)
                if tried == self.best.count:
                    return

    def _holds(self, trial: StaffTrial, interval: int, as_a_whole: bool) -> bool:
        if as_a_whole:
            return trial.meets(None)
        return (
            trial.meets(interval)
            and all(map(trial.meets, self.best.earlier(interval)))
            and all(map(trial.meets, trial.later(interval, self.best)))
        )
