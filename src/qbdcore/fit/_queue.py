"""Fitting a whole queue to a log, with the log's own replay as the yardstick.

The candidates come in the order of their simplicity, and the first that behaves like the log is
taken: a steady queue with Poisson arrivals, then with bursts, then timelines of more and more
intervals. All have few enough phases to be solved.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._errors import ModelError
from qbdcore._kernels.threads import serial_blas
from qbdcore._numerics.progress import Progress
from qbdcore._solvers.matching.moments import moments
from qbdcore._solvers.server_pool import state_count
from qbdcore._types import Indices
from qbdcore.distributions._families import Exponential
from qbdcore.distributions._phase_type import PhaseType
from qbdcore.fit._arrivals import arrivals
from qbdcore.fit._calibration import Scored, Yardstick
from qbdcore.fit._candidate import Candidate
from qbdcore.fit._days import Days, length_of, wall_clock
from qbdcore.fit._drift import changed_volume, drift, work_drifts
from qbdcore.fit._durations import samples
from qbdcore.fit._fidelity import HELD_OUT, Fidelity, ReplayCheck, neighbours, staffing_name
from qbdcore.fit._profile import FEWEST_ARRIVALS, ChangePoints, Profile
from qbdcore.fit._replay import Customers, checked_rows, fewest_servers, server_counts
from qbdcore.fit._times import is_dated, tick_of, untied
from qbdcore.streams._stream import as_map, at_rate, process_of

_FEWEST_ROWS = 20
# Logarithms of ratios to the replay. The first ends the search at once, and the second at the end
# of a family. A miss that may be chance is borne up to the third; beyond the last it is warned of.
_NEAR, _ENOUGH, _BORNE, _WARNED = np.log([1.12, 1.19, 1.33, 1.25]).tolist()
# The fit is also checked with as many servers as make these shares of the customers wait.
_DELAYED = (0.1, 0.35)
_JUDGED = 100_000  # Of a log with many times more rows, only some days are replayed in the search.
_MOST_PHASES = 8
# What a solve may cost, in products of two numbers: about a second.
_STEADY_EFFORT, _TIMELINE_EFFORT = 1e9, 5e8
_LONG_LINES = 20_000  # levels times places in line
_FOLLOWED = 10_000  # steps, for each customer in line


def queue(
    times: ArrayLike,
    durations: ArrayLike,
    *,
    servers: int | ArrayLike,
    period: float | str | None = None,
    interval: float | str | None = None,
) -> Any:
    """The simplest model that behaves like a log: a `Queue`, or a `Timeline` where it drifts.

    The model is chosen, and its bursts are set, so that its mean wait and 95th percentile are
    those of the log's `replay`. Equal times are first spread over the tick of their clock.

    Parameters
    ----------
    times, durations : array_like
        When each customer came, in any order, and how long its service took. Dates become seconds.
    servers : int or list of int
        Those of the model, near which it is most faithful. With a period, there may be one number
        for each of its intervals.
    period : float or str, optional
        The length of a day or a week. The model is then one period, with each past one as a
        scenario. Periods begin at time 0 or, with dates, at midnight on a Monday. Text such as
        "day" takes the times to be in seconds.
    interval : float or str, optional
        The length of a period's intervals. By default they hold 100 arrivals or more on average.

    Returns
    -------
    Queue or Timeline
        With a `quality`, which prints the predicted beside the replayed waits, and has them in the
        mappings `fit` and `data`.

    Raises
    ------
    ModelError
        If the columns do not line up, or the log is too short for its period or its intervals.

    Warns
    -----
    UserWarning
        If the model and the replay, or the earlier and the later periods, differ beyond chance.

    Examples
    --------
    >>> import numpy as np
    >>> import qbdcore as qc
    >>> random = np.random.default_rng(0)
    >>> times, work = random.exponential(1, 20_000).cumsum(), random.exponential(2, 20_000)
    >>> desk = qc.fit.queue(times, work, servers=3)
    >>> type(desk).__name__, round(desk.quality.fit["mean wait, 3 servers"], 1)
    ('Queue', 0.9)
    """
    log, counts = checked_rows(times, durations), server_counts(servers)
    if period is not None and is_dated(times):
        log = log._replace(times=wall_clock(times))
    tick = tick_of(log.times)
    log, notes = prepared(log)
    if period is None:
        if interval is not None or len(counts) > 1:
            raise ModelError("intervals are those of a period. Give one, or one number of servers.")
        fit = QueueFit(log, counts, notes)
    else:
        unit = "s" if is_dated(times) or isinstance(period, str) else None
        days, left_out = Days.of(log, length_of("period", period, unit), unit)
        length = None if interval is None else length_of("interval", interval, unit)
        days = days.cut(
            length or (days.period / len(counts) if counts[1:].size else None), unit, tick
        )
        if len(counts) not in (1, days.intervals):
            raise ModelError(
                f"servers has {len(counts)} intervals, but the period has {days.intervals}. "
                "Give one number, or one for each."
            )
        fit = QueueFit(days, counts, notes + left_out)
    for doubt in fit.doubts:
        warnings.warn(doubt, stacklevel=2)
    return fit.model(counts)


def prepared(log: Customers) -> tuple[Customers, list[str]]:
    """In order and with no equal times; and a note if there were some."""
    if len(log.times) < _FEWEST_ROWS:
        raise ModelError(
            f"{len(log.times)} rows are too few: a fit needs at least {_FEWEST_ROWS}. Give more."
        )
    if not np.ptp(log.times):
        raise ModelError("all the arrivals have the same time. Record the times in finer steps.")
    if not log.durations.any():
        raise ModelError("every duration is 0. Measure them in finer steps.")
    log = log.in_order()
    times, note = untied(log.times)
    return log._replace(times=times), [note] if note else []


class QueueFit:
    """The `candidate` that stands for a prepared log near some number of `servers`."""

    def __init__(
        self,
        source: Customers | Days,
        servers: Indices,
        notes: list[str],
        patience: float | None = None,
        solves: float = 1,
    ) -> None:
        """The phases are few enough for so many `solves`."""
        self._days = source if isinstance(source, Days) else None
        log = source.log if isinstance(source, Days) else source
        self._log = log if self._days else log._replace(times=log.times - log.times[0])
        self._servers, self._patience, self._solves = servers, patience, solves
        self._staffings = self._neighbours()
        self._most_busy = max(int(each.max()) for each in self._staffings)
        stride = min(len(log.times) // _JUDGED, self._days.number // 6) if self._days else 1
        sample = self._days and self._days.every(stride := max(stride, 1))
        replays = [self._replayed(each, sample) for each in self._staffings]
        self._yardstick = Yardstick(self._log, self._staffings, replays, stride)
        # Each further interval costs much where the line is long.
        enough = _ENOUGH if math.prod(self._extent) < _LONG_LINES else _WARNED
        with serial_blas, Progress("Fitting the queue", 12) as progress:
            best: Scored | None = None
            for family in [self._by_day(self._days)] if self._days else self._as_it_came():
                for each in family:
                    progress.advance()
                    best = each if best is None or each.misfit < best.misfit else best
                    if best.misfit <= _NEAR:
                        break
                if best is not None and best.misfit <= enough:
                    break
        assert best is not None
        self.candidate = best.candidate
        self.doubts = list(self._doubts(best))
        self.notes = [*notes, *self.doubts]

    def model(self, servers: Indices) -> Any:
        model = self.candidate.model(servers)
        model._set(quality=Fidelity(self._checks, self.notes))
        return model

    def _replayed(self, servers: Indices, days: Days | None = None) -> Any:
        days = days or self._days
        return days.log.replayed(*days.schedule(servers)) if days else self._log.replayed(servers)

    def _neighbours(self) -> list[Indices]:
        """The servers that were given, and other numbers at which the waits tell something."""
        if len(self._servers) > 1:
            return neighbours(self._servers)
        counts = [int(self._servers[0]), *map(self._most_servers, _DELAYED)]
        distinct = list(dict.fromkeys([*counts, counts[1] + 1, counts[1] + 2]))
        return [np.array([count]) for count in distinct[:3]]

    def _most_servers(self, delayed: float) -> int:
        """At which that share of the customers still wait."""
        enough = fewest_servers(
            lambda count: self._replayed(np.array([count])).delay_probability < delayed,
            math.ceil(self._log.durations.sum() / np.ptp(self._log.times)),
        )
        return max(enough - 1, 1)

    def _as_it_came(self) -> Iterator[Iterator[Scored]]:
        """Families of candidates, from the simplest."""
        log, yardstick = self._log, self._yardstick
        rate, mean = (len(log.times) - 1) / log.times[-1], log.durations.mean()
        is_short = len(log.times) < 5 * FEWEST_ARRIVALS
        is_stable = rate * mean < self._servers[0] or self._patience is not None
        if is_stable and (is_short or not (drift(log.times) or work_drifts(log.durations))):
            flat = Profile(log.times[-1:], np.array([[rate]]), np.array([[mean]]))
            yield self._steady(flat, is_short)
        changes = ChangePoints(log)
        waits = self._replayed((yardstick.staffings or self._staffings)[0])
        service, stages = self._service(self._timeline_states())
        ladder = [changes.significant, min(4 * changes.significant, changes.most), changes.most]
        for intervals in dict.fromkeys(ladder):
            profile = changes.profile(intervals, None if self._patience else waits.waits)
            yield self._drifting(Candidate(profile, service, self._patience), stages)

    def _steady(self, profile: Profile, is_short: bool) -> Iterator[Scored]:
        service, stages = self._service(self._steady_states())
        plain = self._yardstick.scored(Candidate(profile, service, self._patience, is_steady=True))
        yield self._excused(plain, math.inf if is_short else _BORNE)
        if plain.bias < 0 and stages > 2 and not is_short:
            with warnings.catch_warnings(action="ignore"):
                fitted = arrivals(self._log.times, stages)
            stream = as_map(process_of(at_rate(fitted, 1)))
            yield self._excused(self._yardstick.scored(plain.candidate._replace(stream=stream)))
        yield from self._yardstick.calibrated(plain, stages)

    def _drifting(self, candidate: Candidate, stages: int) -> Iterator[Scored]:
        yield (plain := self._yardstick.scored(candidate))
        yield from self._yardstick.calibrated(plain, stages)

    def _by_day(self, days: Days) -> Iterator[Scored]:
        service, stages = self._service(self._timeline_states())
        plain = self._yardstick.scored(Candidate(days.profile(), service, self._patience))
        yield self._excused(plain, math.inf)
        yield from self._yardstick.calibrated(plain, stages)

    def _excused(self, scored: Scored, most: float = _WARNED) -> Scored:
        """A miss that chance explains is no reason for a larger model."""
        if _NEAR < scored.misfit < most and self._yardstick.is_chance(scored.candidate):
            return scored._replace(misfit=0)
        return scored

    def _steady_states(self) -> float:
        """The most that a level may have: its blocks are multiplied once for each server."""
        return math.cbrt(_STEADY_EFFORT / self._solves / self._most_busy)

    @cached_property
    def _extent(self) -> tuple[float, float]:
        """The levels that hold any mass, and the length of a long line, in the replay."""
        log = self._log
        ended = np.sort(log.times + self._replayed(self._servers).waits + log.durations)
        present = np.arange(len(ended)) - np.searchsorted(ended, log.times)
        usual, high = np.quantile(present, [0.9, 0.95]).tolist()
        return 30 + 2 * usual, max(high - int(self._servers.max()), 0)

    def _timeline_states(self) -> float:
        """Likewise: steps pass over the levels for each arrival, and for each place in line."""
        levels, line = self._extent
        steps = 3 * len(self._log.times) + _FOLLOWED * line
        return _TIMELINE_EFFORT / self._solves / (steps * levels)

    def _service(self, states: float) -> tuple[PhaseType, int]:
        """Of mean 1; and the phases that are left for the arrivals, which have two at least."""
        durations = self._log.durations / self._log.durations.mean()
        scv, busy = float(durations.var()), self._most_busy
        wanted = 2 if scv > 1 else math.ceil(1 / max(scv, 1 / _MOST_PHASES) - 0.2)
        phases = max(
            k for k in range(1, wanted + 1) if k == 1 or 2 * state_count(k, busy) <= states
        )
        stages = int(np.clip(states / state_count(phases, busy), 2, _MOST_PHASES))
        if phases == 1 or 1 <= scv < 1.1:
            return Exponential(mean=1), stages
        if scv > 1:
            with warnings.catch_warnings(action="ignore"):
                fitted = samples(np.maximum(durations, 1e-3), phases)
            # A very fast phase would slow every step of a timeline.
            if -fitted.generator.min() < 10:
                return fitted / fitted.mean(), stages
        return moments(1, max(scv, 1 / phases)), stages

    def _doubts(self, best: Scored) -> Iterator[str]:
        yardstick = self._yardstick
        errors = yardstick.errors(best.candidate, 1)[0] if best.misfit > _WARNED else np.zeros(2)
        if np.abs(errors).max() > _WARNED and not yardstick.is_chance(best.candidate):
            mend = "a shorter interval" if self._days else "a period, or the busiest stretch alone"
            yield (
                f"With {staffing_name(yardstick.staffings[0])}, the model's mean wait is "
                f"{math.exp(errors[0]):.2g} times that of the replay and its 95th percentile "
                f"{math.exp(errors[1]):.2g} times, which chance does not explain. Trust the "
                f"replay, and try {mend}."
            )
        if self._days and (trend := changed_volume(self._days.totals(self._log.durations))):
            yield trend
        if self._days and (share := self._days.narrowest()) < 0.7:
            yield (
                f"In one interval all arrivals come within {share:.0%} of its length, as when the "
                "doors open or close in it, so its rate is too low. Use a shorter interval."
            )

    def _checks(self) -> Iterator[ReplayCheck]:
        for servers in sorted(self._staffings, key=lambda each: each.sum()):
            yield ReplayCheck(
                staffing_name(servers), self.candidate.model(servers), self._replayed(servers)
            )
        if self._days and self._days.number > 1:
            earlier, later = self._days.halves()
            model = self.candidate._replace(profile=earlier.profile()).model(self._servers)
            yield ReplayCheck(HELD_OUT, model, self._replayed(self._servers, later))
