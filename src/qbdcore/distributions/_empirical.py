"""The empirical distribution of a sample of durations."""

from functools import cached_property

import numpy as np

from qbdcore._types import Floats
from qbdcore.distributions._duration import Duration


class Empirical(Duration):
    """Each of the `values` is as likely as any other."""

    _values: Floats

    def __init__(self, values: Floats) -> None:
        self._set(_values=values)

    @cached_property
    def _ascending(self) -> Floats:
        return np.sort(self._values)

    @property
    def _split(self) -> tuple[float, float]:
        return float(np.mean(self._values == 0)), float(np.mean(self._values > 0))

    def _atoms(self, x: float) -> tuple[Floats, Floats]:
        places, counts = np.unique(self._values, return_counts=True)
        return places, counts / len(self._values)

    def _pdf(self, x: Floats) -> Floats:
        return np.zeros(len(x))

    def _cdf(self, x: Floats) -> Floats:
        return np.searchsorted(self._ascending, x, "right") / len(self._values)

    def _sf(self, x: Floats) -> Floats:
        count = len(self._values)
        return (count - np.searchsorted(self._ascending, x, "right")) / count

    def _quantiles(self, below: Floats, above: Floats) -> Floats:
        # A share such as 0.95 is seldom a double, and its rounding must not add a place.
        places = np.ceil(below * len(self._values) * (1 - 1e-14)).astype(np.intp)
        return self._ascending[np.maximum(places - 1, 0)]

    def _moment(self, order: int) -> float:
        with np.errstate(over="ignore"):
            return float(np.mean(self._values if order == 1 else self._values**order))

    def _std(self) -> float:
        return float(np.std(self._values / self.mean())) * self.mean()

    def _transform(self, s: complex) -> complex:
        with np.errstate(over="ignore"):
            return complex(np.mean(np.exp(-s * self._values)))

    def _scaled(self, factor: float) -> Duration:
        return Empirical(self._values * factor)
