"""Choosing rows by date and hour, and the periods in which a log's system was open.

Times here are nanoseconds since 1970, as the clock on the wall showed them.
"""

import datetime
import re
from typing import Any

import numpy as np

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._types import Floats
from qbdcore.files._column import Int64s, Mask
from qbdcore.files._dates import DAY, SECOND, WEEKDAYS, has_time_of_day
from qbdcore.files._reading import ReadOptions, listed

Hours = list[tuple[int, int]]  # ascending spans of a day

MINUTE = 60 * SECOND
ALWAYS: Hours = [(0, DAY)]
# A pause is a closure if it is this long, and this many would have come in it.
_SHORTEST_CLOSURE, _MISSED = 30 * MINUTE, 30
_RANGE = r"\s*(?:-|\u2013|to)\s*"
_HOURS = re.compile(rf"(\d\d?)(?::([0-5]\d))?{_RANGE}(\d\d?)(?::([0-5]\d))?")


def _items(name: str, value: Any) -> list[str]:
    return [x.strip().lower() for text in listed(value) for x in checks.text(name, text).split(",")]


def hours_of(value: Any) -> Hours:
    spans = []
    for item in _items("hours", value):
        parts = _HOURS.fullmatch(item)
        h1, m1, h2, m2 = map(int, parts.groups("0")) if parts else (0, 0, 0, 0)
        start, end = (60 * h1 + m1) * MINUTE, (60 * h2 + m2) * MINUTE
        if start == end or start >= DAY or end > DAY:
            raise ModelError(f'hours has {item!r}, but must be like "08:00-17:30" or "8-12,13-17".')
        spans += [(start, end)] if start < end else [(0, end), (start, DAY)]
    return [(start, end) for start, end in _merged(np.array(sorted(spans))).tolist()]


def weekdays_of(value: Any) -> list[int]:
    days = []
    for item in _items("days", value):
        ends = [word[:3] for word in re.split(_RANGE, item)]
        if len(ends) > 2 or not set(ends) <= set(WEEKDAYS):
            raise ModelError(f'days has {item!r}, but must be like "mon-fri" or "sat,sun".')
        first, last = WEEKDAYS.index(ends[0]), WEEKDAYS.index(ends[-1])
        days += [(first + k) % 7 for k in range((last - first) % 7 + 1)]
    return days


def _moment(name: str, value: Any) -> int:
    try:
        moment = datetime.datetime.fromisoformat(str(value))
    except ValueError:
        moment = None
    if moment is None or moment.tzinfo or not 1900 < moment.year < 2200:
        raise ModelError(
            f'{name} is {checks.shown(value)}, but must be like "2024-03-31" or '
            '"2024-03-31 14:00", on the clock of the log.'
        )
    return int(np.datetime64(moment, "ns").astype(np.int64))


def _bounds(options: ReadOptions) -> tuple[int, int]:
    since, before = options.since, options.before
    return (
        -(2**62) if since is None else _moment("since", since),
        2**62 if before is None else _moment("before", before),
    )


def _weekdays(days: Int64s) -> Int64s:
    return (days + 3) % 7


