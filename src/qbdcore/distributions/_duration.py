"""The methods of every duration, and the sums and multiples of any of them."""

from __future__ import annotations

import cmath
import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._errors import ConvergenceError, ModelError
from qbdcore._numerics import checks
from qbdcore._numerics.quadrature import convolution
from qbdcore._types import Floats
from qbdcore._value import Frozen
from qbdcore.distributions._moments import checked_moment, moment_of_sum
from qbdcore.distributions._pointwise import (
    at_points,
    at_probabilities,
    shaped_like,
    transform_points,
    uniform_sample,
)
from qbdcore.distributions._quantile_search import TimeFunction, search_quantiles


class Duration(Frozen, ABC):
    """The distribution of a length of time, with the methods of a frozen SciPy distribution.

    Every wait, sojourn and period is one, as is every `PhaseType`. `a + b` is the sum of
    independent durations, and `a * 60` lasts sixty times as long. An array of points or
    probabilities gives an array, and a number gives a float.

    Raises
    ------
    ConvergenceError
        From a method that cannot vouch for a value, as far out in a tail.

    Examples
    --------
    >>> import qbdcore as qc
    >>> wait = qc.Queue(arrivals=qc.Poisson(0.5), service=qc.Deterministic(1)).solve().wait
    >>> isinstance(wait, qc.Duration), round((wait * 60 + qc.Exponential(mean=5)).mean())
    (True, 35)
    """

    __array_ufunc__ = None  # so that a NumPy number times a duration comes to `__rmul__`
    _name: str = "duration"
    _least: float = 0.0
    _precision: ClassVar[float] = 1e-13  # relative, of a tail
    _rank: ClassVar[int] = 0  # of two terms, the higher one makes the sum

    # A subclass gives these three at finite times from 0, and the three after them.
    @abstractmethod
    def _pdf(self, x: Floats) -> Floats: ...

    @abstractmethod
    def _cdf(self, x: Floats) -> Floats: ...

    @abstractmethod
    def _sf(self, x: Floats) -> Floats: ...

    @abstractmethod
    def _moment(self, order: int) -> float:
        """For an order from 1."""

    @abstractmethod
    def _std(self) -> float:
        """Given a finite mean above 0."""

    @abstractmethod
    def _transform(self, s: complex) -> complex:
        """At a finite point."""

    @property
    def _split(self) -> tuple[float, float]:
        """The mass at zero and that above it, each with all its digits."""
        return 0.0, 1.0

    def _atoms(self, x: float) -> tuple[Floats, Floats]:
        """The places and the sizes of the point masses, at least as far as x."""
        return np.zeros(1), np.array(self._split[:1])

    @at_points
    def pdf(self, x: Floats) -> Floats:
        """The density at x, which leaves out any point mass."""
        return _extended(self._pdf, x, 0, 0)

    @at_points
    def cdf(self, x: Floats) -> Floats:
        """P(X <= x), accurate however small."""
        return np.minimum(_extended(self._cdf, x, 0, 1), 1)

    @at_points
    def sf(self, x: Floats) -> Floats:
        """P(X > x), accurate however small."""
        return np.minimum(_extended(self._sf, x, 1, 0), 1)

    @at_probabilities
    def ppf(self, q: Floats) -> Floats:
        """The least x with `cdf(x) >= q`."""
        return self._quantiles(q, 1 - q)

    @at_probabilities
    def isf(self, q: Floats) -> Floats:
        """The least x with `sf(x) <= q`."""
        return self._quantiles(1 - q, q)

    def mean(self) -> float:
        """The mean."""
        return self._moment(1)

    def var(self) -> float:
        """The variance."""
        deviation = self.std()
        return deviation * deviation

    def std(self) -> float:
        """The standard deviation."""
        return self._std() if 0 < (mean := self.mean()) < math.inf else mean

    def scv(self) -> float:
        """The squared coefficient of variation: the variance over the square of the mean."""
        if not 0 < (mean := self.mean()) < math.inf:
            state = "infinite" if mean else "always 0, as far as doubles can tell"
            raise ModelError(
                f"the mean of this {self._name} is {state}, so it has no scv. Use ppf."
            )
        ratio = self.std() / mean
        return ratio * ratio

    def moment(self, k: int) -> float:
        """The raw moment E[X ** k]; infinite if it is beyond the doubles."""
        order = checks.whole_number("k", k, least=0)
        return checked_moment(self._moment, order) if order else 1.0

    def lst(self, s: ArrayLike) -> Any:
        """The Laplace-Stieltjes transform E[exp(-s X)], at real or complex s."""
        points, atom = transform_points(s), self._split[0]
        flat = points.ravel().tolist()
        if any(x.real == -math.inf for x in flat):
            raise infinite_transform(-math.inf)
        values = np.array(
            [self._transform(x) if cmath.isfinite(x) else atom for x in flat], complex
        )
        return shaped_like(points, values if np.iscomplexobj(points) else values.real)

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> Any:
        """Random durations; `random_state` is a seed or a NumPy generator."""
        return self.ppf(uniform_sample(size, random_state))

    def __add__(self, other: Duration) -> Duration:
        if not isinstance(other, Duration):
            raise not_a_duration("a term", other, "a duration of qbdcore")
        return self._added_to(other) if self._rank > other._rank else other._added_to(self)

    def __radd__(self, other: Duration) -> Duration:
        # `sum` starts from 0, which is the same duration in every unit.
        return self if np.isscalar(other) and other == 0 else self + other

    def __mul__(self, factor: float) -> Duration:
        return self._scaled(checks.positive("the factor", factor))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Duration:
        return self * (1 / checks.positive("the divisor", divisor))

    def __repr__(self) -> str:
        return f"<{self._name} with mean {self.mean():.6g}>"

    def _added_to(self, other: Duration) -> Duration:
        return IndependentSum(self, other)

    def _scaled(self, factor: float) -> Duration:
        return AffineDuration(self, factor, 0.0)

    def _quantiles(self, below: Floats, above: Floats) -> Floats:
        """Both tails are given, since only the smaller one has all its digits."""
        atom, mass = self._split
        times = np.where((above == 0) & (mass > 0), np.inf, self._least)
        inside = np.flatnonzero((above > 0) & (below > atom if atom < 0.5 else above < mass))
        if len(inside):
            times[inside] = self._search(below[inside], above[inside])
        return times

    def _search(
        self, below: Floats, above: Floats, tails: tuple[TimeFunction, TimeFunction] | None = None
    ) -> Floats:
        """From an exponential's answer. Each quantile is finite, and above the least value."""
        (atom, mass), least = self._split, self._least
        cdf, sf = tails or (self._cdf, self._sf)
        spans = np.where(below <= above, (below - atom) / mass, math.log(mass) - np.log(above))
        with np.errstate(over="ignore"):
            guess = np.clip(spans * self._scale, 1e-300, 1e300)
        return least + search_quantiles(
            lambda x: cdf(least + x), lambda x: sf(least + x), below, above, guess, self._precision
        )

    @property
    def _scale(self) -> float:
        """About how far a usual value above the least one lies from it."""
        return (self.mean() - self._least) / self._split[1]


