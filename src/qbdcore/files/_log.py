"""A log as a whole: aligned columns in one unit, and the account of how they were read."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qbdcore._types import Floats


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Log:
    """What `read_log` returns. It prints as its `account`.

    Each array has an entry for each row that was kept, in the order of the file. An array whose
    column was not read is None.

    Attributes
    ----------
    times
        When each customer came, or each interval began, counted from the earliest.
    durations
        The service times; with `counts`, their mean in each interval. NaN for a customer who
        gave up, and for an interval that states none.
    censored
        Whether each stay was still open at the end of the log, its duration being that so far.
    waits, outcomes, abandoned
        The waits, their outcomes as written, and whether each customer gave up.
    classes
        The class of each customer, as written.
    counts, interval
        In a report by interval, the arrivals of each row and the length of an interval.
    unit
        Of all times: "s", "min" and so on, or None if the log does not say.
    origin
        The `datetime` of time 0, if the log has dates.
    open_periods
        The start and the end of each period in which the system was open, as an array of two
        columns; None if it never closed.
    left_out
        How many rows were left out, by the reason.
    account
        A few lines on what was read: rows, span, unit, and rows left out.

    Examples
    --------
    >>> import qbdcore as qc
    >>> log = qc.read_log({"Start": ["2024-03-04 09:00", "2024-03-04 09:02"], "Talk (min)": [3, 1]})
    >>> log.times.tolist(), log.durations.tolist(), log.unit
    ([0.0, 120.0], [180.0, 60.0], 's')
    """

    times: Floats | None = None
    durations: Floats | None = None
    censored: NDArray[np.bool_] | None = None
    waits: Floats | None = None
    outcomes: NDArray[Any] | None = None
    abandoned: NDArray[np.bool_] | None = None
    classes: NDArray[Any] | None = None
    counts: Floats | None = None
    interval: float | None = None
    unit: str | None = None
    origin: datetime.datetime | None = None
    open_periods: Floats | None = None
    left_out: Mapping[str, int] = field(default_factory=dict)
    account: str = ""

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    @cached_property
    def open_times(self) -> Floats | None:
        """`times` on a clock that stands still while the system is closed."""
        if self.times is None or self.open_periods is None:
            return self.times
        return without_closures(self.times, self.open_periods)

    def __len__(self) -> int:
        columns = (self.times, self.durations, self.waits, self.counts)
        return next((len(column) for column in columns if column is not None), 0)

    def __repr__(self) -> str:
        return self.account


Log.__module__ = "qbdcore"  # so that pickles name it by the path that lasts


def without_closures(times: Floats, periods: Floats) -> Floats:
    starts, ends = periods.T
    closed = np.append(0, np.cumsum(starts[1:] - ends[:-1]))
    latest = np.maximum(np.searchsorted(starts, times, side="right") - 1, 0)
    return np.asarray(times - closed[latest])
