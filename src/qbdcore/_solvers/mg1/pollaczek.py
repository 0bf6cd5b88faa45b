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
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from qbdcore._errors import ConvergenceError, ModelError
from qbdcore._numerics import checks
from qbdcore._numerics.inversion import invert
from qbdcore._types import Floats
from qbdcore.distributions._duration import Duration
from qbdcore.distributions._general import GeneralDuration

_Complex: TypeAlias = np.ndarray[Any, Any]

_SOUGHT, _ACCEPTED, _ACCEPTED_DENSITY = 1e-8, 1e-6, 1e-4
# A constant service has the sharpest kinks, but also a transform in closed form.
_MOST_TERMS, _MOST_CLOSED_FORM_TERMS = 4096, 2**16


class InvertedDuration(Duration):
    """From functions of one time, in mean services."""

    _precision = 1e-10
    _load: float
    _service: GeneralDuration
    _shortest: float  # the least value, in mean services

    def __init__(self, load: float, service: GeneralDuration, shortest: float) -> None:
        self._set(_load=load, _service=service, _shortest=shortest, _least=shortest * service.mean)

    @abstractmethod
    def series(self, order: int) -> list[float]:
        """E[X ** i] / i! for i up to `order`."""

    @abstractmethod
    def _variance(self) -> float: ...

    @abstractmethod
    def _density(self, x: float) -> float: ...

    @abstractmethod
    def _below(self, x: float, least: float = 0) -> float:
        """A value below `least` need only be accurate relative to that."""

    @abstractmethod
    def _above(self, x: float) -> float: ...

    @abstractmethod
    def _lst(self, s: complex) -> complex: ...

    def _each(self, function: Callable[[float], float], x: Floats, before: float) -> Floats:
        with np.errstate(over="ignore"):
            times = np.minimum(x / self._service.mean, 1e300).tolist()
        return np.array([before if t < self._shortest else function(t) for t in times], float)

    def _pdf(self, x: Floats) -> Floats:
        return self._each(self._density, x, 0) / self._service.mean

    def _cdf(self, x: Floats, least: float = 0) -> Floats:
        return self._each(partial(self._below, least=least), x, 0)

    def _sf(self, x: Floats) -> Floats:
        return self._each(self._above, x, 1)

    def _search(self, below: Floats, above: Floats, tails: object = None) -> Floats:
        found = np.full(len(below), self._least)
        start = self._below(self._shortest)  # a point mass, if the service has one there
        if (later := np.where(below <= above, below > start, above < 1 - start)).any():
            tails = partial(self._cdf, least=float(below[later].min())), self._sf
            found[later] = super()._search(below[later], above[later], tails)
        return found

    @property
    def _scale(self) -> float:
        return self._service.mean / (1 - self._load)

    def _moment(self, order: int) -> float:
        factors = (i * self._service.mean for i in range(1, order + 1))
        return math.prod(factors, start=self.series(order)[-1])

    def _std(self) -> float:
        return math.sqrt(self._variance()) * self._service.mean

    def _transform(self, s: complex) -> complex:
        if s.real < 0:
            raise ModelError(f"s is {checks.shown(s)}, but must be finite with a real part from 0.")
        return self._lst(s * self._service.mean) if s else 1

    def _reach(self, s: complex) -> float:
        """How far the service counts in its transform."""
        stop = min(40 / s.real if s.real else math.inf, self._service.reach)
        if abs(s) * stop > 1e6:
            raise ConvergenceError(
                f"the transform oscillates too fast at {s}. Raise its real part."
            )
        return stop

    def _vouched_for(self, x: float, inverted: tuple[float, float], accepted: float) -> float:
        value, error = inverted
        if not error <= accepted:
            raise ConvergenceError(
                f"inverting the transform at time {x * self._service.mean:.6g} leaves a relative "
                f"error of {error:.1g}. Ask for a point less far out, or use qc.fit.",
                error,
            )
        return value


