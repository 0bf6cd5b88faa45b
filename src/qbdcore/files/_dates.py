"""Cells as dates with a time of day, however they are written."""

import datetime
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qbdcore._kernels.cells import times_of_day
from qbdcore.files._column import Column, Int64s, Mask, distinct, mapped, mask_of, text_buffers
from qbdcore.files._reading import ReadOptions

SECOND = 10**9
DAY = 86400 * SECOND
MIDNIGHT = r"[ T]0?0:00(?::00(?:\.0+)?)?$"
EPOCH = datetime.date(1970, 1, 1)
# Days since 1970 of the years 1950 and 2099. Beyond them, a date stands for "none" or "never".
EARLIEST, LATEST = -7305, 47117

# Arrow's and Python's patterns both take these.
_ZONE = (
    r"\s*(?P<zone>[A-Z]{1,4}|(?:UTC|GMT)?[+-]\d\d?(?::?\d\d)?(?: [A-Z]+|\[.*\])?)?"
    r"(?P<year> \d{4})?"
)
_FRACTION = r"(?:[.,](?P<fraction>\d+))?"
_COMPACT = (
    r"^(?P<date>(?:19|20)\d\d[01]\d[0-3]\d)[T _]?(?P<hour>[0-2]\d)(?P<minute>[0-5]\d)"
    rf"(?:(?P<second>[0-5]\d){_FRACTION})?(?P<half>){_ZONE}$"
)
_USUAL = (
    r"^(?P<date>.{5,40}?)(?:(?:T|,?\s+(?:at )?|[:_])(?P<hour>\d\d?):(?P<minute>[0-5]\d)"
    rf"(?::(?P<second>[0-5]\d|60){_FRACTION})?\s*(?P<half>[AaPp]\.?\s?[Mm]\.?)?{_ZONE})?$"
)
_NO_DATE = r"^(?:0000.?00.?00|00.00.0000|0?0.01.1900|1900.01.00|0?1.0?0.1900|(?:0|24)(?::00:00)?$)"
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
# Hours ahead of UTC. Only differences count, so a name that two zones share does no harm.
_ZONES = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "BST": 1, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2},
    **{"EEST": 3, "MSK": 3, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "EST": -5, "EDT": -4},
    **{"CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
}
_NOT_A_TIME = "but must be a time such as 2024-03-31 14:05:09. Mend it, or set format."
# Stands in for a missing year. It has a 29 February.
_LEAP_YEAR = 2000


class Stamps(NamedTuple):
    """Times as a clock showed them. The arrays hold 0 where a time is missing or a placeholder."""

    local: Int64s  # nanoseconds since 1970
    offsets: Int64s | None  # by how many nanoseconds the clock was ahead of UTC, if that is known
    is_placeholder: Mask
    has_calendar: bool = True  # or only the differences are known


class _Split(NamedTuple):
    column: Column
    dates: list[str]  # as written
    codes: Int64s  # of each row's date
    within: Int64s  # nanoseconds since that date began
    offsets: Int64s | None
    is_placeholder: Mask


def has_time_of_day(local: Int64s) -> bool:
    return bool((local[:100] % DAY).any() or (local % DAY).any())


def is_date(cell: str) -> bool:
    parts = len(cell) < 100 and (re.match(_COMPACT, cell) or re.match(_USUAL, cell))
    if not parts:
        return False
    fields = _fields(parts["date"] + (parts["year"] or ""))
    return len(fields) == 3 or (len(fields) == 2 and bool(parts["hour"]))


def stamps(columns: Sequence[Column], options: ReadOptions) -> list[Stamps]:
    """Of columns that write their dates alike, such as a start and an end."""
    pattern = options.format if "%" in (options.format or "") else None
    found = [None if pattern else _iso_stamps(column) for column in columns]
    splits = [_split(x, pattern) for x, done in zip(columns, found, strict=True) if done is None]
    days, is_settled = _days(splits, options, is_alone=len(splits) == len(columns))
    rest = (_joined(split, each, is_settled) for split, each in zip(splits, days, strict=True))
    return [done or next(rest) for done in found]


def _iso_stamps(column: Column) -> Stamps | None:
    """If every cell is in ISO 8601."""
    is_zoned = any(re.search(r":\d\d.*(Z|[+-]\d\d:?\d\d)$", x) for x in column.sample()[:1])
    try:
        local = _plain_stamps(column.cells)
        if local is None:
            local = _integers(column.cells.cast(pa.timestamp("ns", "UTC" if is_zoned else None)))
        offsets = None
        if is_zoned:
            minutes = pc.utf8_slice_codeunits(column.cells, 0, 16).cast(pa.timestamp("ns"))
            offsets = _integers(minutes) - (local - local % (60 * SECOND))
            local = local + offsets
    except pa.ArrowInvalid:
        return None
    is_placeholder = (local < EARLIEST * DAY) | (local >= LATEST * DAY)
    local = np.where(is_placeholder, 0, local) if is_placeholder.any() else local
    return Stamps(local, offsets, is_placeholder)


