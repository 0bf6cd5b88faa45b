"""The stream or duration that stands for a column of a log."""

import warnings
from typing import NamedTuple

import numpy as np

from qbdcore import fit
from qbdcore._errors import ModelError
from qbdcore._numerics import units
from qbdcore._numerics.memory import require_memory
from qbdcore._types import Floats
from qbdcore.distributions._families import Exponential
from qbdcore.distributions._phase_type import PhaseType
from qbdcore.files._assembly import grid_step
from qbdcore.files._log import without_closures
from qbdcore.files._trace import LogColumn
from qbdcore.fit._backlog import clustering
from qbdcore.fit._censored import kaplan_meier
from qbdcore.fit._counted import modulated
from qbdcore.fit._drift import drift
from qbdcore.fit._times import untied
from qbdcore.streams._stream import MAP

# Where this share of the arrivals have the stamp of the one before, the clock is too coarse.
_MANY_TIES = 0.05


class ColumnFit(NamedTuple):
    part: PhaseType | MAP
    data: Floats  # what it was fitted to


def fitted(column: LogColumn, phases: int | None, unit: str | None, work: float = 0) -> ColumnFit:
    """Without `phases`, to the mean and variance of the durations or of the gaps.

    `work` is the mean service time in seconds, which tells whether closed hours interrupt it.
    """
    column.reader.warn(stacklevel=2)
    if column.kind == "gaps":
        return _stream(column.values(unit), phases)
    if column.kind != "times":
        return _duration(column, phases, unit)
    if column.reader.counts is not None:
        return _counted(column, phases, unit)
    return _stream(column.in_unit(_open_times(column, work), unit), phases)


def _duration(column: LogColumn, phases: int | None, unit: str | None) -> ColumnFit:
    reader, values = column.reader, column.values(unit)
    is_known = ~np.isnan(values)
    values, rows = values[is_known], np.flatnonzero(reader.kept)[is_known]
    if column.kind == "patience" and reader.abandoned is not None:
        return ColumnFit(fit.censored(values, ~reader.abandoned[rows], phases or 1), values)
    if reader.counts is not None:
        if not reader.counts[rows].any():
            raise ModelError(
                f"no interval has both a count and a {column.name}. Check the columns."
            )
        warnings.warn(
            f"{column.name} is an average by interval, which says nothing of the spread. It is "
            "taken as exponential, with the mean weighted by the counts.",
            stacklevel=3,
        )
        return ColumnFit(Exponential(mean=np.average(values, weights=reader.counts[rows])), values)
    weights = None
    if reader.censored is not None and reader.censored[rows].any():
        values, weights = kaplan_meier(values, reader.censored[rows])
    if phases is None:
        return ColumnFit(_two_moments(values, "value", weights), values)
    return ColumnFit(fit.samples(values, phases, weights=weights), values)


def _open_times(column: LogColumn, work: float) -> Floats:
    """Ascending, without the closed hours, and spread over the tick of a coarse clock."""
    reader = column.reader
    times, is_clock = np.sort(reader.times()), reader.start and reader.start.local is not None
    gaps = np.diff(times)
    if is_clock and gaps.all() and np.ptp(times) and (step := grid_step(times, share=0.85)):
        raise ModelError(
            f"{column.name} is evenly spaced, {step:g} s apart, like the intervals of a report. "
            'Set count to the column of their arrivals; for appointments, use type = "erlang".'
        )
    if periods := reader.open_periods(work):
        times = np.sort(without_closures(times, periods[0]))
        if not (reader.options.hours or reader.options.days):
            warnings.warn(
                f"The log seems to be open {periods[1]}, so the closed hours were cut out. Set "
                'hours to confirm that, or to "0-24" if the work goes on through them.',
                stacklevel=3,
            )
    if len(times) > 50 and (pause := np.diff(times).max()) > np.ptp(times) / 2:
        warnings.warn(
            f"One pause takes {pause / np.ptp(times):.0%} of the log, which lowers its rate. If a "
            "time is wrong or the system was closed, choose rows with since and before.",
            stacklevel=3,
        )
    if gaps.any() and np.mean(gaps == 0) > _MANY_TIES:
        if is_clock and reader.options.count is None and 300 <= gaps[gaps > 0].min() < 80_000:
            warnings.warn(
                f"{column.name} has steps of {gaps[gaps > 0].min():g} s, and each row is taken as "
                'one arrival. If the rows are counts by interval, set count; if not, set it to "".',
                stacklevel=3,
            )
        times = untied(times)[0]
    return times


def _counted(column: LogColumn, phases: int | None, unit: str | None) -> ColumnFit:
    reader = column.reader
    assert reader.counts is not None
    counts, interval = reader.counts[reader.kept], reader.interval
    if not counts.any():
        raise ModelError(f"every count in {reader.table.source} is 0. Choose other rows.")
    starts = without_closures(reader.times(), reader.reported_periods())
    if phases is None:
        totals = np.bincount((starts / interval).round().astype(int), counts).astype(float)
        stream = modulated(totals, float(column.in_unit(np.array(interval), unit)))
        if stream.phases > 1:
            warnings.warn(
                f"The counts by interval vary, up to {totals.max() / totals.mean():.2g} times "
                "their mean. The answers are averages over busy and quiet intervals: choose the "
                "busy ones with hours.",
                stacklevel=3,
            )
        return ColumnFit(stream, np.zeros(0))
    require_memory(64 * counts.sum(), f"fitting {counts.sum():,.0f} arrivals", "Leave out phases.")
    # Within an interval nothing is known, so the arrivals fall at random.
    times = starts.repeat(np.diff(counts.cumsum().round(), prepend=0).astype(int))
    times += interval * np.random.default_rng(0).random(len(times))
    return _stream(column.in_unit(np.sort(times), unit), phases)


def _stream(times: Floats, phases: int | None) -> ColumnFit:
    if phases is not None:
        return ColumnFit(fit.arrivals(times, phases), times)
    gaps = np.diff(times)
    gap = _two_moments(gaps, "gap")
    if (factor := clustering(gaps / gaps.mean())) > 1.5:
        warnings.warn(
            f"The arrivals come in runs, which can make a stay at one server {factor:.2g} times as "
            "long as with independent gaps. A fit of two moments misses that: set phases = 8.",
            stacklevel=3,
        )
    if warning := drift(times):
        warnings.warn(warning, stacklevel=3)
    return ColumnFit(gap, times)


def _two_moments(samples: Floats, what: str, weights: Floats | None = None) -> PhaseType:
    if len(samples) < 2:
        raise ModelError(f"a fit needs at least {2 + (what == 'gap')} rows of data. Give more.")
    if np.ptp(samples) <= 1e-6 * samples.max():
        raise ModelError(
            f"every {what} is {samples.max():.6g}, and no phase-type distribution is constant. "
            'Use type = "erlang" with that mean and many stages.'
        )
    shares = samples / samples.max()
    mean = float(np.average(shares, weights=weights))
    variance = float(np.average((shares - mean) ** 2, weights=weights))
    return fit.moments(mean=mean * float(samples.max()), scv=variance / mean**2)


def mean_seconds(column: LogColumn, unit: str | None) -> float:
    """The mean of a column of durations whose unit, if it states none, is that of the model."""
    values = column.values(None)
    mean = float(np.nansum(values)) / max(int(np.count_nonzero(values >= 0)), 1)
    return units.converted(mean, column.unit or unit, "s")
