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

from qbdcore._kernels.dense import product
from qbdcore._kernels.threads import serial_blas
from qbdcore._numerics.boundary import level_weights
from qbdcore._numerics.checks import DEFAULT_TOLERANCE
from qbdcore._numerics.passage.methods import first_passage
from qbdcore._numerics.passage.result import Blocks
from qbdcore.distributions._tails import DenseTail
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.moves import Moves
from qbdcore._types import Floats, Indices
from qbdcore.chains._levels import ShortChain
from qbdcore.models._priority.classes import Classes

# The quadrature is to be exact to exp(-this).
_DIGITS = 36


class BusyPeriod(NamedTuple):
    """A mixture of exponentials."""

    probabilities: Floats
    rates: Floats


def slowest_rate(classes: Classes) -> float:
    """Of the mixture: the branch point of the transform (5.6) is at its negative."""
    rise, fall = classes.arrivals[0], classes.servers * classes.services[0]
    return float(((fall - rise) / (math.sqrt(fall) + math.sqrt(rise))) ** 2)


def busy_period(classes: Classes, margin: float) -> BusyPeriod:
    """Its transform is right wherever the real part is at least `margin` past the branch point.

    The transform is the integral of a semicircle over (rate + s). As an elliptic function of a new
    variable, that is periodic and as smooth as can be, so the midpoint rule needs few nodes.
    """
    rise, fall = classes.arrivals[0], classes.servers * classes.services[0]
    width = 4 * math.sqrt(rise * fall)
    span = math.log(16 * (1 + width / margin))
    nodes = math.ceil(_DIGITS * span / math.pi**2)
    sn, cn, dn, quarter = _jacobi(nodes, math.sqrt(margin / (margin + width)))
    scale = margin * width / (margin + width)
    rates = slowest_rate(classes) + scale * (sn / dn) ** 2
    heights = math.sqrt(scale * width) * sn * cn / dn**2 / (2 * math.pi * rise)
    steps = 2 * scale * sn * cn / dn**3 * quarter / nodes
    return BusyPeriod(heights * steps / rates, rates)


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


def strip(classes: Classes, busy: BusyPeriod) -> ShortChain:
    """Levels 0 to c + 1. Those from c on are alike."""
    c, phases = classes.servers, classes.servers + len(busy.rates)
    require_memory(
        8 * c**3 / 3 + 400 * c**2, f"two classes on {counted(c)} servers", "Use fewer servers."
    )
    sizes = np.append(np.arange(1, c + 1), [phases] * 2)
    edges = np.append(0, sizes.cumsum())
    states, level = np.arange(edges[-1]), np.repeat(np.arange(c + 2), sizes)
    phase = states - edges[level]
    high = np.minimum(phase, c)
    low = level - high

    def moves(sources: Any, change: int, new_phases: Any, rates: Any) -> Moves:
        sources, new_phases, rates = np.broadcast_arrays(sources, new_phases, rates)
        targets = edges[level[sources] + change] + new_phases
        shape = len(states), len(states)
        return Moves(sources.ravel(), targets.ravel(), rates.ravel(), shape)

    rising = states[level <= c]
    room, last_room = rising[high[rising] < c - 1], rising[high[rising] == c - 1]
    served = np.minimum(low, c - high)
    with_high, with_low, in_busy = (
        states[(high > 0) & (high < c)],
        states[served > 0],
        states[high == c],
    )
    busy_phases = np.arange(c, phases)
    parts = [
        moves(rising, 1, phase[rising], classes.arrivals[1]),
        moves(room, 1, phase[room] + 1, classes.arrivals[0]),
        moves(last_room[:, None], 1, busy_phases, classes.arrivals[0] * busy.probabilities),
        moves(with_low, -1, phase[with_low], classes.services[1] * served[with_low]),
        moves(with_high, -1, phase[with_high] - 1, classes.services[0] * high[with_high]),
        moves(in_busy, -1, c - 1, busy.rates[phase[in_busy] - c]),
    ]
    return ShortChain(Moves.total(parts), edges)


class SteadyStrip(NamedTuple):
    lower: Floats  # a row for each level below c, and a column for each number of the high class
    tail: DenseTail  # from level c - 1 on; its state is a level's probabilities times `times`
    times: Floats  # in a level and above it, for each unit of time in a phase
    residual: float


def steady_strip(classes: Classes, busy: BusyPeriod) -> SteadyStrip:
    c, chain = classes.servers, strip(classes, busy)
    alike = chain._replace(moves=chain.moves.where(chain.moves.rows >= chain.edges[c]))
    down, up = alike.block(c + 1, c), alike.block(c, c + 1)
    blocks, ones = Blocks(down, np.zeros_like(up), up), np.ones(len(up))
    with serial_blas:
        passage = first_passage(blocks, "cyclic_reduction", DEFAULT_TOLERANCE, ones)
        weights, imbalance = _below_the_servers(chain, passage.returns[:c, :c].copy())
    assert passage.times is not None
    times, lower = 1 + product(up, passage.times), np.zeros((c, c + 1))
    lower[np.tri(c, c + 1, dtype=bool)] = weights
    lower /= lower[:-1].sum() + product(lower[-1, :c], times[:c])
    start = np.append(lower[-1, :c], np.zeros(len(up) - c))
    tail, unfit = DenseTail.geometric(start, passage.R, ones, times)
    return SteadyStrip(lower, tail, times, max(imbalance, unfit))


def _below_the_servers(chain: ShortChain, returns: Floats) -> tuple[Floats, float]:
    """As `level_weights`. Every move changes the level, so every other level can be left out."""
    c = len(returns)
    sizes, lower = np.arange(1, c + 1), range(chain.edges[c])
    kept = (c - sizes) % 2 == 0
    moves, seen = chain.moves.block(lower, lower).to_scipy(), np.repeat(kept, sizes)
    back, visits = moves[~seen], moves[seen][:, ~seen]
    visits.data /= back.sum(axis=1)[visits.indices]
    watched = visits @ back[:, seen]
    starts, columns = watched.indptr.astype(np.intp), watched.indices.astype(np.intp)
    edges, weights = np.append(0, sizes[kept].cumsum()), np.empty(len(lower))
    weights[seen], imbalance = level_weights(
        Moves.from_compressed(starts, columns, watched.data), edges, returns
    )
    weights[~seen] = weights[seen] @ visits
    return weights, imbalance


def by_class(levels: Any, shape: tuple[int, ...]) -> Any:
    """From a row for each level and a column for each phase, the box with the high class first."""
    high = np.arange(shape[0])[:, None]
    return levels[high + np.arange(shape[1]), high]
