"""Cells as dates with a time of day, however they are written."""

import datetime
import re
from collections.abc import Sequence

import numpy as np

from qbdcore._types import Floats
from qbdcore.files._column import Column, cells_of

_NANO = 10**9
_ISO = r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(?:\.\d{1,9})?"
_ALL_ISO = re.compile(rf"(?:{_ISO}\n)*+|(?P<zoned>(?:{_ISO}(?:Z|[+-]\d\d:?\d\d)\n)*+)", re.ASCII)
_ZONE = (
    r"\s*(?:(?P<zone>[A-Z]{1,4})|(?:UTC|GMT)?(?P<offset>[+-]\d\d?(?::?\d\d)?)(?: [A-Z]+|\[.*])?)?"
)
_FRACTION = r"(?:[.,](?P<fraction>\d+))?"
_STAMPS = (
    re.compile(
        r"(?P<date>.{6,40}?)(?:(?:T|,?\s+(?:at )?|[:_])(?P<hour>\d\d?):(?P<minute>[0-5]\d)"
        rf"(?::(?P<second>[0-5]\d|60){_FRACTION})?\s*(?P<half>[AaPp]\.?[Mm]\.?)?{_ZONE})?"
    ),
    re.compile(
        r"(?P<date>(?:19|20)\d\d[01]\d[0-3]\d)[T _]?(?P<hour>[0-2]\d)(?P<minute>[0-5]\d)"
        rf"(?P<second>[0-5]\d){_FRACTION}(?P<half>){_ZONE}"
    ),
)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
# Hours ahead of UTC. Only differences count, so a name that two zones share does no harm.
_ZONES = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "BST": 1, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2},
    **{"EEST": 3, "MSK": 3, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "EST": -5, "EDT": -4},
    **{"CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
}
_NOT_A_TIME = "but must be a time such as 2024-03-31 14:05:09. Mend it, or set format."


def is_date(cell: str) -> bool:
    parts = _parts(cell)
    return parts is not None and len(_fields(parts["date"])) == 3


def _parts(cell: str) -> re.Match[str] | None:
    return _STAMPS[1].fullmatch(cell) or _STAMPS[0].fullmatch(cell) if len(cell) < 100 else None


def seconds(column: Column, day_first: bool | None, pattern: str | None) -> Floats:
    """From the earliest."""
    # Each cell is a date's number in `dates`, and the nanoseconds since that date began in UTC.
    dates: dict[str, int] = {"1970-01-01": 0}
    numbers, nanoseconds = np.zeros(len(column), np.intp), np.zeros(len(column), np.int64)
    zoned = np.zeros(len(column), bool)
    for start, chunk in column.parts():
        cells = cells_of(chunk)
        if not pattern and (iso := _ALL_ISO.fullmatch(chunk)) and (fast := _by_pandas(cells)).size:
            part = slice(start, start + len(cells))
            nanoseconds[part], zoned[part] = fast, bool(iso["zoned"])
            continue
        for index, cell in enumerate(cells, start):
            try:
                date, nanoseconds[index], zoned[index] = _split(cell, pattern)
            except (ValueError, KeyError, re.error):
                complaint = f"which is not in the format {pattern!r}." if pattern else _NOT_A_TIME
                raise column.fault(index, complaint) from None
            numbers[index] = dates.setdefault(date, len(dates))
    if zoned.any() and not zoned.all():
        index = int((zoned != zoned[0]).argmax())
        raise column.fault(index, "but either all times or none must name their zone.")
    used, firsts = np.unique(numbers, return_index=True)
    written, days = list(dates), np.zeros(len(dates), np.int64)
    days[used] = _days(column, [written[n] for n in used], firsts.tolist(), day_first)
    nanoseconds += days[numbers] * (86400 * _NANO)
    return np.asarray((nanoseconds - nanoseconds.min()) / _NANO)


