"""Distributions that are sums of exponential terms, whose weights may be negative or complex.

Such terms can cancel. Whoever makes one of these has checked that they do not.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from qbdcore._types import Floats
from qbdcore.distributions._duration import Duration, infinite_transform
from qbdcore.distributions._moments import scaled_up
from qbdcore.distributions._parts import InfinitePart

Numbers = np.ndarray[Any, Any]  # real or complex

_TERMS_AT_ONCE = 2**18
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
        terms = ((self._masses * (odds / largest) ** i).real.sum() for i in range(order + 1))
        return [math.prod([float(largest)] * i, start=float(x)) for i, x in enumerate(terms)]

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
    _split: tuple[float, float] = 0.0, 1.0

    def __init__(self, weights: Numbers, rates: Numbers, atom: float) -> None:
        self._set(weights=weights, rates=rates, _split=(atom, float(weights.real.sum())))
        self._set(_name=f"mixture of {len(rates)} exponentials")

    def _pdf(self, x: Floats) -> Floats:
        return summed(np.exp, x, self.rates, self.weights * self.rates).clip(0)

    def _cdf(self, x: Floats) -> Floats:
        return np.maximum(summed(np.expm1, x, self.rates, -self.weights), 0) + self._split[0]

    def _sf(self, x: Floats) -> Floats:
        return summed(np.exp, x, self.rates, self.weights).clip(0)

    def _moment(self, order: int) -> float:
        moment, exponent = math.frexp(self._scaled_moment(order))
        slowest = float(self.rates.real.min())
        for power in range(1, order + 1):
            moment, shift = math.frexp(moment * power / slowest)
            exponent += shift
        return scaled_up(moment, exponent)

    def _std(self) -> float:
        variance = 2 * self._scaled_moment(2) - self._scaled_moment(1) ** 2
        return math.sqrt(variance) / float(self.rates.real.min())

    def _transform(self, s: complex) -> complex:
        if s.real <= -self.rates.real.min():
            raise infinite_transform(s)
        return complex(self._split[0] + (self.weights * self.rates / (self.rates + s)).sum())

    def _scaled_moment(self, order: int) -> float:
        """The moment over that of the slowest term's exponential."""
        return float((self.weights * (self.rates.real.min() / self.rates) ** order).real.sum())
