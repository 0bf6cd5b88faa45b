"""The product-form perturbation of the M/Hypo/1 queue (Marin and Rota Bulò, section 4).

The rate out of the empty state and the stage rates with one customer present are changed, so that
every level holds its stages in the same ratios. Departures then have one reversed rate in every
state, and once self-loops are added, a queue that follows is independent of this one.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qbdcore._numerics import checks
from qbdcore._numerics.accuracy import HIGHEST_LOAD, Accuracy, audited, mismatch, unstable
from qbdcore._types import Floats
from qbdcore.distributions._count import Count
from qbdcore.distributions._parts import FinitePart
from qbdcore.distributions._tails import DenseTail


class Perturbation(NamedTuple):
    """The measures of `ProductFormQueue.solve`."""

    customers: Count
    stage_ratios: Floats
    reversed_rate: float
    empty_arrival_rate: float
    first_level_rates: Floats
    accuracy: Accuracy


def perturbed(arrival_rate: float, rates: Floats) -> Perturbation:
    """From the rates of the stages."""
    stages = rates / arrival_rate  # in units of the arrival rate
    if (load := float((1 / stages).sum())) > HIGHEST_LOAD:
        raise unstable(load, f"lower arrival_rate below {arrival_rate / load:.6g}.")
    gap = _root(stages)
    ratios, spare = np.exp(_log_ratios(stages, gap)), stages.min() - gap  # 1 / decay - 1
    decay, total = 1 / (1 + spare), float(ratios.sum())
    leaving, later = ratios[-1] * stages[-1], ratios[:0:-1].cumsum()[::-1]
    tail = DenseTail(np.array([load]), np.array([[decay]]), np.array([spare * decay]))
    residual = mismatch(np.array([leaving * decay]), np.array([total]))  # (21) against (19)
    return Perturbation(
        Count([FinitePart(np.array([1 - load])), tail]),
        ratios,
        arrival_rate * total,
        float(arrival_rate * spare * load / (1 - load)),
        arrival_rate * (leaving + later) / ratios[:-1],
        replace(audited("product_form", residual, load), exact=False),
    )


def _log_ratios(stages: Floats, gap: float) -> Floats:
    """(18), where `gap` is t - t0: the least denominator, which thus has all its digits."""
    return np.append(0, np.log(stages[:-1] / (gap + (stages[1:] - stages.min()))).cumsum())


def _root(stages: Floats) -> float:
    """The one zero of (17) beyond its poles (lemma 2)."""
    from scipy.optimize import brentq
    from scipy.special import logsumexp

    def miss(log_gap: float) -> float:
        gap = math.exp(log_gap)
        return float(logsumexp(_log_ratios(stages, gap))) - math.log(
            gap + (stages[0] - stages.min())
        )

    return math.exp(
        brentq(miss, -300, math.log(stages.min()) + 1, xtol=1e-16, rtol=4 * checks.EPSILON)
    )
