"""A column of moments: dates, times of day, counts since 1970, serial dates or plain numbers."""

import datetime
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qbdcore._numerics import units
from qbdcore._types import Floats
from qbdcore.files import _dates, _numbers, _zones
from qbdcore.files._column import Column, Int64s, Mask, Table
from qbdcore.files._dates import DAY, EPOCH, SECOND, Stamps
from qbdcore.files._reading import ReadOptions

# A time of day. An interval of a report, such as 08:00-08:30, counts by its start.
_TIME_OF_DAY = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?:\s?[AaPp]\.?[Mm]\.?)?"
_UNTIL = rf"\s*(?:-|\u2013|to)\s*{_TIME_OF_DAY}".replace(r"\u2013", "\u2013")
CLOCK = re.compile(rf"{_TIME_OF_DAY}(?:{_UNTIL})?")
# Days as a spreadsheet counts them, from 2000 to 2050.
SERIALS = 36526, 54789
# Seconds since 1970, from 1990 to 2100.
_EPOCHS = 6.3e8, 4.1e9
# Under this key, a table keeps the unit in which it counts from 1970.
EPOCH_UNIT = "epoch"
_EXACT = pa.decimal256(50, 18)
_EXAMPLE = "a number or a time such as 2024-03-31 14:05:09"


@dataclass(frozen=True)
class Instants:
    """`values` are whole nanoseconds since 1970 where there is a clock, and else plain numbers."""

    values: Any
    is_present: Mask
    is_placeholder: Mask
    unit: str | None = "s"  # of differences, as `since` gives them
    local: Int64s | None = None  # as the clock on the wall showed them
    has_calendar: bool = False
    is_utc: bool = False

    def since(self, start: Any) -> Floats:
        differences = self.values - start
        return np.asarray(differences if self.local is None else differences / SECOND, float)


def _epoch_power(values: Floats) -> int | None:
    """The power of ten that makes seconds since 1970 of them, if any does."""
    low, high = values.min(), values.max()
    return next(
        (n for n in (0, 3, 6, 9) if _EPOCHS[0] < low / 10**n <= high / 10**n < _EPOCHS[1]), None
    )


def are_epochs(values: Floats) -> bool:
    """Durations may be as large, but do not all lie within a few years."""
    is_near = len(values) > 0 and np.ptp(values) < 0.15 * values.max()
    return bool(is_near) and _epoch_power(values) is not None


def read_instants(
    table: Table, options: ReadOptions, warn: Callable[[str], None]
) -> tuple[Instants, Instants | None]:
    """The starts, and the ends if the table has them."""
    columns = [table.column(role) for role in ("time", "end") if role in table.names]
    first = columns[0]
    if options.format and "%" in options.format and not re.search("%[djxcV]", options.format):
        columns = [_dates.by_pattern(column, options.format) for column in columns]
        options = replace(options, format=None)
    are_clocks = [_mostly(column, CLOCK.fullmatch) for column in columns]
    is_dated = "date" in table.names or "%" in (options.format or "")
    is_dated = is_dated or _mostly(first, _dates.is_date)
    if is_dated or _are_times_of_day(columns[0], options):
        found = _on_the_clock(table, columns, are_clocks, options, is_dated)
    elif isinstance(numeric := _numeric(columns, options), tuple):
        return numeric[0], numeric[-1] if len(numeric) > 1 else None
    else:
        found = numeric
    start = _placed(first, found[0], options, None, warn)
    if not is_dated and are_clocks[0]:
        _require_one_day(first, start)
    if len(found) == 1:
        return start, None
    if (found[0].offsets is None) != (found[1].offsets is None) and columns[1].sample():
        raise columns[1].fault(0, "but either all times or none must name their zone.")
    if are_clocks[1] and "end date" not in table.names:
        # An end with no date of its own is the first such time of day from the start on.
        local = found[0].local + (found[1].local - found[0].local) % DAY
        found[1] = found[1]._replace(local=local, has_calendar=found[0].has_calendar)
    return start, _placed(columns[1], found[1], options, start, warn)


def _mostly(column: Column, test: Callable[[str], object]) -> bool:
    sample = column.sample()
    return 2 * sum(bool(test(cell)) for cell in sample) > len(sample)


def _are_times_of_day(column: Column, options: ReadOptions) -> bool:
    """Rather than the readings of a stopwatch, which may pass 24 hours or have none."""
    if options.format == "m:ss" or not _mostly(column, CLOCK.fullmatch):
        return False
    is_short = column.find(r"^\d+:\d\d([.,]\d+)?$") is not None
    is_of_day = options.format == "h:mm" or options.selects_by_time or not is_short
    return is_of_day and column.find(r"^(2[4-9]|[3-9]\d|\d{3,}):|day") is None


