"""A model that may stand for a log, and the logs that it would itself produce.

Those show how far one log can differ from its model by chance. They also let a search try many
timelines for the price of solving one.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from qbdcore._kernels.replay import sample_gaps
from qbdcore._types import Floats, Indices
from qbdcore.distributions._families import Exponential
from qbdcore.distributions._phase_type import PhaseType
from qbdcore.fit._profile import Profile
from qbdcore.fit._replay import PATIENT, Customers, Replay, day_after_day, joined
from qbdcore.models._queue import Queue
from qbdcore.models._timeline.model import Timeline
from qbdcore.streams._families import Renewal
from qbdcore.streams._stream import MAP, Poisson, at_rate

_CUSTOMERS = 400_000  # in all the runs of a candidate
_MOST_RUNS = 60


class Candidate(NamedTuple):
    """The `service` has a mean of 1 and the `stream` a rate of 1, which the `profile` rescales."""

    profile: Profile
    service: PhaseType
    patience: float | None = None
    stream: MAP = Poisson(1)
    is_steady: bool = False

    def model(self, servers: Indices) -> Any:
        """A `Queue` if it is steady, or else a `Timeline`."""
        lengths, rates, means, start = self.profile
        arrivals = rates * lengths
        rate = float(arrivals.sum(axis=1).mean() / lengths.sum())
        mean = float(np.average(means, weights=arrivals))
        queue = Queue(
            arrivals=at_rate(self.stream, rate) if self.stream.phases > 1 else Poisson(rate),
            service=self.service * mean if self.service.phases > 1 else Exponential(mean=mean),
            servers=max(int(servers.max()), 1),
            patience=None if self.patience is None else Exponential(mean=self.patience),
        )
        if self.is_steady:
            return queue
        # A day with more work than it can do has no periodic state.
        work, capacity = (rates * means) @ lengths, (servers * lengths).sum()
        start = "empty" if work.max() > 0.98 * capacity and not self.patience else start
        return timeline(
            queue, {"arrivals.rate": rates, "service.mean": means}, lengths, servers, start
        )

    def runs(self, staffings: Sequence[Indices], fewest: int = 1) -> Floats:
        """`figures` by run and staffing."""
        return np.array([list(map(figures, run)) for run in self._replays(staffings, fewest)])

    def simulated(self, staffings: Sequence[Indices]) -> list[Replay]:
        """For each staffing, the customers of all the runs."""
        return [joined(runs) for runs in zip(*self._replays(staffings), strict=True)]

    def _replays(self, staffings: Sequence[Indices], fewest: int = 1) -> Iterator[list[Replay]]:
        """Of each run, which is as long as the log."""
        profile, edges = self.profile, self.profile.edges
        # On a clock of the work that one server can do, every service has a mean of 1.
        clock = np.append(0, np.cumsum(np.diff(edges) / profile.means.ravel()))
        far = 1e6 * (edges[-1] + profile.means[-1, -1])
        edges, clock = np.append(edges, far), np.append(clock, far / profile.means[-1, -1])
        for times, durations, patience in self._logs(fewest):
            came = np.interp(times, edges, clock)
            limits = np.interp(times + patience, edges, clock) - came if self.patience else PATIENT
            found = []
            for servers in staffings:
                starts = clock[:-1] if len(servers) > 1 else None
                each_day = day_after_day(servers, len(profile.rates))
                offered = Customers(came, durations, limits).offered_waits(each_day, starts)
                late = np.flatnonzero(offered)
                offered[late] = np.interp(came[late] + offered[late], clock, edges) - times[late]
                found.append(Replay(offered, patience))
            yield found

    def _logs(self, fewest: int) -> Iterator[Customers]:
        edges, random = self.profile.edges, np.random.default_rng(0)
        expected = np.append(0, np.cumsum(np.diff(edges) * self.profile.rates.ravel()))
        runs = min(max(round(_CUSTOMERS / expected[-1]), fewest), _MOST_RUNS)
        # One long stream is cut into the runs, so that each begins in a typical phase.
        points = np.cumsum(sampled(self.stream, math.ceil(runs * expected[-1]), random))
        points *= runs * expected[-1] / points[-1]
        durations = sampled(Renewal(self.service), len(points), random)
        durations /= durations.mean()
        ends = np.searchsorted(points, np.arange(runs + 1) * expected[-1])
        for run in range(runs):
            rows = slice(ends[run], ends[run + 1])
            times = np.interp(points[rows] - run * expected[-1], expected, edges)
            patience = random.exponential(self.patience, len(times)) if self.patience else PATIENT
            if len(times):
                yield Customers(times, durations[rows], patience)


def timeline(
    model: Any, by_day: dict[str, Floats], lengths: Floats, servers: Indices | None, start: str
) -> Any:
    """Each parameter has a row for each day. Where those differ, the days are the scenarios."""
    varied = {name: rows for name, rows in by_day.items() if np.ptp(rows, axis=0).any()}
    changes = {name: rows.mean(axis=0).tolist() for name, rows in by_day.items()}
    if servers is not None:
        changes["servers"] = np.broadcast_to(servers, len(lengths)).tolist()
    days = zip(*(rows.tolist() for rows in varied.values()), strict=True)
    scenarios = [dict(zip(varied, day, strict=True)) for day in days] or None
    return Timeline(model, changes, lengths=lengths.tolist(), start=start, scenarios=scenarios)


def sampled(stream: MAP, count: int, random: np.random.Generator) -> Floats:
    """Consecutive gaps."""
    totals = np.cumsum(np.hstack([np.maximum(stream.D0, 0), stream.D1]), axis=1)
    gaps = np.empty(count)
    sample_gaps(totals, 0, int(random.integers(2**63)), gaps)
    return gaps


def figures(replay: Replay) -> tuple[float, float]:
    """The mean wait and its 95th percentile, with no sorting."""
    waits, customers = replay.waits[replay.waits > 0], len(replay.waits)
    place = len(waits) - 1 - customers // 20
    return waits.sum() / customers, np.partition(waits, place)[place] if place >= 0 else 0.0
