"""Selen's single-queue approximation of a server farm (7.4).

Each server is a birth-death chain. Its arrival rates are the exact limits of theorem 7.5 from a few
jobs on, and fitted formulas below that. The slow server has the rate 1 here, and the fast one s.
"""

import math

import numpy as np

from qbdcore._errors import ModelError
from qbdcore._numerics.accuracy import Accuracy
from qbdcore._numerics.checks import DEFAULT_TOLERANCE
from qbdcore._solvers.routing.marginal import Marginal
from qbdcore._solvers.routing.methods import RoutedQueues, RoutingRates
from qbdcore._solvers.routing.staircase import MOST_STEPS
from qbdcore._types import Floats

_FITTED_RATIOS = 1, 2, 3, 4
# The coefficients of (7.12).
_WHEN_EMPTY = 0.669, -1.90, 1.23, 1.86, -0.192
_WITH_ONE = -0.00856, 1.37, -0.0578, 0.123, -0.254
_WITH_TWO = -0.00131, -0.00820, -0.0648, 0.104, 0.00893


def single_queues(rates: RoutingRates) -> tuple[list[Marginal], Accuracy]:
    """The residual is by how much the two throughputs miss the arrival rate."""
    stairs = rates.staircase(MOST_STEPS)
    s, load = max(stairs.weights), stairs.load
    if min(stairs.weights) != 1 or s not in _FITTED_RATIOS or stairs.reach < math.inf:
        raise ModelError(
            f"the speeds are in the ratio {max(rates.weights) / min(rates.weights):.15g}, outside "
            'the range of single_queue, which was fitted for 1, 2, 3 and 4. Use method="auto".'
        )
    slow = fast = _slow_growth(s, load)
    if s > 1:
        exact = RoutedQueues(rates, "auto", DEFAULT_TOLERANCE).state.marginals[
            stairs.weights.index(s)
        ]
        fast = _fast_growth(s, load, exact.limiting_growth())
    if slow.min() <= 0:
        raise ModelError(
            f"at load {load:.4g} the formulas of single_queue, which were fitted for loads from "
            '0.3 to 0.99, give a negative arrival rate. Use method="auto".'
        )
    marginals = [
        Marginal.growing_by(fast if weight > 1 else slow, weight, stairs.period, stairs.log_load)
        for weight in stairs.weights
    ]
    used = sum(share * x.busy for share, x in zip(stairs.shares, marginals, strict=True))
    return marginals, Accuracy("single_queue", abs(used / load - 1), exact=False)


def _slow_growth(s: int, load: float) -> Floats:
    """The arrival rates (7.9) to (7.11)."""
    root = load ** (1 / s)
    factors = [
        np.dot(_WHEN_EMPTY, [s * load, s, s / load, 1, (load / s) ** 2]),
        np.dot(_WITH_ONE, [s * load**2, 1, 1 / load, 1 / (s * load), root]),
        1 + np.dot(_WITH_TWO, [s * load, 1 / (s * load), load / s**2, 1 / s**2, root]),
    ]
    return np.array([factor * load ** (1 + s) for factor in factors], float)


def _fast_growth(s: int, load: float, limits: Floats) -> Floats:
    """The arrival rates (7.13) over s, up to the end of a first period at their limits."""
    n, everyone = np.arange(2 * s), load * (1 + s) / s
    fitted = (1 + (1 / s - load / (2 * s - 1)) / 2.0 ** (n - (s - 1))) * limits[n % s]
    return np.append(np.where(n < s - 1, everyone, np.minimum(fitted, everyone)), limits[:-1])