def _plain_stamps(cells: Any) -> Int64s | None:
    """Of the commonest form. Rows mostly share the date of the one before, which is read once."""
    if cells.null_count:
        return None
    local, done = np.empty(len(cells), np.int64), 0
    for chunk in filter(len, cells.chunks):
        within = local[done : (done := done + len(chunk))]
        firsts = times_of_day(*next(text_buffers(chunk)), within)
        if firsts is None:
            return None
        midnights = _integers(chunk.take(firsts).cast(pa.timestamp("ns"))) - within[firsts]
        within += midnights.repeat(np.diff(firsts, append=len(chunk)))
    return local


def _integers(values: Any) -> Int64s:
    return np.asarray(values.cast(pa.int64()).fill_null(0))


def by_pattern(column: Column, pattern: str) -> Column:
    """The cells in ISO 8601, or as much of it as the pattern has."""
    has_year, has_day = re.search("%[YyGcx]", pattern), re.search("%[djxcV]", pattern)

    def rewritten(cell: str) -> str | None:
        try:
            if has_year or not has_day:
                moment = datetime.datetime.strptime(cell, pattern)
                return moment.isoformat() if has_day else moment.time().isoformat()
            moment = datetime.datetime.strptime(f"{_LEAP_YEAR} {cell}", f"%Y {pattern}")
            return f"{_MONTHS[moment.month - 1]} {moment.day:02} {moment.timetz().isoformat()}"
        except (ValueError, re.error):
            return None

    cells = pa.chunked_array(mapped(column.cells, rewritten, pa.string()))
    is_valid = mask_of(cells.is_valid()) | column.missing()
    column.require(is_valid, f"which is not in the format {pattern!r}.")
    return column.with_cells(cells)


def _split(column: Column, pattern: str | None) -> _Split:
    is_placeholder = column.matches(_NO_DATE)
    cells = pc.if_else(pa.array(is_placeholder), pa.scalar(None, pa.string()), column.cells)
    cells = by_pattern(column.with_cells(cells), pattern).cells if pattern else cells
    is_present = mask_of(cells.is_valid())
    # Some systems put a narrow space before PM, and some a space that does not break.
    for space in filter(column.holds, "\u202f\xa0"):
        cells = pc.replace_substring(cells, space, " ")
    parts = pc.coalesce(pc.extract_regex(cells, _COMPACT), pc.extract_regex(cells, _USUAL))
    column.require(mask_of(parts.is_valid()) == is_present, _NOT_A_TIME)

    def field(name: str) -> Any:
        return pc.struct_field(parts, name).fill_null("")

    def number(name: str) -> Int64s:
        return _integers(pc.utf8_lpad(field(name), 1, "0"))

    hours, halves = number("hour"), pc.utf8_lower(pc.utf8_slice_codeunits(field("half"), 0, 1))
    has_half = mask_of(pc.not_equal(halves, ""))
    column.require(hours <= np.where(has_half, 12, 24), _NOT_A_TIME)
    hours = np.where(has_half, hours % 12 + 12 * mask_of(pc.equal(halves, "p")), hours)
    fractions = pc.utf8_rpad(pc.utf8_slice_codeunits(field("fraction"), 0, 9), 9, "0")
    within = ((hours * 60 + number("minute")) * 60 + number("second")) * SECOND
    dates, codes = distinct(pc.binary_join_element_wise(field("date"), field("year"), ""))
    days = np.array([_day(date, True) or _day(date, False) or 0 for date in dates])
    is_placeholder = is_placeholder | ((days < EARLIEST) | (days >= LATEST))[codes]
    offsets = _offsets(column, field("zone"), is_present & ~is_placeholder)
    return _Split(column, dates, codes, within + _integers(fractions), offsets, is_placeholder)


def _offsets(column: Column, zones: Any, is_time: Mask) -> Int64s | None:
    is_zoned = mask_of(pc.not_equal(zones, ""))
    if not (is_zoned & is_time).any():
        return None
    is_like_first = is_zoned == is_zoned[is_time.argmax()]
    column.require(is_like_first | ~is_time, "but either all times or none must name their zone.")
    minutes = mapped(zones, _minutes_ahead, pa.int64())
    column.require(mask_of(minutes.is_valid()), "whose zone is unknown. Write it as in +05:30.")
    return _integers(minutes) * (60 * SECOND)


def _minutes_ahead(zone: str) -> int | None:
    if offset := re.search(r"([+-])(\d\d?):?(\d\d)?(?!\d)", zone):
        minutes = 60 * int(offset[2]) + int(offset[3] or 0)
        return None if minutes > 15 * 60 else minutes if offset[1] == "+" else -minutes
    return 60 * _ZONES.get(zone, 0) if zone in _ZONES or not zone else None


def _fields(date: str) -> list[str]:
    if re.fullmatch(r"(19|20|99)\d\d[01]\d[0-3]\d", date):
        return [date[:4], date[4:6], date[6:]]
    is_numeric = re.fullmatch(r"\d{1,4}([-/.]) ?\d\d?\1 ?\d{1,4}\.?|\d\d?/\d\d?|(\d\d?\.){2}", date)
    words = re.findall(r"[^\W\d]+|\d+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", date.lower()))
    words = [word for word in words if word[:3] not in WEEKDAYS]
    has_month = sum(word[:3] in _MONTHS for word in words) == 1
    return words if is_numeric or has_month else []


