"""Wait and sojourn of the M/G/1 queue, by inverting the transform of Pollaczek and Khinchine.

In mean services, let k(x) = load P(S > x), and z(x) its integral from x on. The wait then has
P(W > x) = z(x) + (k * P(W > .))(x), and the sojourn P(T > x) = P(W > x) + density(x) / load.
Values at x depend on k only up to x, so its transform is taken up to 2 x, which exists however long
the tail. The terms with jumps or kinks are known outright, and only the rest is inverted.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._errors import ConvergenceError, ModelError
from qbdcore._numerics import checks
from qbdcore._numerics.inversion import invert
from qbdcore._types import Floats
from qbdcore.distributions._duration import Duration
from qbdcore.distributions._general import GeneralDuration
from qbdcore.distributions._pointwise import (
    at_points,
    shaped_like,
    transform_points,
)

_Complex: TypeAlias = np.ndarray[Any, Any]

_SOUGHT, _ACCEPTED, _ACCEPTED_DENSITY = 1e-8, 1e-6, 1e-4
# A constant service has the sharpest kinks, but also a transform in closed form.
_MOST_TERMS, _MOST_CLOSED_FORM_TERMS = 4096, 2**16


class _InvertedDuration(Duration):
    """The methods of a `PhaseType`, from functions of time in mean services."""

    _load: float
    _service: GeneralDuration
    _least: float
    _name: ClassVar[str]

    @abstractmethod
    def _series(self, order: int) -> list[float]:
        """E[X ** i] / i! for i up to `order`."""

    @abstractmethod
    def _pdf(self, x: float) -> float: ...

    @abstractmethod
    def _cdf(self, x: float, least: float = 0) -> float:
        """A value below `least` need only be accurate relative to that."""

    @abstractmethod
    def _sf(self, x: float) -> float: ...

    @abstractmethod
    def _lst(self, s: complex) -> complex: ...

    def _each(
        self, function: Callable[[float], float], x: Floats, before: float, after: float
    ) -> Floats:
        times = (x / self._service.mean).tolist()
        return np.array(
            [before if t < self._least else after if t == math.inf else function(t) for t in times],
            float,
        )

    def _vouched_for(self, x: float, inverted: tuple[float, float], accepted: float) -> float:
        value, error = inverted
        if not error <= accepted:
            raise ConvergenceError(
                f"inverting the transform at time {x * self._service.mean:.6g} leaves a relative "
                f"error of {error:.1g}. Ask for a point less far out, or use qc.fit.",
                error,
            )
        return value

    @at_points
    def pdf(self, x: Floats) -> Floats:
        """The density, which leaves out any point mass."""
        return self._each(self._pdf, x, 0, 0) / self._service.mean

    @at_points
    def cdf(self, x: Floats) -> Floats:
        """P(X <= x)."""
        return self._each(self._cdf, x, 0, 1)

    @at_points
    def sf(self, x: Floats) -> Floats:
        """P(X > x)."""
        return self._each(self._sf, x, 1, 0)

    def _quantiles(self, below: Floats, above: Floats) -> Floats:
        return np.array(list(map(self._quantile, below.tolist(), above.tolist())), float)

    @property
    def _stride(self) -> float:
        """About as long as a usual value."""
        return 1 / (1 - self._load)

    def _quantile(self, below: float, above: float) -> float:
        from scipy.optimize import brentq

        def short_of(x: float) -> float:
            return below - self._cdf(x, below) if below < above else self._sf(x) - above

        low, step = self._least, self._stride
        if above == 0 or short_of(low) <= 0:
            return math.inf if above == 0 else low * self._service.mean
        while short_of(low + step) > 0:
            low, step = low + step, 2 * step
        return (
            float(brentq(short_of, low, low + step, xtol=1e-300, rtol=1e-10, maxiter=500))
            * self._service.mean
        )

    def std(self) -> float:
        """The standard deviation."""
        return math.sqrt(self._variance()) * self._service.mean

    def scv(self) -> float:
        """The variance over the square of the mean."""
        if (mean := self._series(1)[1]) == math.inf:
            raise ModelError("the mean is infinite, since the service has no variance. Use ppf.")
        return self._variance() / mean / mean

    @abstractmethod
    def _variance(self) -> float: ...

    def moment(self, k: int) -> float:
        """The raw moment E[X ** k], which may be infinite."""
        order = checks.whole_number("k", k, least=0)
        return math.prod(
            (i * self._service.mean for i in range(1, order + 1)), start=self._series(order)[-1]
        )

    def lst(self, s: ArrayLike) -> Any:
        """The Laplace-Stieltjes transform E[exp(-s X)], where s has a real part from 0."""
        points = transform_points(s)
        if not (np.isfinite(points) & (points.real >= 0)).all():
            raise ModelError(f"s is {checks.shown(s)}, but must be finite with a real part from 0.")
        values = np.array(
            [self._lst(x * self._service.mean) if x else 1 for x in points.ravel().tolist()],
            complex,
        )
        return shaped_like(points, values if np.iscomplexobj(points) else values.real)

    def __repr__(self) -> str:
        return f"<{self._name} of an M/G/1 queue with mean {self.mean():.6g}>"


class Wait(_InvertedDuration):
    _name = "wait"

    def __init__(self, load: float, service: GeneralDuration) -> None:
        self._set(_load=load, _service=service, _least=0.0)

    def _series(self, order: int) -> list[float]:
        """By the recursion of Takács."""
        service, terms = _service_series(self._service, order + 1), [1.0]
        for k in range(1, order + 1):
            total = sum(service[i + 1] * terms[k - i] for i in range(1, k + 1))
            terms.append(self._load / (1 - self._load) * total)
        return terms

    def _variance(self) -> float:
        mean, ratio = self._series(1)[1], self._load / (1 - self._load)
        return mean * mean + ratio * self._service.moment(3) / 3

    def _sf(self, x: float) -> float:
        return self._inverted(x, self._z(x), lambda t: t.z * t.k / t.rest, jump=self._load)

    def _cdf(self, x: float, least: float = 0) -> float:
        if (above := self._sf(x)) < 0.5:
            return 1 - above
        idle = 1 - self._load
        known = idle * (1 + self._load - self._z(x))
        return self._inverted(
            x, known, lambda t: idle * t.k**2 / (t.s * t.rest), tilt=False, least=least
        )

    def _pdf(self, x: float) -> float:
        idle = 1 - self._load
        known = idle * self._load * float(self._service.sf(x))
        return self._inverted(
            x, known, lambda t: idle * t.k**2 / t.rest, accepted=_ACCEPTED_DENSITY
        )

    def _lst(self, s: complex) -> complex:
        return (1 - self._load) / complex(self._whole(s).rest[0])

    def _whole(self, s: complex) -> _Transforms:
        stop = min(40 / s.real if s.real else math.inf, self._service.reach)
        if abs(s) * stop > 1e6:
            raise ConvergenceError(
                f"the transform oscillates too fast at {s}. Raise its real part."
            )
        return _Transforms(self, np.array([s]), stop)

    def _z(self, x: float) -> float:
        return self._load * self._service.excess(x)

    def _inverted(
        self,
        x: float,
        known: float,
        remainder: Callable[[_Transforms], _Complex],
        *,
        jump: float = 0,
        tilt: bool = True,
        least: float = 0,
        accepted: float = _ACCEPTED,
    ) -> float:
        """`known` plus the remainder at x.

        A remainder that is k convolved with a function that starts at `jump` has a kink wherever k
        jumps. It loses those to k convolved with an exponential, which is known outright.
        """
        if x < 1e-17:  # no remainder is above x times what is known
            return known
        terms = _MOST_CLOSED_FORM_TERMS if self._service.is_constant else _MOST_TERMS
        best = math.nan, math.inf
        for decay in self._decays(x) if tilt else [0.0]:
            fading = decay + 1 + 1 / x

            def smoother(s: _Complex, fading: float = fading) -> _Complex:
                transforms = _Transforms(self, s, 2 * x)
                return np.asarray(remainder(transforms) - jump * transforms.k / (s + fading))

            kinked = jump * self._faded(x, fading) if jump else 0
            with np.errstate(all="ignore"):
                found = invert(
                    smoother,
                    x,
                    known=known + kinked,
                    decay=decay,
                    most_terms=terms,
                    least=least,
                    tolerance=_SOUGHT,
                )
            if (best := min(best, found, key=lambda pair: pair[1]))[1] <= _SOUGHT:
                break
        return self._vouched_for(x, best, accepted)

    def _faded(self, x: float, rate: float) -> float:
        """k convolved with exp(-rate .), at x."""
        cuts = min(x, self._service.reach) - np.arange(200) * 4 / rate
        nodes, weights = self._service.rule(0, x, cuts)
        return self._load * float((weights * np.exp(rate * (nodes - x))).sum())

    def _decays(self, x: float) -> list[float]:
        """Guesses at the rate at which the tail falls: first, the one that makes k a density."""
        from scipy.optimize import brentq
        from scipy.special import logsumexp

        if self._z(x) > self._load / 20:
            return [0.0]
        nodes, weights = self._service.rule(0, 2 * x)
        logarithms = np.log(weights) + math.log(self._load)
        highest = float((-logarithms / nodes).min())
        root = float(
            brentq(
                lambda rate: logsumexp(logarithms + rate * nodes), 0, 1.001 * highest, xtol=1e-300
            )
        )
        return [0.0] if root * x < 2 else [root, root / 2, 0.0]


class _Transforms:
    """At the points s, those of k and z up to a time, 1 - k as `rest`, and the service's."""

    _gap: _Complex

    def __init__(self, wait: Wait, s: _Complex, stop: float) -> None:
        load, service = wait._load, wait._service
        beyond, end = wait._z(stop), min(stop, service.reach)
        # `gap` is the integral of k(x) (1 - exp(-s x)), which does not cancel under heavy load.
        if service.is_constant and np.abs(s).max() * end > 1:
            mass, gap = load * end, load * (end + np.expm1(-s * end) / s)
            if (near := np.abs(s) * end < 1).any():
                gap[near] = _Transforms(wait, s[near], stop)._gap
        else:
            nodes, weights = service.rule(0, end, np.arange(0, end, 10 / np.abs(s).max()))
            mass = load * weights.sum()
            gap = load * _gaps(s, nodes, weights)
        self.s, self.k, self.rest, self._gap = s, mass - gap, (1 - load) + beyond + gap, gap
        self.z = (gap - beyond * np.expm1(-s * stop) if beyond else gap) / s
        self.service = 1 - s * self.k / load