def _by_pandas(cells: list[str]) -> "np.typing.NDArray[np.int64]":
    """Nanoseconds since 1970, or none at all if a cell is faulty."""
    import pandas as pd

    moments = pd.to_datetime(cells, format="ISO8601", utc=True, errors="coerce", cache=False)
    if moments.hasnans or not 1950 <= moments.min().year <= moments.max().year < 2200:
        return np.zeros(0, np.int64)
    return np.asarray(moments.tz_localize(None), "M8[ns]").view(np.int64)


def _split(cell: str, pattern: str | None) -> tuple[str, int, bool]:
    if pattern:
        cell = datetime.datetime.strptime(cell, pattern).isoformat().replace("1900-", "2000-", 1)
    if (parts := _parts(cell)) is None:
        raise ValueError(cell)
    date, hours, minute, second, fraction, half, zone, offset = parts.groups()
    hour = int(hours or 0)
    if hour > (12 if half else 24):
        raise ValueError(cell)
    if half:
        hour = hour % 12 + 12 * (half[0] in "Pp")
    minutes = 60 * (hour - (_ZONES[zone] if zone else 0)) + int(minute or 0)
    if offset:
        digits = offset[1:].replace(":", "")
        ahead = 60 * int(digits[:-2]) + int(digits[-2:]) if len(digits) > 2 else 60 * int(digits)
        minutes -= ahead if offset[0] == "+" else -ahead
    within = (60 * minutes + int(second or 0)) * _NANO + int((fraction or "")[:9].ljust(9, "0"))
    return date, within, bool(zone or offset)


def _fields(date: str) -> list[str]:
    if re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d", date):
        return [date[:4], date[4:6], date[6:]]
    is_numeric = re.fullmatch(r"\d{1,4}([-/.]) ?\d\d?\1 ?\d{1,4}\.?", date)
    words = re.findall(r"[^\W\d]+|\d+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", date.lower()))
    words = [word for word in words if word[:3] not in _WEEKDAYS]
    has_month = sum(word[:3] in _MONTHS for word in words) == 1
    return words if is_numeric or has_month else []


def _day(date: str, day_first: bool) -> int | None:
    """Since 1970, if it is a date when read in this order."""
    try:
        a, b, c = _fields(date)
        if len(a) == 4 and a.isdigit():
            year, month, day = a, b, c
        elif b.isalpha() or (day_first and not a.isalpha()):
            day, month, year = a, b, c
        else:
            month, day, year = a, b, c
        number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
        found = datetime.date(int(year) + 2000 * (len(year) == 2), number, int(day))
    except ValueError:
        return None
    return (found - datetime.date(1970, 1, 1)).days if 1950 <= found.year < 2200 else None


def _days(
    column: Column, dates: Sequence[str], firsts: Sequence[int], day_first: bool | None
) -> list[int]:
    """The order of day and month is the one in which all the dates exist."""
    if day_first is None and all("." in date for date in dates):
        day_first = True  # nobody puts the month first between dots
    orders = (True, False) if day_first is None else (day_first,)
    readings = [[_day(date, order) for date in dates] for order in orders]
    whole = [[day for day in days if day is not None] for days in readings if None not in days]
    if not whole:
        faults = [
            min(i for i, day in zip(firsts, days, strict=True) if day is None) for days in readings
        ]
        raise column.fault(max(faults), _NOT_A_TIME)
    fields = [_fields(date) for date in dates]
    # With two digits for the year, 24/01/31 could begin with it. Days change more often than years.
    is_year_first = len({x[2] for x in fields if len(x[0]) == len(x[2]) == 2}) > len(
        {(x[0], x[1]) for x in fields}
    )
    if is_year_first:
        raise column.fault(
            min(firsts), 'which is ambiguous. Set format, as in "%y/%m/%d %H:%M:%S".'
        )
    if np.ptp(np.subtract(whole[0], whole[-1])):
        differing = (i for i, a, b in zip(firsts, *whole, strict=True) if a != b)
        raise column.fault(
            min(differing),
            "which is ambiguous: the day or the month could come first. "
            "Set day_first to true or false.",
        )
    return whole[0]
