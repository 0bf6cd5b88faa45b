"""Burstiness as a queue feels it: the mean wait at one exponential server, over a range of loads.

A fast server falls behind only in the sharpest bursts, and a slow one over long spells, so each
load looks at another time scale. The likelihood alone cares little for the long ones.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_sylvester

from qbdcore._types import Floats
from qbdcore.chains._fundamental import fundamental_matrices
from qbdcore.fit._hidden_states import Counts, HiddenStates

LOADS = np.array([0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9])
# Waits are compared after adding this many service times, since no wait at all has no logarithm.
_FLOOR = 0.25
# The relative error in a wait that is worth half a unit of log-likelihood.
_ERROR = 0.03
_RATE_ERROR = 1e-4
# A longer trace counts as this long against the waits, or its likelihood would outweigh them.
_MOST_WEIGHT = 5000
# Curvature that every parameter has at least, so that one never seen is not free to move.
_DAMPING = 0.1
# A short trace is replayed with new service times until this many customers are through.
_REPLAYED = 1 << 18
_STRETCH = 1 << 16
_FEWEST_TO_JUDGE = 200


class Backlog(NamedTuple):
    """What a trace of mean gap 1 makes customers wait, in mean service times, at each load."""

    waits: Floats
    errors: Floats  # how far a fit may stray from each, relatively
    length: int

    @staticmethod
    def of(gaps: Floats) -> Backlog:
        waits, longest = _replayed(gaps, LOADS)
        # A busy period that takes much of the trace would have gone on in a longer one.
        errors = _ERROR * np.hypot(1, (longest / (0.25 * len(gaps))) ** 3)
        return Backlog(waits, errors, len(gaps))

    def misfit(self, waits: Floats) -> Floats:
        return np.log((waits + _FLOOR) / (self.waits + _FLOOR)) / self.errors

    def score(self, likelihood: float, waits: Floats, parameters: int) -> float:
        penalised = min(self.length, _MOST_WEIGHT) * (likelihood - parameters / self.length)
        return penalised - float((self.misfit(waits) ** 2).sum()) / 2

    def steered(
        self, now: HiddenStates, counts: Counts, waits: Floats, slopes: Floats, reach: float
    ) -> HiddenStates:
        """A share `reach` of the next step of EM, bent toward the trace's waits.

        In the logarithms of the parameters, the counts are the curvature of the likelihood. This is
        the Gauss-Newton step for the sum of that quadratic and the squared misfits.
        """
        slopes = slopes / np.append((waits + _FLOOR) * self.errors, _RATE_ERROR)[:, None]
        weight = min(self.length, _MOST_WEIGHT) / counts.visits.sum()
        curvature = weight * np.append(counts.transitions, counts.visits * now.stages) + _DAMPING
        free = _logarithms(counts.likeliest(now.stages.sum())) - _logarithms(now)
        spread = slopes / curvature
        misfits = np.append(self.misfit(waits), 0) + slopes @ free
        pull = np.linalg.solve(spread @ slopes.T + np.eye(len(misfits)), misfits)
        step = np.exp(reach * np.clip(free - pull @ spread, -1, 1))
        size = len(now.means)
        transitions = now.transitions * step[:-size].reshape(size, size)
        transitions /= transitions.sum(axis=1, keepdims=True)
        return HiddenStates(now.stages, now.means * step[-size:], transitions).of_mean_one()


def model_waits(states: HiddenStates) -> tuple[Floats, Floats]:
    """The mean wait at each load; and the derivatives of each, and last of the rate, in rows.

    With p the phases' distribution, the mean number present is p inverse(I - R) 1 - 1. Its
    derivative through R is that of the equation D1 + R (D0 - mu I) + mu R R = 0, taken backwards.
    """
    (silent, arriving), (first, last) = states.rates(), states.ends()
    identity = np.eye(len(silent))
    p = np.repeat(states.shares() * states.means / states.stages, states.stages)
    deviation = np.linalg.inv(p - silent - arriving)

    def by_logarithms(by_silent: Floats, by_arriving: Floats) -> Floats:
        by_pair = (by_arriving * arriving)[np.ix_(last, first)]
        by_pair -= states.transitions * by_pair.sum(axis=1, keepdims=True)
        by_phase = (by_silent * silent + by_arriving * arriving).sum(axis=1)
        return np.append(by_pair, -np.add.reduceat(by_phase, first))

    waits, slopes = [], []
    for load in LOADS:
        service = identity / load
        R = fundamental_matrices(down=service, local=silent - service, up=arriving).R
        levels = np.linalg.inv(identity - R)
        weights, U = levels.sum(axis=1), silent - service + R / load
        through_r = solve_sylvester(R.T / load, U.T, -np.outer(p @ levels, weights))
        through_p = np.outer(p, deviation @ weights)
        waits.append((p @ weights - 1) / load - 1)
        slopes.append(by_logarithms(R.T @ through_r + through_p, through_r + through_p) / load)
    through_p = np.outer(p, deviation @ arriving.sum(axis=1))
    return np.array(waits), np.array([*slopes, by_logarithms(through_p, through_p + p[:, None])])


def _logarithms(states: HiddenStates) -> Floats:
    return np.log(np.append(states.transitions, states.means))


def clustering(gaps: Floats) -> float:
    """The mean sojourn over that with the gaps, of mean 1, shuffled; at the worst of some loads."""
    if len(gaps) < _FEWEST_TO_JUDGE:
        return 1.0
    shuffled, loads = np.random.default_rng(0).permutation(gaps), np.array([0.1, 0.3, 0.5])
    given, independent = (_replayed(each, loads)[0] for each in (gaps, shuffled))
    return float(((given + 1) / (independent + 1)).max())


def _replayed(gaps: Floats, loads: Floats) -> tuple[Floats, Floats]:
    """By Lindley's recursion: the mean wait, and the most customers in one busy period."""
    random = np.random.default_rng(0)
    rounds = min(-(-_REPLAYED // len(gaps)), 200)
    waits, longest = np.zeros(len(loads)), np.zeros((rounds, len(loads)))
    for runs in longest:
        backlog, began = np.zeros(len(loads)), np.zeros(len(loads))
        for start in range(0, len(gaps), _STRETCH):
            stretch = gaps[start : start + _STRETCH]
            work = random.exponential(size=len(stretch))
            work, time = np.cumsum(work / work.mean()), np.cumsum(stretch)
            for k, load in enumerate(loads):
                ahead = backlog[k] + work - time / load
                ahead -= np.minimum(np.minimum.accumulate(ahead), 0)
                waits[k] += ahead.sum()
                idle = np.append(began[k], start + np.flatnonzero(ahead == 0))
                runs[k] = max(runs[k], np.diff(idle, append=start + len(stretch)).max())
                backlog[k], began[k] = ahead[-1], idle[-1]
    return waits / (rounds * len(gaps)), longest.mean(axis=0)
