"""One class's durations and number present at a single server, from their transforms.

All the singularities are real, so one contour serves at any time and any load.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._errors import ConvergenceError, ModelError
from qbdcore._numerics import checks
from qbdcore._numerics.inversion import Complexes, invert_on_contour
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._solvers.priority.box import nobody
from qbdcore._solvers.priority.delays import ClassTransforms, Transform
from qbdcore._types import Floats
from qbdcore.distributions._count import Count
from qbdcore.distributions._duration import Duration
from qbdcore.distributions._parts import InfinitePart
from qbdcore.distributions._pointwise import (
    at_points,
    shaped_like,
    transform_points,
)

_SOUGHT, _ACCEPTED = 1e-11, 1e-6
# Up to this time, in the fastest services, a density is constant to rounding.
_INSTANT = 1e-100
# Up to here a count is a power series, which costs the square of its length.
_SHORTEST_SERIES, _LONGEST_SERIES = 128, 4096
_MOST_STEPS = 300

_Function = Literal["density", "cdf", "sf"]


def _inverted(
    function: _Function,
    transform: Callable[[Complexes], tuple[Complexes, Transform]],
    times: Floats,
    decay: float,
    accepted: float = _ACCEPTED,
) -> Floats:
    """Without any mass at 0. `transform` also gives the factor that integrates a function."""

    def forms(points: Complexes) -> Complexes:
        s, (density, tail) = transform(points)
        if function == "density":
            return np.stack([density, -s * tail])
        return np.stack([tail if function == "sf" else density / s])

    values, errors = invert_on_contour(forms, times, 0 if function == "cdf" else decay, _SOUGHT)
    if not (error := errors.max(initial=0)) <= accepted:
        raise ConvergenceError(
            f"inverting the transform leaves a relative error of {error:.1g}, since so far out the "
            "tail is that of a very rare class. Ask for a point less far out.",
            float(error),
        )
    return values


class ClassDuration(Duration):
    """The wait or the sojourn of one class. It has the methods of a `PhaseType`."""

    _delays: ClassTransforms
    _name: str
    _unit: float
    _atom: float

    def __init__(self, delays: ClassTransforms, name: Literal["wait", "sojourn"]) -> None:
        self._set(_delays=delays, _name=name, _unit=delays.classes.unit)
        self._set(_atom=delays.free if name == "wait" else 0.0)

    @property
    def _decay(self) -> float:
        return self._delays.wait_decay if self._name == "wait" else self._delays.sojourn_decay

    def _transform(self, s: Complexes) -> tuple[Complexes, Transform]:
        return s, getattr(self._delays.at(s), self._name)

    def _function(self, function: _Function, t: Floats, accepted: float = _ACCEPTED) -> Floats:
        """At times from 0 in the unit of the classes, and without the mass at 0."""
        if self._atom and not self._delays.delay_probability:
            return np.zeros(len(t))
        later = np.maximum(t, _INSTANT)
        values = _inverted(function, self._transform, later, self._decay, accepted)
        return values * np.minimum(t / _INSTANT, 1) if function == "cdf" else values

    def _in_unit(self, x: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.maximum(x, 0) * self._unit

    @at_points
    def pdf(self, x: Floats) -> Floats:
        """The density, which leaves out any mass at 0."""
        return np.where(x < 0, 0, self._function("density", self._in_unit(x)) * self._unit)

    @at_points
    def cdf(self, x: Floats) -> Floats:
        """P(X <= x), accurate however small."""
        t = self._in_unit(x)
        values = 1 - self._function("sf", t, math.inf)
        early = values < 0.5
        values[early] = self._atom + self._function("cdf", t[early])
        return np.where(x < 0, 0, np.minimum(values, 1))

    @at_points
    def sf(self, x: Floats) -> Floats:
        """P(X > x), accurate however small."""
        at_zero = self._delays.delay_probability if self._atom else 1
        values = np.minimum(self._function("sf", self._in_unit(x)), at_zero)
        return np.where(x < 0, 1, np.where(x == 0, at_zero, values))

    def _quantiles(self, below: Floats, above: Floats) -> Floats:
        """From the smaller tail of the part above 0."""
        delayed = self._delays.delay_probability if self._atom else 1.0
        below = np.where(below < above, below - self._atom, delayed - above)
        found = np.where((above == 0) & (below > 0), np.inf, 0.0)
        sides: list[tuple[_Function, Floats, Any]] = [
            ("cdf", below, (below > 0) & (below < above)),
            ("sf", above, (above > 0) & (above <= below)),
        ]
        for function, targets, chosen in sides:
            if chosen.any():
                start = self.mean() * self._unit / delayed
                found[chosen] = self._solved(function, targets[chosen], start)
        return found / self._unit

    def _solved(self, function: _Function, targets: Floats, start: float) -> Floats:
        """By Newton's method on the logarithm, within a bracket."""
        times, open_ = np.full(len(targets), start), np.arange(len(targets))
        lows, highs = np.zeros(len(targets)), np.full(len(targets), np.inf)
        for _ in range(_MOST_STEPS):
            t = times[open_]
            values, density = (self._function(f, t, math.inf) for f in (function, "density"))
            short = (values < targets[open_]) == (function == "cdf")
            low = lows[open_] = np.where(short, t, lows[open_])
            high = highs[open_] = np.where(short, highs[open_], t)
            with np.errstate(all="ignore"):
                step = np.log(values / targets[open_]) * (values / density)
                newton = t * np.exp(-step / t) if function == "cdf" else t + step
                middle = np.sqrt(np.where(low > 0, low, t / 256)) * np.sqrt(
                    np.minimum(high, 256 * t)
                )
                # Steps across nearly the whole bracket can go to and fro for ever.
                safe = np.abs(np.log(newton / t)) < 0.75 * np.log(high / low)
            safe &= (low < newton) & (newton < high)
            times[open_] = np.where(safe | (newton == t), newton, middle)
            if not len(open_ := open_[np.abs(times[open_] - t) > 1e-11 * t]):
                self._function(function, times)  # refuses what it cannot vouch for
                return times
        raise ConvergenceError(
            f"no quantile was found for {targets[open_[0]]:.3g}. Ask for one less far out."
        )

    def mean(self) -> float:
        """The mean."""
        return self._first_moments[0] / self._unit

    def std(self) -> float:
        """The standard deviation."""
        mean, square = self._first_moments
        return math.sqrt(square - mean * mean) / self._unit

    def scv(self) -> float:
        """The variance over the square of the mean."""
        mean, square = self._first_moments
        if not mean:
            raise ModelError("the wait is always 0, so it has no scv. Use var.")
        return square / mean / mean - 1

    @cached_property
    def _first_moments(self) -> tuple[float, float]:
        tail = getattr(self._delays.series(0, 1, 2), self._name).tail
        return float(tail[0]), 2 * float(tail[1])

    def moment(self, k: int) -> float:
        """The raw moment E[X ** k]."""
        order = checks.whole_number("k", k, least=0)
        if not order or not self.mean():
            return 0.0 if order else 1.0
        _require_order(self._delays, order)
        # In steps of the decay rate, the coefficients neither overflow nor underflow.
        last = getattr(self._delays.series(0, self._decay, order + 1), self._name).density[order]
        logarithm = math.lgamma(order + 1) - order * (math.log(self._decay) + math.log(self._unit))
        with np.errstate(over="ignore"):
            return float(np.exp(logarithm + np.log(last)))

    def lst(self, s: ArrayLike) -> Any:
        """The Laplace-Stieltjes transform E[exp(-s X)], at real or complex s."""
        points = transform_points(s)
        flat = points.ravel()
        if (beyond := flat.real <= -self._decay * self._unit).any():
            raise ModelError(
                f"the transform is infinite at s = {flat[beyond][0]}. "
                f"Take s with a real part above {-self._decay * self._unit:.6g}."
            )
        values, near = np.full(len(flat), self._atom, complex), np.abs(flat) / 1e300 < self._unit
        values[near] += self._transform(flat[near].astype(complex) / self._unit)[1].density
        if np.isnan(values).any():
            raise ConvergenceError(
                f"the transform at s = {flat[np.isnan(values)][0]} is beyond the precision of "
                "doubles. Take s with a real part nearer to 0."
            )
        return shaped_like(points, values if np.iscomplexobj(points) else values.real)

    def __repr__(self) -> str:
        return f"<{self._name} of a priority class with mean {self.mean():.6g}>"


