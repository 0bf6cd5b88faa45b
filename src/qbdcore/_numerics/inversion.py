"""Inverting a Laplace transform: by Euler summation (Abate and Whitt), or on Talbot's contour."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from qbdcore._types import Floats

Complexes: TypeAlias = np.ndarray[Any, Any]

_FEWEST_TERMS, _MOST_STALLS = 16, 7
# The error of aliasing is exp(-damping) and that of rounding grows as exp(damping / 2). Successive
# estimates take turns, so that their difference shows both, and the truncation too.
_DAMPINGS = 22.0, 25.0
# Between those two errors, for a function that is at most 1.
_EVEN_DAMPING = 24.0
# For each precision, the nodes on the whole contour. Each one divides the error by 3.89.
_CONTOURS: tuple[tuple[Any, int], ...] = (np.float64, 28), (np.longdouble, 36)
# Times on one contour at once, which bounds the memory.
_BATCH = 1024
# No double is as small as exp(-this).
_UNDERFLOW = 760


def invert(
    transform: Callable[[Complexes], Complexes],
    t: float,
    *,
    known: float,
    decay: float,
    least: float,
    most_terms: int,
    tolerance: float,
) -> tuple[float, float]:
    """`known` plus the function at t, and an estimate of the error over that sum or `least`.

    A function that falls as exp(-decay t) is inverted without that factor, and so keeps its digits.
    """
    terms, earlier, best, stalls = _FEWEST_TERMS, math.inf, (math.nan, math.inf), 0
    moved = math.inf
    while terms <= most_terms and best[1] > tolerance and stalls < _MOST_STALLS:
        damping, k = _DAMPINGS[terms.bit_length() % 2], np.arange(terms + 1)
        values = transform((damping / 2 + 1j * math.pi * k) / t - decay).real
        value = known + math.exp(damping / 2 - decay * t) / t * float(
            (_euler_weights(terms) * values).sum()
        )
        size = max(value, least)
        error = 0.0 if value == earlier else abs(value - earlier) / size if size > 0 else math.inf
        # Near a kink two estimates can agree by chance, but none gains a hundredfold on the last.
        error, moved = max(error, moved / 100), error
        stalls = 0 if error < 10 * best[1] and error < 1e-4 else stalls + 1
        best = (value, error) if error < best[1] else best
        terms, earlier = 2 * terms, value
    return best


def _euler_weights(terms: int) -> Floats:
    """With alternating signs. The later half of the partial sums are averaged binomially."""
    from scipy.special import bdtrc

    k = np.arange(terms + 1)
    weights = np.append(np.ones(terms // 2 + 1), bdtrc(k[: terms // 2], terms // 2, 0.5))
    weights[0] = 0.5
    return np.asarray(weights * (-1) ** k)


def invert_probabilities(
    transform: Callable[[complex], Complexes], t: float, *, most_terms: int, tolerance: float
) -> tuple[Floats, float]:
    """An array of probabilities at t by Euler summation, and an estimate of their total error."""
    terms, error, earlier = 2 * _FEWEST_TERMS, math.inf, None
    values: list[Floats] = []
    while True:
        points = (_EVEN_DAMPING / 2 + 1j * math.pi * np.arange(len(values), terms + 1)) / t
        values += [transform(point).real / t for point in points.tolist()]
        found = np.zeros_like(values[0])
        for weight, value in zip(_euler_weights(terms), values, strict=True):
            found += weight * math.exp(_EVEN_DAMPING / 2) * value
        if earlier is not None:
            error = float(np.abs(found - earlier).sum()) + math.exp(-_EVEN_DAMPING)
        if error <= tolerance or terms >= most_terms:
            return found, error
        terms, earlier = min(terms + terms // 8 * 2, most_terms), found


def invert_on_contour(
    transforms: Callable[[Complexes], Complexes], times: Floats, decay: float, tolerance: float
) -> tuple[Floats, Floats]:
    """A function at some times above 0, and estimates of the relative errors.

    All its singularities must be real and at most -decay. The contour of Trefethen, Weideman and
    Schmelzer winds round those, so the function keeps its digits however far it has fallen.
    `transforms` stacks forms that differ by constants, and the one that cancels least counts.
    Where doubles miss the tolerance, the points come in extended precision.
    """
    values, errors = (
        np.zeros(len(times)),
        np.where(times < _UNDERFLOW / (decay or 1e-300), np.inf, 0),
    )
    for precision, nodes in _CONTOURS:
        step = precision(2 * math.pi / nodes)
        angles = (np.arange(nodes // 2) + 0.5).astype(precision) * step
        cotangents = 1 / np.tan(0.6407 * angles)
        path = nodes * (0.5017 * angles * cotangents - 0.6122 + 0.2645j * angles)
        slopes = cotangents - 0.6407 * angles * (1 + cotangents**2)
        weights = np.exp(path) * nodes * (0.5017 * slopes + 0.2645j) * step / math.pi
        doubtful = np.flatnonzero(~(errors <= tolerance))
        for start in range(0, len(doubtful), _BATCH):
            batch = doubtful[start : start + _BATCH]
            t = times[batch].astype(precision)
            with np.errstate(all="ignore"):
                terms = transforms(path / t[:, None] - decay) * weights
                sizes = np.abs(terms).sum(axis=2)
                best = sizes.argmin(axis=0), np.arange(len(batch))
                sums = terms[best].imag.sum(axis=1)
                values[batch] = sums / t * np.exp(-decay * t)
                # Rounding a point moves it by a share of the decay, not of its distance from that.
                noise = np.finfo(precision).eps * (4 + decay * t / 4) * sizes[best]
                errors[batch] = np.where(sums > 0, noise / sums, np.where(noise == 0, 0, np.inf))
    return values, errors
