"""The servers that a timeline needs, the people that those take, and their shifts."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qbdcore._errors import ModelError
from qbdcore._numerics import checks, units
from qbdcore._value import arguments_of
from qbdcore.models._timeline.model import Timeline, courses_of, schedules_of, solution_of
from qbdcore.models._timeline.regime import Regime
from qbdcore.models._timeline.solution import TimelineSolution
from qbdcore.planning._shifts import Assignment, Shift, cheapest_cover
from qbdcore.planning._sizing import Until, targets_of
from qbdcore.planning._staff_search import Goal, StaffSearch, StaffTrial, is_occupancy

_ROUNDING = 1e-9  # so that 14 / 0.7 is 20


@dataclass(frozen=True, repr=False)
class Roster:
    """The cheapest shifts that cover a plan, and what they achieve.

    Attributes
    ----------
    shifts
        Each with its `shift`, its `start` and the number of `people` on it.
    cost
        Of them all.
    people, servers
        For each interval, those on duty; and the whole number that shrinkage leaves of them.
    model, solution
        The timeline with those servers.
    """

    shifts: tuple[Assignment, ...]
    cost: float
    people: list[int]
    servers: list[int]
    model: Timeline
    solution: TimelineSolution

    def __repr__(self) -> str:
        return (
            f"<roster of {sum(x.people for x in self.shifts)} shifts, at a cost of {self.cost:g}>"
        )


@dataclass(frozen=True, repr=False)
class Staffing:
    """The answer of `staff`.

    Attributes
    ----------
    servers, people
        For each interval, those who must be serving, and those who must be rostered for that.
    model, solution
        The timeline with those servers.
    roster
        If shifts were given.
    """

    servers: list[int]
    people: list[int]
    model: Timeline
    solution: TimelineSolution
    roster: Roster | None = None

    def __repr__(self) -> str:
        return f"<staffing with servers {self.servers}>"


def staff(
    timeline: Timeline,
    until: Until,
    *,
    between: tuple[Any, Any] = (None, None),
    over: str = "interval",
    share: float | None = None,
    shrinkage: float | Sequence[float] = 0.0,
    shifts: Sequence[Shift] | None = None,
    method: str = "auto",
) -> Staffing:
    """Servers by interval with which every interval meets every target, and none can be spared.

    Taking away any one server misses a target or a limit. Moving several at once might still save.

    Parameters
    ----------
    timeline : Timeline
        Its own servers are ignored.
    until : function, str or a list of them
        As for `smallest`, such as "80% within 20" or "occupancy <= 85%".
    between : pair, optional
        The fewest and the most servers: each None, a number, or a number for each interval.
    over : str
        "interval" if each must meet the targets, or "timeline" if only the whole must.
    share : float, optional
        The share of the scenarios that must each meet them. By default their customers are pooled.
    shrinkage : float or sequence
        The share of rostered time that is not spent as a server; one, or one for each interval.
    shifts : list of Shift, optional
        The shapes from which to make the cheapest roster that covers the plan.
    method : str
        Passed to `Timeline.solve`.

    Returns
    -------
    Staffing
        With the `servers`, the `people` to roster for them, the `model` and its `solution`. Given
        shifts, its `roster` has those four too, and its `shifts` and `cost`.

    Raises
    ------
    ModelError
        If no staffing within the limits meets the targets, or no shift covers an interval.

    Examples
    --------
    >>> import qbdcore as qc
    >>> desk = qc.Queue(arrivals=qc.Poisson(1), service=qc.Exponential(mean=4))
    >>> day = qc.Timeline(desk, {"arrivals.rate": [2, 7, 1]}, lengths=30)
    >>> qc.staff(day, until="80% within 0.5").servers
    [10, 31, 8]
    """
    if not isinstance(timeline, Timeline):
        raise ModelError(
            f"timeline is {checks.shown(timeline)}, but must be a Timeline. "
            'For one model, use smallest(model, "servers", until).'
        )
    count, targets = len(timeline.lengths), targets_of(until, units.of_model(timeline))
    as_a_whole = checks.choice("over", over, ("interval", "timeline")) == "timeline"
    if share is not None:
        share = checks.probability("share", checks.positive("share", share))
    lost = [checks.probability(*x, below_one=True) for x in _each("shrinkage", shrinkage, count)]
    if shifts is not None and not (
        isinstance(shifts, list | tuple) and shifts and all(isinstance(x, Shift) for x in shifts)
    ):
        raise ModelError(f"shifts is {checks.shown(shifts)}, but must be a list of Shift.")

    regimes = list(zip(*(x.regimes for x in schedules_of(timeline)), strict=True))
    least, most = _limits(between, regimes, any(map(is_occupancy, targets)) and not as_a_whole)
    loads = np.nan_to_num([max(x.load for x in each) for each in regimes])
    first = _with_servers(timeline, np.clip(np.ceil(loads + np.sqrt(loads)), least, most))
    courses, simplified = courses_of(first, method, 1e-12)
    schedules = schedules_of(first)
    goal = Goal(
        targets, share, lambda i, n: [x.regime(i, simplified, servers=n) for x in schedules]
    )
    best = StaffSearch(goal, StaffTrial(goal, courses), least, most).run(as_a_whole)

    servers = [best.servers(i) for i in range(count)]
    people = [people_for(n, x) for n, x in zip(servers, lost, strict=True)]
    roster = None
    if shifts:
        chosen, on_duty = cheapest_cover(shifts, people, timeline.lengths, courses[0].is_periodic)
        serving = np.minimum(np.floor(on_duty * (1 - np.array(lost)) + _ROUNDING), most)
        model = _with_servers(timeline, serving)
        cost = sum(x.shift.cost * x.people for x in chosen)
        solution = model.solve("exponential" if simplified else "exact")
        roster = Roster(
            chosen, cost, on_duty.tolist(), [*model.changes["servers"]], model, solution
        )
    solution = solution_of(best.courses, simplified)
    return Staffing(servers, people, _with_servers(timeline, servers), solution, roster)


def people_for(servers: int, shrinkage: float) -> int:
    return math.ceil(servers / (1 - shrinkage) - _ROUNDING)


def _each(name: str, given: Any, count: int) -> list[tuple[str, Any]]:
    """A value for each interval, with its name."""
    if not hasattr(given, "__len__") or isinstance(given, str):
        return [(name, given)] * count
    if len(given) != count:
        raise ModelError(
            f"{name} has {len(given)} values, but there are {count} intervals. Give one for each."
        )
    return [(f"{name}[{i}]", x) for i, x in enumerate(given)]


def _limits(
    between: Any, regimes: Sequence[Sequence[Regime]], needs_one: bool
) -> tuple[list[int], list[float]]:
    """Having no server meets any limit on occupancy, so then each with arrivals `needs_one`."""
    lows, highs = checks.pair("between", between, lambda name, x: _each(name, x, len(regimes)))
    least, most = [], []
    for i, (low, high, each) in enumerate(zip(lows, highs, regimes, strict=True)):
        if not each[0].can_close:
            raise ModelError(
                f"the servers of a {type(each[0].model).__name__} cannot change within a timeline. "
                "Use a Queue."
            )
        places = min(getattr(x.model, "capacity", None) or math.inf for x in each)
        is_limited = high[1] not in (None, math.inf)
        most.append(min(checks.size(*high, least=0) if is_limited else math.inf, places))
        least.append(0 if low[1] is None else checks.size(*low, least=0))
        if least[i] > most[i]:
            raise ModelError(
                f"interval {i} must have at least {least[i]} servers, but can have at most "
                f"{most[i]}. Widen between, or raise the capacity."
            )
        if needs_one and most[i] and not all(x.silent for x in each):
            least[i] = max(least[i], 1)
    return least, most


def _with_servers(timeline: Timeline, servers: Any) -> Timeline:
    arguments = arguments_of(timeline)
    arguments["changes"]["servers"] = [int(n) for n in servers]
    for scenario in arguments["scenarios"] or ():
        scenario.pop("servers", None)
    staffed = Timeline(**arguments)
    units.remember(staffed, units.of_model(timeline))
    return staffed
