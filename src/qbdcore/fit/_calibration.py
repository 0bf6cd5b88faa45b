"""The search for the simplest candidate whose waits are those of a log's replay.

A candidate is first taken as estimated. If it misses, one parameter is set so that it gives the
replay's waits: bursts where it waits too little, and smoother arrivals where too much. Those
bursts stand for all that the profile leaves out, such as work that comes with the rushes.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from qbdcore._errors import QbdError
from qbdcore._types import Floats, Indices
from qbdcore.distributions._families import Erlang
from qbdcore.fit._candidate import Candidate, figures
from qbdcore.fit._replay import Customers, Replay
from qbdcore.streams._families import MMPP, Renewal

_ROOT = math.log(1.03)  # a bias that counts as none
# Where fewer wait, the mean rests on a few customers, and the 95th percentile is about 0.
_FEW_WAIT = 0.07
_STEPS = 6
# Waits may rest on a few peaks of a long log, so it takes many runs, as far as these rows allow.
_RUNS, _ROWS = 20, 1_200_000
_LOWEST_VARIANCE, _HIGHEST_VARIANCE = 1e-3, 30
# How long a burst is remembered, in service times.
_MEMORIES = (1, 0.1, 8)


class Scored(NamedTuple):
    misfit: float
    bias: float  # above 0 if the candidate waits too long
    candidate: Candidate


class Yardstick:
    """A log's replay at several staffings, of which the first counts most."""

    def __init__(
        self, log: Customers, staffings: list[Indices], replays: list[Replay], stride: int
    ) -> None:
        """The `replays` are of one day in every `stride`."""
        self._stride, self._fewest = stride, max(min(_RUNS, _ROWS // len(log.times)), 1)
        telling = [k for k, each in enumerate(replays) if each.delay_probability >= _FEW_WAIT]
        self.staffings = [staffings[k] for k in telling]
        self.replayed = np.array([figures(replays[k]) for k in telling])
        self._erlangs = log.durations.sum() / np.ptp(log.times)

    def errors(self, candidate: Candidate, count: int | None = None) -> Floats:
        """The logarithms of predicted over replayed `figures`, at the first `count` staffings."""
        staffings, replayed = self.staffings[:count], self.replayed[:count]
        if candidate.is_steady:
            predicted = np.array([_solved(candidate, each) for each in staffings])
        else:
            fewest = self._fewest if len(candidate.profile.rates) == 1 else 1
            predicted = self._runs(candidate, staffings, fewest).mean(axis=0)
        return np.asarray(np.log(predicted / replayed + 1e-3))

    def _runs(self, candidate: Candidate, staffings: list[Indices], fewest: int) -> Floats:
        sample = candidate.profile.part(days=slice(None, None, self._stride))
        return candidate._replace(profile=sample).runs(staffings, fewest)

    def scored(self, candidate: Candidate) -> Scored:
        if not self.staffings:
            return Scored(0, 0, candidate)
        own, *others = self.errors(candidate)
        # No miss at another staffing is to cost the fit its own.
        elsewhere = min(np.abs([0, *np.ravel(others)]).max() / 3, math.log(1.2))
        return Scored(math.hypot(np.abs(own).max(), elsewhere), own.mean(), candidate)

    def is_chance(self, candidate: Candidate) -> bool:
        """Whether the replay lies within the sampling error of the candidate's own logs."""
        runs = np.log(self._runs(candidate, self.staffings[:1], 4)[:, 0] / self.replayed[0] + 1e-3)
        return bool((np.abs(runs.mean(axis=0)) <= 3 * runs.std(axis=0, ddof=1)).all())

    def calibrated(self, plain: Scored, stages: int) -> Iterator[Scored]:
        """Variants of a candidate, whose stream may have so many `stages`."""
        candidate = plain.candidate
        if plain.bias < 0:
            for memory in _MEMORIES:
                family = partial(_bursty, candidate, memory * max(self._erlangs, 2))
                yield self.scored(self._root(family, plain.bias))
            return
        for count in range(2, stages + 1):
            yield (smooth := self.scored(candidate._replace(stream=Renewal(Erlang(count, mean=1)))))
            if smooth.bias < 0:
                break
        if not candidate.is_steady:
            yield self.scored(self._root(partial(_flattened, candidate), plain.bias))

    def _root(self, family: Callable[[float], Candidate], bias: float) -> Candidate:
        """The member, from 0 to 1, that has no bias. That of member 0 is `bias`."""
        (low, at_low), (high, at_high), x = (0.0, bias), (1.0, math.nan), 0.5
        for _ in range(_STEPS):
            found = self.errors(family(x), 1).mean()
            if abs(found) < _ROOT:
                break
            if found * bias > 0:
                low, at_low = x, found
            else:
                high, at_high = x, found
            share = at_low / (at_low - at_high) if math.isfinite(at_high) else 0.5
            x = low + (high - low) * min(max(share, 0.2), 0.8)
        return family(x)


def _solved(candidate: Candidate, servers: Indices) -> tuple[float, float]:
    try:
        wait = candidate.model(servers).solve().wait
        return wait.mean(), wait.ppf(0.95)
    except QbdError:
        return math.inf, math.inf


def _bursty(candidate: Candidate, memory: float, strength: float) -> Candidate:
    """With an MMPP whose rate stays correlated for `memory` arrivals. Strong bursts are rare."""
    variance = _LOWEST_VARIANCE * (_HIGHEST_VARIANCE / _LOWEST_VARIANCE) ** strength
    busy = min(0.25, 0.9 / (1 + variance))
    shares, swing = np.array([1 - busy, busy]), math.sqrt(variance / (busy * (1 - busy)))
    rates = 1 + swing * np.array([-busy, 1 - busy])
    return candidate._replace(stream=MMPP((shares - np.eye(2)) / memory, rates))


def _flattened(candidate: Candidate, share: float) -> Candidate:
    return candidate._replace(profile=candidate.profile.flattened(share))
