"""A column of a log as times or durations."""

import os
import re
from decimal import Decimal
from pathlib import Path

import numpy as np

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._types import Floats
from qbdcore.files import _dates, _numbers
from qbdcore.files._column import Column, cells_of
from qbdcore.files._table import read_column
from qbdcore.fit._times import looks_like_gaps

KINDS = ("times", "gaps", "durations")
READING = ("column", "kind", "scale", "day_first", "decimal", "format", "encoding", "sheet")
# Seconds since 1970, from 1990 to 2100.
_EPOCHS = 6.3e8, 4.1e9
# Days as a spreadsheet counts them, from 2000 to 2050.
_SERIALS = 36526, 54789
_NAMED_LIKE_TIMES = re.compile(
    r"stamp|(?<!inter)(?<!inter[ _-])arriv|epoch|^(t|ts|time)$|_at$", re.I
)
_NAMED_LIKE_GAPS = re.compile(r"gap|inter|delta|^(iat|dt)(\b|_)|between", re.I)


def read_trace(
    file: str | os.PathLike[str],
    column: str | None = None,
    *,
    kind: str | None = None,
    scale: float | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    format: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Floats:
    """One column of a log, in the order of its rows. A cell that cannot be read is an error.

    Parameters
    ----------
    file
        Delimited text, one value a line, JSON Lines or an xlsx workbook.
    column : str, optional
        Its name, in any letter case and spacing; not needed if there is only one.
    kind : "times", "gaps" or "durations", optional
        What it holds. Times are counted from the earliest, and gaps are summed into times. By
        default, dates are times, and so are numbers that look like them.
    scale : float, optional
        A factor on the numbers as they are written, dates and h:mm:ss being seconds. Without it,
        a count of milli-, micro- or nanoseconds since 1970 becomes seconds too.
    day_first : bool, optional
        Whether 01/02/2024 is in February, where no other date settles it.
    decimal : "." or ",", optional
        The decimal mark, where no number settles it.
    format : str, optional
        A pattern of `datetime.strptime` for unusual dates, or "h:mm" or "m:ss" for 12:30.
    encoding, sheet : str, optional
        Of a text file, and of a workbook.
    """
    return read_with_kind(
        Path(file), column, kind, None, scale, day_first, decimal, format, encoding, sheet
    )[0]


def read_with_kind(
    path: Path,
    column: str | None = None,
    kind: str | None = None,
    default_kind: str | None = None,
    scale: float | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    format: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> tuple[Floats, str]:
    texts = {"column": column, "decimal": decimal, "format": format}
    for name, text in (texts | {"encoding": encoding, "sheet": sheet}).items():
        if text is not None:
            checks.text(name, text)
    kind = None if kind is None else checks.choice("kind", kind, KINDS)
    factor = 1 if scale is None else checks.positive("scale", scale)
    day_first = None if day_first is None else checks.flag("day_first", day_first)
    table = read_column(path, (column or "").strip() or None, encoding, sheet)
    if not len(table):
        raise ModelError(f"{path} has no rows of data below its header. Check the export.")
    sample = cells_of(table.chunks[0])[:20]
    has_dates = "%" in (format or "") or 2 * sum(map(_dates.is_date, sample)) > len(sample)
    chosen = (
        kind or default_kind or ("times" if has_dates else _likely_kind(table, decimal, format))
    )
    if chosen != "times":
        if has_dates:
            raise table.fault(0, f"a date, but {chosen} are expected. Check column, or set kind.")
        values = _numbers.durations(table, decimal, format)
    elif has_dates:
        values = _dates.seconds(table, day_first, format)
        if format and not re.search("%[djxc]", format):
            _require_one_day(table, values)
    else:
        values = _numeric_times(table, decimal, format, to_seconds=scale is None)
        is_named = _NAMED_LIKE_GAPS.search(table.name) and (np.diff(values) < 0).any()
        if (
            kind is None
            and (is_named or looks_like_gaps(values))
            and abs(_first(table, decimal)) < 1e8
        ):
            raise ModelError(
                f"{table.name} in {path} goes up and down like gaps, not like times. "
                'Set kind to "gaps" or "times", whichever it holds.'
            )
    with np.errstate(over="ignore"):
        values *= factor
        values = np.cumsum(np.append(0, values)) if chosen == "gaps" else values
    if not values.max() < np.inf:
        raise ModelError(f"{table.name} in {path} overflows with a scale of {factor:g}. Lower it.")
    return values, chosen


def _first(column: Column, decimal: str | None) -> float:
    return float(np.nan_to_num(float(_numbers.number_reader(column, decimal)(column.cell(0)))))


def _epoch_power(values: Floats) -> int | None:
    """The power of ten that makes seconds since 1970 of them, if any does."""
    low, high = values.min(), values.max()
    return next(
        (n for n in (0, 3, 6, 9) if _EPOCHS[0] < low / 10**n <= high / 10**n < _EPOCHS[1]), None
    )


def _are_epochs(values: Floats) -> bool:
    """Durations may be as large, but do not all lie within a few years."""
    return _epoch_power(values) is not None and bool(np.ptp(values) < 0.15 * values.max())


def _require_one_day(column: Column, times: Floats) -> None:
    """Times of day that are in order, but for a leap back, are of several days."""
    steps = np.diff(times)
    rises, falls = (steps > 0).sum(), (steps < 0).sum()
    back = steps * (-1 if rises >= falls else 1)
    leaps = np.flatnonzero(
        (np.abs(steps) > 43200) | ((back > np.ptp(times) / 2) & (len(times) > 20))
    )
    if len(leaps) and min(rises, falls) <= max(1, len(times) / 10) and times.max() < 86400:
        raise column.fault(int(leaps[0]) + 1, "so the log passes midnight. Add the dates.")


def _likely_kind(column: Column, decimal: str | None, clock: str | None) -> str:
    values = _numbers.numbers(column, decimal, clock, "a number or a time")
    is_named = _NAMED_LIKE_TIMES.search(column.name) and not looks_like_gaps(values)
    return "times" if is_named or _are_epochs(values) else "durations"


def _numeric_times(
    column: Column, decimal: str | None, clock: str | None, to_seconds: bool
) -> Floats:
    times = _numbers.numbers(
        column, decimal, clock, "a number or a time such as 2024-03-31 14:05:09"
    )
    if column.holds(":"):
        _require_one_day(column, times)
    elif (
        to_seconds and _SERIALS[0] < times.min() <= times.max() < _SERIALS[1] and (times % 1).any()
    ):
        raise column.fault(
            0,
            "which is ambiguous: it could be a spreadsheet's date, in days. "
            "Set scale to 86400 for seconds if it is, or else to 1.",
        )
    power = _epoch_power(times)
    if power is None and _are_epochs(np.quantile(times, [0.25, 0.75], method="nearest")):
        stray = np.abs(times - np.median(times)).argmax()
        raise column.fault(int(stray), "unlike the other times since 1970. Mend it, in their unit.")
    if times.min() < 1e8 or column.holds(":"):
        return times - float(times.min())
    # In decimal, since doubles near a count of nanoseconds since 1970 are 256 apart.
    rewritten, unit = (
        _numbers.number_reader(column, decimal),
        10 ** (power or 0) if to_seconds else 1,
    )
    earliest = Decimal(rewritten(column.cell(int(times.argmin()))))
    is_pointed = rewritten("0.5") == "0.5"
    for start, chunk in column.parts():
        cells = cells_of(chunk)
        plain = cells if is_pointed and _numbers.PLAIN.fullmatch(chunk) else map(rewritten, cells)
        times[start : start + len(cells)] = [float((Decimal(x) - earliest) / unit) for x in plain]
    return times - float(times.min())
