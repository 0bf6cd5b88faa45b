"""All that a plan says, as plain data. Its text, its page and its JSON are views of this."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from qbdcore._numerics import units
from qbdcore._types import Indices
from qbdcore.files._log import Log
from qbdcore.fit._candidate import Candidate
from qbdcore.fit._days import DAY, WEEK, Days, spelt
from qbdcore.fit._fidelity import waits_of
from qbdcore.fit._replay import Customers, Replay
from qbdcore.planning._measures import Target
from qbdcore.plans._planner import Outcome, figure

Data = dict[str, Any]

_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_STRETCHES = 24  # in which a log without a period is drawn


def key_of(target: Target) -> str:
    """The name of its measure in a row."""
    text = target.measure.text
    return (
        "service_level"
        if text.startswith("service_level(")
        else text.replace("utilization", "occupancy")
    )


def label(start: float, period: float, log: Log) -> str:
    """A time within the period, by the clock if the log has one."""
    seconds, whole = (round(units.converted(x, log.unit, "s"), 3) for x in (start, period))
    if log.origin is None or WEEK % whole or seconds % 60:
        return spelt(start, log.unit)
    day, minutes = divmod(int(seconds) // 60, 24 * 60)
    return f"{_WEEKDAYS[day]} " * (whole > DAY) + "{:02}:{:02}".format(*divmod(minutes, 60))


def _row(solution: Any, targets: Sequence[Target]) -> Data:
    return {"occupancy": solution.utilization} | {
        key_of(target): figure(target, solution) for target in reversed(targets)
    }


def _replayed_by(cells: Indices, count: int, replay: Replay | None, target: Target) -> list[float]:
    if replay is None:
        return [math.nan] * count
    groups = np.split(np.argsort(cells), np.cumsum(np.bincount(cells, minlength=count))[:-1])
    return [figure(target, replay.among(rows) if len(rows) else None) for rows in groups]


def interval_rows(
    days: Days, opening: int, plan: Outcome, targets: Sequence[Target], log: Log
) -> list[Data]:
    """From the interval in which the doors open."""
    replayed = _replayed_by(days.cells % days.intervals, days.intervals, plan.replay, targets[0])
    rows = []
    for i, (servers, part) in enumerate(zip(plan.servers, plan.predicted.intervals, strict=True)):
        start, arrivals = (opening + i) * days.length, part.arrivals
        row = {"start": start, "label": label(start, days.period, log), "arrivals": arrivals}
        row["handle_time"] = part.load * days.length / arrivals if arrivals else math.nan
        row |= {"load": part.load, "servers": int(servers), **_row(part, targets)}
        row[key_of(targets[0])] = row[key_of(targets[0])] if arrivals else math.nan
        rows.append(row | {"replayed": replayed[opening + i]})
    return rows


def whole_row(
    customers: Customers, growth: float, plan: Outcome, targets: Sequence[Target]
) -> Data:
    arrivals, mean = len(customers.times) * (1 + growth), float(customers.durations.mean())
    row = {"start": 0.0, "label": "all", "arrivals": arrivals, "handle_time": mean}
    row |= {
        "load": arrivals * mean / float(np.ptp(customers.times)),
        "servers": int(plan.servers[0]),
    }
    return row | _row(plan.predicted, targets) | {"replayed": figure(targets[0], plan.replay)}


def stretches(
    customers: Customers, growth: float, plan: Outcome, target: Target, log: Log
) -> list[Data]:
    """The course of a log that has no period."""
    times = customers.times - customers.times[0]
    length = float(times[-1]) / _STRETCHES
    cells = np.minimum(times // length, _STRETCHES - 1).astype(np.intp)
    loads = np.bincount(cells, customers.durations) * (1 + growth) / length
    replayed = _replayed_by(cells, _STRETCHES, plan.replay, target)
    return [
        {
            "label": spelt(i * length, log.unit),
            "load": x,
            "servers": int(plan.servers[0]),
            "replayed": y,
        }
        for i, (x, y) in enumerate(zip(loads.tolist(), replayed, strict=True))
    ]


def comparison(outcome: Outcome, target: Target) -> Data:
    """The target's measure and the waits, by the model and in the replay."""

    def figures(solution: Any) -> Data:
        waits = (math.nan, math.nan) if solution is None else waits_of(solution)
        return {"measure": figure(target, solution), "mean_wait": waits[0], "p95_wait": waits[1]}

    return {
        "servers": outcome.servers.tolist(),
        "predicted": figures(outcome.predicted),
        "replayed": figures(outcome.replay),
    }


def described(candidate: Candidate, days: Days | None) -> list[str]:
    """What the model takes the log to be."""
    profile, stream = candidate.profile, candidate.stream
    if days is None:
        count = len(profile.lengths)
        course = "are steady" if count == 1 else f"drift, and are followed in {count:,} intervals"
        first = f"The rate of arrivals and the handle time {course}."
    elif days.number == 1:
        first = "The log holds one period, so the plan allows for no difference between periods."
    elif np.ptp(profile.rates * profile.means, axis=0).any():
        first = (
            f"The {days.number:,} periods of the log differ by more than chance. Each is as likely "
            "to come again, and the target is met over them all, not on each."
        )
    else:
        first = f"The {days.number:,} periods of the log differ by no more than chance."
    arrivals = "at random (Poisson)"
    if stream.phases > 1:
        is_bursty = stream.index_of_dispersion() > 1
        arrivals = f"{'in bursts' if is_bursty else 'more evenly than at random'}, as fitted"
    scv = candidate.service.scv()
    return [
        first,
        f"Customers arrive {arrivals}, and alike servers take them in order from one line.",
        f"The model's handle times have a standard deviation of {scv**0.5:.0%} of their mean.",
    ]
