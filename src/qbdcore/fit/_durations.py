"""Fitting a duration to samples, or to a distribution of another kind."""

import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._errors import ModelError
from qbdcore._kernels.threads import serial_blas
from qbdcore._numerics import checks
from qbdcore._numerics.memory import require_memory
from qbdcore._types import Floats
from qbdcore.distributions._phase_type import PhaseType, chain_of, phase_type
from qbdcore.fit._bins import as_points, binned, coarse_bits
from qbdcore.fit._quality import (
    PERCENTILES,
    FittedDuration,
    Quality,
    duration_figures,
    figures,
    sample_figures,
)
from qbdcore.fit._refinement import FitObjective

_MOST_PHASES = 1000
# Against the mean, a duration shorter than this is fitted as if it were this long.
SHORTEST = 1e-15
# A distribution is known far into its tail, which the likelihood alone would neglect. So a value of
# ten means counts twice.
_TILT = 0.1
_LOWEST_SHARE, _HIGHEST_SHARE = 1e-6, 1e-12
_CELLS = 4000
# The likelihood of more values than this is summed over narrow bins.
_UNBINNED = 5000
# Relative errors in the variance.
_NOTED, _WARNED = 1e-3, 0.05
_WAIT_NOTED = math.log(1.25)


def samples(x: ArrayLike, phases: int, *, weights: ArrayLike | None = None) -> FittedDuration:
    """Phase-type distribution fitted to measured durations.

    It has the samples' mean, their variance if the phases can hold it, and their third moment if
    that costs little. Within that, it balances the likelihood against the mean wait that the
    durations cause as gaps between arrivals.

    Parameters
    ----------
    x : array_like
        Durations, in any order. The share of zeros becomes mass at zero.
    phases : int
        The most phases to use. An scv below 1 takes at least 1 / scv, and one above 1 takes two.
    weights : array_like, optional
        How much each sample counts, such as the counts of a histogram.

    Returns
    -------
    FittedDuration
        An acyclic `PhaseType`, whose `quality` compares it with the samples.

    Raises
    ------
    ModelError
        If a sample or a weight is negative or not finite, if all are 0, or if there are fewer
        samples than phases.

    Warns
    -----
    UserWarning
        If the phases miss the variance by more than 5%.

    References
    ----------
    The search starts from the EM fit of Thümmler, Buchholz and Telek, "A novel approach for
    phase-type fitting with the EM algorithm" (2006).

    Examples
    --------
    >>> import qbdcore as qc
    >>> service = qc.fit.samples([1, 1, 2, 2, 14], phases=2)
    >>> round(service.mean(), 6), round(service.var(), 6)
    (4.0, 25.2)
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
    notes = (f"A share of {atom:.3g} of the samples is 0, and became mass at zero.",) * (atom > 0)
    return _fitted(values, masses, atom, data, phases, 0, notes)


def _fitted(
    values: Floats,
    masses: Floats | None,
    atom: float,
    data: dict[str, float],
    phases: int,
    tilt: float,
    notes: tuple[str, ...] = (),
) -> FittedDuration:
    """From the `values` above zero, in units of their mean, and the figures of all the `data`."""
    mass = 1 - atom
    scv, third = data["scv"] * mass - atom, data["third moment / mean^3"] * mass**2
    points = binned(values, masses, coarse_bits(phases) + 4)
    with serial_blas:
        target = FitObjective(points, scv, third, phases, tilt)
        shape = target.best_fit()
    if len(values) <= _UNBINNED:
        points = as_points(values, np.ones(len(values)) if masses is None else masses)
    likelihood = mass * (_log_likelihood(shape, points) - math.log(data["mean"] / mass**2))
    likelihood += atom * math.log(atom or 1)
    chain = chain_of(shape * (data["mean"] / mass))
    duration = phase_type(chain._replace(initial=chain.initial * mass, atom=atom))
    fit = duration_figures(duration)
    if not math.isclose(fit["scv"], data["scv"], rel_tol=_NOTED):
        notes += (_lost_variance(fit["scv"], data["scv"], scv),)
        if not math.isclose(fit["scv"], data["scv"], rel_tol=_WARNED):
            warnings.warn(notes[-1], stacklevel=3)
    elif target.wait_error(shape) > _WAIT_NOTED:
        notes += (
            "As the gaps between arrivals, this fit can miss the mean wait by a quarter or more. "
            "Use more phases.",
        )
    return FittedDuration(duration, Quality(likelihood, data, fit, notes))


def _log_likelihood(shape: PhaseType, points: Floats) -> float:
    # Where the density would underflow, it falls at the rate of the slowest phase.
    rate = -shape.generator.diagonal().max()
    near = np.minimum(points[0], (500 + 2 * shape.phases) / rate)
    with np.errstate(divide="ignore"):
        logarithms = np.log(shape.pdf(near)) - rate * (points[0] - near)
    return float(np.average(logarithms, weights=points[2]))


def _lost_variance(fitted: float, wanted: float, above_zero: float) -> str:
    if wanted == math.inf:
        mend = "No phases hold an infinite variance: truncate the distribution."
    elif above_zero * _MOST_PHASES < 1:
        mend = "The durations above 0 are all but constant: more phases come nearer."
    else:
        mend = f"Use at least {max(2, math.ceil((1 - 1e-9) / above_zero))} phases."
    return (
        f"The fit has an scv of {fitted:.4g} where the data have {wanted:.4g}, so waits will come "
        f"out too {'long' if fitted > wanted else 'short'}. {mend}"
    )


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
    """Phase-type distribution fitted to a distribution of another kind.

    It keeps the moments as `samples` does, and gives extra weight to the tail.

    Parameters
    ----------
    frozen : distribution
        A SciPy distribution with its parameters set, such as `stats.lognorm(1.0)`, or a duration
        of ours.
    phases : int
        The most phases to use. An scv below 1 takes at least 1 / scv, and one above 1 takes two.

    Returns
    -------
    FittedDuration
        An acyclic `PhaseType`, whose `quality` compares it with `frozen`.

    Raises
    ------
    ModelError
        If `frozen` can be negative, has no finite mean, or lacks a parameter.

    Warns
    -----
    UserWarning
        If the phases miss the variance by more than 5%, as they do any that is infinite.

    Examples
    --------
    >>> import qbdcore as qc
    >>> from scipy import stats
    >>> gaps = qc.fit.distribution(stats.gamma(1 / 9), phases=4)
    >>> round(gaps.scv(), 6)
    9.0
    """
    phases = phase_count(phases)
    # SciPy warns of the overflows that far tails bring. A NaN that matters is caught later.
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        source = _Source(frozen)
        values, masses = source.cells()
        data = source.figures(values, masses)
    return _fitted(values / (values @ masses), masses, source.atom, data, phases, _TILT)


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

    def figures(self, values: Floats, masses: Floats) -> dict[str, float]:
        def moment(k: int) -> float:
            stated = float(self.frozen.moment(k) / np.float64(self.mean) ** k)
            # For some that are infinite, SciPy gives NaN or less than the cells alone hold.
            held = values[:-1] ** k @ masses[:-1] / (1 - self.atom) ** (k - 1)
            return stated if stated > held / 2 else math.inf

        tail = np.asarray(self.ppf(np.array(list(PERCENTILES.values()))), float)
        return figures(self.mean, moment(2) - 1, moment(3), tail)
