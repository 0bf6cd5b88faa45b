"""Durations with a given mean and scv. Equations are those of Sommereder, section 3.4.4.

Each difference of nearly equal numbers in them is rewritten here as a quotient.
"""

import math

import numpy as np

from qbdcore._errors import ModelError
from qbdcore.distributions._absorbing_chain import require_room, stages
from qbdcore.distributions._families import (
    Coxian,
    Erlang,
    Exponential,
    HyperExponential,
    HypoExponential,
)
from qbdcore.distributions._phase_type import PhaseType, phase_type

# An scv this near to 1 / k, relatively, is taken to mean it.
ROUNDING = 1e-14


def fewest_stages(scv: float) -> int:
    """No duration of k phases has an scv below 1 / k."""
    count = math.ceil((1 - ROUNDING) / scv)
    require_room(count, count, f"An scv of {scv:g} takes that many: use a larger one.")
    return count


def plain_erlang(mean: float, scv: float) -> PhaseType | None:
    """The Erlang distribution with this scv, if there is one."""
    count = fewest_stages(scv)
    if count * scv > 1 + ROUNDING:
        return None
    return Erlang(count, mean=mean) if count > 1 else Exponential(mean=mean)


def fewest_phases(mean: float, scv: float) -> PhaseType:
    """Above an scv of 1, two branches; below, k - 1 or k stages of one rate."""
    if scv > 1:
        return hyperexponential(mean, scv)
    count = fewest_stages(scv)
    root = math.sqrt(count * (1 - (count - 1) * scv))
    skip = count * (count * scv - 1) / (count * scv + root)
    initial = np.zeros(count)
    initial[:2] = 1 - skip, skip
    return phase_type(stages(np.full(count, (count - skip) / mean), np.ones(count - 1), initial))


def hyperexponential(mean: float, scv: float) -> PhaseType:
    """Two branches that each carry half of the mean (3.81 to 3.84)."""
    root = math.sqrt((scv - 1) / (scv + 1))
    rare = 1 / ((scv + 1) * (1 + root))
    return HyperExponential([1 - rare, rare], [2 * (1 - rare) / mean, 2 * rare / mean])


def erlang_exponential(mean: float, scv: float) -> PhaseType:
    """Equal stages and then one other (3.85 to 3.96)."""
    return _two_runs(mean, scv, fewest_stages(scv) - 1, 1)


def two_erlangs(mean: float, scv: float) -> PhaseType:
    """Two runs of equal stages, as near in length as can be (3.97 to 3.105)."""
    count = fewest_stages(scv)
    return _two_runs(mean, scv, count - count // 2, count // 2)


def _two_runs(mean: float, scv: float, first: int, second: int) -> PhaseType:
    """Of the two roots of (3.101), the one that gives the runs the more even means."""
    count = first + second
    longer = (second + math.sqrt(first * second * (count * scv - 1))) / count
    # 1 - longer, which cancels as the scv nears 1.
    shorter = first * (1 - second * scv) / (count * longer + first - second)
    return HypoExponential(np.repeat([first / shorter, second / longer], [first, second]) / mean)


def sauer_chandy(mean: float, scv: float) -> PhaseType:
    """Equal stages that may end after the first (3.106 to 3.108), or else two branches."""
    if scv > 1:
        return hyperexponential(mean, scv)
    count = fewest_stages(scv)
    root = math.sqrt((count - 2) ** 2 + 4 * count * (1 - scv))
    leave = 2 * (count * scv - 1) * count / ((count - 1) * (2 * count * scv + count - 2 + root))
    rate = (count - leave * (count - 1)) / mean
    return Coxian(np.full(count, rate), [1 - leave] + [1] * (count - 2))


def marie(mean: float, scv: float) -> PhaseType:
    """Two stages (3.113 to 3.115), or those of Sauer and Chandy below an scv of 1/2."""
    if scv < 0.5:
        return sauer_chandy(mean, scv)
    return Coxian([2 / mean, 1 / (scv * mean)], [0.5 / scv])


def require_side(method: str, scv: float) -> None:
    """Branches can only add variation, and stages can only take it away."""
    branches = method in ("hyperexponential", "whitt")
    in_a_row = method in ("hypoexponential", "erlang_exponential", "two_erlangs")
    if (branches and scv < 1 - ROUNDING) or (in_a_row and scv > 1 + ROUNDING):
        raise ModelError(
            f"scv is {scv!r}, but the method {method!r} needs one of at "
            f'{"least" if branches else "most"} 1. Use method="auto".'
        )