def _extended(function: TimeFunction, x: Floats, before: float, after: float) -> Floats:
    """A function of finite times from 0, at any times."""
    inside = (x >= 0) & (x < np.inf)
    if len(x) and inside.all():
        return function(x)
    values = np.where(x < 0, float(before), after)
    if inside.any():
        values[inside] = function(x[inside])
    return values


def infinite_transform(s: complex) -> ModelError:
    return ModelError(f"the transform is infinite at s = {s}. Take s with a real part nearer to 0.")


def not_a_duration(name: str, value: object, wanted: str) -> ModelError:
    shown = checks.shown(value)
    if isinstance(value, int | float | np.number):
        return ModelError(
            f"{name} is the bare number {shown}, which could be a rate or a mean. "
            f"Give a distribution, such as Exponential(rate={shown}) or Exponential(mean={shown})."
        )
    return ModelError(
        f"{name} is {shown}, but must be {wanted}. "
        "qc.fit makes one from moments, samples or a SciPy distribution."
    )


class AffineDuration(Duration):
    """Another duration times a factor, plus a constant."""

    _inner: Duration
    _factor: float
    _shift: float

    def __init__(self, inner: Duration, factor: float, shift: float) -> None:
        self._set(_inner=inner, _factor=factor, _shift=shift, _least=shift + factor * inner._least)

    def _within(self, x: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return (x - self._shift) / self._factor

    def _pdf(self, x: Floats) -> Floats:
        return self._inner.pdf(self._within(x)) / self._factor

    def _cdf(self, x: Floats) -> Floats:
        return self._inner.cdf(self._within(x))

    def _sf(self, x: Floats) -> Floats:
        return self._inner.sf(self._within(x))

    def _moment(self, order: int) -> float:
        def scaled(k: int) -> float:
            return math.prod([self._factor] * k, start=self._inner.moment(k))

        shift = self._shift
        return (
            moment_of_sum(scaled, lambda k: math.prod([shift] * k), order)
            if shift
            else scaled(order)
        )

    def _std(self) -> float:
        return self._factor * self._inner.std()

    def _transform(self, s: complex) -> complex:
        with np.errstate(over="ignore"):
            return complex(np.exp(-s * self._shift) * self._inner.lst(s * self._factor))

    @property
    def _split(self) -> tuple[float, float]:
        return (0.0, 1.0) if self._shift else self._inner._split

    def _atoms(self, x: float) -> tuple[Floats, Floats]:
        places, masses = self._inner._atoms(x / self._factor)
        return self._shift + self._factor * places, masses

    def _quantiles(self, below: Floats, above: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return self._shift + self._factor * self._inner._quantiles(below, above)

    @property
    def _scale(self) -> float:
        return self._factor * self._inner._scale


class IndependentSum(Duration):
    """By integrating the density of the first term against the second's cdf, sf or density."""

    _name, _precision = "sum of durations", 1e-9
    _first: Duration
    _second: Duration

    def __init__(self, first: Duration, second: Duration) -> None:
        self._set(_first=first, _second=second, _least=first._least + second._least)

    def _pdf(self, x: Floats) -> Floats:
        after_atoms = [_over_atoms(self._second, self._first.pdf, t) for t in x]
        return self._convolved(self._second.pdf, x) + after_atoms

    def _cdf(self, x: Floats) -> Floats:
        return self._convolved(self._second.cdf, x)

    def _sf(self, x: Floats) -> Floats:
        return self._convolved(self._second.sf, x) + self._first.sf(x)

    def _convolved(self, function: TimeFunction, x: Floats) -> Floats:
        """E[function(x - first)], over the first term up to x."""
        first, values = self._first, np.zeros(len(x))
        for i, t in enumerate(x.tolist()):
            marks = np.concatenate([_landmarks(first, t), t - _landmarks(self._second, t)])
            value, mass = convolution(first._pdf, function, t, marks)
            missed = abs(mass + _over_atoms(first, np.ones_like, t) - first.cdf(t))
            if not missed <= 1e-5 * first.cdf(t):
                raise ConvergenceError(
                    f"integrating a density up to {t:.6g} misses a mass of {missed:.1g}. "
                    "Replace a term of the sum by a fit from qc.fit.",
                    missed,
                )
            values[i] = value + _over_atoms(first, function, t)
        return values

    def _moment(self, order: int) -> float:
        return moment_of_sum(self._first.moment, self._second.moment, order)

    def _std(self) -> float:
        return math.hypot(self._first.std(), self._second.std())

    def _transform(self, s: complex) -> complex:
        return complex(self._first.lst(s) * self._second.lst(s))

    @property
    def _split(self) -> tuple[float, float]:
        (atom, mass), (other_atom, other_mass) = self._first._split, self._second._split
        return atom * other_atom, mass + atom * other_mass

    def _atoms(self, x: float) -> tuple[Floats, Floats]:
        (places, masses), (others, shares) = self._first._atoms(x), self._second._atoms(x)
        return np.add.outer(places, others).ravel(), np.outer(masses, shares).ravel()

    @property
    def _scale(self) -> float:
        return max((x._scale for x in (self._first, self._second) if x._split[1]), default=1.0)


def _over_atoms(duration: Duration, function: TimeFunction, x: float) -> float:
    """E[function(x - duration)], over the point masses up to x."""
    places, masses = duration._atoms(x)
    kept = (places <= x) & (masses > 0)
    return float(masses[kept] @ function(x - places[kept]))


def _landmarks(duration: Duration, x: float) -> Floats:
    """Where its functions may jump or peak."""
    with np.errstate(invalid="ignore"):
        around = duration.mean() + duration.std() * np.array([-8, -3, 0, 3, 8])
    return np.concatenate([around, duration._atoms(x)[0], [duration._least]])
