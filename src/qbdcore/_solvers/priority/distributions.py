"""One class's durations and number present at a single server, from their transforms.

All the singularities are real, so one contour serves at any time and any load.
"""

import cmath
import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Literal

import numpy as np

from qbdcore._errors import ConvergenceError
from qbdcore._numerics.inversion import Complexes, invert_on_contour
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._solvers.priority.box import nobody
from qbdcore._solvers.priority.delays import ClassTransforms, Transform
from qbdcore._types import Floats
from qbdcore.distributions._count import Count
from qbdcore.distributions._duration import Duration, infinite_transform
from qbdcore.distributions._parts import InfinitePart

_SOUGHT, _ACCEPTED = 1e-11, 1e-6
# Up to this time, in the fastest services, a density is constant to rounding.
_INSTANT = 1e-100
# Up to here a count is a power series, which costs the square of its length.
_SHORTEST_SERIES, _LONGEST_SERIES = 128, 4096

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
    """The wait or the sojourn of one class."""

    _precision = _SOUGHT
    _delays: ClassTransforms
    _which: str
    _unit: float
    _split: tuple[float, float] = 0.0, 1.0

    def __init__(self, delays: ClassTransforms, which: Literal["wait", "sojourn"]) -> None:
        self._set(_delays=delays, _which=which, _unit=delays.classes.unit)
        self._set(_name=f"{which} of a priority class")
        if which == "wait":
            self._set(_split=(delays.free, delays.delay_probability))

    @property
    def _decay(self) -> float:
        return self._delays.wait_decay if self._which == "wait" else self._delays.sojourn_decay

    def _transforms(self, s: Complexes) -> tuple[Complexes, Transform]:
        return s, getattr(self._delays.at(s), self._which)

    def _function(self, function: _Function, x: Floats, accepted: float = _ACCEPTED) -> Floats:
        """Without the mass at 0."""
        if not self._split[1]:
            return np.zeros(len(x))
        with np.errstate(over="ignore"):
            t = x * self._unit
        values = _inverted(
            function, self._transforms, np.maximum(t, _INSTANT), self._decay, accepted
        )
        return values * np.minimum(t, _INSTANT) / _INSTANT if function == "cdf" else values

    def _pdf(self, x: Floats) -> Floats:
        return self._function("density", x) * self._unit

    def _cdf(self, x: Floats) -> Floats:
        values = 1 - self._sf(x, math.inf)
        early = values < 0.5
        values[early] = self._split[0] + self._function("cdf", x[early])
        return values

    def _sf(self, x: Floats, accepted: float = _ACCEPTED) -> Floats:
        mass = self._split[1]
        return np.where(x == 0, mass, np.minimum(self._function("sf", x, accepted), mass))

    def _search(self, below: Floats, above: Floats, tails: object = None) -> Floats:
        """The search may pass further out than the inversion can vouch for, but not end there."""
        tails = (
            (lambda x: self._split[0] + self._function("cdf", x)),
            partial(self._sf, accepted=math.inf),
        )
        times = super()._search(below, above, tails)
        self._sf(times[below >= above])
        return times

    def _std(self) -> float:
        mean, square = self._first_moments
        return math.sqrt(square - mean * mean) / self._unit

    @cached_property
    def _first_moments(self) -> tuple[float, float]:
        tail = getattr(self._delays.series(0, 1, 2), self._which).tail
        return float(tail[0]), 2 * float(tail[1])

    def _moment(self, order: int) -> float:
        if order == 1 or not self._first_moments[0]:
            return self._first_moments[0] / self._unit
        _require_order(self._delays, order)
        # In steps of the decay rate, the coefficients neither overflow nor underflow.
        last = getattr(self._delays.series(0, self._decay, order + 1), self._which).density[order]
        logarithm = math.lgamma(order + 1) - order * (math.log(self._decay) + math.log(self._unit))
        with np.errstate(over="ignore"):
            return float(np.exp(logarithm + np.log(last)))

    def _transform(self, s: complex) -> complex:
        if s.real <= -self._decay * self._unit:
            raise infinite_transform(s)
        if abs(s) / 1e300 >= self._unit:
            return self._split[0]
        value = complex(self._transforms(np.array([s / self._unit], complex))[1].density[0])
        if cmath.isnan(value):
            raise ConvergenceError(
                f"the transform at s = {s} is beyond the precision of doubles. "
                "Take s with a real part nearer to 0."
            )
        return self._split[0] + value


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
        return [1.0, *self._delays.series(0, self._rate, order + 1).sojourn.density[1:].tolist()]

    def is_unbounded(self) -> bool:
        return True


def class_count(delays: ClassTransforms) -> Count:
    return Count([ClassCount(delays)]) if delays.arrival_rate else nobody()


def _require_order(delays: ClassTransforms, order: int) -> None:
    what = f"a moment of order {counted(order)}"
    require_memory(8 * (delays.classes.size + 16) * order, what, "Ask for a lower one.")
