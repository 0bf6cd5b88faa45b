"""A duration that is not phase-type, known only through its survival function."""

import math
import warnings
from functools import cached_property
from typing import Any

import numpy as np

from qbdcore._errors import ConvergenceError, ModelError
from qbdcore._numerics import checks
from qbdcore._numerics.quadrature import gauss_rule, smooth_panels
from qbdcore._types import Floats
from qbdcore.distributions._deterministic import Deterministic

# The panels reach from the mean over the first of these to the mean times the second.
_NEAREST, _FURTHEST = 2.0**50, 2.0**330
_MOST_ATOMS = 5000


def is_general(value: object) -> bool:
    """Whether it is `Deterministic`, or has the methods of a distribution in SciPy."""
    return isinstance(value, Deterministic) or all(
        hasattr(value, name) for name in ("support", "cdf", "mean")
    )


def quietly(given: Any, name: str, *arguments: Any) -> Any:
    """SciPy warns of the overflows that far tails bring. A NaN that matters is caught later."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return getattr(given, name)(*arguments)


class GeneralDuration:
    """`given` at a constant speed. Its times are in units of its `mean`."""

    def __init__(self, given: Any, speed: float) -> None:
        self._given, self.is_constant = given, isinstance(given, Deterministic)
        try:
            unit = self._unit = float(quietly(self._given, "mean"))
            low, high = (unit, unit) if self.is_constant else map(float, given.support())
        except TypeError:
            raise ModelError(
                f"service is {checks.shown(given)}, but must be one distribution with all its "
                "parameters set, such as stats.lognorm(1.0)."
            ) from None
        if not (low >= 0 and 0 < unit < math.inf):
            raise ModelError(
                f"service has values from {low:.6g} and a mean of {unit:.6g}, but must never be "
                "negative, and have a finite mean above 0. Check its parameters, or truncate it."
            )
        self.mean, self.least, self._most = unit / speed, low / unit, high / unit

    def sf(self, x: Any) -> Any:
        return np.nan_to_num(
            quietly(self._given, "sf" if hasattr(self._given, "sf") else "ccdf", x * self._unit)
        )

    def cdf(self, x: Any) -> Any:
        return quietly(self._given, "cdf", x * self._unit)

    def pdf(self, x: float) -> float:
        if not hasattr(self._given, "pdf"):
            raise ModelError("a discrete service gives a sojourn without a density. Use cdf or sf.")
        return float(quietly(self._given, "pdf", x * self._unit)) * self._unit

    @cached_property
    def edges(self) -> Floats:
        """Of panels on which sf is smooth."""
        edges = np.append(0, 2.0 ** np.arange(-math.log2(_NEAREST), math.log2(_FURTHEST) + 1))
        if self._most < math.inf:  # high powers of the time are steep at the end
            closing = self._most * (1 - 2 ** -np.arange(0.5, 10, 0.5))
            edges = np.concatenate([edges[edges < self._most], closing, [self._most]])
        edges = np.union1d(edges, [self.least])
        # Stop where the function has vanished, or is only the rounding of 1 - cdf.
        values = self.sf(edges)
        spent = (values[1:] <= 0) | ((values[1:] < 1e-14) & (values[1:] >= values[:-1]))
        edges = edges[: spent.argmax() + 2] if spent.any() else edges
        if self.is_constant or not self._is_on_integers() or edges[-1] * self._unit > _MOST_ATOMS:
            return smooth_panels(self.sf, edges)
        return np.union1d(edges, self.least + np.arange(edges[-1] * self._unit) / self._unit)

    def _is_on_integers(self) -> bool:
        """Then its jumps are known, and need no search."""
        from scipy.stats import rv_discrete

        family = getattr(self._given, "dist", None)
        return isinstance(family, rv_discrete) and not hasattr(family, "xk")

    def rule(self, start: float, stop: float, cuts: Floats | None = None) -> tuple[Floats, Floats]:
        """Nodes and weights for integrals of sf times a function that is smooth between `cuts`."""
        nodes, weights = self.plain_rule(start, min(stop, self.reach), cuts)
        weights *= self.sf(nodes)
        return nodes[weights > 0], weights[weights > 0]

    def plain_rule(
        self, start: float, stop: float, cuts: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Likewise, but without the factor sf."""
        edges = self.edges if cuts is None else np.union1d(self.edges, cuts)
        inner = edges[(edges > start) & (edges < stop)]
        return gauss_rule(np.concatenate([[min(start, stop)], inner, [stop]]))

    @property
    def reach(self) -> float:
        """Where the panels end."""
        return float(self.edges[-1])

    @cached_property
    def residual(self) -> float:
        """By how much the integral of sf misses the mean."""
        missed = abs(self.excess(0) - 1)
        if not missed <= 1e-9:
            raise ConvergenceError(
                f"the survival function of the service integrates to {self.excess(0):.10g} of its "
                "mean, so its far tail cannot be trusted. Replace it by a fit from qc.fit.",
                missed,
            )
        return missed

    def excess(self, x: float) -> float:
        """E[max(S - x, 0)]."""
        return float(self.rule(x, math.inf)[1].sum()) + self._beyond(1)

    def moment(self, order: int) -> float:
        if order <= 1 or self.is_constant:
            return 1.0
        if order == 2:
            variance = float(
                quietly(self._given, "var" if hasattr(self._given, "var") else "variance")
            )
            return 1 + variance / self._unit / self._unit if variance >= 0 else math.inf
        nodes, weights = self.rule(0, math.inf)
        with np.errstate(over="ignore"):
            powers = (weights ** (1 / (order - 1)) * nodes) ** (order - 1)
        return order * float(powers.sum()) + self._beyond(order)

    def _beyond(self, order: int) -> float:
        """The part of a moment that lies past the panels, where a tail can only be a power law."""
        far = self.edges[self.sf(self.edges) > 1e-280][-1]
        near, last = self.sf(np.array([far / 2, far]))
        # A tail that has vanished within a million means is no power law.
        if far < 1e6 or self._most < math.inf or (exponent := math.log2(near / last)) > order + 8:
            return 0.0
        if exponent <= order + 1e-9:
            return math.inf
        logarithm = (
            math.log(last) + exponent * math.log(far) + (order - exponent) * math.log(self.reach)
        )
        return order * math.exp(logarithm) / (exponent - order)


def needs_a_fit(question: str) -> ModelError:
    return ModelError(
        f"a service that is not phase-type gives no {question}. "
        "Replace it by a fit from qc.fit, such as qc.fit.moments(mean, scv)."
    )
