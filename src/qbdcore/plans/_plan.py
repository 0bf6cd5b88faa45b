"""`plan`: read, fit, staff and check."""

from __future__ import annotations

import inspect
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from qbdcore._errors import ModelError
from qbdcore._json import encoded
from qbdcore._numerics import checks, units
from qbdcore._numerics.progress import Progress
from qbdcore._types import Indices
from qbdcore.files._log import Log
from qbdcore.files._read_log import read_log, whole_log
from qbdcore.files._reading import ReadOptions, listed
from qbdcore.fit._days import length_of
from qbdcore.planning._measures import Target
from qbdcore.planning._shifts import Shift
from qbdcore.planning._staffing import people_for
from qbdcore.plans import _findings
from qbdcore.plans._demand import Demand
from qbdcore.plans._findings import Data
from qbdcore.plans._page import page
from qbdcore.plans._planner import ConstantPlanner, IntervalPlanner, Outcome, figure
from qbdcore.plans._wording import Wording

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class LogPlan:
    """The answer of `plan`. It prints as the command does.

    Attributes
    ----------
    servers
        One number or, with a period, one for each interval from the first arrivals to the last.
    model, solution
        The fitted `Queue` or `Timeline` with those servers, and its solution.
    """

    servers: Any
    model: Any
    solution: Any
    _data: Data

    def to_dict(self) -> dict[str, Any]:
        """All its findings, as JSON can hold them."""
        data: dict[str, Any] = encoded(self._data)
        return data

    def to_frame(self) -> pd.DataFrame:
        """A row for each interval."""
        import pandas as pd

        return pd.DataFrame(self._data["intervals"])

    def to_html(self) -> str:
        """The report: one page that needs no other file and no network."""
        return page(Wording(self._data))

    def __repr__(self) -> str:
        return Wording(self._data).text()


def plan(
    log: Any,
    target: str | Sequence[str],
    *,
    period: float | str | None = None,
    interval: float | str | None = None,
    handle_time: float | str | None = None,
    patience: float | str | None = None,
    growth: float = 0.0,
    shrinkage: float = 0.0,
    shifts: Sequence[Shift] = (),
    **reading: Any,
) -> LogPlan:
    """The servers that a log's customers need, checked by replaying the log itself with them.

    A time is text such as "20s" or "day", or a number in the unit of the log.

    Parameters
    ----------
    log
        A `Log`, or any source that `read_log` takes: a row a customer, or counts by interval.
    target : str or list of str
        Such as "80% within 20s" or "occupancy <= 85%". The first is the one that is shown.
    period, interval : time, optional
        With a period, such as "day", each of its intervals gets the servers that meet the targets
        over all the past periods. Without one, one number meets them over the whole log.
    handle_time : time, optional
        The average, in place of the log's own durations.
    patience : time, optional
        The mean. By default it is estimated, if the log has waits and says who gave up.
    growth : float
        0.2 plans for 20% more arrivals than the log has.
    shrinkage : float
        The share of rostered time that is not spent as a server.
    shifts : list of Shift, optional
        The shapes from which to make the cheapest roster, in the unit of the log. Their starts
        count from that of the plan's first interval.
    **reading
        The options of `read_log`. The columns `time` and `duration` are found by their names.

    Returns
    -------
    LogPlan
        With `servers`, `model` and `solution`, and `to_dict()`, `to_frame()` and `to_html()`.

    Raises
    ------
    ModelError
        If the log is faulty, or too short for the period or the interval; or no staffing will do.

    Warns
    -----
    UserWarning
        If the model and the replay, or the earlier and the later periods, differ beyond chance.

    Examples
    --------
    >>> import numpy as np
    >>> import qbdcore as qc
    >>> random = np.random.default_rng(0)
    >>> came, talk = random.exponential(30, 20_000).cumsum(), random.exponential(225, 20_000)
    >>> qc.plan({"time": came, "talk": talk}, "80% within 20s", unit="s").servers
    11
    """
    if period is None and (interval is not None or shifts):
        raise ModelError('intervals and shifts are those of a period. Set period, as in "day".')
    if not -1 < (growth := checks.number("growth", growth)) <= 100:
        raise ModelError(f"growth is {growth:g}, but must be above -1 and at most 100: 0.2 is 20%.")
    shrinkage = checks.probability("shrinkage", shrinkage, below_one=True)
    texts = [checks.text("target", text) for text in listed(target) or [target]]
    for text in texts:  # so that a slip shows before a long log is read
        parsed = Target.parsed(text, "s")
        if parsed.bound == (1 if ">" in parsed.relation else 0):
            raise ModelError(f"no number of servers is sure to meet {text!r}. Ease the target.")
    log = _read(log, reading, needs_durations=handle_time is None)
    given = {
        "period": period,
        "interval": interval,
        "handle_time": handle_time,
        "patience": patience,
    }
    times = {name: x if x is None else length_of(name, x, log.unit) for name, x in given.items()}
    with Progress("Planning", 8) as progress:
        work = _Work(log, Demand(log, **times), _targets(texts, log.unit), progress)
        found = work.plan(" and ".join(texts), growth, shrinkage, listed(shifts))
    for doubt in found._data["warnings"]:
        warnings.warn(doubt, stacklevel=2)
    return found


