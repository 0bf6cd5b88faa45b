"""The limit of M/M/c as it grows, with its spare capacity in step with the root of c (Selen, 2.5).

The scaled count (present - c) / sqrt(c) is then normal below 0, and exponential above.
"""

import math

import numpy as np

from qbdcore._numerics.accuracy import Accuracy
from qbdcore._types import Floats
from qbdcore._value import Frozen
from qbdcore.distributions._pointwise import at_points


class DiffusionLimit(Frozen):
    """The limit of (present - c) / sqrt(c), by (2.44) to (2.48).

    Attributes
    ----------
    margin : float
        The spare capacity over sqrt(c): Selen's xi for the slow system, and xi + zeta for the fast.
    delay_probability : float
        The mass above 0.
    accuracy
        Its `exact` is false.
    """

    margin: float
    delay_probability: float
    accuracy = Accuracy("diffusion_limit", math.nan, exact=False)
    _normal_weight: float  # below 0, the density over that of a normal with the mean -margin

    def __init__(self, margin: float) -> None:
        density = math.exp(-margin * margin / 2) / math.sqrt(2 * math.pi)
        total = density + margin * math.erfc(-margin / math.sqrt(2)) / 2
        self._set(margin=margin, delay_probability=density / total, _normal_weight=margin / total)

    @at_points
    def pdf(self, x: Floats) -> Floats:
        """The density."""
        normal = np.exp(-((x.clip(-1e150, 0) + self.margin) ** 2) / 2) / math.sqrt(2 * math.pi)
        return np.where(x <= 0, self._normal_weight * normal, self.margin * self._beyond(x))

    @at_points
    def cdf(self, x: Floats) -> Floats:
        """The probability of at most x."""
        from scipy.special import ndtr

        below = self._normal_weight * ndtr(np.minimum(x, 0) + self.margin)
        return np.asarray(below - self.delay_probability * np.expm1(-self.margin * x.clip(0)))

    @at_points
    def sf(self, x: Floats) -> Floats:
        """The probability of more than x."""
        from scipy.special import ndtr

        between = ndtr(-np.minimum(x, 0) - self.margin) - ndtr(-self.margin)
        return np.asarray(self._normal_weight * between + self._beyond(x))

    def mean(self) -> float:
        """The mean."""
        return self.delay_probability / self.margin - self.margin

    def _beyond(self, x: Floats) -> Floats:
        return np.asarray(self.delay_probability * np.exp(-self.margin * x.clip(0)))

    def __repr__(self) -> str:
        return f"<diffusion limit: delay probability {self.delay_probability:.6g}>"