def _gaps(s: _Complex, nodes: Floats, weights: Floats) -> _Complex:
    """The weighted sums of 1 - exp(-s x), at equally spaced points s."""
    gaps, terms = np.empty(len(s), complex), -np.expm1(-s[0] * nodes) * weights + 0j
    spacing = (s[-1] - s[0]) / max(len(s) - 1, 1)
    turn, added = np.exp(-spacing * nodes), -np.expm1(-spacing * nodes) * weights
    for i in range(len(s)):
        gaps[i] = terms.sum()
        terms *= turn
        terms += added
    return gaps


class Sojourn(_InvertedDuration):
    _name = "sojourn"
    _wait: Wait

    def __init__(self, wait: Wait) -> None:
        service = wait._service
        self._set(_wait=wait, _load=wait._load, _service=service, _least=service.least)

    def _series(self, order: int) -> list[float]:
        wait, service = self._wait._series(order), _service_series(self._service, order)
        return [sum(wait[i] * service[k - i] for i in range(k + 1)) for k in range(order + 1)]

    def _variance(self) -> float:
        return self._wait._variance() + (self._service.moment(2) - 1)

    def _sf(self, x: float) -> float:
        if self._service.is_constant:
            return self._wait._sf(x - 1)
        idle = 1 - self._load
        known = self._wait._z(x) + idle * float(self._service.sf(x))
        return self._wait._inverted(
            x, known, lambda t: (t.z + idle * t.k / self._load) * t.k / t.rest, jump=1
        )

    def _cdf(self, x: float, least: float = 0) -> float:
        if self._service.is_constant:
            return self._wait._cdf(x - 1, least)
        idle, load = 1 - self._load, self._load
        known = idle * float(self._service.cdf(x))
        if x <= 2 * self._least:
            # Until the shortest service can end, the density of the wait is a plain exponential.
            nodes, weights = self._service.plain_rule(self._least, x)
            waits = idle * load * np.exp(load * (x - nodes))
            return known + float((weights * waits * self._service.cdf(nodes)).sum())
        if known == 0 or (above := self._sf(x)) < 0.99:
            return 1 - above if known else 0.0
        return self._wait._inverted(
            x, known, lambda t: idle * t.k * t.service / (t.s * t.rest), tilt=False, least=least
        )

    def _pdf(self, x: float) -> float:
        if self._service.is_constant:
            return self._wait._pdf(x - 1)
        idle = 1 - self._load
        known = idle * self._service.pdf(x)
        return self._wait._inverted(
            x, known, lambda t: idle * t.k * t.service / t.rest, accepted=_ACCEPTED_DENSITY
        )

    def _lst(self, s: complex) -> complex:
        whole = self._wait._whole(s)
        return (1 - self._load) * complex(whole.service[0] / whole.rest[0])


def _service_series(service: GeneralDuration, order: int) -> list[float]:
    return [service.moment(i) * math.exp(-math.lgamma(i + 1)) for i in range(order + 1)]
