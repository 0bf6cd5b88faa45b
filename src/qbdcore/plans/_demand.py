"""A `Log` as customers who can be replayed, with a note on all that had to be assumed for that."""

import numpy as np

from qbdcore._errors import ModelError
from qbdcore._numerics import units
from qbdcore._types import Floats
from qbdcore.files._log import Log, without_closures
from qbdcore.fit._censored import censored
from qbdcore.fit._counts import scattered
from qbdcore.fit._days import Days, spelt, wall_clock
from qbdcore.fit._queue import prepared
from qbdcore.fit._replay import Customers, checked_rows
from qbdcore.fit._times import tick_of


class Demand:
    """The `customers` of a log and, given a period, its `days`. `patience` is a mean, or None."""

    def __init__(
        self,
        log: Log,
        period: float | None,
        interval: float | None,
        handle_time: float | None,
        patience: float | None,
    ) -> None:
        if log.times is None:
            raise ModelError("the log has no times of arrival. Set time to their column.")
        self._log, self._random = log, np.random.default_rng(1)
        self.notes: list[str] = []
        times, rows = self._on_the_clock(log.times, period), np.arange(len(log))
        tick = log.interval or tick_of(times)
        if log.counts is not None:
            times, rows = scattered(times, log.interval, log.counts)
            self.notes.append("The counted arrivals fall at random within their intervals.")
        if not len(times):
            raise ModelError("every count in the log is 0. Choose other rows.")
        durations, self.patience = self._durations(rows, handle_time), self._patience(patience)
        limits = self._random.exponential(self.patience, len(rows)) if self.patience else None
        self.customers: Customers
        self.customers, spread = prepared(checked_rows(times, durations, limits))
        self.notes += spread
        self.days: Days | None = None
        if period is not None:
            days, left_out = Days.of(self.customers, period, log.unit)
            self.days = days.cut(interval, log.unit, tick)
            self.customers = days.log
            self.notes += left_out

    def _on_the_clock(self, times: Floats, period: float | None) -> Floats:
        log = self._log
        if period is None:
            if log.open_periods is None or len(log.open_periods) == 1:
                return times
            self.notes.append("The closed hours are cut out.")
            return without_closures(times, log.open_periods)
        if log.origin is None:
            self.notes.append("The log has no dates, so its periods begin at its first arrival.")
            return times
        import pandas as pd

        nanoseconds = np.round(units.converted(times, log.unit, "s") * 1e9).astype("m8[ns]")
        seconds = wall_clock(pd.TimedeltaIndex(nanoseconds) + pd.Timestamp(log.origin))
        return units.converted(seconds, "s", log.unit)

    def _durations(self, rows: np.ndarray, handle_time: float | None) -> Floats:
        log, random = self._log, self._random
        durations = log.durations if handle_time is None else np.full(len(log), handle_time)
        if durations is None or not (is_known := ~np.isnan(durations[rows])).any():
            raise ModelError(
                "the log has no durations. Set duration to their column, or give a handle_time."
            )
        durations = durations[rows]
        if not is_known.all():
            durations[~is_known] = random.choice(durations[is_known], (~is_known).sum())
            self.notes.append(
                f"{(~is_known).sum():,} arrivals have no handle time, as when they gave up. Each "
                "is given that of another."
            )
        if log.counts is not None or handle_time is not None:
            self.notes.append("Only the average handle time is known. It is taken as exponential.")
            draws = random.exponential(size=len(rows))
            return np.asarray(durations * draws / draws.mean())
        if log.censored is not None and log.censored.any():
            mean = censored(durations, log.censored).mean()
            durations += log.censored * random.exponential(mean, len(rows))
            self.notes.append("Each stay that was still open goes on for an exponential time.")
        return np.asarray(durations)

    def _patience(self, given: float | None) -> float | None:
        log, mean, source = self._log, given, ""
        has_waits = log.waits is not None and log.counts is None
        if not given and has_waits and log.abandoned is not None and log.abandoned.any():
            mean = censored(np.asarray(log.waits), ~log.abandoned).mean()
            source = f", estimated from the {log.abandoned.sum():,} who gave up"
        self.notes.append(
            f"Patience is exponential, with a mean of {spelt(mean, log.unit)}{source}."
            if mean
            else "Nobody gives up."
        )
        return mean
