"""The options of reading a log: the same in Python, in model files and on the command line."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from qbdcore._errors import ModelError
from qbdcore._numerics import checks, units

_TEXTS = ("time", "date", "end", "outcome", "count", "format", "encoding", "sheet", "zone")


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """`read_log` says what each means."""

    time: str | None = None
    date: str | None = None
    end: str | None = None
    outcome: str | None = None
    count: str | None = None
    abandoned: Any = None
    where: Mapping[str, Any] | None = None
    since: str | datetime.date | None = None
    before: str | datetime.date | None = None
    days: str | Sequence[str] | None = None
    hours: str | Sequence[str] | None = None
    zone: str | None = None
    year: int | None = None
    unit: str | None = None
    scale: float | None = None
    day_first: bool | None = None
    decimal: str | None = None
    format: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        def check(name: str, function: Any, *more: Any) -> None:
            if getattr(self, name) is not None:
                object.__setattr__(self, name, function(name, getattr(self, name), *more))

        for name in _TEXTS:
            check(name, checks.text)
        check("unit", units.checked)
        check("scale", checks.positive)
        check("day_first", checks.flag)
        check("year", checks.whole_number, 1950)
        check("decimal", checks.text)
        if self.decimal:
            checks.choice("decimal", self.decimal, (".", ","))
        if (self.year or 0) > 2097:
            raise ModelError(f"year is {self.year}, but must be from 1950 to 2097.")
        where = {} if self.where is None else self.where
        if not (isinstance(where, Mapping) and all(isinstance(name, str) for name in where)):
            raise ModelError(
                f"where is {checks.shown(where)}, but must give a value by the name of its column, "
                'as in {"queue": "Billing"}.'
            )

    @property
    def selects_by_date(self) -> bool:
        return any(x is not None for x in (self.since, self.before, self.days))

    @property
    def selects_by_time(self) -> bool:
        return self.selects_by_date or self.hours is not None


OPTIONS = tuple(each.name for each in fields(ReadOptions))
KINDS = ("times", "gaps", "durations", "patience")


def listed(value: Any) -> list[Any]:
    """One value or several, as a list."""
    return list(value) if isinstance(value, list | tuple | set | frozenset | range) else [value]