def _day(date: str, day_first: bool, year_first: bool = False) -> int | None:
    """Since 1970, if it is a date when read in this order."""
    fields = _fields(date)
    try:
        a, b, c = [*fields, str(_LEAP_YEAR)] if len(fields) == 2 else fields
        if (len(a) == 4 or year_first) and a.isdigit():
            year, month, day = a, b, c
        elif b.isalpha() or (day_first and not a.isalpha()):
            day, month, year = a, b, c
        else:
            month, day, year = a, b, c
        number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
        century = 0 if len(year) != 2 else 1900 if int(year) >= 69 else 2000
        found = datetime.date(int(year) + century, number, int(day))
    except (ValueError, OverflowError):
        return None
    return (found - EPOCH).days if len(year) in (2, 4) else None


def _days(
    splits: Sequence[_Split], options: ReadOptions, is_alone: bool
) -> tuple[list[Int64s], bool]:
    """The day of each row of each column, and whether the days are those of the calendar.

    The order of day and month is the one in which all the dates exist.
    """
    owners = [(split, code) for split in splits for code, date in enumerate(split.dates) if date]
    dates = [split.dates[code] for split, code in owners]
    if not dates:
        return [np.zeros_like(split.within) for split in splits], True

    def fault(index: int, complaint: str) -> Exception:
        split, code = owners[index]
        return split.column.fault(int((split.codes == code).argmax()), complaint)

    # Nobody puts the month first between dots.
    day_first = options.day_first
    day_first = True if day_first is None and all("." in x for x in dates) else day_first
    orders = (True, False) if day_first is None else (day_first,)
    readings = [[_day(date, order) for date in dates] for order in orders]
    whole = [np.array(days) for days in readings if None not in days]
    if not whole:
        raise fault(max(days.index(None) for days in readings), _NOT_A_TIME)
    # With two digits for the year, 24/01/31 could begin with it, and the log would be shorter.
    others = [day for date in dates if (day := _day(date, True, year_first=True)) is not None]
    is_shorter = len(others) == len(dates) and np.ptp(others) < min(map(np.ptp, whole))
    if is_shorter and [len(x) for x in _fields(dates[0])[::2]] == [2, 2]:
        raise fault(0, 'which is ambiguous. Set format, as in "%y/%m/%d %H:%M:%S".')
    shifts = whole[0] - whole[-1]
    needs_calendar = options.selects_by_date or options.zone is not None or not is_alone
    if shifts.any() and (needs_calendar or np.ptp(shifts)):
        raise fault(
            int((shifts != 0).argmax()),
            "which is ambiguous: the day or the month could come first. "
            "Set day_first to true or false.",
        )
    is_yearless = np.array([len(_fields(date)) == 2 for date in dates])
    if is_yearless.any() != is_yearless.all():
        raise fault(int(is_yearless.argmax()), "but either all dates or none must have a year.")
    days = whole[0]
    if is_yearless.all():
        if options.year is None and (needs_calendar or _depends_on_the_year(days)):
            raise fault(
                0, "which is ambiguous without its year. Set year to that of the first day."
            )
        in_years = _in_years(days, options.year)
        if None in in_years:
            raise fault(in_years.index(None), "a day that its year lacks. Check year.")
        days = np.array(in_years)
    by_date = dict(zip(dates, days, strict=True))
    found = [np.array([by_date.get(x, 0) for x in split.dates])[split.codes] for split in splits]
    return found, not shifts.any() and (options.year is not None or not is_yearless.any())


def _depends_on_the_year(days: Int64s) -> bool:
    """Whether they lie on both sides of 29 February, as they do if they cross New Year."""
    leap_day = (datetime.date(_LEAP_YEAR, 2, 29) - EPOCH).days
    is_long = np.ptp(days) > 183
    return bool(is_long or (days.min() < leap_day < days.max() and leap_day not in days))


def _in_years(days: Int64s, year: int | None) -> list[int | None]:
    """A log that crosses New Year begins after its longest pause, or else at its first row."""
    ordered = np.unique(days)
    pauses, leaps = np.diff(ordered, prepend=ordered[0]), np.diff(days, prepend=days[0])
    first = ordered[pauses.argmax()] if pauses.max() > 183 else ordered[0]
    if pauses.max() <= 183 and (np.abs(leaps) > 183).sum() == 1:
        first = days[0] if leaps.min() < -183 else days[-1]

    def moved(day: int) -> int | None:
        date = EPOCH + datetime.timedelta(day)
        try:
            return (date.replace(year=(year or _LEAP_YEAR) + int(day < first)) - EPOCH).days
        except ValueError:
            return None

    return [moved(day) for day in days.tolist()]


def _joined(split: _Split, days: Int64s, has_calendar: bool) -> Stamps:
    local = np.where(split.is_placeholder, 0, days.clip(EARLIEST, LATEST) * DAY + split.within)
    return Stamps(local, split.offsets, split.is_placeholder, has_calendar)
