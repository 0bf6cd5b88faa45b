"""The arrival rate and the mean service by interval, and where in a log they change."""

from __future__ import annotations

import heapq
from typing import Any, NamedTuple

import numpy as np

from qbdcore._types import Floats, Indices
from qbdcore.fit._replay import Customers

# On average, an interval holds this many arrivals. With fewer, a fit would learn the log by heart.
FEWEST_ARRIVALS = 100
# Each holds this many, or lasts as long as so many take on average.
_SMALLEST = 20
_MOST_INTERVALS = 2000
_MOST_PLACES = 1 << 15
# The mean service of an interval leans on that of the whole log, as if by so many customers.
_PRIOR = 5
_ALL = slice(None)


class Profile(NamedTuple):
    """`rates` and `means` have a row for each day, and a column for each interval."""

    lengths: Floats
    rates: Floats
    means: Floats
    start: str = "empty"

    @property
    def edges(self) -> Floats:
        """Of the intervals of all the days, laid end to end."""
        return np.append(0, np.cumsum(np.tile(self.lengths, len(self.rates))))

    def part(self, intervals: slice = _ALL, days: slice = _ALL) -> Profile:
        rates, means = self.rates[days, intervals], self.means[days, intervals]
        return Profile(self.lengths[intervals], rates, means, self.start)

    def condensed(self, days: int) -> Profile:
        """At most so many days, over which each interval's load keeps its mean and its variance.

        Each stands for an equal share of the loads, and is heavy where the days of its rank are.
        """
        loads, means = self.rates * self.means, self.means.mean(axis=0)
        if len(loads) <= days or not np.ptp(loads, axis=0).any():
            return self

        def grouped(ordered: Floats) -> Floats:
            return np.asarray(
                ordered.repeat(days, axis=0).reshape(days, len(loads), -1).mean(axis=1)
            )

        typical = grouped(loads[np.argsort(loads @ self.lengths)])
        levels, mean = grouped(np.sort(loads, axis=0)), loads.mean(axis=0)
        spread = levels.std(axis=0)
        levels = mean + (levels - mean) * loads.std(axis=0) / np.where(spread > 0, spread, 1)
        rates = np.take_along_axis(levels.clip(0), typical.argsort(axis=0).argsort(axis=0), axis=0)
        rates *= self.rates.mean(axis=0) / np.where(mean > 0, rates.mean(axis=0), 1)
        return self._replace(rates=rates, means=np.tile(means, (days, 1)))

    def flattened(self, share: float) -> Profile:
        """Drawn by this share toward the mean of its own days or, with one, of its intervals."""
        if len(self.rates) > 1:
            rate, mean = self.rates.mean(axis=0), self.means.mean(axis=0)
        else:
            rate = np.average(self.rates[0], weights=self.lengths)
            mean = np.average(self.means[0], weights=self.rates[0] * self.lengths)
        rates = self.rates + share * (rate - self.rates)
        return self._replace(rates=rates, means=self.means + share * (mean - self.means))


class ChangePoints:
    """Binary segmentation of a log that starts at 0, by the likelihood of its rate and its work.

    Each cut is the one that gains most, with Poisson arrivals and gamma durations between cuts.
    """

    def __init__(self, log: Customers) -> None:
        count, self._log = len(log.times), log
        self._end = log.times[-1] * count / (count - 1)
        rows = np.arange(0, count, -(-count // _MOST_PLACES))
        rows = rows[np.diff(log.times[rows], prepend=-1) > 1e-12 * self._end]
        work = np.append(0, np.cumsum(log.durations / log.durations.mean()))
        self._rows = np.append(rows, count)
        self._times, self._work = np.append(log.times[rows], self._end), work[self._rows]
        self._shape = 1 / max(float(np.var(np.diff(work))), 0.05)
        self._cuts, gains = self._best_cuts(min(count // FEWEST_ARRIVALS, _MOST_INTERVALS) - 1)
        self.most = len(self._cuts) + 1
        # Schwarz's criterion: each cut adds a place, a rate and a mean.
        self.significant = int(np.cumsum([0, *(gains - 1.5 * np.log(count))]).argmax()) + 1

    def _likelihood(self, first: Any, last: Any) -> Any:
        count, work = self._rows[last] - self._rows[first], self._work[last] - self._work[first]
        gaps = (self._times[last] - self._times[first]) / self._end * self._rows[-1]
        mean = (work + _PRIOR) / (count + _PRIOR)
        found = count * (np.log(count / (gaps + 1)) - self._shape * np.log(mean))
        return np.where(np.maximum(count, gaps) < _SMALLEST, -np.inf, found)

    def _best_cuts(self, most: int) -> tuple[Indices, Floats]:
        offers: list[tuple[float, int, int, int]] = []

        def offer(first: int, last: int) -> None:
            places = np.arange(first + 1, last)
            apart = self._likelihood(first, places) + self._likelihood(places, last)
            if np.isfinite(apart).any():
                loss = self._likelihood(first, last) - apart.max()
                heapq.heappush(offers, (loss, first, int(places[apart.argmax()]), last))

        cuts: list[int] = []
        gains = []
        offer(0, len(self._rows) - 1)
        while offers and len(cuts) < most:
            loss, first, cut, last = heapq.heappop(offers)
            cuts.append(cut)
            gains.append(-loss)
            offer(first, cut)
            offer(cut, last)
        return np.array(cuts, np.intp), np.array(gains)

    def profile(self, intervals: int, waits: Floats | None = None) -> Profile:
        """With the log's `waits`, a mean service is that of the work done in its interval.

        That is what a `Timeline` takes it for, which matters where customers outlast an interval.
        """
        places = np.sort([0, *self._cuts[: intervals - 1], len(self._rows) - 1])
        edges, counts = self._times[places], np.diff(self._rows[places])
        durations, lengths = self._log.durations, np.diff(edges)
        work, finished = np.diff(self._work[places]), counts
        if waits is not None:
            begun = self._log.times + waits
            ended = np.sort(begun + durations)
            edges = np.append(edges[:-1], ended[-1] + self._end)
            work = np.diff(_time_since(np.sort(begun), edges) - _time_since(ended, edges))
            work, finished = work / durations.mean(), np.diff(np.searchsorted(ended, edges))
        means = durations.mean() * (work + _PRIOR) / (finished + _PRIOR)
        return Profile(lengths, (counts / lengths)[None], means[None])


def _time_since(events: Floats, moments: Floats) -> Floats:
    """At each moment, the total time that has passed since the ascending events before it."""
    before = np.searchsorted(events, moments)
    return np.asarray(before * moments - np.append(0, np.cumsum(events))[before])
