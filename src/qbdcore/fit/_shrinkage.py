"""Rates and means by day and interval, without the part of their spread that is chance.

A past day's counts already hold Poisson noise, which a model would add again. So each deviation
from the profile is scaled until the days vary as much as the true rates do (Louis, "Estimating a
population of parameter values using Bayes and empirical Bayes methods", 1984).
"""

import numpy as np
from scipy.special import chdtri

from qbdcore._types import Floats

# Days that are truly alike are taken to differ in this share of logs.
_FALSE_ALARMS = 0.002


def _reliability(deviations: Floats, precisions: Floats, freedom: int) -> Floats:
    """The share of each deviation's variance that is real, where chance gives 1 / `precisions`."""
    statistic = float((precisions * deviations**2).sum())
    if freedom < 1 or statistic <= chdtri(freedom, _FALSE_ALARMS):
        return np.zeros(deviations.shape)
    real = (statistic / freedom - 1) / precisions[precisions > 0].mean()
    return np.asarray(real * precisions / (1 + real * precisions))


def _ratio(above: Floats, below: Floats) -> Floats:
    """1 where nothing was seen."""
    return np.divide(above, below, out=np.ones(above.shape), where=below > 0)


def expected_counts(counts: Floats, dispersion: Floats | float = 1) -> Floats:
    """By day and interval, with the mean of each interval kept.

    Chance gives a count `dispersion` times the variance of a Poisson one.
    """
    profile, totals = counts.mean(axis=0), counts.sum(axis=1)
    days, intervals = int(np.count_nonzero(totals)), int(np.count_nonzero(profile))
    volumes = totals / totals.mean()
    precision = np.full(len(counts), profile.sum() ** 2 / (profile * dispersion).sum())
    real_volume = _reliability(volumes - 1, precision, len(counts) - 1)
    proportional = np.outer(volumes, profile)
    shapes = _ratio(counts, proportional) - 1
    real_shape = _reliability(shapes, proportional / dispersion, (days - 1) * (intervals - 1))
    factors = (1 + real_volume**0.5 * (volumes - 1))[:, None] * (1 + real_shape**0.5 * shapes)
    return np.asarray(profile * factors / factors.mean(axis=0))


def mean_durations(work: Floats, counts: Floats, scv: float) -> Floats:
    """By day and interval: that of the log, times a factor for each, with the total work kept."""
    mean, scv = work.sum() / counts.sum(), max(scv, 1e-9)

    def deviations(axis: int, means: Floats | float) -> tuple[Floats, Floats]:
        seen = counts.sum(axis=axis)
        found = _ratio(work.sum(axis=axis), (counts * means).sum(axis=axis)) - 1
        return found, _reliability(found, seen / scv, int(np.count_nonzero(seen)) - 1)

    by_interval, real = deviations(0, mean)
    profile = mean * (1 + real * by_interval)
    by_day, real = deviations(1, profile)
    means = np.outer(1 + real**0.5 * by_day, profile)
    return np.asarray(means * (work.sum() / (counts * means).sum()))