def _on_the_clock(
    table: Table, columns: list[Column], are_clocks: list[bool], options: ReadOptions, dated: bool
) -> list[Stamps]:
    whole = []
    for column, is_clock, role in zip(columns, are_clocks, ("date", "end date"), strict=False):
        cells = column.cells
        if _mostly(column, _is_interval):
            cells = pc.replace_substring_regex(cells, f"{_UNTIL}$", "")
        if role in table.names and not is_clock and not _mostly(column, _dates.is_date):
            cells = _numbers_as_clocks(column)
        if role in table.names or is_clock:
            days = _days_as_text(table.column(role)) if role in table.names else "2000-01-01"
            cells = pc.binary_join_element_wise(days, cells, " ")
        whole.append(column.with_cells(cells))
    found = _dates.stamps(whole, options)
    return found if dated else [each._replace(has_calendar=False) for each in found]


def _is_interval(cell: str) -> bool:
    """As in 08:00-08:30. After a date, the end must come soon: 10:00-05:00 has a zone."""
    parts = re.search(rf"(?:^|\s)(\d\d?):\d\d(?::00)?(?:\s?[AP]M)?({_UNTIL})$", cell)
    if parts is None or parts.start() == 0:
        return parts is not None
    return (int(re.findall(r"\d+", parts[2])[0]) - int(parts[1])) % 12 <= 1 and cell.count(":") == 2


def _numbers_as_clocks(column: Column) -> Any:
    """Beside a date: a spreadsheet's fractions of a day, or the hours of a column so named."""
    values = np.nan_to_num(_numbers.plain_numbers(column, None)[1], nan=-1)
    is_hour = "hour" in units.words_of(column.name)
    is_valid = column.missing() | ((values >= 0) & (values < (24 if is_hour else 1)))
    column.require(is_valid, 'but beside a date must be a time of day. Set format, as in "%H%M".')
    microseconds = 1000 * (values * (3.6e6 if is_hour else 8.64e7)).round().astype(np.int64)
    clocks = pa.array(microseconds.clip(0, 86_399_999_999), mask=column.missing())
    return clocks.cast(pa.time64("us")).cast(pa.string())


def _days_as_text(column: Column) -> Any:
    if _mostly(column, re.compile(r"[345]\d{4}").fullmatch):
        days = _numbers.plain_numbers(column, ".")[1]
        column.require(column.missing() | (np.abs(days) < 1e6), "but must be a date.")
        dates = np.datetime64(column.table.serial_origin) + np.nan_to_num(days).astype(int)
        return pa.array(dates, mask=column.missing()).cast(pa.string())
    return pc.replace_substring_regex(column.cells, _dates.MIDNIGHT, "")


def _placed(
    column: Column,
    stamps: Stamps,
    options: ReadOptions,
    start: Instants | None,
    warn: Callable[[str], None],
) -> Instants:
    """On one time line, whatever the zones of the clocks."""
    local, offsets, is_placeholder = stamps.local, stamps.offsets, stamps.is_placeholder
    is_present = ~column.missing() & ~is_placeholder
    for role in ("date",) if start is None else ("end date",):
        if role in column.table.names:
            is_present &= ~column.table.column(role).missing()
    # The first day of 1970 is a zero in any zone, unless the log really begins then.
    is_zero = is_present & (np.abs(local) < DAY)
    others = local[is_present & ~is_zero] if is_zero.any() else local[:0]
    if start is not None and is_zero.any():
        others = start.values[start.is_present]
    if len(others) and np.abs(others).min() > 365 * DAY:
        is_present, is_placeholder = is_present & ~is_zero, is_placeholder | is_zero
    zone = None if options.zone is None else _zones.zone_named(options.zone)
    values = local if offsets is None else local - offsets
    is_local = offsets is None and stamps.has_calendar and is_present.any()
    if zone is not None and offsets is not None:
        local = values + _zones.offsets_at(values, zone)
    elif zone is not None and is_local and (local % DAY).any():
        starts = None if start is None else start.values
        offsets, guessed = _zones.local_offsets(column, local, is_present, zone, starts)
        values = local - offsets
        if guessed:
            warn(
                f"{guessed} times lie in the hour that the clocks of {zone} repeat, and the order "
                "of the rows does not tell in which pass. They were shared evenly between the two."
            )
    elif is_local and start is None and (day := _zones.clock_change(local[is_present])):
        warn(
            f"The clocks seem to change to or from summer time on {day}, which makes later times "
            'wrong by an hour. Set zone, as in "Europe/Berlin".'
        )
    is_utc = offsets is not None
    return Instants(values, is_present, is_placeholder, "s", local, stamps.has_calendar, is_utc)


def _require_one_day(column: Column, instants: Instants) -> None:
    """Times of day that are in order, but for a leap back, are of several days."""
    rows = np.flatnonzero(instants.is_present)
    if len(rows) < 2:
        return
    times = instants.since(0)[rows]
    steps = np.diff(times)
    rises, falls = (steps > 0).sum(), (steps < 0).sum()
    back = steps * (-1 if rises >= falls else 1)
    leaps = np.flatnonzero(
        (np.abs(steps) > 43200) | ((back > np.ptp(times) / 2) & (len(times) > 20))
    )
    if len(leaps) and min(rises, falls) <= max(1, len(times) / 10) and np.ptp(times) < 86400:
        raise column.fault(
            rows[leaps[0] + 1], "so the log passes midnight. Add the dates, or set date to them."
        )


