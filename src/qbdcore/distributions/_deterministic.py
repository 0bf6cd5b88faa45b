"""A duration that is always the same."""

import numpy as np

from qbdcore._numerics import checks
from qbdcore._types import Floats
from qbdcore._value import Value
from qbdcore.distributions._duration import AffineDuration, Duration


class Deterministic(Value, Duration):
    """A constant duration, such as a fixed service or a time-out. It is not phase-type.

    Parameters
    ----------
    value : float
        Its length.

    Raises
    ------
    ModelError
        If that is not above 0.

    Examples
    --------
    >>> import qbdcore as qc
    >>> (qc.Deterministic(2) + qc.Exponential(mean=1)).ppf(0)
    2.0
    """

    _parameters, _rank = ("value",), 2
    value: float

    def __init__(self, value: float) -> None:
        self._set(value=checks.positive("value", value))

    def _pdf(self, x: Floats) -> Floats:
        return np.zeros(len(x))

    def _cdf(self, x: Floats) -> Floats:
        return (x >= self.value).astype(float)

    def _sf(self, x: Floats) -> Floats:
        return (x < self.value).astype(float)

    def _atoms(self, x: float) -> tuple[Floats, Floats]:
        return np.array([self.value]), np.ones(1)

    def _quantiles(self, below: Floats, above: Floats) -> Floats:
        return np.full(len(below), self.value)

    def _moment(self, order: int) -> float:
        with np.errstate(over="ignore"):
            return float(np.float64(self.value) ** order)

    def _std(self) -> float:
        return 0.0

    def _transform(self, s: complex) -> complex:
        with np.errstate(over="ignore"):
            return complex(np.exp(-self.value * s))

    def _added_to(self, other: Duration) -> Duration:
        if isinstance(other, Deterministic):
            return Deterministic(other.value + self.value)
        return AffineDuration(other, 1.0, self.value)

    def _scaled(self, factor: float) -> Duration:
        return Deterministic(self.value * factor)