def _read(source: Any, reading: dict[str, Any], needs_durations: bool) -> Log:
    known = list(inspect.signature(read_log).parameters)[1:]
    for name in reading.keys() - known:
        raise ModelError(f"unknown option {name!r}. {checks.suggestion(name, known)}")
    if isinstance(source, Log):
        if reading:
            raise ModelError(f"the log has been read already. Give {min(reading)} to read_log.")
        return source
    named = {role: reading.pop(role, None) for role in ("duration", "wait", "classes")}
    time_unit, sought = reading.pop("time_unit", "s"), ["time", *["duration"] * needs_durations]
    # As in `read_log`, whoever names a column names all that are wanted beside the two needed.
    if not any([*named.values(), *map(reading.get, ("time", "end", "count"))]):
        sought += ["wait", "outcome"]
    elif named["wait"]:
        sought += ["outcome"]
    return whole_log(source, ReadOptions(**reading), named, sought, time_unit)


def _targets(texts: list[str], unit: str | None) -> list[Target]:
    for text in texts:
        if unit is None and str(Target.parsed(text, "s")) != str(Target.parsed(text, "min")):
            raise ModelError(
                f"the target {text!r} has a unit, but that of the log is unknown. Set unit, as in "
                '"s", or write a bare number.'
            )
    # A steady queue knows occupancy only by its other name.
    return [Target.parsed(text.replace("occupancy", "utilization"), unit) for text in texts]


