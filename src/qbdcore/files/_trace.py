"""One column of a log as times or durations."""

import re
from typing import Any

import numpy as np

from qbdcore._errors import ModelError
from qbdcore._numerics import checks, units
from qbdcore._types import Floats
from qbdcore.files._assembly import LogReader, scaled, scaled_unit
from qbdcore.files._choice import SingleColumn
from qbdcore.files._instants import EPOCH_UNIT
from qbdcore.files._log import without_closures
from qbdcore.files._reading import KINDS, ReadOptions
from qbdcore.fit._times import looks_like_gaps

_NAMED_LIKE_GAPS = re.compile(r"gap|inter(?!val)|delta|^(iat|dt)(\b|_)|between|^interval$", re.I)


def read_trace(
    file: Any,
    column: str | None = None,
    *,
    kind: str | None = None,
    scale: float | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    format: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    time_unit: str | None = None,
    **options: Any,
) -> Floats:
    """One column of a log, in the order of its rows. For columns that line up, use `read_log`.

    Rows with a missing value, a placeholder for a date or a total are left out, with a warning.

    Parameters
    ----------
    file
        A log, in any of the forms that `read_log` takes.
    column : str, optional
        Its name, in any letter case and spacing; not needed if there is only one.
    kind : "times", "gaps" or "durations", optional
        What it holds. Times are counted from the earliest, and gaps are summed into times. By
        default, dates are times, and so are numbers that look like them.
    scale : float, optional
        A factor on the numbers as they are written, dates and h:mm:ss being seconds. Without it,
        a count of milli-, micro- or nanoseconds since 1970 becomes seconds too.
    day_first, decimal, format, encoding, sheet
        As for `read_log`.
    time_unit : str, optional
        Of the result. By default bare numbers stay as they are, and all else becomes seconds.
    **options
        Those of `read_log` that choose rows or complete the column, such as `where`, `zone`,
        `unit` and `end`. With `days` or `hours`, the closed hours are cut out of the times.

    Returns
    -------
    numpy.ndarray

    Raises
    ------
    ModelError
        For a bad cell, with its file and line; for an ambiguous log, with the option to set.
    TooLargeError
        Beyond the limits on memory, unpacked size, line length or nesting.

    Examples
    --------
    >>> import qbdcore as qc
    >>> qc.read_trace(["3m25s", "PT1M", "0:00:30"]).tolist()
    [205.0, 60.0, 30.0]
    >>> qc.read_trace({"Talk (min)": [1.5, 3]}, "Talk", time_unit="s").tolist()
    [90.0, 180.0]
    """
    given = ReadOptions(
        scale=scale,
        day_first=day_first,
        decimal=decimal,
        format=format,
        encoding=encoding,
        sheet=sheet,
        **options,
    )
    kind = None if kind is None else checks.choice("kind", kind, KINDS[:3])
    target = given.unit and "s" if time_unit is None else units.checked("time_unit", time_unit)
    found = LogColumn(file, column, kind, given, is_fitted=False)
    values, reader = found.values(target), found.reader
    if found.kind == "times" and reader.counts is not None:
        reader.warnings.append("These are the starts of intervals. read_log gives their counts.")
    elif found.kind == "times" and (given.days or given.hours):
        periods = reader.open_periods(work=0)
        values = (
            found.in_unit(without_closures(reader.times(), periods[0]), target)
            if periods
            else values
        )
    if reader.censored is not None and reader.censored[reader.kept].any():
        values = values[~reader.censored[reader.kept]]
        reader.warnings.append("Left out the stays that are still open. read_log gives them.")
    if target and found.unit is None and given.scale is None:
        reader.warnings.append(f"{found.name} has no unit, and is taken as it is. Set unit.")
    reader.warn(stacklevel=2)
    return values[~np.isnan(values)]


class LogColumn:
    """A column that has been read, with whatever goes with it in `reader`.

    `unit` is that of its values after any scale, if it is known.
    """

    def __init__(
        self,
        source: Any,
        column: str | None,
        kind: str | None,
        options: ReadOptions,
        default_kind: str | None = None,
        is_fitted: bool = True,
    ) -> None:
        column = None if column is None else checks.text("column", column)
        choice = SingleColumn(options, column, kind or default_kind)
        choice.adds_time_of_day = is_fitted
        self.reader = reader = LogReader(source, choice)
        self.kind, self._options = choice.kind or "durations", options
        names = reader.table.names
        if self.kind == "times":
            assert reader.start is not None
            self.name, self._written = names["time"], reader.start.unit
            self._values = reader.times()
            if kind is None and reader.start.local is None:
                self._require_times()
        else:
            role = "wait" if self.kind == "patience" else "duration"
            values, self._written = reader.lengths[role]
            self.name, self._values = names.get(role) or names["end"], values[reader.kept]
            if self.kind == "gaps":
                self._values = np.cumsum(np.append(0, scaled(self._values, 1)))
        self.unit = options.unit if options.scale else self._written or options.unit

    def _require_times(self) -> None:
        is_named = _NAMED_LIKE_GAPS.search(self.name) and (np.diff(self._values) < 0).any()
        if is_named or looks_like_gaps(self._values):
            raise ModelError(
                f"{self.name} in {self.reader.table.source} goes up and down like gaps, not like "
                'times. Set kind to "gaps" or "times", whichever it holds.'
            )

    @property
    def seconds(self) -> float | None:
        """How long 1 is after any scale, if the scale is only a change of unit."""
        own = self.reader.table.units.get(EPOCH_UNIT) if self.kind == "times" else None
        if self.unit is not None:
            return units.converted(1.0, self.unit, "s")
        if self._written is None:
            return None
        return units.converted(1.0, own or self._written, "s") / (self._options.scale or 1)

    def values(self, target: str | None) -> Floats:
        return self.in_unit(self._values, target)

    def in_unit(self, values: Floats, target: str | None) -> Floats:
        """Any times that are on the scale of the column as it was read."""
        scale, written = self._options.scale, self._written
        if scale is None:
            return units.converted(values, self.unit, target)
        if self.kind == "times" and (own := self.reader.table.units.get(EPOCH_UNIT)):
            values, written = units.converted(values, "s", own), own
        unit = scaled_unit(self.name, written, self._options.unit, target)
        return units.converted(scaled(values, scale), unit, target)