class Wait(InvertedDuration):
    _name = "wait of an M/G/1 queue"

    def __init__(self, load: float, service: GeneralDuration) -> None:
        super().__init__(load, service, 0.0)

    @property
    def _split(self) -> tuple[float, float]:
        return 1 - self._load, self._load

    def series(self, order: int) -> list[float]:
        """By the recursion of Takács."""
        service, terms = service_series(self._service, order + 1), [1.0]
        for k in range(1, order + 1):
            total = sum(service[i + 1] * terms[k - i] for i in range(1, k + 1))
            terms.append(self._load / (1 - self._load) * total)
        return terms

    def _variance(self) -> float:
        mean, ratio = self.series(1)[1], self._load / (1 - self._load)
        return mean * mean + ratio * self._service.moment(3) / 3

    def _above(self, x: float) -> float:
        return self._inverted(x, self._z(x), lambda t: t.z * t.k / t.rest, jump=self._load)

    def _below(self, x: float, least: float = 0) -> float:
        if (above := self._above(x)) < 0.5:
            return 1 - above
        idle = 1 - self._load
        known = idle * (1 + self._load - self._z(x))
        return self._inverted(
            x, known, lambda t: idle * t.k**2 / (t.s * t.rest), tilt=False, least=least
        )

    def _density(self, x: float) -> float:
        idle = 1 - self._load
        known = idle * self._load * float(self._service.sf(x))
        return self._inverted(
            x, known, lambda t: idle * t.k**2 / t.rest, accepted=_ACCEPTED_DENSITY
        )

    def _lst(self, s: complex) -> complex:
        return (1 - self._load) / complex(_Transforms(self, np.array([s]), self._reach(s)).rest[0])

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


class Sojourn(InvertedDuration):
    _name = "sojourn of an M/G/1 queue"
    _wait: Wait

    def __init__(self, wait: Wait) -> None:
        super().__init__(wait._load, wait._service, wait._service.least)
        self._set(_wait=wait)

    @property
    def _split(self) -> tuple[float, float]:
        atom = (1 - self._load) * float(self._service.cdf(0.0))
        return atom, 1 - atom

    def _atoms(self, x: float) -> tuple[Floats, Floats]:
        if self._service.is_constant:
            return np.array([self._least]), np.array([1 - self._load])
        return super()._atoms(x)

    def series(self, order: int) -> list[float]:
        wait, service = self._wait.series(order), service_series(self._service, order)
        return [sum(wait[i] * service[k - i] for i in range(k + 1)) for k in range(order + 1)]

    def _variance(self) -> float:
        return self._wait._variance() + (self._service.moment(2) - 1)

    def _above(self, x: float) -> float:
        if self._service.is_constant:
            return self._wait._above(x - 1)
        idle = 1 - self._load
        known = self._wait._z(x) + idle * float(self._service.sf(x))
        return self._wait._inverted(
            x, known, lambda t: (t.z + idle * t.k / self._load) * t.k / t.rest, jump=1
        )

    def _below(self, x: float, least: float = 0) -> float:
        if self._service.is_constant:
            return self._wait._below(x - 1, least)
        idle, load = 1 - self._load, self._load
        known = idle * float(self._service.cdf(x))
        if x <= 2 * self._shortest:
            # Until the shortest service can end, the density of the wait is a plain exponential.
            nodes, weights = self._service.plain_rule(self._shortest, x)
            waits = idle * load * np.exp(load * (x - nodes))
            return known + float((weights * waits * self._service.cdf(nodes)).sum())
        if known == 0 or (above := self._above(x)) < 0.99:
            return 1 - above if known else 0.0
        return self._wait._inverted(
            x, known, lambda t: idle * t.k * t.service / (t.s * t.rest), tilt=False, least=least
        )

    def _density(self, x: float) -> float:
        if self._service.is_constant:
            return self._wait._density(x - 1)
        idle = 1 - self._load
        known = idle * self._service.pdf(x)
        return self._wait._inverted(
            x, known, lambda t: idle * t.k * t.service / t.rest, accepted=_ACCEPTED_DENSITY
        )

    def _lst(self, s: complex) -> complex:
        whole = _Transforms(self._wait, np.array([s]), self._reach(s))
        return (1 - self._load) * complex(whole.service[0] / whole.rest[0])


def service_series(service: GeneralDuration, order: int) -> list[float]:
    return [service.moment(i) * math.exp(-math.lgamma(i + 1)) for i in range(order + 1)]
