"""The transforms of one class's wait and sojourn at a single server.

An arrival waits for the work that it may not pass, while the higher classes interrupt. With theta
as in `_kernels/priority/busy_periods.pxi`, and b[m] = rate[m] / (rate[m] + theta), its transform is

    wait = (free + sum over lower classes of load b) / (1 - sum over the others of load b).

Under preemption the lower classes do not count, and the service is interrupted too. Each class is
served in order, so its number present is that of its arrivals in a sojourn.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qbdcore._kernels.priority import convolved, renewal
from qbdcore._numerics.inversion import Complexes
from qbdcore._solvers.priority.classes import PriorityRates, exponent
from qbdcore._types import Floats

# A singularity nearer than this to a pole, relatively, is taken to lie this near.
_NEAREST = 1e-9


class Transform(NamedTuple):
    """Of a duration's density, which leaves out its mass at 0, and of its survival function."""

    density: Any
    tail: Any


class Transforms(NamedTuple):
    wait: Transform
    sojourn: Transform


class ClassTransforms:
    """Those of class k."""

    def __init__(self, classes: PriorityRates, k: int) -> None:
        places = np.arange(classes.size)
        counts = (classes.arrivals > 0) & ((places < k) | (not classes.preemptive)) | (places == k)
        self.classes, self.k = classes.only(counts), int(counts[:k].sum())
        self._loads, self._rates = self.classes.loads, self.classes.services
        self._interruptions = self.classes.interruptions(self.k)
        self.arrival_rate, self.free = float(classes.arrivals[k]), self.classes.idle()
        self.delay_probability = float(self._loads.sum())

    def at(self, s: Complexes) -> Transforms:
        """At any points off the real axis or right of -decay, in their own precision."""
        theta = self._interruptions.exponents(s.astype(complex).ravel()).reshape(s.shape)
        if s.dtype != theta.dtype:
            theta = theta.astype(s.dtype)
            theta -= (theta * self._spare(theta, self.k) - s) / self._slope(theta)
        rates, own = self._rates.reshape(-1, *[1] * s.ndim), self._rates[self.k]
        stages = rates / (rates + theta)
        return self._combined(
            stages, own / (own + s), lambda count: 1 / self._spare(theta, count), np.multiply
        )

    def series(self, s: float, step: float, length: int) -> Transforms:
        """The coefficients in x at the point s - step x."""
        theta, own = exponent(self._interruptions, s), self._rates[self.k]
        stages = self._interruptions.series(theta, step, self._rates[self.k :], length)

        def repeated(count: int) -> Floats:
            return renewal(_weighted(self._loads[:count], stages), self._spare(theta, count))

        with np.errstate(all="ignore"):
            service = own / (own + s) * (step / (own + s)) ** np.arange(length)
            return self._combined(stages, service, repeated, lambda a, b: convolved(a[None], b)[0])

    def _combined(
        self, stages: Any, service: Any, repeated: Callable[[int], Any], times: Callable[..., Any]
    ) -> Transforms:
        """`repeated(count)` is 1 / (1 - sum of load b) over the highest classes."""
        k, loads, free = self.k, self._loads, self.free
        stretch, queued = repeated(k), repeated(k + 1)  # the first is theta / s
        first_served = np.where(np.arange(len(loads)) <= k, free * loads, loads)
        wait = times(_weighted(first_served, stages), queued)
        wait_tail = times(times(_weighted(loads / self._rates, stages), queued), stretch)
        service_tail = service / self._rates[k]
        if self.classes.preemptive:
            service, service_tail = stages[k], times(stages[k], stretch) / self._rates[k]
        sojourn = free * service + times(wait, service)
        sojourn_tail = wait_tail + free * service_tail + times(wait, service_tail)
        return Transforms(Transform(wait, wait_tail), Transform(sojourn, sojourn_tail))

    def _spare(self, theta: Any, count: int) -> Any:
        """1 - sum of load b over the highest classes."""
        pairs = zip(self._loads[:count], self._rates[:count], strict=True)
        return self.classes.idle(count) + sum(a * theta / (r + theta) for a, r in pairs if a)

    def _slope(self, theta: Any) -> Any:
        """The derivative of s by theta."""
        shares = (theta / (rate + theta) for rate in self._rates[: self.k])
        pairs = zip(self._loads[: self.k], shares, strict=True)
        return self.classes.idle(self.k) + sum(load * x * (2 - x) for load, x in pairs)

    @cached_property
    def _wait_singularity(self) -> float:
        """The largest theta at a branch point of theta, or at a pole of the wait."""
        present = self._loads > 0
        found = -float(self._rates[present].min(initial=np.inf)) * (1 - _NEAREST)
        if self.k:
            found = _root_below_zero(self._slope, found)
        if present[self.k]:
            found = _root_below_zero(lambda theta: self._spare(theta, self.k + 1), found)
        return found

    @cached_property
    def wait_decay(self) -> float:
        """The rate at which the tail falls in the end. Infinite if nobody waits."""
        return self._decay(self._wait_singularity)

    @cached_property
    def sojourn_decay(self) -> float:
        own = float(self._rates[self.k])
        if self.classes.preemptive:
            return self._decay(max(self._wait_singularity, -own))
        return min(self.wait_decay, own)

    def _decay(self, theta: float) -> float:
        return -theta * float(self._spare(theta, self.k))

    def mean_sojourn(self) -> float:
        """By the formulas of Cobham, and of Phipps, which share nothing with the transforms."""
        above, through = self.classes.idle(self.k), self.classes.idle(self.k + 1)
        wait = (self._loads / self._rates).sum() / (above * through)
        return float(wait + 1 / self._rates[self.k] / (above if self.classes.preemptive else 1))


def _weighted(weights: Floats, rows: Any) -> Any:
    """The sum over the first rows. Those without weight may have overflowed."""
    return sum(
        (w * row for w, row in zip(weights, rows, strict=False) if w), np.zeros_like(rows[0])
    )


def _root_below_zero(function: Callable[[float], float], lowest: float) -> float:
    """Of an increasing function that is positive at 0; or `lowest`, if it is positive there too."""
    from scipy.optimize import brentq

    if function(lowest) >= 0:
        return lowest
    return float(brentq(function, lowest, 0, xtol=1e-300, rtol=1e-13, maxiter=1000))
