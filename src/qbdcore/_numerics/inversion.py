"""Inverting a Laplace transform by Euler summation (Abate and Whitt)."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

_FEWEST_TERMS, _MOST_STALLS = 16, 7
# The error of aliasing is exp(-damping) and that of rounding grows as exp(damping / 2). Successive
# estimates take turns, so that their difference shows both, and the truncation too.
_DAMPINGS = 22.0, 25.0


def invert(
    transform: Callable[[np.ndarray[Any, Any]], np.ndarray[Any, Any]],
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
    from scipy.special import bdtrc

    terms, earlier, best, stalls = _FEWEST_TERMS, math.inf, (math.nan, math.inf), 0
    moved = math.inf
    while terms <= most_terms and best[1] > tolerance and stalls < _MOST_STALLS:
        damping, k = _DAMPINGS[terms.bit_length() % 2], np.arange(terms + 1)
        weights = np.append(np.ones(terms // 2 + 1), bdtrc(k[: terms // 2], terms // 2, 0.5))
        weights[0] = 0.5
        values = transform((damping / 2 + 1j * math.pi * k) / t - decay).real
        value = known + math.exp(damping / 2 - decay * t) / t * float(
            (weights * (-1) ** k * values).sum()
        )
        size = max(value, least)
        error = 0.0 if value == earlier else abs(value - earlier) / size if size > 0 else math.inf
        # Near a kink two estimates can agree by chance, but none gains a hundredfold on the last.
        error, moved = max(error, moved / 100), error
        stalls = 0 if error < 10 * best[1] and error < 1e-4 else stalls + 1
        best = (value, error) if error < best[1] else best
        terms, earlier = 2 * terms, value
    return best
