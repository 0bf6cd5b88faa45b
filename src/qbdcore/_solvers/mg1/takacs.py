"""The busy period of the M/G/1 queue and the number that it serves, by the equation of Takács.

Each customer who arrives during the first service starts a busy period of its own. In mean
services, the transform at s is therefore the service's at the root w of w - load w K(w) = s,
where K is the transform of the service's survival function.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from qbdcore._errors import ModelError, TooLargeError
from qbdcore._kernels.regeneration import transform_gaps
from qbdcore._numerics.inversion import invert
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._solvers.mg1.pollaczek import InvertedDuration, service_series
from qbdcore._types import Floats
from qbdcore.distributions._count import Count
from qbdcore.distributions._general import GeneralDuration
from qbdcore.distributions._parts import InfinitePart
from qbdcore.distributions._pointwise import at_points

_Complex: TypeAlias = np.ndarray[Any, Any]

_SOUGHT, _ACCEPTED, _ACCEPTED_DENSITY = 1e-8, 1e-6, 1e-4
_MOST_TERMS, _MOST_ITERATIONS = 512, 100
# No remainder is above the time times what is known.
_NO_TIME = 1e-17
_FIRST_SIZE, _MOST_MULTIPLICATIONS = 64, 2e11


def _busy_series(
    load: float, service: GeneralDuration, order: int, *, of_time: bool
) -> list[float]:
    """The coefficients of f(x) = M(x + load (f - 1)), or of f(x) = (1 + x) M(load (f - 1)) less
    its factor 1 + x, where M generates the moments of the service."""
    moments, whole, found = service_series(service, order), np.zeros(order + 1), [1.0]
    for k in range(1, order + 1):
        if moments[k] == math.inf:
            return found + [math.inf] * (order + 1 - k)
        # With the unknown coefficient still 0; it comes back times the load.
        whole[k] = 0 if of_time else found[-1]
        inner, power, total = load * whole, np.ones(1), 0.0
        inner[1] += of_time
        for moment in moments[1 : k + 1]:
            power = np.convolve(power, inner)[: k + 1]
            total += moment * float(power[k])
        found.append(total / (1 - load))
        whole[k] += found[-1]
    return found


class Served(InfinitePart):
    """The customers of a busy period after the first.

    `more_than(size)` gives the probabilities of more than 0, 1, ... arrivals in one service.
    """

    def __init__(
        self, load: float, service: GeneralDuration, more_than: Callable[[int], Floats]
    ) -> None:
        self._load, self._service, self._more_than, self.mass = load, service, more_than, 1.0
        self._table = np.empty((0, 3))

    def table(self, steps: Floats) -> Floats:
        table = self._table
        while len(table) <= steps[-1] and (not len(table) or table[-1, 2] > 0):
            table = self._table = self._first(max(_FIRST_SIZE, 2 * len(table)), steps[-1])
        found: Floats = table[np.minimum(steps, len(table) - 1).astype(np.intp)]
        found[steps >= len(table), 0] = 0
        return found

    def _first(self, size: int, wanted: float) -> Floats:
        """By following the number waiting from one service to the next."""
        more_than = self._more_than(size)[:size]
        arrivals = np.maximum(-np.diff(more_than, prepend=1), 0)
        arrivals = arrivals[: np.flatnonzero(arrivals > 1e-300)[-1] + 1]
        if size**2 * len(arrivals) > _MOST_MULTIPLICATIONS:
            raise TooLargeError(
                f"P(N = {counted(wanted + 1)}) would take too long for a busy period of M/G/1. "
                "Ask for a smaller number, or for moments."
            )
        waiting, outlasting, table = np.ones(1), 0.0, np.zeros((size, 3))
        for left, row in zip(range(size, 0, -1), table, strict=True):
            # A line of more than are left to count cannot empty in time.
            outlasting += float((waiting * more_than[left - 1 :: -1][: len(waiting)]).sum())
            present = np.convolve(waiting, arrivals[:left])[:left]
            waiting = np.append(present[1:], 0)[: max(left - 1, 1)]
            waiting[waiting < 1e-305] = 0
            row[[0, 2]] = present[0], outlasting + waiting.sum()
        table[:, 1] = table[:, 0].cumsum()
        return table

    def binomial_moments(self, order: int) -> list[float]:
        return _busy_series(self._load, self._service, order, of_time=False)

    def is_unbounded(self) -> bool:
        return True


class BusyPeriod(InvertedDuration):
    """Periods of one customer have the service's kinks, so they are left out of the inversion."""

    _name = "busy period of an M/G/1 queue"

    def __init__(self, load: float, service: GeneralDuration) -> None:
        super().__init__(load, service, service.least)

    @property
    def _scale(self) -> float:
        return self._service.mean

    def series(self, order: int) -> list[float]:
        return _busy_series(self._load, self._service, order, of_time=True)

    def _variance(self) -> float:
        return (self._service.moment(2) - 1 + self._load) / (1 - self._load) ** 3

    def _above(self, x: float) -> float:
        if x <= self._shortest and not self._service.cdf(x):
            return 1.0
        known = math.exp(-self._load * x) * float(self._service.sf(x))
        return self._tilted(x, known, lambda t: t.k / t.rest - t.alone, _ACCEPTED)

    def _below(self, x: float, least: float = 0) -> float:
        if (served := float(self._service.cdf(x))) == 0 or (above := self._above(x)) < 0.99:
            return 1 - above if served else 0.0
        load = self._load
        nodes, weights = self._service.plain_rule(self._shortest, x)
        earlier = float((weights * np.exp(-load * nodes) * self._service.cdf(nodes)).sum())
        alone = math.exp(-load * x) * served + load * earlier
        if x <= max(2 * self._shortest, _NO_TIME):
            return alone
        return self._inverted(x, alone, lambda s: self._short_periods(s, 2 * x), least=least)

    def _short_periods(self, s: _Complex, stop: float) -> _Complex:
        """The transform of the cdf of periods with several customers, from the service's cdf."""
        load, service = self._load, self._service
        nodes, weights = service.plain_rule(0, stop, np.arange(0, stop, 10 / np.abs(s).max()))
        weights *= service.cdf(nodes)

        def served(w: _Complex) -> _Complex:
            within = (np.exp(-np.outer(w, nodes)) * weights).sum(axis=1)
            return np.asarray(w * within + service.cdf(stop) * np.exp(-w * stop))

        period = alone = served(s + load)
        for _ in range(_MOST_ITERATIONS):
            earlier, period = period, served(s + load * (1 - period))
            if np.abs(period - earlier).max() <= 1e-15 * np.abs(period).max():
                break
        return np.asarray((period - alone) / s)

    def _density(self, x: float) -> float:
        known, load = math.exp(-self._load * x) * self._service.pdf(x), self._load
        if x <= 2 * self._shortest:
            return known
        return self._tilted(
            x, known, lambda t: (t.s + load) * t.alone - t.w * t.k, _ACCEPTED_DENSITY
        )

    def _lst(self, s: complex) -> complex:
        at = _Roots(self._load, self._service, np.array([s], complex), self._reach(s))
        return complex(1 - at.w[0] * at.k[0])

    def _tilted(
        self, x: float, known: float, remainder: Callable[[_Roots], _Complex], accepted: float
    ) -> float:
        if x < _NO_TIME:
            return known
        fastest, leftmost = self._decay(x)
        return self._inverted(
            x,
            known,
            lambda s: remainder(_Roots(self._load, self._service, s, 2 * x, leftmost)),
            decays=[fastest, fastest / 2, 0.0] if fastest * x > 2 else [0.0],
            accepted=accepted,
        )

    def _inverted(
        self,
        x: float,
        known: float,
        remainder: Callable[[_Complex], _Complex],
        *,
        decays: Sequence[float] = (0.0,),
        least: float = 0,
        accepted: float = _ACCEPTED,
    ) -> float:
        best = math.nan, math.inf
        for decay in decays:
            with np.errstate(all="ignore"):
                found = invert(
                    remainder,
                    x,
                    known=known,
                    decay=decay,
                    least=least,
                    most_terms=_MOST_TERMS,
                    tolerance=_SOUGHT,
                )
            if (best := min(best, found, key=lambda pair: pair[1]))[1] <= _ACCEPTED:
                break
        return self._vouched_for(x, best, accepted)

    def _decay(self, x: float) -> tuple[float, float]:
        """The tail's rate of fall, which is minus the least s with a real root; and that root."""
        from scipy.optimize import brentq
        from scipy.special import logsumexp

        nodes, weights = self._service.rule(0, 2 * x)
        logarithms = np.log(weights) + math.log(self._load)

        def slope(rate: float) -> float:
            return float(logsumexp(logarithms + rate * nodes + np.log1p(rate * nodes)))

        rate = brentq(slope, 0, 1.001 * float((-logarithms / nodes).min()), xtol=1e-300)
        return float(rate * -math.expm1(logsumexp(logarithms + rate * nodes))), -float(rate)