class ClassCount(InfinitePart):
    """The arrivals of a class during its sojourn, whose transform is taken at rate (1 - z)."""

    def __init__(self, delays: ClassTransforms) -> None:
        self._delays, self._rate, self.mass = delays, delays.arrival_rate, 1.0
        self._listed = np.empty((0, 3))

    def table(self, steps: Floats) -> Floats:
        near, far = np.split(steps, [np.searchsorted(steps, _LONGEST_SERIES)])
        table = self._from_zero(int(near.max(initial=-1)) + 1)[near.astype(np.intp)]
        return np.vstack([table, self._on_contour(far)]) if len(far) else table

    def _from_zero(self, least: int) -> Floats:
        """The table from 0, with at least this many rows."""
        if len(listed := self._listed) < least:
            length = max(_SHORTEST_SERIES, 1 << (least - 1).bit_length())
            pmf, tail = self._delays.series(self._rate, self._rate, length).sojourn
            listed = self._listed = np.column_stack([pmf, pmf.cumsum(), self._rate * tail])
        return listed

    def _on_contour(self, steps: Floats) -> Floats:
        """With z = exp(-w), a coefficient is the inverse of a Laplace transform in w."""

        def transform(w: Complexes) -> tuple[Complexes, Transform]:
            gap = -np.expm1(-w)
            density, tail = self._delays.at(self._rate * gap).sojourn
            return gap, Transform(density, self._rate * tail)

        decay = math.log1p(self._delays.sojourn_decay / self._rate)
        pmf, sf = (_inverted(f, transform, steps, decay) for f in ("density", "sf"))
        cdf = 1 - sf
        cdf[sf > 0.5] = _inverted("cdf", transform, steps[sf > 0.5], decay)
        return np.column_stack([pmf, cdf, sf])

    def binomial_moments(self, order: int) -> list[float]:
        _require_order(self._delays, order)
        moments = self._delays.series(0, self._rate, order + 1).sojourn.density
        # Past an overflow, 0 times infinity is met.
        return [1.0, *np.where(np.isnan(moments), np.inf, moments)[1:].tolist()]

    def is_unbounded(self) -> bool:
        return True


def class_count(delays: ClassTransforms) -> Count:
    return Count([ClassCount(delays)]) if delays.arrival_rate else nobody()


def _require_order(delays: ClassTransforms, order: int) -> None:
    what = f"a moment of order {counted(order)}"
    require_memory(8 * (delays.classes.size + 16) * order, what, "Ask for a lower one.")
