"""Fitting a duration to samples, or to a distribution of another kind."""

import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._numerics.memory import require_memory
from qbdcore._types import Floats
from qbdcore.fit._branches import best_branches
from qbdcore.fit._quality import (
    PERCENTILES,
    FittedDuration,
    Quality,
    duration_figures,
    figures,
    sample_figures,
)

_MOST_PHASES = 1000
# Against the mean, a duration shorter than this is fitted as if it were this long.
SHORTEST = 1e-15
# A distribution is known far into its tail, which the likelihood alone would neglect. So a value of
# ten means counts twice.
_TILT = 0.1
_LOWEST_SHARE, _HIGHEST_SHARE = 1e-6, 1e-12
_CELLS = 4000


def samples(x: ArrayLike, phases: int, *, weights: ArrayLike | None = None) -> FittedDuration:
    """The likeliest mixture of Erlang branches that a search finds, with the samples' mean.

    Parameters
    ----------
    x : array_like
        Durations, in any order. The share of zeros becomes mass at zero.
    phases : int
        The most phases to use.
    weights : array_like, optional
        How much each sample counts, such as the counts of a histogram.
    """
    phases = phase_count(phases)
    values, masses = _weighted_values(x, weights, phases)
    top = float(values.max())
    values /= top
    mean = float(np.average(values, weights=masses))
    values /= mean
    mean = checks.positive("the mean of x", mean * top)
    data = sample_figures(values, masses, mean)
    above = values > 0
    atom, mass = (float(np.average(part, weights=masses)) for part in (~above, above))
    values = np.maximum(values[above] * mass, SHORTEST)
    masses = None if masses is None else masses[above]
    branches = best_branches(values, masses, phases)
    likelihood = mass * (branches.log_likelihood(values, masses) - math.log(mean / mass**2))
    likelihood += atom * math.log(atom or 1)
    duration = branches.duration(mean / mass, atom)
    notes = (f"A share of {atom:.3g} of the samples is 0, and became mass at zero.",) * (atom > 0)
    return FittedDuration(duration, Quality(likelihood, data, duration_figures(duration), notes))


def phase_count(phases: object) -> int:
    count = checks.whole_number("phases", phases, least=1)
    if count > _MOST_PHASES:
        raise ModelError(f"phases is {count}, but a fit takes at most {_MOST_PHASES}.")
    return count


def _weighted_values(x: Any, weights: Any, phases: int) -> tuple[Floats, Floats | None]:
    if getattr(getattr(x, "dtype", None), "kind", "") == "m":
        x = np.asarray(x) / np.timedelta64(1, "s")
    values = checks.vector("x", x)
    require_memory(48 * len(values), f"fitting {len(values):,} samples", "Use a part of them.")
    masses, count = None, float(len(values))
    if weights is not None:
        masses = checks.vector("weights", weights)
        checks.same_length("x", len(values), "weights", len(masses))
        if not masses.any():
            raise ModelError("every weight is 0. Give a weight above 0 to some samples.")
        count = max(int(np.count_nonzero(masses)), np.minimum(masses, _MOST_PHASES).sum())
        values, masses = values[masses > 0], masses[masses > 0] / masses.max()
    if count < max(2, phases):
        raise ModelError(
            f"{count:g} samples are too few: a fit of {phases} phases needs at least "
            f"{max(2, phases)}. Give more samples, or use fewer phases or fit.moments."
        )
    if not values.any():
        raise ModelError("every sample is 0. Measure them in finer steps.")
    return values, masses


def distribution(frozen: Any, phases: int) -> FittedDuration:
    """A mixture of Erlang branches with the mean of `frozen`, and near it in body and tail.

    Parameters
    ----------
    frozen
        A SciPy distribution with its parameters set, such as `stats.lognorm(1.0)`, or a duration
        of ours. It must never be negative, and its mean must be finite.
    phases : int
        The most phases to use.
    """
    phases = phase_count(phases)
    # SciPy warns of the overflows that far tails bring. A NaN that matters is caught later.
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        source = _Source(frozen)
        values, masses = source.cells()
        data = source.figures()
    branches = best_branches(values / (values @ masses), masses, phases, _TILT)
    mass = 1 - source.atom
    duration = branches.duration(source.mean / mass, source.atom)
    likelihood = mass * (branches.log_likelihood(values, masses) - math.log(source.mean / mass**2))
    likelihood += source.atom * math.log(source.atom or 1)
    return FittedDuration(duration, Quality(likelihood, data, duration_figures(duration)))


class _Source:
    """A distribution under either of SciPy's sets of names."""

    def __init__(self, frozen: Any) -> None:
        names = ("ccdf", "icdf", "iccdf") if hasattr(frozen, "icdf") else ("sf", "ppf", "isf")
        try:
            self.sf, self.ppf, self.isf = (getattr(frozen, name) for name in names)
            self.frozen, self.mean = frozen, float(frozen.mean())
        except (AttributeError, TypeError):
            raise ModelError(
                f"{checks.shown(frozen)} must be one distribution with all its parameters set, "
                "such as stats.lognorm(1.0). For data, use fit.samples."
            ) from None
        if not 0 < self.mean < math.inf:
            raise ModelError(
                f"the distribution has a mean of {self.mean:.6g}, but needs a finite one above 0. "
                "Check its parameters, or truncate it."
            )
        if (negative := float(frozen.cdf(-self.mean * 1e-12))) > 1e-9:
            raise ModelError(
                f"the distribution is negative with probability {negative:.3g}, but a duration "
                "never is. Truncate it at 0."
            )
        self.atom = max(0.0, float(frozen.cdf(0.0)) - negative)

    def cells(self) -> tuple[Floats, Floats]:
        """The part above zero as values, in units of its mean, and their probabilities."""
        mass = 1 - self.atom
        low = max(float(self.ppf(self.atom + mass * _LOWEST_SHARE)), self.mean * SHORTEST)
        near, high = (float(self.isf(mass * _HIGHEST_SHARE * each)) for each in (100, 1))
        if not low <= high < self.mean / SHORTEST**3:
            raise ModelError(
                f"the distribution gives {low:.6g} and {high:.6g} as its far quantiles, which "
                "cannot be fitted. Truncate it, or give its samples to fit.samples."
            )
        edges = np.geomspace(low * (1 - 1e-6), high * (1 + 1e-6), _CELLS)
        above = np.asarray(self.sf(edges), float)
        masses = np.maximum(-np.diff(above, prepend=mass, append=0), 0)
        # Beyond the last edge, a power law that is as steep as the last stretch.
        beyond = high / max(1 - math.log(high / near) / math.log(100), 1e-3)
        values = np.concatenate([[low], np.sqrt(edges[1:]) * np.sqrt(edges[:-1]), [beyond]])
        if not (masses.sum() > 0 and np.isfinite(values).all()):
            raise ModelError("the distribution gives NaN for some values. Check its parameters.")
        return values[masses > 0] * (mass / self.mean), masses[masses > 0] / masses.sum()

    def figures(self) -> dict[str, float]:
        moments = [self.frozen.moment(k) / np.float64(self.mean) ** k for k in (2, 3)]
        # SciPy gives NaN, or even a negative number, for some moments that are infinite.
        second, third = (float(x) if x > 0.99 else math.inf for x in moments)
        tail = np.asarray(self.ppf(np.array(list(PERCENTILES.values()))), float)
        return figures(self.mean, second - 1, third, tail)
