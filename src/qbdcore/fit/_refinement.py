"""Moving a fit from the peak of its likelihood to where it keeps what a queue depends on.

One sum of squares holds the deviance of the data's histogram, the relative errors of the mean wait
in GI/M/1 queues, and those of the second and third moments, which fix the mean and the variance of
the wait in M/G/1. Levenberg-Marquardt steps lower it, and Newton steps then make the moments
exact. A few phases range over all acyclic distributions, in Cumani's canonical form: a row
of stages that may be entered anywhere. Many phases stay Erlang branches. Every mean here is 1.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc

from qbdcore._errors import ConvergenceError, ModelError
from qbdcore._kernels.fitting import cell_probabilities
from qbdcore._solvers.matching.moments import moments
from qbdcore._types import Floats
from qbdcore.distributions._phase_type import PhaseType
from qbdcore.fit._bins import coarse_bits
from qbdcore.fit._branches import Branches, best_branches

# The cost of a step in the canonical form grows with the fourth power of the phases.
_MOST_ACYCLIC = 20
_LOADS = np.array([0.3, 0.6, 0.9])
# Of the errors in the waits, and in the second and the third moment.
_WEIGHTS = np.array([1, 2, 2, 4, 0.5])
# What an exact third moment may add to the sum of squares.
_THIRD_IS_WORTH = 0.02
_EXACT = 1e-10
_DIFFERENCE = 1e-4
# Below this share of the mean, the exact length of a duration matters less and less to a queue.
_BRIEF = 1e-3


class _Candidate(NamedTuple):
    """A mixture of paths through stages: Erlang `branches`, or else the canonical form."""

    logarithms: Floats  # of the paths' probabilities, then of the stages' means, each up to a shift
    branches: Branches | None = None
    cost: float = math.inf

    @classmethod
    def canonical(cls, duration: PhaseType, phases: int) -> _Candidate:
        """Nearly the same as an acyclic `duration`, with all the phases in play."""
        generator, initial = duration.generator, []
        rates, column = np.sort(-generator.diagonal())[::-1], -generator.sum(axis=1)
        # Peel off the fastest stage: what is left starts one stage earlier in the row.
        for rate in rates:
            initial.append(duration.initial @ column / rate)
            column = np.maximum(column + generator @ column / rate, 0)
        spare = (0, phases - len(rates))
        shares, means = np.pad(initial, spare)[::-1], np.pad(1 / rates, spare, "edge")[::-1]
        # A path of no probability has no slope either.
        shares += 1e-3 * np.minimum.accumulate(np.where(shares > 1e-15, shares, 1)[::-1])[::-1]
        return cls(np.log([shares, means * np.linspace(1.01, 1, phases)]).ravel())

    def paths(self, logarithms: Floats) -> tuple[Floats, Floats, Floats]:
        """Probabilities and means, by row of `logarithms`; the visits of each path to each mean."""
        count = logarithms.shape[1] // 2
        visits = np.eye(count) * self.branches.stages if self.branches else np.tri(count)
        shares, means = np.exp(logarithms[:, :count]), np.exp(logarithms[:, count:])
        shares /= shares.sum(axis=1, keepdims=True)
        means /= (shares * (means @ visits)).sum(axis=1, keepdims=True)
        return shares, means, visits

    def duration(self) -> PhaseType:
        (shares,), (means,), _ = self.paths(self.logarithms[None])
        if self.branches:
            return Branches(self.branches.stages, shares, means * self.branches.stages).duration()
        return PhaseType(shares, np.diag(-1 / means) + np.diag(1 / means[:-1], 1))


class FitObjective:
    """Binned `points`, and their moments, of which any that is infinite is left out."""

    def __init__(self, points: Floats, scv: float, third: float, phases: int, tilt: float) -> None:
        self.points, self.phases, self.tilt = points, phases, tilt
        self.scv, self.moments = scv, np.array([1 + scv, third])
        values, _, masses = points

        # The cells of `cell_probabilities`, out to the last that holds anything.
        self.count = 2 << coarse_bits(min(phases, _MOST_ACYCLIC))
        low, high = math.frexp(values[0])[1] - 1, math.frexp(values[-1])[1]
        self.width = 2.0**low / self.count
        doublings = np.outer(2.0 ** np.arange(high - low), self.count + np.arange(self.count))
        edges = self.width * np.r_[: self.count, doublings.ravel(), 2 * doublings[-1, 0]]
        cells = np.searchsorted(edges, values, "right") - 1
        self.histogram = np.bincount(cells, masses, len(edges)) + 1e-300
        self.emphasis = 2 * (1 + tilt * edges) / (1 + _BRIEF / (edges + self.width))

        # With these gaps, GI/M/1 has a mean wait of L(s) / s at a load of (1 - L(s)) / s, where L
        # is their Laplace transform. An error in L(s) is magnified in the wait at that load.
        trials = np.geomspace(1e-2 / values[-1], 10, 40)
        loads = -np.expm1(-np.outer(trials, values)) @ masses / trials
        self.s = np.exp(np.interp(-_LOADS, -loads, np.log(trials)))
        self.transform = np.exp(-np.outer(self.s, values)) @ masses
        self.magnified = 1 / (gammainc(2, np.outer(self.s, values)) @ masses)

    def best_fit(self) -> PhaseType:
        """With the variance, or else with the nearest that the phases can have."""
        # The least variable of all, or the data's own Erlang distribution, needs no search.
        stages = max(1, round(1 / max(self.scv, 1 / self.phases)))
        erlang = [1 + 1 / stages, (1 + 1 / stages) * (1 + 2 / stages)]
        if (
            self.phases == 1
            or self.scv * self.phases < 1 + _EXACT
            or np.allclose(self.moments, erlang, _EXACT, 0)
        ):
            return moments(1, 1 / stages)
        fits = []
        # Far trial steps overflow, and their NaN is never an improvement.
        with np.errstate(all="ignore"):
            for start in self.starts():
                if (fit := self.refined(start)).cost < math.inf:
                    fits.append(fit)
                # With more phases than this, the branches are start enough.
                if fits and self.phases > 4:
                    break
        if not fits:
            return next(self.moment_matches())
        return min(fits, key=lambda fit: fit.cost).duration()

    def wait_error(self, duration: PhaseType) -> float:
        """Roughly the largest error in the logarithm of the GI/M/1 wait, past the lightest load."""
        errors = np.log(duration.lst(self.s) / self.transform) * self.magnified
        return float(np.abs(errors[1:]).max())

    def starts(self) -> Iterator[_Candidate]:
        few = self.phases <= _MOST_ACYCLIC
        branches = best_branches(self.points, self.phases, self.tilt, 1 if self.phases < 8 else 3)
        if few:
            yield _Candidate.canonical(branches.duration(), self.phases)
            yield from (_Candidate.canonical(each, self.phases) for each in self.moment_matches())
        else:
            means = branches.means / branches.stages
            yield _Candidate(np.log([branches.probabilities, means]).ravel(), branches)

    def moment_matches(self) -> Iterator[PhaseType]:
        """Of three moments and of two, where the phases suffice."""
        second, third = self.moments.tolist()
        # Nearer to its bound, a third moment takes more phases than there are.
        if second**2 * (1 + 1 / self.phases) < third < math.inf:
            with suppress(ModelError, ConvergenceError):
                if (three := moments(1, self.scv, third)).phases <= self.phases:
                    yield three
        if second < math.inf:
            yield moments(1, self.scv)

    def residuals(self, fit: _Candidate, logarithms: Floats) -> Floats:
        """For each row of `logarithms`: those of the shape, the waits and, last, two moments."""
        shares, means, visits = fit.paths(logarithms)
        if fit.branches:
            # Near its peak, the likelihood is taken to fall as it would if the branches were seen.
            stages, peak = fit.branches.stages, fit.branches
            moved = np.log([shares / peak.probabilities, means * stages / peak.means])
            information = peak.probabilities * (1 + self.tilt * peak.means)
            shape = np.hstack(
                [moved[0] * information**0.5, moved[1] * (information * stages) ** 0.5]
            )
        else:
            cells, data = np.empty((len(shares), len(self.histogram))), self.histogram
            halvings = 24 + min(max(-math.frexp(means[0].min() / self.width)[1], 0), 100)
            cell_probabilities(shares, 1 / means, self.width, self.count, halvings, cells)
            excess = cells - data
            deviance = excess - data * np.log((cells + 1e-300) / data)
            shape = np.copysign(np.sqrt(self.emphasis * np.abs(deviance)), excess)
        transform = (shares * np.exp(-np.log1p(self.s[:, None, None] * means) @ visits)).sum(axis=2)
        waits = np.log(transform.T / self.transform) * self.magnified
        mean, variance, skew = np.array([means, means**2, 2 * means**3]) @ visits
        raw = (shares * [variance + mean**2, skew + mean * (3 * variance + mean**2)]).sum(axis=2)
        errors = np.where(self.moments < math.inf, np.log(raw.T / self.moments), 0)
        return np.hstack([shape, np.hstack([waits, errors]) * _WEIGHTS])

    def linearised(self, fit: _Candidate, at: Floats) -> tuple[Floats, Floats]:
        """The residuals, and their slopes with a row for each parameter."""
        rows = self.residuals(fit, at + np.eye(len(at) + 1, len(at), -1) * _DIFFERENCE)
        return rows[0], (rows[1:] - rows[0]) / _DIFFERENCE

    def refined(self, fit: _Candidate) -> _Candidate:
        """With three exact moments if that costs little, or else two, or else at infinite cost."""
        trial, damping, identity = fit.logarithms, 1e-3, np.eye(len(fit.logarithms))
        normal, gradient = identity, 0 * trial
        for _ in range(100):
            residuals, slopes = self.linearised(fit, trial)
            if (gain := fit.cost - (cost := float(residuals @ residuals))) > 0:
                fit = _Candidate(trial, fit.branches, cost)
                normal, gradient, damping = slopes @ slopes.T, slopes @ residuals, damping / 5
                if gain < 1e-3 * cost + 1e-9:
                    break
            elif (damping := damping * 10) > 1e3:
                break
            step = np.linalg.solve(normal + (damping + 1e-12) * identity, gradient)
            trial = fit.logarithms - step / max(1, np.abs(step).max())
        normal = normal + 1e-3 * identity
        if self.moments[1] < math.inf:
            three = self.held(fit, normal, [-2, -1])
            if three.cost < fit.cost + _THIRD_IS_WORTH:
                return three._replace(cost=three.cost - _THIRD_IS_WORTH)
        return self.held(fit, normal, [-2])

    def held(self, fit: _Candidate, normal: Floats, exact: list[int]) -> _Candidate:
        """With these residuals at 0, by the steps that cost least under the `normal` matrix."""
        at = fit.logarithms
        for _ in range(20):
            residuals, slopes = self.linearised(fit, at)
            if np.abs(residuals[exact]).max() < _EXACT:
                return _Candidate(at, fit.branches, float(residuals @ residuals))
            directions = np.linalg.solve(normal, slopes[:, exact])
            effects = slopes[:, exact].T @ directions + 1e-12 * np.eye(len(exact))
            step = directions @ np.linalg.solve(effects, residuals[exact])
            at = at - step / max(1, np.abs(step).max())
        return fit._replace(cost=math.inf)
