"""Fitting a mean and a squared coefficient of variation."""

import math

import numpy as np

from qbdcore._numerics import checks
from qbdcore.distributions._families import Erlang, Exponential, HyperExponential
from qbdcore.distributions._phase_type import PhaseType
from qbdcore.distributions._phases import require_room, stages

# An scv this near to 1 / k, relatively, is taken to mean it.
_ROUNDING = 1e-14


def moments(mean: float, scv: float) -> PhaseType:
    """A distribution with this mean and squared coefficient of variation, in the fewest phases.

    Above an `scv` of 1 it is hyperexponential, with two branches that carry half of the mean
    each. Below, it mixes Erlang distributions of k - 1 and k stages of one rate, where k is
    1 / scv rounded up. It has no mass at zero.
    """
    mean, scv = checks.positive("mean", mean), checks.positive("scv", scv)
    if abs(scv - 1) <= _ROUNDING:
        return Exponential(mean=mean)
    return _balanced_branches(mean, scv) if scv > 1 else _mixed_erlang(mean, scv)


def _balanced_branches(mean: float, scv: float) -> PhaseType:
    root = math.sqrt((scv - 1) / (scv + 1))
    rare = 1 / ((scv + 1) * (1 + root))  # (1 - root) / 2, without its cancellation
    return HyperExponential([1 - rare, rare], [2 * (1 - rare) / mean, 2 * rare / mean])


def _mixed_erlang(mean: float, scv: float) -> PhaseType:
    count = math.ceil((1 - _ROUNDING) / scv)
    require_room(count, count, f"An scv of {scv:g} takes that many: use a larger one.")
    if count * scv <= 1 + _ROUNDING:
        return Erlang(count, mean=mean)
    root = math.sqrt(count * (1 - (count - 1) * scv))
    skip = count * (count * scv - 1) / (count * scv + root)
    initial = np.zeros(count)
    initial[:2] = 1 - skip, skip
    return PhaseType._of(stages(np.full(count, (count - skip) / mean), np.ones(count - 1), initial))
