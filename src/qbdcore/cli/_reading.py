"""The flags that say how to read a log, for any command that takes one."""

import argparse
from typing import Any

from qbdcore._errors import ModelError
from qbdcore.files._reading import OPTIONS, ReadOptions

# By the name of the option: what its value looks like, and what it does.
_FLAGS = {
    "time": ("COLUMN", "the arrival times"),
    "date": ("COLUMN", "the dates, beside times of day"),
    "end": ("COLUMN", "when each stay ends, in place of a duration"),
    "outcome": ("COLUMN", "whether each customer was served or gave up"),
    "count": ("COLUMN", "the arrivals in each interval of a report"),
    "abandoned": ("VALUE", "an outcome that means giving up; may be repeated"),
    "where": ("COLUMN=VALUE", "keep only such rows; may be repeated"),
    "since": ("DATE", "keep arrivals from then on, as in 2024-03-01"),
    "before": ("DATE", "keep arrivals before then"),
    "days": ("DAYS", "the open weekdays, as in mon-fri"),
    "hours": ("HOURS", "the opening hours, as in 08:00-17:00"),
    "zone": ("NAME", "of the local clock, as in Europe/Berlin"),
    "year": ("YEAR", "of the first day, where the dates have none"),
    "unit": ("UNIT", "of bare numbers: ms, s, min, h, d"),
    "scale": ("X", "a factor on the values"),
    "day_first": (None, "whether 01/02/2024 is in February"),
    "decimal": ("MARK", "the decimal mark: . or ,"),
    "format": ("FORMAT", "a strptime pattern for unusual dates; h:mm or m:ss for 12:30"),
    "encoding": ("NAME", "such as cp1250"),
    "sheet": ("NAME", "of a workbook"),
}
_NOT_TEXT: dict[str, dict[str, Any]] = {
    "abandoned": {"action": "append"},
    "where": {"action": "append"},
    "year": {"type": int},
    "scale": {"type": float},
    "day_first": {"action": argparse.BooleanOptionalAction},
}


def add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading a log")
    for name in OPTIONS:
        value, purpose = _FLAGS[name]
        settings: dict[str, Any] = ({"metavar": value} if value else {}) | _NOT_TEXT.get(name, {})
        group.add_argument(f"--{name.replace('_', '-')}", help=purpose, **settings)


def read_options(arguments: argparse.Namespace) -> ReadOptions:
    where: dict[str, list[str]] = {}
    for condition in arguments.where or ():
        name, equals, value = condition.partition("=")
        if not (name and equals) or name.endswith(("!", "<", ">")):
            raise ModelError(f"--where {condition!r} must be COLUMN=VALUE, as in Queue=Billing.")
        where.setdefault(name, []).append(value)
    given = {name: getattr(arguments, name) for name in OPTIONS if name != "where"}
    return ReadOptions(**given, where=where)
