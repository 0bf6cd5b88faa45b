"""A log cut into days, or into other periods that repeat."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from qbdcore._errors import ModelError
from qbdcore._numerics import checks, units
from qbdcore._types import Floats, Indices
from qbdcore.fit._profile import FEWEST_ARRIVALS, Profile
from qbdcore.fit._replay import Customers, day_after_day
from qbdcore.fit._shrinkage import expected_counts, mean_durations

DAY, WEEK = 86400, 604800
# Into how many intervals a day is cut, so that they begin at round times.
_PARTS = (1, 2, 3, 4, 6, 8, 12, 24, 48, 96)
# Over all the days, an interval that was asked for must hold this many arrivals on average.
_FEWEST_ASKED = 25
# A period is incomplete if the log leaves out a part in which this share of the arrivals come.
_MISSING = 0.02


class Days(NamedTuple):
    """Whole periods with arrivals, laid end to end from time 0, each cut into `intervals`."""

    log: Customers
    period: float
    intervals: int = 1

    @staticmethod
    def of(log: Customers, period: float, unit: str | None = None) -> tuple[Days, list[str]]:
        """And notes on what was left out."""
        if (span := float(np.ptp(log.times))) < 0.95 * period:
            raise ModelError(
                f"the log spans {spelt(span, unit)}, which is shorter than its period of "
                f"{spelt(period, unit)}. Give a longer log, or leave out the period."
            )
        days, phases = np.divmod(log.times, period)
        kept, missed = np.ones(len(days), bool), max(_MISSING * len(days), 10)
        for end, unseen in ((0, phases < phases[0]), (-1, phases > phases[-1])):
            if unseen.sum() > missed:
                kept &= days != days[end]
        if not kept.any():
            # The end of one period and the beginning of the next make a whole one.
            kept, days = log.times < log.times[0] + period, 0 * days
        places = np.unique(days[kept], return_inverse=True)[1]
        whole = log.rows(kept)._replace(times=places * period + phases[kept]).in_order()
        note = f"Left out {(~kept).sum():,} arrivals, of periods that the log covers only in part."
        return Days(whole, period), [note] * (not kept.all())

    @property
    def number(self) -> int:
        return int(self.log.times[-1] // self.period) + 1

    @property
    def length(self) -> float:
        return self.period / self.intervals

    @property
    def cells(self) -> Indices:
        """The interval of each arrival, counted through all the days."""
        days, phases = np.divmod(self.log.times, self.period)
        within = np.minimum(phases // self.length, self.intervals - 1)
        return np.asarray(days * self.intervals + within, np.intp)

    def totals(self, weights: Floats | None = None) -> Floats:
        """By day and interval."""
        sums = np.bincount(self.cells, weights, self.number * self.intervals)
        return sums.reshape(self.number, self.intervals).astype(float)

    def cut(self, interval: float | None, unit: str | None = None, tick: float = 0) -> Days:
        """Into intervals of that length or, for None, the shortest that the log can fill.

        Nothing is known within a `tick`, so an interval is a whole number of those.
        """
        weekly = 7 if self.period % 7 == 0 and (unit != "s" or self.period % WEEK == 0) else 1
        usual = sorted({1, *(weekly * parts for parts in _PARTS)})
        rounded = [self._replace(intervals=parts) for parts in usual]
        rounded = [x for x in rounded if x._is_whole(tick)] or rounded[:1]
        filled = [x for x in rounded if x.intervals * FEWEST_ARRIVALS <= len(self.log.times)]
        filled = filled or rounded[:1]
        if interval is None:
            # Finer than by the hour only where each day fills the intervals on its own.
            fine = len(self.log.times) / self.number / FEWEST_ARRIVALS
            return [x for x in filled if x.intervals <= max(24 * weekly, fine)][-1]
        asked = self._replace(intervals=max(round(min(self.period / interval, 1e15)), 1))
        if not math.isclose(asked.length, interval):
            fault = f"does not divide the period of {spelt(self.period, unit)}"
        elif not asked._is_whole(tick):
            fault = f"is no multiple of the log's own step of {spelt(tick, unit)}"
        elif (each := asked._arrivals_an_interval()) < _FEWEST_ASKED and asked.intervals > 1:
            fault = (
                f"is too short for {len(self.log.times):,} rows: over all the days, each would "
                f"hold {each:.3g} of them, and needs {_FEWEST_ASKED}"
            )
        else:
            return asked
        possible = [x for x in rounded if x._arrivals_an_interval() >= _FEWEST_ASKED] or filled
        nearest = min(possible, key=lambda x: abs(math.log(x.length / interval)))
        raise ModelError(
            f"an interval of {spelt(interval, unit)} {fault}. "
            f"Use an interval of {spelt(nearest.length, unit)}."
        )

    def _is_whole(self, tick: float) -> bool:
        ticks = self.length / tick if tick else math.inf
        return ticks > 50 or math.isclose(ticks, round(ticks))

    def _arrivals_an_interval(self) -> float:
        """Of the intervals with any, unless those are too sparse to show the opening hours."""
        rows, held = len(self.log.times), len(np.unique(self.cells % self.intervals))
        return rows / (held if rows > 3 * held else self.intervals)

    def narrowest(self) -> float:
        """The least share of an interval that its arrivals span, of those with enough to tell."""
        phases, cells = self.log.times % self.period, self.cells % self.intervals
        first, last = np.full(self.intervals, np.inf), np.zeros(self.intervals)
        np.minimum.at(first, cells, phases)
        np.maximum.at(last, cells, phases)
        is_telling = np.bincount(cells, minlength=self.intervals) >= 2 * _FEWEST_ASKED
        return float((last - first)[is_telling].min(initial=self.length) / self.length)

    def every(self, stride: int) -> Days:
        """The first day, and each that comes so many after another."""
        places, skipped = np.divmod(self.log.times // self.period, stride)
        times = places * self.period + self.log.times % self.period
        return self._replace(log=self.log._replace(times=times).rows(skipped == 0))

    def halves(self) -> tuple[Days, Days]:
        """The earlier days and the later ones."""
        middle = (self.number + 1) // 2 * self.period
        earlier, later = (self.log.rows((self.log.times < middle) == x) for x in (True, False))
        later = later._replace(times=later.times - middle)
        return self._replace(log=earlier), self._replace(log=later)

    def profile(self) -> Profile:
        counts, durations = self.totals(), self.log.durations
        scv = float(np.var(durations / durations.mean()))
        rates = expected_counts(counts) / self.length
        means = mean_durations(self.totals(durations), counts, scv)
        # Work that lasts from one period into the next makes the timeline periodic.
        carried = np.count_nonzero(self.log.times % self.period + durations > self.period)
        start = "periodic" if carried > 0.5 * self.number else "empty"
        return Profile(np.full(self.intervals, self.length), rates, means, start)

    def schedule(self, servers: Indices) -> tuple[Indices, Floats]:
        """The servers of one day on every day, and when each number begins."""
        tiled = day_after_day(servers, self.number)
        return tiled, self.length * np.arange(len(tiled), dtype=float)


def wall_clock(dates: Any) -> Floats:
    """Seconds on the local clock, from the start of the Monday on or before the earliest date."""
    import pandas as pd

    local = pd.DatetimeIndex(dates).tz_localize(None)
    monday = local.min().normalize() - pd.Timedelta(days=local.min().weekday())
    return np.asarray((local - monday) / pd.Timedelta(seconds=1), float)


def length_of(name: str, given: Any, unit: str | None) -> float:
    """A number of the log's units, or text such as "day" or "30min"."""
    if not isinstance(given, str):
        return checks.positive(name, given)
    try:
        return checks.positive(name, float(given))
    except ValueError:
        found = units.duration(given, unit or "s") or units.duration(f"1 {given}", unit or "s")
    if not found:
        raise ModelError(
            f'{name} is {checks.shown(given)}, but must be a time above 0, like "day" or "30min".'
        )
    if unit is None:
        raise ModelError(
            f"{name} is {given!r}, but the unit of the log's times is unknown. Give it as a "
            "number of those units."
        )
    return found


def spelt(time: float, unit: str | None, digits: int = 4) -> str:
    """In the largest unit that it fills."""
    if unit is None or not 0 < time < math.inf:
        return f"{time:.{digits}g}"
    amounts = [(units.converted(time, unit, x), x) for x in ("d", "h", "min", "s", "ms")]
    amount, symbol = next((x for x in amounts if x[0] >= 1), amounts[-1])
    return f"{float(f'{amount:.{digits}g}'):g} {symbol}"
