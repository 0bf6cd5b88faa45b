"""The search for the best mixture of Erlang branches within a number of phases.

Expectation-maximisation finds the nearest peak only. So it starts from several numbers of branches
and several ways to cut the data into them. Then the best results trade stages between branches,
split a branch or drop one, for as long as that helps. All this runs on coarse bins.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from qbdcore._kernels.fitting import improve, share_stages
from qbdcore._types import Floats, Indices
from qbdcore.distributions._absorbing_chain import stages as in_a_row
from qbdcore.distributions._phase_type import PhaseType, phase_type
from qbdcore.fit._bins import binned, coarse_bits

# A gain in the mean log-likelihood that is not worth a change of structure.
_NO_GAIN = 1e-5


@dataclass
class Branches:
    stages: Indices
    probabilities: Floats
    means: Floats
    score: float = -np.inf

    def improved(self, points: Floats, steps: int, budget: int, tilt: float) -> Branches:
        parts = self.stages.copy(), self.probabilities.copy(), self.means.copy()
        return Branches(*parts, improve(points, *parts, steps, 1e-8, budget, tilt))

    def normalised(self) -> Branches:
        """With a mass and a mean of exactly 1, in the order of the means."""
        order = np.argsort(self.means)
        order = order[self.probabilities[order] > 1e-200]
        shares = self.probabilities[order] / self.probabilities.sum()
        return Branches(
            self.stages[order], shares, self.means[order] / (shares @ self.means[order])
        )

    def duration(self) -> PhaseType:
        ends = np.cumsum(self.stages)
        initial, continuation = np.zeros(ends[-1]), np.ones(ends[-1])
        initial[ends - self.stages], continuation[ends - 1] = self.probabilities, 0
        rates = np.repeat(self.stages / self.means, self.stages)
        return phase_type(in_a_row(rates, continuation[:-1], initial))


def best_branches(points: Floats, phases: int, tilt: float, climbs: int) -> Branches:
    """For points of mean 1. A `tilt` counts each value 1 + tilt x times, for the tail's sake."""
    weights = points[2] * (1 + tilt * points[0])
    coarse = binned(points[0], weights, coarse_bits(phases))
    coarse[2] *= weights.sum()
    search = _Search(coarse, phases, tilt)
    peaks = [search.climbed(start) for start in search.best_of(list(search.starts()), climbs)]
    return max(peaks, key=lambda peak: peak.score).normalised()


@dataclass
class _Search:
    points: Floats
    phases: int
    tilt: float

    def best_of(self, candidates: list[Branches], count: int) -> list[Branches]:
        """Successive halving: the fewer are left, the more steps each gets."""
        steps, budget = 8, 0  # at first, a new structure must not fall straight back
        while True:
            tried = [each.improved(self.points, steps, budget, self.tilt) for each in candidates]
            tried.sort(key=lambda each: -each.score)
            if len(tried) <= count:
                return [each.improved(self.points, 100, self.phases, self.tilt) for each in tried]
            candidates = tried[: max(count, len(tried) // 2)]
            steps, budget = steps + steps // 2, self.phases

    def starts(self) -> Iterator[Branches]:
        values, logarithms, weights = self.points
        mass = (np.cumsum(weights) - weights / 2) / weights.sum()
        work = np.cumsum(weights * values)
        work = (work - weights * values / 2) / work[-1]
        # How far along the data each bin lies, by three measures.
        low, high = np.interp(1e-3, mass, logarithms), np.interp(1 - 1e-4, work, logarithms)
        scale = np.clip((logarithms - low) / max(high - low, 1e-9), 0, 1)
        counts = np.unique(np.geomspace(1, min(self.phases, len(values), 40), 12).round())
        for count in counts.astype(int):
            for position in (mass, scale, (mass + work) / 2)[: 1 if count == 1 else 3]:
                groups = np.minimum(position * count, count - 1).astype(int)
                yield self._cut(np.unique(groups, return_inverse=True)[1])

    def _cut(self, groups: Indices) -> Branches:
        values, logarithms, weights = self.points
        masses = np.bincount(groups, weights).astype(float)
        means = np.bincount(groups, weights * values) / masses
        spreads = np.log(means) - np.bincount(groups, weights * logarithms) / masses
        stages = np.empty(len(means), np.intp)
        share_stages(masses, spreads, self.phases, stages)
        return Branches(stages, masses / (1 + self.tilt * means), means)

    def climbed(self, peak: Branches) -> Branches:
        for _ in range(min(3 * self.phases, 40)):
            found = self.best_of(list(self._neighbours(peak)), 1)
            if not (found and found[0].score > peak.score + _NO_GAIN):
                break
            peak = found[0]
        return peak

    def _neighbours(self, peak: Branches) -> Iterator[Branches]:
        order = np.argsort(peak.means)
        stages, shares, means = peak.stages[order], peak.probabilities[order], peak.means[order]
        count, spare = len(stages), self.phases - stages.sum()
        one = np.eye(count, dtype=np.intp)
        for giver, taker in permutations(range(count), 2):
            if abs(giver - taker) > 2 and giver != stages.argmax() and taker != shares.argmax():
                continue
            if stages[giver] > 1:
                yield Branches(stages - one[giver] + one[taker], shares, means)
            if stages[giver] == 1 or abs(giver - taker) == 1:
                kept = one[giver] == 0
                merged = stages + stages[giver] * one[taker]
                yield Branches(merged[kept], shares[kept] / shares[kept].sum(), means[kept])
        for j in range(count):
            if spare:
                yield Branches(stages + one[j], shares, means)
            for given in {1, stages[j] // 2} if stages[j] + spare > 1 else ():
                for side in (-1, 1) if given else ():
                    left = stages - one[j] * max(given - spare, 0)
                    part = shares[j] * given / (given + left[j]) / 2
                    apart = means[j] * np.exp(side / np.sqrt(given))
                    yield Branches(
                        np.append(left, given),
                        np.append(shares - part * one[j], part),
                        np.append(means, apart),
                    )
