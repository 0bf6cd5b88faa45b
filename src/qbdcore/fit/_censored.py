"""Fitting durations of which some are known only to exceed a time: patience, or open stays."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._types import Floats
from qbdcore.distributions._families import Exponential
from qbdcore.fit._durations import phase_count, samples
from qbdcore.fit._quality import FittedDuration, Quality, duration_figures, sample_figures

# The tail's hazard comes from this share of the durations that ended, and from at least so many.
_TAIL_SHARE, _TAIL_EVENTS = 0.2, 50
_TAIL_POINTS = 4096


def censored(x: ArrayLike, unfinished: ArrayLike, phases: int = 1) -> FittedDuration:
    """A duration fitted to samples of which some were cut short (right-censored).

    For patience, `x` holds the waits of all customers, and those who were served are unfinished.

    Parameters
    ----------
    x : array_like
        How long each was observed.
    unfinished : array_like of bool
        Whether it would have gone on.
    phases : int
        The most phases to use. With 1, the exponential of the greatest likelihood. With more, a
        fit to the Kaplan-Meier estimate, continued past the data by a constant hazard.

    Returns
    -------
    FittedDuration
        The `data` of its quality are the figures of the Kaplan-Meier estimate.

    Raises
    ------
    ModelError
        If no duration finished, or the arrays do not line up.

    References
    ----------
    Kaplan and Meier, "Nonparametric estimation from incomplete observations", JASA 53, 1958.

    Examples
    --------
    >>> import qbdcore as qc
    >>> waits, served = [10, 20, 30, 60], [True, False, True, False]
    >>> round(qc.fit.censored(waits, served).mean(), 6)
    60.0
    """
    values, flags = checks.vector("x", x), np.asarray(unfinished)
    if flags.ndim != 1 or not np.isin(flags, (0, 1)).all():
        raise ModelError(
            f"unfinished is {checks.shown(unfinished)}, but must be true or false each."
        )
    checks.same_length("x", len(values), "unfinished", len(flags))
    flags = flags.astype(bool)
    points, weights = kaplan_meier(values, flags)
    if phase_count(phases) > 1:
        return samples(points, phases, weights=weights)
    finished = np.count_nonzero(~flags)
    mean = checks.positive("the mean of x", values.sum() / finished)
    estimate = float(np.average(points, weights=weights))
    data, duration = sample_figures(points / estimate, weights, estimate), Exponential(mean=mean)
    likelihood = -(math.log(mean) + 1) * finished / len(values)
    note = f"{finished:,} of {len(values):,} finished, and the others are censored."
    return FittedDuration(duration, Quality(likelihood, data, duration_figures(duration), (note,)))


def kaplan_meier(values: Floats, unfinished: NDArray[np.bool_]) -> tuple[Floats, Floats]:
    """The estimate as values with weights, whose sum is the number of samples.

    Few are at risk in the tail, and often the last is censored. So there each censored sample is
    continued by an exponential time, at the tail's own hazard.
    """
    if unfinished.all() or not values.any():
        raise ModelError(
            "no duration finished after a time above 0, so only a lower bound is known. For "
            "patience, the log needs customers who gave up."
        )
    order = np.lexsort((unfinished, values))  # in a tie, the censored were still at risk
    values, is_event = values[order], ~unfinished[order]
    events = np.flatnonzero(is_event)
    in_body = max(0, len(events) - max(_TAIL_EVENTS, int(_TAIL_SHARE * len(events))))
    cut = events[in_body - 1] + 1 if in_body else 0
    if cut and values[-1] == values[cut - 1]:
        cut = int(np.searchsorted(values, values[-1]))
    hazards = is_event[:cut] / (len(values) - np.arange(cut))
    survival = np.append(1, np.cumprod(1 - hazards))
    tail, ends = values[cut:], is_event[cut:]
    remaining = (tail - (values[cut - 1] if cut else 0)).sum() / ends.sum()
    copies = max(1, min(64, _TAIL_POINTS // max(int((~ends).sum()), 1)))
    open_ones = tail[~ends].repeat(copies)
    # Quantiles of an exponential, in the even disorder of the golden ratio.
    extra = -np.log((np.arange(1, len(open_ones) + 1) * (5**0.5 - 1) / 2) % 1)
    extra *= remaining * len(extra) / (extra.sum() or 1)
    each = survival[-1] / len(tail)
    points = np.concatenate([values[:cut], tail[ends], open_ones + extra])
    masses = [
        survival[:-1] * hazards,
        np.full(ends.sum(), each),
        np.full(len(extra), each / copies),
    ]
    weights = np.concatenate(masses) * len(values)
    return points[weights > 0], weights[weights > 0]
