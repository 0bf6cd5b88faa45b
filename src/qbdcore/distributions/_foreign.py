"""A distribution of SciPy as a `Duration`."""

from __future__ import annotations

import math
from functools import cached_property, partial
from typing import Any

import numpy as np

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._types import Floats
from qbdcore.distributions._duration import Duration, not_a_duration
from qbdcore.distributions._general import GeneralDuration, is_general, quietly
from qbdcore.distributions._integrated import IntegratedDuration


class ForeignDuration(IntegratedDuration):
    """It need not have a mean, until a moment is asked for."""

    _given: Any
    _most: float

    def __init__(self, name: str, given: Any) -> None:
        try:
            least, most = map(float, given.support())
        except TypeError:
            raise ModelError(
                f"{name} is {checks.shown(given)}, but must be one distribution with all its "
                "parameters set, such as stats.lognorm(1.0)."
            ) from None
        if not (least >= 0 and quietly(given, "cdf", 0.0) < 1):
            raise ModelError(
                f"{name} has values from {least:.6g} to {most:.6g}, but must never be negative, "
                "nor always 0. Check its parameters, or truncate it."
            )
        self._set(_given=given, _least=least, _most=most)

    def _pdf(self, x: Floats) -> Floats:
        return 0 * x if self._is_discrete else np.asarray(quietly(self._given, "pdf", x))

    def _cdf(self, x: Floats) -> Floats:
        return np.asarray(quietly(self._given, "cdf", x))

    def _sf(self, x: Floats) -> Floats:
        name = "sf" if hasattr(self._given, "sf") else "ccdf"
        return np.asarray(np.nan_to_num(quietly(self._given, name, x)))

    def _moment(self, order: int) -> float:
        return math.prod([self._general.mean] * order, start=self._general.moment(order))

    def _std(self) -> float:
        return self._general.mean * math.sqrt(self._general.moment(2) - 1)

    def _quantiles(self, below: Floats, above: Floats) -> Floats:
        names = ("ppf", "isf") if hasattr(self._given, "ppf") else ("icdf", "iccdf")
        early, late = map(partial(quietly, self._given), names, (below, above))
        return np.asarray(np.where(below <= above, early, late).clip(self._least, self._most))

    @property
    def _split(self) -> tuple[float, float]:
        return self.cdf(0.0), self.sf(0.0)

    def _atoms(self, x: float) -> tuple[Floats, Floats]:
        if not self._is_discrete:
            return super()._atoms(x)
        listed = getattr(getattr(self._given, "dist", None), "xk", None)
        stop = min(x, self._edges[-1]) + 1
        places = self._least + (np.arange(stop) if listed is None else listed - listed.min())
        return places, np.asarray(quietly(self._given, "pmf", places))

    @property
    def _is_discrete(self) -> bool:
        return not hasattr(self._given, "pdf")

    @cached_property
    def _general(self) -> GeneralDuration:
        return GeneralDuration(self._given, 1)

    @property
    def _edges(self) -> Floats:
        return self._general.mean * self._general.edges


def any_duration(name: str, value: object) -> Duration:
    """Check that an argument is a duration, of this package or of SciPy."""
    if isinstance(value, Duration):
        return value
    if not is_general(value):
        raise not_a_duration(name, value, "a duration, of qbdcore or of SciPy")
    return ForeignDuration(name, value)


def scipy_distribution(name: str, shapes: Any = (), loc: float = 0, scale: float = 1) -> Any:
    """As a model file states one: `scipy.stats.NAME(*shapes, loc=loc, scale=scale)`."""
    from scipy import stats

    known = [key for key, x in vars(stats).items() if isinstance(x, stats.rv_continuous)]
    family = getattr(stats, checks.choice("name", name, known))
    values = checks.real_array("shapes", shapes).ravel().tolist()
    if len(values) != family.numargs:
        raise ModelError(
            f"shapes is {checks.shown(shapes)}, but {name} takes [{family.shapes or ''}]. "
            "List those."
        )
    return family(*values, loc=checks.number("loc", loc), scale=checks.positive("scale", scale))


def jumps_of(duration: Duration, x: float) -> tuple[Floats, Floats]:
    """The places and the sizes of its point masses, at least as far as x."""
    return duration._atoms(x)


def ends_of(duration: Duration) -> Floats:
    """Its least and its greatest value."""
    return duration._quantiles(np.array([0.0, 1.0]), np.array([1.0, 0.0]))
