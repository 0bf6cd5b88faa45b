"""Distributions that are sums of exponential terms, whose weights may be negative or complex.

Such terms can cancel. Whoever makes one of these has checked that they do not.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._types import Floats
from qbdcore.distributions._duration import Duration
from qbdcore.distributions._parts import InfinitePart
from qbdcore.distributions._pointwise import (
    at_points,
    at_probabilities,
    shaped_like,
    transform_points,
)

Numbers = np.ndarray[Any, Any]  # real or complex

_TERMS_AT_ONCE, _MOST_STEPS = 2**18, 200
# Past this many of its own time constants, a term is 0 in doubles.
_VANISHED = 1e3


def summed(
    term: Callable[[Numbers], Numbers], x: Floats, rates: Numbers, weights: Numbers
) -> Floats:
    """For each x, the real part of the sum of the weights times term(-rate x)."""
    x = np.minimum(x, _VANISHED / rates.real.min())
    pieces = np.array_split(x, 1 + len(x) * len(rates) // _TERMS_AT_ONCE)
    return np.concatenate([(term(np.outer(-x, rates)) * weights).real.sum(axis=1) for x in pieces])


class GeometricSum(InfinitePart):
    """p(j) is the sum of the weights times exp(-decay j)."""

    def __init__(self, weights: Numbers, decays: Numbers) -> None:
        self._weights, self._decays = weights, decays
        self._masses = weights / -np.expm1(-decays)
        self.mass = float(self._masses.real.sum())

    def table(self, steps: Floats) -> Floats:
        columns = [
            summed(np.exp, steps, self._decays, self._weights),
            summed(np.expm1, steps + 1, self._decays, -self._masses),
            summed(np.exp, steps + 1, self._decays, self._masses),
        ]
        return np.column_stack(columns).clip(0)  # only terms that underflow can leave it below 0

    def binomial_moments(self, order: int) -> list[float]:
        odds = 1 / np.expm1(self._decays)
        largest = np.abs(odds).max()
        return [
            float((self._masses * (odds / largest) ** i).real.sum() * largest**i)
            for i in range(order + 1)
        ]

    def is_unbounded(self) -> bool:
        return True


class ExponentialMixture(Duration):
    """A duration with P(X > x) = sum(weights * exp(-rates * x)), and the rest of its mass at 0.

    Attributes
    ----------
    weights, rates : ndarray
        Some weights may be negative, and pairs of terms may be complex conjugates.
    """

    weights: Numbers
    rates: Numbers
    _atom: float
    _mass: float

    def __init__(self, weights: Numbers, rates: Numbers, atom: float) -> None:
        self._set(weights=weights, rates=rates, _atom=atom, _mass=float(weights.real.sum()))

    @at_points
    def pdf(self, x: Floats) -> Floats:
        """The density, which leaves out the mass at zero."""
        return np.where(x < 0, 0, self._density(x.clip(0)))

    @at_points
    def cdf(self, x: Floats) -> Floats:
        """P(X <= x), accurate however small."""
        return np.where(x < 0, 0, np.minimum(self._atom + self._ended(x.clip(0)), 1))

    @at_points
    def sf(self, x: Floats) -> Floats:
        """P(X > x), accurate however small."""
        return np.where(x < 0, 1, np.minimum(self._alive(x.clip(0)), 1))

    @at_probabilities
    def ppf(self, q: Floats) -> Floats:
        """The least x with `cdf(x) >= q`."""
        return self._quantiles(q - self._atom if self._atom < 0.5 else self._mass - (1 - q), 1 - q)

    @at_probabilities
    def isf(self, q: Floats) -> Floats:
        """The least x with `sf(x) <= q`."""
        return self._quantiles((1 - q) - self._atom if self._atom < 0.5 else self._mass - q, q)

    def scv(self) -> float:
        """The squared coefficient of variation: the variance over the square of the mean."""
        return 2 * self._scaled_moment(2) / self._scaled_moment(1) / self._scaled_moment(1) - 1

    def moment(self, k: int) -> float:
        """The raw moment E[X ** k]."""
        order = checks.whole_number("k", k, least=0)
        if order == 0:
            return 1.0
        moment, exponent = math.frexp(self._scaled_moment(order))
        slowest = float(self.rates.real.min())
        for power in range(1, order + 1):
            moment, shift = math.frexp(moment * power / slowest)
            exponent += shift
        with np.errstate(over="ignore"):
            return float(np.ldexp(moment, exponent))

    def lst(self, s: ArrayLike) -> Any:
        """The Laplace-Stieltjes transform E[exp(-s X)], at real or complex s."""
        points = transform_points(s)
        flat = points.ravel()
        if (infinite := flat.real <= -self.rates.real.min()).any():
            raise ModelError(
                f"the transform is infinite at s = {flat[infinite][0]}. "
                "Take s with a real part nearer to 0."
            )
        terms = self.weights * self.rates
        values = self._atom + np.array(
            [(terms / (self.rates + x)).sum() if np.isfinite(x) else 0 for x in flat]
        )
        return shaped_like(points, values.astype(complex) if np.iscomplexobj(flat) else values.real)

    def _scaled_moment(self, order: int) -> float:
        """The moment over that of the slowest term's exponential."""
        return float((self.weights * (self.rates.real.min() / self.rates) ** order).real.sum())

    def _density(self, x: Floats) -> Floats:
        return summed(np.exp, x, self.rates, self.weights * self.rates).clip(0)

    def _ended(self, x: Floats) -> Floats:
        return summed(np.expm1, x, self.rates, -self.weights).clip(0)

    def _alive(self, x: Floats) -> Floats:
        return summed(np.exp, x, self.rates, self.weights).clip(0)

    def _quantiles(self, below: Floats, above: Floats) -> Floats:
        """The times with this much of the mass above zero on either side."""
        times = np.where(above == 0, np.inf, 0.0)
        inside = (below > 0) & (above > 0)
        with np.errstate(all="ignore"):
            times[inside] = self._searched(below[inside], above[inside])
        return times

    def _searched(self, below: Floats, above: Floats) -> Floats:
        """Newton's method on the smaller tail, within a bracket, from an exponential's answer."""
        early, mass = below <= above, self._mass
        x = -np.where(early, np.log1p(-below / mass), np.log(above / mass)) * (self.mean() / mass)
        low, high = np.zeros(len(x)), np.full(len(x), np.inf)
        for _ in range(_MOST_STEPS):
            alive = self._alive(x)
            miss = np.where(early, below - self._ended(x), alive * np.log(alive / above))
            low, high = np.where(miss > 0, x, low), np.where(miss >= 0, high, x)
            guess = x + miss / self._density(x)
            halved = np.where(high < np.inf, (low + high) / 2, 2 * x)
            x, last = np.where((guess >= low) & (guess <= high), guess, halved), x
            if (np.abs(x - last) <= 1e-11 * x).all():
                return x
        raise ArithmeticError("the search for a quantile did not end")

    def __repr__(self) -> str:
        return f"<mixture of {len(self.rates)} exponentials with mean {self.mean():.6g}>"
