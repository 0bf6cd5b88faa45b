"""From the text of a log's columns to a `Log`: values, the rows to keep, and one unit."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qbdcore._errors import ModelError
from qbdcore._numerics import units
from qbdcore._types import Floats
from qbdcore.files import _calendar, _numbers, _outcomes
from qbdcore.files._choice import LIKELY_COUNT, WHERE, ColumnChoice
from qbdcore.files._column import POINT, Column, Int64s, Mask, begin_with_digits, distinct
from qbdcore.files._dates import DAY, SECOND, has_time_of_day, is_date
from qbdcore.files._instants import Instants, as_datetime, read_instants
from qbdcore.files._log import Log
from qbdcore.files._numbers import Lengths
from qbdcore.files._rows import SUMMARY, TOTAL
from qbdcore.files._table import read_table

_LENGTHS = ("duration", "wait")


class LogReader:
    """Reads the chosen columns at once. `log` then gives them in one unit.

    `lengths` has the durations and the waits, each in its own unit. What a user must know of is
    gathered in `warnings`.
    """

    def __init__(self, source: Any, choice: ColumnChoice) -> None:
        self.options = choice.options
        self.table = read_table(source, choice)
        self.warnings: list[str] = []
        self.lengths: dict[str, Lengths] = {}
        self.start: Instants | None = None
        self.censored: Mask | None = None
        self.abandoned: Mask | None = None
        self.counts: Floats | None = None
        self.count_name: str | None = None
        self._times: Floats | None = None
        self._require_rows(len(self.table))
        self._select_by_value()
        self.kept = np.ones(len(self.table), bool)
        if "outcome" in self.table.names:
            self._read_outcomes()
        if "time" in self.table.names:
            self._read_times()
        self._require_rows(int(self.kept.sum()))
        self._read_counts()
        for role in filter(self.table.names.__contains__, _LENGTHS):
            self._read_lengths(role)
        self._require_rows(int(self.kept.sum()))
        for reason, omission in self.table.left_out.items():
            if not omission.is_chosen:
                self.warnings.append(f"Left out {_omitted(reason, *omission[:2])}.")

    def _require_rows(self, rows: int) -> None:
        if not rows:
            reasons = "; ".join(_omitted(x, *each[:2]) for x, each in self.table.left_out.items())
            mend = f"Left out: {reasons}." if reasons else "Check the export."
            raise ModelError(f"{self.table.source} has no rows of data below its header. {mend}")

    def _of_kept(self, values: Any) -> Any:
        return values if self.kept.all() else values[self.kept]

    def _leave_out(self, reason: str, rows: Mask, is_chosen: bool = False) -> None:
        self.table.leave_out(reason, rows & self.kept, is_chosen)
        self.kept &= ~rows

    def _select_by_value(self) -> None:
        table = self.table
        for name, values in (self.options.where or {}).items():
            column = table.column(WHERE + name)
            wanted = _outcomes.is_among(column, values)
            table.leave_out(f"with another {column.name}", ~wanted, is_chosen=True)
            table.keep(wanted)
        if "time" in table.names:
            column = table.column("time")
            # No label begins with a digit, which is quicker to see than a pattern.
            if not begin_with_digits(column.cells):
                table.leave_out(SUMMARY, is_total := column.matches(f"(?i)^{TOTAL}$"))
                table.keep(~is_total)
        self._require_rows(len(table))

    def _read_outcomes(self) -> None:
        column, has_waits = self.table.column("outcome"), "wait" in self.table.names
        self.abandoned = _outcomes.abandoned(column, self.options.abandoned, is_needed=has_waits)
        if has_waits:
            self._leave_out(f"with no {column.name}", column.missing())

    def _read_times(self) -> None:
        options, column = self.options, self.table.column("time")
        # A scale is that of the lengths, if any are read.
        has_lengths = any(role in self.table.names for role in _LENGTHS)
        own = replace(options, scale=None, unit=None) if has_lengths else options
        start, end = read_instants(self.table, own, self.warnings.append)
        self.start = start
        self._leave_out("with a placeholder for a date, such as 1970-01-01", start.is_placeholder)
        self._leave_out(f"with no {column.name}", ~start.is_present)
        self._require_rows(int(self.kept.sum()))
        if start.has_calendar:
            self._leave_out("dated years away from all others", _strays(start.values, self.kept))
        self._before_selection = self.kept.copy()
        stays = None if end is None else self._stays(start, end)
        if options.selects_by_time:
            if start.local is None or (options.selects_by_date and not start.has_calendar):
                raise column.fault(0, "with no date to choose rows by. Check time, or set date.")
            if options.hours is not None and not (start.local[self.kept] % DAY).any():
                raise column.fault(0, "with no time of day to choose rows by. Leave out hours.")
            wanted = _calendar.is_selected(start.local, options)
            self._leave_out("outside the chosen dates and hours", ~wanted, is_chosen=True)
        if stays is not None:
            self.lengths["duration"] = Lengths(stays, start.unit)
            self._require_values("duration", self.table.column("end"))

    def _stays(self, start: Instants, end: Instants) -> Floats:
        """One with no end has lasted until the end of the log, if a stay can be that long."""
        column, is_over = self.table.column("end"), end.is_present & self.kept
        if end.local is not None and start.local is not None:
            # Two clocks that name no zone are one clock.
            end = end if end.is_utc == start.is_utc else replace(end, values=end.local)
        elif end.unit != start.unit:
            raise column.fault(0, f"unlike the times in {self.table.names['time']}. Check end.")
        stays = np.where(is_over, end.since(start.values), np.nan)
        mend = "Mend it" + (", or set zone if the clocks changed." * (not start.is_utc) or ".")
        column.require(~(stays < 0), f"which is before its start. {mend}")
        if not is_over.any():
            raise column.fault(0, "and no other row has an end. Check end.")
        last = max(start.values[self.kept].max(), end.values[is_over].max())
        ages = np.abs(start.since(last))
        self.censored = ~is_over & (ages <= 3 * np.nanmax(stays))
        if self.abandoned is not None:
            self.censored &= ~self.abandoned
        return np.where(self.censored, ages, stays)

    def _read_counts(self) -> None:
        names = self.table.names
        role = "count" if "count" in names else LIKELY_COUNT
        if role not in names:
            return
        if role == LIKELY_COUNT and self.start is not None:
            times = self._all_times()
            step = grid_step(times, least=3, share=0.45)
            if step is None or (self.start.local is not None and step < 60):
                return
            if len(np.unique(times)) < len(times):
                self.warnings.append(
                    f"Each row is taken as one arrival. If {names[role]} counts the arrivals by "
                    f'interval, set count to it; if not, to "".'
                )
                return
        column = self.table.column(role)
        self.counts, self.count_name = _numbers.counts(column, self.options.decimal), column.name
        self._leave_out(f"with no {column.name}", column.missing())
        self._leave_out_total(self.counts)

    def _read_lengths(self, role: str) -> None:
        options, column = self.options, self.table.column(role)
        if 2 * sum(map(is_date, sample := column.sample()[:20])) > len(sample):
            raise column.fault(
                int(column.missing().argmin()),
                "a date, but durations are expected. Check column, set kind, or set end to the "
                "column in which each stay ends.",
            )
        stated = units.in_name(column.name) or self.table.units.get(role)
        is_main = role == "duration" or "duration" not in self.table.names
        given = options.unit if options.scale is None else None
        unit = (given or stated) if is_main else (stated or given)
        is_for_times = "time" in self.table.names and options.format not in _numbers.CLOCKS
        clock = None if is_for_times else options.format
        values, unit = _numbers.lengths(column, unit, options.decimal, clock)
        if self.counts is not None and re.search(r"total|\bsum", column.name, re.I):
            values = values / np.where(self.counts > 0, self.counts, np.nan)
        self.lengths[role] = Lengths(values, unit)
        if role == "duration":
            self.censored = None
        self._require_values(role, column)
        if self.start is None:
            self._leave_out_total(values)

    def _require_values(self, role: str, column: Column) -> None:
        values = self.lengths[role].values
        is_missing = np.isnan(values)
        if role == "duration" and self.abandoned is not None:
            values[self.abandoned] = np.nan
            is_missing &= ~self.abandoned
        if self.counts is None:
            self._leave_out(f"with no {column.name}", is_missing)

    def _leave_out_total(self, values: Floats) -> None:
        """A first or last row that is the sum of the others is their total, though unlabelled."""
        rows = np.flatnonzero(self.kept & ~np.isnan(values))
        for row in rows[[0, -1]] if len(rows) > 10 else ():
            is_sum = np.isclose(2 * values[row], values[rows].sum(), 1e-9, 0)
            if is_sum and np.count_nonzero(values[rows]) > 10:
                self._leave_out(SUMMARY, np.arange(len(values)) == row)

    def _all_times(self) -> Floats:
        """Of the rows outside the chosen hours too, which show the length of an interval."""
        assert self.start is not None
        return self.start.since(self.start.values[self.kept.argmax()])[self._before_selection]

    def times(self) -> Floats:
        """From the earliest, in the unit of `start`."""
        assert self.start is not None
        if self._times is None:
            values = self._of_kept(self.start.values)
            self._times = replace(self.start, values=values).since(values.min())
        return self._times

    def open_periods(self, work: float) -> tuple[Floats, str] | None:
        """On the scale of `times`, and in words. `work` is the mean duration, in seconds."""
        start = self.start
        if start is None:
            return None
        if self.counts is not None:
            periods = self.reported_periods()
            return periods, f"{len(periods):,} stretches of intervals"
        if start.local is None:
            return None
        local, values = self._of_kept(start.local), self._of_kept(start.values)
        found = _calendar.open_periods(local, self.options, work)
        if found is None:
            return None
        edges, offsets = found[0], local - values
        return (edges - _nearest(edges, local, offsets) - values.min()) / SECOND, found[1]

    def reported_periods(self) -> Floats:
        assert self.counts is not None
        return _calendar.reported_periods(self.times(), self.counts[self.kept], self.interval)

    @property
    def interval(self) -> float:
        starts = np.unique(self._all_times())
        if len(starts) < 2:
            raise ModelError(
                f"{self.table.source} has one interval, of no known length. Give more."
            )
        step = grid_step(starts, least=2, share=0.3)
        if step is None:
            raise ModelError(
                f"the rows of {self.table.source} are not intervals of one length, as count needs. "
                "Check time, or leave out count."
            )
        return step

    def log(self, target: str) -> Log:
        """Whatever has a known unit is converted to `target`."""
        table, start, kept = self.table, self.start, self.kept
        lengths, unit, time_unit = self._in_one_unit(target)
        fields: dict[str, Any] = {f"{role}s": self._of_kept(x) for role, x in lengths.items()}
        for name in ("censored", "abandoned", "counts"):
            fields[name] = None if getattr(self, name) is None else getattr(self, name)[kept]
        for name, role in (("outcomes", "outcome"), ("classes", "classes")):
            fields[name] = _labels(table.column(role))[kept] if role in table.names else None
        notes = []
        if start is not None:
            fields["times"] = units.converted(self.times(), time_unit, unit)
            fields["origin"] = self.origin()
            served = fields.get("durations", np.zeros(1))
            work = np.nansum(served) / max(np.count_nonzero(served >= 0), 1)
            if periods := self.open_periods(units.converted(work, unit, "s")):
                fields["open_periods"] = units.converted(periods[0], time_unit, unit)
                notes.append(f"Open: {periods[1]}.")
            if self.counts is not None:
                fields["interval"] = units.converted(self.interval, time_unit, unit)
        left_out = {reason: omission.rows for reason, omission in table.left_out.items()}
        return Log(**fields, unit=unit, left_out=left_out, account=self.account(unit, notes))

    def _in_one_unit(self, target: str) -> tuple[dict[str, Floats], str | None, str | None]:
        """The lengths, their unit, and the unit in which `times` are to be taken."""
        options, lengths, start = self.options, dict(self.lengths), self.start
        if options.scale is not None:
            if not lengths:
                raise ModelError("scale is a factor on durations, but none are read. Set unit.")
            role = next(role for role in _LENGTHS if role in lengths)
            values, unit = lengths[role]
            unit = scaled_unit(self.table.names.get(role, "the stay"), unit, options.unit, target)
            lengths[role] = Lengths(scaled(values, options.scale), unit or target)
        found = {role: each.unit for role, each in lengths.items()}
        if start is not None:
            found["time"] = start.unit or options.unit
        known = next(filter(None, found.values()), None)
        bare = [self.table.names.get(role, "the stay") for role in found if found[role] is None]
        if known is not None and bare:
            self.warnings.append(bare_numbers(" and ".join(bare), known, self.has_only_days()))
        converted = {
            role: units.converted(values, unit or known, target)
            for role, (values, unit) in lengths.items()
        }
        return converted, known and target, found.get("time") or known

    def has_only_days(self) -> bool:
        local = None if self.start is None else self.start.local
        return local is not None and not has_time_of_day(local[self.kept])

    def origin(self) -> Any:
        start = self.start
        if start is None or start.local is None or not start.has_calendar:
            return None
        first = np.flatnonzero(self.kept)[self.times().argmin()]
        offset = int(start.local[first] - start.values[first]) if start.is_utc else None
        return as_datetime(int(start.local[first]), offset, self.options.zone)

    def account(self, unit: str | None, notes: Sequence[str] = ()) -> str:
        table, start = self.table, self.start
        names = {x: name for x, name in table.names.items() if not x.startswith(WHERE)}
        likely = names.pop(LIKELY_COUNT, None)
        names |= {"count": likely} if likely and self.counts is not None else {}
        columns = ", ".join(f"{name} as {role}" for role, name in names.items())
        lines = [f"Read {_rows(int(self.kept.sum()))} of {table.source}: {columns}."]
        if start is not None:
            span = units.converted(float(self.times().max()), start.unit, unit)
            origin = f" from {x:%Y-%m-%d %H:%M:%S %Z}".rstrip() if (x := self.origin()) else ""
            lines.append(f"They span {span:.7g}{f' {unit}' if unit else ''}{origin}.")
        lines.append(f"Times are in {units.spelt_out(unit) if unit else 'a unit that is unknown'}.")
        if self.censored is not None and (count := int(self.censored[self.kept].sum())):
            lines.append(f"Still open at the end of the log, and so censored: {_rows(count)}.")
        lines += [f"Left out {_omitted(x, *each[:2])}." for x, each in table.left_out.items()]
        return "\n".join([*lines, *notes, *(x for x in self.warnings if x not in lines)])

    def warn(self, stacklevel: int) -> None:
        for message in self.warnings:
            warnings.warn(message, stacklevel=stacklevel + 1)


def grid_step(times: Floats, least: int = 6, share: float = 0.8) -> float | None:
    """The step between the distinct times, if that share of the steps are alike."""
    steps = np.diff(np.unique(times))
    if len(steps) + 1 < least:
        return None
    # A lower median, since a day on which the clocks change is shorter.
    step = float(np.quantile(steps, 0.25, method="lower"))
    is_alike = np.isclose(steps, step, rtol=1e-6, atol=0)
    return step if is_alike.mean() >= share and steps.min() > 0.95 * step else None


def scaled(values: Floats, scale: float) -> Floats:
    with np.errstate(over="ignore"):
        values = values * scale
        if not np.nansum(values) < np.inf:
            raise ModelError(f"the values overflow with a scale of {scale:g}. Lower it.")
    return values


def scaled_unit(
    name: str, written: str | None, given: str | None, target: str | None
) -> str | None:
    """The unit of scaled numbers. A scale may itself convert them, so only the user knows it."""
    if given is None and None not in (written, target) and written != target:
        raise ModelError(
            f"{name} is in {units.spelt_out(written or 's')} and has a scale, which may or may not "
            f"convert it to {units.spelt_out(target or 's')}. Leave out scale, or set unit to that "
            "of the scaled numbers."
        )
    return given


def bare_numbers(names: str, unit: str, beside_days: bool) -> str:
    """A warning. Beside dates with no time of day, seconds are surely wrong."""
    mend = 'Set unit, as in "s", "min" or "d".'
    if beside_days and unit == "s":
        raise ModelError(f"{names} has no unit, and stands beside dates. {mend}")
    return f"{names} has no unit, and is taken to be in {units.spelt_out(unit)}. {mend}"


def _strays(values: Int64s, kept: Mask) -> Mask:
    """Further from the bulk of the times than a year, and than three times its span."""
    if kept.sum() < 10 or np.ptp(values) <= 365 * DAY or np.ptp(values[kept]) <= 365 * DAY:
        return np.zeros(len(values), bool)
    ordered = np.sort(values[kept]).astype(float)
    outer = max(1, len(ordered) // 100)
    low, high = ordered[outer], ordered[-1 - outer]
    reach = max(365 * DAY, 3 * (high - low))
    return np.asarray((values < low - reach) | (values > high + reach))


def _nearest(edges: Int64s, local: Int64s, offsets: Int64s) -> Int64s:
    """The offset of the first arrival after each opening, and of the last before each closing."""
    if not np.ptp(offsets):
        return np.full_like(edges, offsets[0])
    order = np.argsort(local)
    rows = np.searchsorted(local[order], edges) - [0, 1]
    return np.asarray(offsets[order[rows.clip(0, len(local) - 1)]])


def _labels(column: Column) -> Any:
    labels, codes = distinct(column.cells)
    return np.array([label.replace(POINT, ".") for label in labels], object)[codes]


def _rows(count: int) -> str:
    return f"{count:,} row{'s' * (count != 1)}"


def _omitted(reason: str, rows: int, first: str) -> str:
    return f"{_rows(rows)} {reason} ({'the first is ' * (rows > 1)}{first})"