def _numeric(columns: list[Column], options: ReadOptions) -> list[Stamps] | tuple[Instants, ...]:
    """Stamps, if the numbers count from a known date."""
    first = columns[0]
    unit = units.in_name(first.name)
    if any(re.search(r":|[^\W\deE]", cell) for cell in first.sample()):
        lengths = [_numbers.lengths(x, unit, options.decimal, options.format) for x in columns]
        return tuple(_plain(values, unit) for values, unit in lengths)
    texts, numbers = zip(
        *(_numbers.plain_numbers(x, options.decimal) for x in columns), strict=True
    )
    for column, values in zip(columns, numbers, strict=True):
        _numbers.require_finite(column, values, _EXAMPLE)
    # Where there are true dates, 0 and -1 stand for none.
    given = numbers[0][numbers[0] > 0]
    if not len(given):
        return tuple(_plain(values, unit) for values in numbers)
    power = _epoch_power(given)
    if power is None and are_epochs(middle := np.quantile(given, [0.25, 0.75], method="nearest")):
        power = _epoch_power(middle)
    if power is not None and (np.ptp(given) < 0.9 * given.max() or len(given) > 3):
        return [_since_1970(*each, power) for each in zip(columns, texts, numbers, strict=True)]
    may_be_serial = options.scale is None and options.format != "number"
    if options.format == "serial" or (may_be_serial and _are_serial(first, given, options.unit)):
        return [_serial(*each) for each in zip(columns, numbers, strict=True)]
    if 1e8 <= np.nanmin(numbers[0]) <= max(np.nanmax(np.append(x, 0)) for x in numbers) < 1e30:
        # In decimal, since doubles this large have too few digits left for the gaps.
        exact = [pc.cast(text, _EXACT, safe=False) for text in texts]
        earliest = pc.min(exact[0])
        numbers = tuple(np.array(pc.subtract(x, earliest).cast(pa.float64())) for x in exact)
    return tuple(_plain(values, unit) for values in numbers)


def _plain(values: Floats, unit: str | None) -> Instants:
    return Instants(values, ~np.isnan(values), np.zeros(len(values), bool), unit)


def _since_1970(column: Column, text: Any, values: Floats, power: int) -> Stamps:
    seconds = values / 10**power
    is_placeholder = np.isin(values, (0, -1)) | np.isin(seconds // 86400, (-25567, 2932896))
    is_time = (_EPOCHS[0] < seconds) & (seconds < _EPOCHS[1])
    column.require(
        is_time | is_placeholder | column.missing(),
        "unlike the other times since 1970. Mend it, in their unit.",
    )
    # In decimal, since doubles near a count of nanoseconds since 1970 are 256 apart.
    text, factor = pc.if_else(pa.array(is_time), text, "0"), 10 ** (9 - power)
    try:
        local = np.asarray(text.cast(pa.int64())) * factor
    except pa.ArrowInvalid:
        exact = pc.multiply(pc.cast(text, _EXACT, safe=False), pa.scalar(Decimal(factor)))
        local = np.asarray(pc.cast(exact, pa.int64(), safe=False))
    column.table.units[EPOCH_UNIT] = ("s", "ms", "us", "ns")[power // 3]
    return Stamps(local, np.zeros_like(local), is_placeholder)


def _are_serial(column: Column, values: Floats, unit: str | None) -> bool:
    """Whether they are a spreadsheet's dates, rather than the seconds of a late morning."""
    low, high = np.quantile(values, [0.05, 0.95], method="nearest")
    if not SERIALS[0] < low <= high < SERIALS[1]:
        return False
    if (unit or units.in_name(column.name)) == "d" or {"date", "admitted", "datum"}.intersection(
        units.words_of(column.name)
    ):
        return True
    if unit or units.in_name(column.name) or not (values % 1).any():
        return False
    # Fractions with many digits that all make whole seconds are no accident.
    seconds = values * 86400
    if np.abs(seconds - seconds.round()).max() < 0.01 and (values.round(5) != values).sum() > 3:
        return True
    raise column.fault(
        int(column.missing().argmin()),
        "which is ambiguous: it could be a spreadsheet's date, in days. "
        "Set scale to 86400 for seconds if it is, or else to 1. In read_log, set format to "
        '"serial" or "number".',
    )


def _serial(column: Column, values: Floats) -> Stamps:
    days = np.nan_to_num(values) + (column.table.serial_origin - EPOCH).days
    is_placeholder = ~column.missing() & ((days < _dates.EARLIEST) | (days >= _dates.LATEST))
    milliseconds = (np.where(is_placeholder, 0, days) * 86_400_000).round().astype(np.int64)
    return Stamps(milliseconds * (SECOND // 1000), None, is_placeholder)


def as_datetime(local: int, offset: int | None, zone: str | None) -> datetime.datetime:
    naive = datetime.datetime(1970, 1, 1) + datetime.timedelta(microseconds=local // 1000)
    if offset is None:
        return naive
    moment = naive.replace(tzinfo=datetime.timezone(datetime.timedelta(seconds=offset // SECOND)))
    return moment if zone is None else moment.astimezone(_zones.zone_named(zone))