class _Roots:
    """For a service that ends by `stop`: at each s, the root w, K(w) as `k`, 1 - load K(w) as
    `rest`, and K(s + load) as `alone`."""

    def __init__(
        self, load: float, service: GeneralDuration, s: _Complex, stop: float, leftmost: float = 0
    ) -> None:
        end = min(stop, service.reach)
        nodes, weights = service.rule(0, end, np.arange(0, end, 10 / np.abs(s).max()))
        mass, spare = weights.sum(), (1 - load) + load * service.excess(stop)
        self.s, self.w = s, s + load
        gaps, unsettled = np.zeros_like(s), np.arange(len(s))
        for iteration in range(_MOST_ITERATIONS):
            w = self.w[unsettled]
            # The integral of sf(x) (1 - exp(-w x)), which does not cancel under heavy load.
            points = w.view(float).reshape(-1, 2)
            gap, growth = transform_gaps(points, nodes, weights).view(complex).T
            gaps[unsettled] = gap
            if not iteration:
                self.alone = mass - gap
            rest = spare + load * gap
            miss = w * rest - s[unsettled]
            slope = rest + load * w * growth
            # The plain step is slower than Newton's, but cannot stray to another root.
            change = np.where((w - miss / slope).real < leftmost, miss, miss / slope)
            moving = np.abs(miss) > 2e-15 * np.abs(w) * (spare + load * np.abs(gap))
            self.w[unsettled[moving]] -= change[moving]
            if not len(unsettled := unsettled[moving]):
                break
        gaps[unsettled[np.abs(change[moving]) > 1e-13 * np.abs(w[moving])]] = np.nan
        self.k, self.rest = mass - gaps, spare + load * gaps