def is_selected(local: Int64s, options: ReadOptions) -> Mask:
    since, before = _bounds(options)
    wanted = (since <= local) & (local < before)
    if options.days is not None:
        wanted &= np.isin(_weekdays(local // DAY), weekdays_of(options.days))
    if options.hours is not None:
        edges = np.ravel(hours_of(options.hours))
        wanted &= np.searchsorted(edges, local % DAY, side="right") % 2 == 1
    return wanted


def _merged(spans: Int64s) -> Int64s:
    """Spans in the order of their starts, joined where they touch."""
    spans = spans[spans[:, 0] < spans[:, 1]]
    reach = np.maximum.accumulate(spans[:, 1])
    is_first = np.append(True, spans[1:, 0] > reach[:-1])[: len(spans)]
    return np.column_stack([spans[is_first, 0], reach[np.roll(is_first, -1)]])


def _seen_hours(local: Int64s) -> Hours:
    """The hours of the day outside which nobody came, though many would have."""
    if len(local) > 100_000 and _seen_hours(local[:: len(local) // 20_000]) == ALWAYS:
        return ALWAYS  # a part of the arrivals already fills the day
    days = np.count_nonzero(np.bincount(local // DAY - local.min() // DAY))
    minutes = np.flatnonzero(np.bincount(local % DAY // MINUTE)) * MINUTE
    starts, ends = minutes + MINUTE, np.append(minutes[1:], minutes[0] + DAY)
    pauses = ends - starts
    rate = len(local) / max(DAY - pauses[pauses >= _SHORTEST_CLOSURE].sum(), MINUTE)
    # On two days, a lull at the same hour may be chance. And a run past midnight is one day.
    shortest = _SHORTEST_CLOSURE * (8 if days < 4 else 1)
    is_closed = (pauses >= shortest) & (pauses * rate >= _MISSED)
    if (
        not is_closed.any()
        or np.ptp(local) < DAY
        or (len(minutes) < 10 and (local % MINUTE == 0).all())
    ):
        return ALWAYS
    # Doors open at a round time, if one is near.
    steps = (step * MINUTE for step in (60, 30, 15, 5) if step * MINUTE * rate < 8)
    step = next(steps, MINUTE)
    closures = np.column_stack([-(-starts[is_closed] // step), ends[is_closed] // step]) * step
    edges = np.concatenate([closures - DAY, closures, closures + DAY]).ravel()[1:-1].clip(0, DAY)
    return [(start, end) for start, end in _merged(edges.reshape(-1, 2)).tolist()]


def open_periods(local: Int64s, options: ReadOptions, work: float) -> tuple[Int64s, str] | None:
    """When the system was open, and that in words; None if it never closed.

    What the options leave unsaid is inferred from the arrivals, unless the mean `work`, in
    seconds, is so long that it goes on through the closed hours.
    """
    is_timed = has_time_of_day(local)
    given = None if options.hours is None else hours_of(options.hours)
    may_infer = is_timed and given != ALWAYS and work < 2 * 3600 and np.ptp(local) >= DAY
    hours = given or (_seen_hours(local) if may_infer else ALWAYS)
    first = int(local.min() // DAY)
    counts = np.bincount(local // DAY - first)
    days = first + np.arange(len(counts))
    is_open = np.ones(len(days), bool)
    if options.days is not None:
        is_open = np.isin(_weekdays(days), weekdays_of(options.days))
    by_weekday = [hours] * 7
    if may_infer:
        # An empty day is a closure if the others are busy, or if its weekday is always empty.
        usual, weekly = np.median(counts[counts > 0]), np.bincount(_weekdays(days), counts, 7)
        repeats = np.where(weekly == 0, np.bincount(_weekdays(days), minlength=7), 1)
        is_open &= (counts > 0) | (usual * repeats[_weekdays(days)] < _MISSED)
    if given is None and hours != ALWAYS:
        for weekend in (5, 6):
            own = local[_weekdays(local // DAY) == weekend]
            if len(own) and (shorter := _seen_hours(own)) != ALWAYS:
                by_weekday[weekend] = shorter
    if is_open.all() and hours == ALWAYS:
        return None
    spans = [
        (day * DAY + start, day * DAY + end)
        for day in days[is_open].tolist()
        for start, end in by_weekday[(day + 3) % 7]
    ]
    shown = ", ".join(f"{_clock(start)}-{_clock(end)}" for start, end in hours)
    return _merged(np.clip(spans, *_bounds(options))), f"{shown} on {is_open.sum():,} days"


def _clock(nanoseconds: int) -> str:
    return "{:02}:{:02}".format(*divmod(nanoseconds // MINUTE, 60))


def reported_periods(starts: Floats, counts: Floats, interval: float) -> Floats:
    """What a report covers. A hole in it is a closure, unless it may well be a run of zeros."""
    starts, codes = np.unique(starts, return_inverse=True)
    totals, holes = np.bincount(codes, counts), np.diff(starts) / interval - 1
    lists_zeros = (totals == 0).any()
    is_closed = (holes > 0.5) & (lists_zeros | (holes * (totals[1:] + totals[:-1]) / 2 >= 10))
    return np.column_stack(
        [starts[np.append(True, is_closed)], starts[np.append(is_closed, True)] + interval]
    )
