"""Two classes on c servers under preemption, as a quasi-birth-death process (Selen, chapter 5).

While the high class has every server, it is in the busy period of an M/M/1 queue, and the low class
only arrives. What remains is Selen's strip, where the phase is the number of the high class. Two
things differ here:

- The level is the number of both classes. Level n < c then has n + 1 phases instead of c, and the
  lower levels cost a quarter as much.
- The busy period is a mixture of exponentials, over a continuum of rates. A quadrature that is
  exact to rounding makes it a few more phases, which count as c customers. That removes the
  infinite sums of (5.46) and (5.55), and lets cyclic reduction replace successive substitution.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from qbdcore._kernels.dense import matmul
from qbdcore._kernels.threads import serial_blas
from qbdcore._numerics.accuracy import mismatch
from qbdcore._numerics.checks import DEFAULT_TOLERANCE
from qbdcore._numerics.memory import counted
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._numerics.stationary import from_lowest_level
from qbdcore._solvers.passage.methods import first_passage
from qbdcore._solvers.passage.result import Blocks
from qbdcore._solvers.priority.box import require_within_reach
from qbdcore._solvers.priority.classes import PriorityRates
from qbdcore._solvers.priority.layers import Cost
from qbdcore._types import Floats, Indices
from qbdcore.distributions._tails import DenseTail

# The moves: a service of the high class or of the low, and an arrival of the one or the other.
_LEVEL_STEPS, _HIGH_STEPS = (-1, -1, 1, 1), (-1, 0, 1, 0)


class BusyPeriodMixture(NamedTuple):
    """A mixture of exponentials."""

    probabilities: Floats
    rates: Floats


def slowest_rate(classes: PriorityRates) -> float:
    """Of the mixture: the branch point of the transform (5.6) is at its negative."""
    rise, fall = classes.arrivals[0], classes.servers * classes.services[0]
    return float(((fall - rise) / (math.sqrt(fall) + math.sqrt(rise))) ** 2)


def busy_period_mixture(classes: PriorityRates, margin: float, error: float) -> BusyPeriodMixture:
    """Its transform is within the error from `margin` right of the branch point on.

    On the real axis, which holds the moments, the error is about the square of that.
    The transform is the integral of a semicircle over (rate + s). As an elliptic function of a new
    variable, that is periodic and as smooth as can be, so the midpoint rule needs few nodes.
    """
    rise, fall = classes.arrivals[0], classes.servers * classes.services[0]
    width = 4 * math.sqrt(rise * fall)
    span = math.log(16 * (1 + width / margin))
    nodes = math.ceil(-math.log(error) * span / math.pi**2)
    sn, cn, dn, quarter = _jacobi(nodes, math.sqrt(margin / (margin + width)))
    scale = margin * width / (margin + width)
    rates = slowest_rate(classes) + scale * (sn / dn) ** 2
    heights = math.sqrt(scale * width) * sn * cn / dn**2 / (2 * math.pi * rise)
    steps = 2 * scale * sn * cn / dn**3 * quarter / nodes
    return BusyPeriodMixture(heights * steps / rates, rates)


def _jacobi(nodes: int, complement: float) -> tuple[Floats, Floats, Floats, float]:
    """The functions sn, cn and dn at the midpoints of a quarter period, and that quarter.

    By Gauss's transformation from the complementary modulus, which may be far too small for SciPy.
    """
    if complement > 1 - 1e-15:
        sines = np.sin((np.arange(nodes) + 0.5) * (math.pi / 2 / nodes))
        return sines, sines[::-1], np.ones(nodes), math.pi / 2
    sn, cn, dn, quarter = _jacobi(nodes, 2 * math.sqrt(complement) / (1 + complement))
    modulus = (1 - complement) / (1 + complement)
    below, above = 1 + modulus * sn**2, 2 * complement / (1 + complement) + modulus * cn**2
    return (1 + modulus) * sn / below, cn * dn / below, above / below, (1 + modulus) * quarter


def between_levels(
    classes: PriorityRates, busy: BusyPeriodMixture, level: int
) -> tuple[Floats, Floats]:
    """The rates up from a level, and those back down to it. Those from level c on are alike."""
    c, (high_arrivals, low_arrivals) = classes.servers, classes.arrivals
    below, above = (n + 1 if n < c else c + len(busy.rates) for n in (level, level + 1))
    up, down = low_arrivals * np.eye(below, above), np.zeros((above, below))
    high = np.arange(min(level + 1, c))
    down[high, high] = classes.services[1] * (len(high) - high)
    high = high[: c - 1]
    up[high, high + 1], down[high + 1, high] = high_arrivals, classes.services[0] * (high + 1)
    if level >= c - 1:
        up[c - 1, c:], down[c:, c - 1] = high_arrivals * busy.probabilities, busy.rates
    return up, down


class TwoClassSteadyState(NamedTuple):
    lower: Floats  # a row for each level below c, and a column for each number of the high class
    tail: DenseTail  # from level c - 1 on; its state is a level's probabilities times `times`
    times: Floats  # in a level and above it, for each unit of time in a phase
    residual: float


def two_class_steady_state(classes: PriorityRates, busy: BusyPeriodMixture) -> TwoClassSteadyState:
    c = classes.servers
    what, mend = f"two classes on {counted(c)} servers", "Use fewer servers."
    require_within_reach(Cost(c**3 / 6 + 60 * c**2, c**4 / 3), what, mend)
    up, down = between_levels(classes, busy, c)
    blocks, ones = Blocks(down, np.zeros_like(up), up), np.ones(len(up))
    with serial_blas:
        passage = first_passage(blocks, "cyclic_reduction", DEFAULT_TOLERANCE, ones)
        weights, imbalance = _below_the_servers(classes, passage.returns[:c, :c].copy())
    assert passage.times is not None
    times, lower = 1 + matmul(up, passage.times), np.zeros((c, c + 1))
    lower[np.tri(c, c + 1, dtype=bool)] = weights
    lower /= lower[:-1].sum() + matmul(lower[-1, :c], times[:c])
    start = np.append(lower[-1, :c], np.zeros(len(up) - c))
    tail, unfit = DenseTail.geometric(start, passage.R, ones, times)
    return TwoClassSteadyState(lower, tail, times, max(imbalance, unfit))


def _below_the_servers(classes: PriorityRates, returns: Floats) -> tuple[Floats, float]:
    """A multiple of each probability below level c, and the residual of their balance."""
    c = classes.servers
    level = np.repeat(np.arange(c), np.arange(1, c + 1))
    high = np.arange(len(level)) - level * (level + 1) // 2
    rates = np.array([high, level - high, level < c - 1, level < c - 1], float)
    rates *= np.append(classes.services, classes.arrivals)[:, None]
    steps = np.array([-level - 1, -level, level + 2, level + 1])
    targets, leaving = np.arange(len(level)) + steps * (rates > 0), rates.sum(axis=0)

    # Every move changes the level, so every other level can be passed through in advance.
    seen, edges = (
        np.flatnonzero((c - level) % 2),
        np.append(0, np.arange(2 - c % 2, c + 1, 2).cumsum()),
    )
    between = targets.take(seen, axis=1)
    visits = rates.take(seen, axis=1) / np.maximum(leaving, 1e-300)[between]
    flows = np.zeros((3, 3, len(seen)))
    for i in range(4):
        for j, flow in enumerate(visits[i] * rates.take(between[i], axis=1)):
            rise = (_LEVEL_STEPS[i] + _LEVEL_STEPS[j]) // 2
            flows[rise + 1, _HIGH_STEPS[i] + _HIGH_STEPS[j] - rise + 1] += flow
    rises = np.arange(-1, 2)
    firsts = edges[np.arange(len(edges) - 1)[:, None] + rises] + rises
    ends = np.repeat((firsts[:, :, None] + rises).reshape(-1, 9), np.diff(edges), axis=0)
    ends += high[seen, None]
    ends, starts = ends.clip(0, len(seen) - 1, out=ends), 9 * np.arange(len(seen) + 1)
    watched = SparseRates.from_compressed(starts, ends.ravel(), flows.reshape(9, -1).T.ravel())
    found = from_lowest_level(watched, edges, returns)
    assert found is not None  # every state leads to the empty one

    weights = _summed(between, found * visits, len(level))
    weights[seen] = found
    inflow = _summed(targets, weights * rates, len(level))
    inflow[-c:] += matmul(weights[-c:], returns)
    leaving[-c:] += classes.arrivals.sum()
    return weights, mismatch(inflow, weights * leaving)


def _summed(states: Indices, flows: Floats, size: int) -> Floats:
    return np.asarray(np.bincount(states.ravel(), flows.ravel(), size), float)


def by_class(levels: Any, shape: tuple[int, ...]) -> Any:
    """From a row for each level and a column for each phase, the box with the high class first."""
    high = np.arange(shape[0])[:, None]
    return levels[high + np.arange(shape[1]), high]