class _Work:
    def __init__(self, log: Log, demand: Demand, targets: list[Target], progress: Progress) -> None:
        self._log, self._demand, self._targets, self._progress = log, demand, targets, progress
        days = self._days = demand.days
        self._planner = (
            IntervalPlanner(demand, days, targets) if days else ConstantPlanner(demand, targets)
        )
        progress.advance()

    def plan(self, wanted: str, growth: float, shrinkage: float, shifts: list[Shift]) -> LogPlan:
        planner, days, log, target = self._planner, self._days, self._log, self._targets[0]
        data: Data = {"target": wanted, "measure": _findings.key_of(target), "bound": target.bound}
        data |= {"time_unit": log.unit, "period": days and days.period}
        data |= {"interval": days and days.length, "growth": growth, "shrinkage": shrinkage}
        roster = None
        if isinstance(planner, IntervalPlanner):
            roster = planner.staffing(growth, shrinkage=shrinkage, shifts=shifts or None).roster
        # The log holds no growth, so what it checks is the plan for its own volume.
        checked = self._outcomes(0)
        choices = self._outcomes(growth) if growth else checked
        solution = planner.solution(growth)
        best = choices["plan"]._replace(predicted=solution)
        data |= self._rows(best, growth)
        for row, textbook in zip(
            data["intervals"], choices["erlang_c"].servers.tolist(), strict=True
        ):
            row["erlang_c"] = textbook
            if shrinkage:
                row["people"] = people_for(row["servers"], shrinkage)
        if roster is not None:
            data["roster"] = self._roster(roster, data["intervals"])
        data["servers"] = best.servers.tolist() if days else int(best.servers[0])
        data["choices"] = {
            name: {
                "servers": x.servers.tolist(),
                "measure": figure(target, x.predicted),
                "mean_wait": x.predicted.wait.mean() if x.predicted else math.inf,
            }
            for name, x in choices.items()
        }
        data |= self._checks(checked) | self._remarks(checked["plan"], growth, shrinkage)
        model = planner.model(best.servers, growth)
        units.remember(model, log.unit)
        return LogPlan(data["servers"], model, solution, data)

    def _outcomes(self, growth: float) -> dict[str, Outcome]:
        planner = self._planner
        servers = planner.servers(growth)
        choices: dict[str, Indices] = {
            "fewer": servers - (servers > 1),
            "plan": servers,
            "more": servers + (servers > 0),
            "erlang_c": planner.erlang_c(growth),
        }
        if servers.max() <= 1:
            del choices["fewer"]
        self._progress.advance()
        predicted = planner.predicted(list(choices.values()), growth)
        return {
            name: Outcome(x, found, None if growth else planner.replayed(x))
            for (name, x), found in zip(choices.items(), predicted, strict=True)
        }

    def _rows(self, best: Outcome, growth: float) -> Data:
        planner, customers, targets = self._planner, self._demand.customers, self._targets
        if self._days and isinstance(planner, IntervalPlanner):
            opening = int(planner.open.start)
            return {
                "intervals": _findings.interval_rows(self._days, opening, best, targets, self._log)
            }
        return {
            "intervals": [_findings.whole_row(customers, growth, best, targets)],
            "stretches": _findings.stretches(customers, growth, best, targets[0], self._log),
        }

    def _roster(self, roster: Any, rows: list[Data]) -> Data:
        assert self._days is not None
        for row, people in zip(rows, roster.people, strict=True):
            row["on_duty"] = people
        shifts = []
        for shift, offset, people in roster.shifts:
            start = (rows[0]["start"] + offset) % self._days.period
            name = _findings.label(start, self._days.period, self._log)
            shifts.append({"start": start, "label": name, "length": shift.length, "people": people})
        measure = figure(self._targets[0], roster.solution)
        return {"shifts": shifts, "cost": roster.cost, "measure": measure}

    def _checks(self, outcomes: dict[str, Outcome]) -> Data:
        if isinstance(self._planner, IntervalPlanner) and (later := self._planner.held_out()):
            outcomes = outcomes | {"held_out": later}
        found = {}
        for name, outcome in outcomes.items():
            self._progress.advance()
            found[name] = _findings.comparison(outcome, self._targets[0])
        # Beside the others it keeps its simulated figure, or a server fewer could look better.
        found["plan"]["solved"] = figure(self._targets[0], self._planner.solution(0))
        return {"checks": found}

    def _remarks(self, checked: Outcome, growth: float, shrinkage: float) -> Data:
        fit, figures = self._planner.fit, [(x, figure(x, checked.replay)) for x in self._targets]
        is_met = all(math.isnan(found) or target.admits(found) for target, found in figures)
        notes = _findings.described(fit.candidate, self._days) + self._demand.notes
        if isinstance(self._planner, IntervalPlanner) and self._planner.is_condensed:
            notes.append(
                f"The periods are condensed into {self._planner.scenarios}, over which each "
                "interval's load has the same mean and variance."
            )
        if not fit.candidate.is_steady:
            notes.append(
                "The plan is solved exactly. The figures that set it beside other plans are from a "
                "simulation of the model, with nothing condensed."
            )
        if growth:
            notes.append(
                f"{abs(growth):.0%} {'more' if growth > 0 else 'fewer'} arrive than in the log."
            )
        if shrinkage:
            notes.append(f"People serve for {1 - shrinkage:.0%} of their rostered time.")
        return {
            "replay_meets_target": is_met,
            "warnings": fit.doubts,
            "assumptions": notes
            + list(filter(None, [self._planner.solution(growth).accuracy.note])),
            "account": self._log.account,
        }