class ConstantBusyPeriod(InvertedDuration):
    """A whole number of constant services."""

    _name = "busy period of an M/G/1 queue"
    _served: Count

    def __init__(self, load: float, service: GeneralDuration, served: Count) -> None:
        super().__init__(load, service, 0.0)
        self._set(_served=served, _least=service.mean)

    def series(self, order: int) -> list[float]:
        return _busy_series(self._load, self._service, order, of_time=True)

    def _variance(self) -> float:
        return self._load / (1 - self._load) ** 3

    # A multiple of the service, divided by it, may round to just under a whole number.
    def _above(self, x: float) -> float:
        return self._served.sf(x * (1 + 1e-15))

    def _below(self, x: float, least: float = 0) -> float:
        return self._served.cdf(x * (1 + 1e-15))

    def _density(self, x: float) -> float:
        return 0.0

    @at_points
    def pdf(self, x: Floats) -> Floats:
        """It has none."""
        raise ModelError("a constant service gives a busy period without a density. Use cdf or sf.")

    def _atoms(self, x: float) -> tuple[Floats, Floats]:
        require_memory(
            100 * (most := x / self._least), "a sum so far out", "Ask for a nearer point."
        )
        served = np.arange(1, most + 1)
        return served * self._least, self._served.pmf(served)

    def _quantiles(self, below: Floats, above: Floats) -> Floats:
        early, served = below < above, np.empty(len(below))
        served[early], served[~early] = (
            self._served.ppf(below[early]),
            self._served.isf(above[~early]),
        )
        return np.maximum(served, 1) * self._least

    def _lst(self, s: complex) -> complex:
        from scipy.special import lambertw

        alone = np.exp(-s - self._load)
        return complex(alone * np.exp(-lambertw(-self._load * alone)))
