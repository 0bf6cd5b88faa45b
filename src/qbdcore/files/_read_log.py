"""`read_log`: a log as a whole."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any

from qbdcore._numerics import checks, units
from qbdcore.files._assembly import LogReader
from qbdcore.files._choice import ColumnChoice
from qbdcore.files._log import Log
from qbdcore.files._reading import OPTIONS, ReadOptions

_FOUND_BY_NAME = ("time", "duration", "wait", "outcome")


def read_log(
    source: Any,
    time: str | None = None,
    duration: str | None = None,
    *,
    date: str | None = None,
    end: str | None = None,
    wait: str | None = None,
    outcome: str | None = None,
    classes: str | None = None,
    count: str | None = None,
    abandoned: Any = None,
    where: Mapping[str, Any] | None = None,
    since: str | datetime.date | None = None,
    before: str | datetime.date | None = None,
    days: str | Sequence[str] | None = None,
    hours: str | Sequence[str] | None = None,
    zone: str | None = None,
    year: int | None = None,
    unit: str | None = None,
    time_unit: str = "s",
    scale: float | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    format: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Log:
    """The arrivals, durations, waits and outcomes of a log, aligned by row and in one unit.

    Rows with a missing value, a placeholder for a date or a total are left out, with a warning.

    Parameters
    ----------
    source
        A path, a pattern such as "calls-*.csv.gz", a list of them, "-" for standard input or an
        open file; or a DataFrame, columns by name, a list of records or a list of values.
    time, duration : str, optional
        The columns of the arrival times and of the service times. If no column at all is named,
        these two, `end`, `wait` and `outcome` are found by their names.
    date : str, optional
        The column of dates, where `time` has only times of day and several could go with it.
    end : str, optional
        The column in which each stay ends, in place of `duration`. An empty end is censored.
    wait, outcome, classes : str, optional
        The columns of the waits, of how each ended, and of the customers' classes.
    count : str, optional
        In a report by interval, the column of the number of arrivals. It is found by its name
        where the times are evenly spaced; "" prevents that.
    abandoned : value or list, optional
        The outcomes that mean giving up, where their words do not show it.
    where : mapping, optional
        Keeps the rows that have this value, or one of these values, in each named column.
    since, before : str or date, optional
        Keeps the arrivals from the first moment up to, but without, the second.
    days, hours : str, optional
        Keeps the arrivals on "mon-fri", or within "08:00-17:00". Other times count as closed.
        Without them, closed hours are inferred; "0-24" prevents that.
    zone : str, optional
        Of the local clock, such as "Europe/Berlin".
    year : int, optional
        Of the first day, where the dates have none.
    unit : str, optional
        Of bare numbers, where the header does not state it: "ms", "s", "min", "h", "d" and so on.
    time_unit : str
        Of the result.
    scale : float, optional
        A factor on the durations. The products are in `unit`, or else in `time_unit`.
    day_first : bool, optional
        Whether 01/02/2024 is in February, where no other date settles it.
    decimal : "." or ",", optional
        The decimal mark, where no number settles it.
    format : str, optional
        A pattern of `datetime.strptime` for unusual dates; "h:mm" or "m:ss" for 12:30; "serial" or
        "number" for times such as 45364.5, which may be a spreadsheet's dates.
    encoding, sheet : str, optional
        Of a text file, and of a workbook.

    Returns
    -------
    Log

    Raises
    ------
    ModelError
        For a bad cell, with its file and line; for an ambiguous log, with the option to set.
    TooLargeError
        Beyond the limits on memory, unpacked size, line length or nesting.

    Examples
    --------
    >>> import io
    >>> import qbdcore as qc
    >>> calls = io.StringIO('''Start,Queue,Talk
    ... 2024-03-04 09:00:00,Billing,3m30s
    ... 2024-03-04 09:00:45,Sales,0:01:00
    ... 2024-03-04 09:02:00,Billing,90 s''')
    >>> log = qc.read_log(calls, where={"Queue": "Billing"}, time_unit="min")
    >>> log.times.tolist(), log.durations.tolist(), log.left_out
    ([0.0, 2.0], [3.5, 1.5], {'with another Queue': 1})
    """
    arguments = locals()
    options = ReadOptions(**{name: arguments[name] for name in OPTIONS})
    named = {role: arguments[role] for role in ("duration", "wait", "classes")}
    is_any_named = any([time, duration, end, wait, count])
    return whole_log(source, options, named, () if is_any_named else _FOUND_BY_NAME, time_unit)


def whole_log(
    source: Any,
    options: ReadOptions,
    named: Mapping[str, str | None],
    sought: Sequence[str] = _FOUND_BY_NAME,
    time_unit: str = "s",
) -> Log:
    """`named` has the columns of duration, wait and classes. The `sought` roles may be found."""
    target = units.checked("time_unit", time_unit)
    named = {role: checks.text(role, name) for role, name in named.items() if name is not None}
    reader = LogReader(source, ColumnChoice(options, named, sought))
    log = reader.log(target)
    reader.warn(stacklevel=3)
    return log
