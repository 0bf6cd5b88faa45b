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

from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.moves import Moves
from qbdcore._types import Floats, Indices
from qbdcore.chains._levels import ShortChain
from qbdcore.models._priority.classes import Classes

# The nodes of the quadrature: so many, and so many for each unit of its range.
_FEWEST_NODES, _NODES_A_UNIT = 6, 12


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

    The transform is the integral of a semicircle over (rate + s). The nodes are graded towards the
    slow end, on a path where the integrand is smooth and periodic, so the midpoint rule will do.
    """
    rise, fall = classes.arrivals[0], classes.servers * classes.services[0]
    span = math.asinh(math.sqrt(4 * math.sqrt(rise * fall) / margin))
    nodes = _FEWEST_NODES + math.ceil(_NODES_A_UNIT * span)
    angles = (np.arange(nodes) + 0.5) * (math.pi / 2 / nodes)
    v, rest = span * np.sin(angles), 2 * span * np.sin(math.pi / 4 - angles / 2) ** 2
    from_slowest, to_fastest = margin * np.sinh(v) ** 2, margin * np.sinh(rest) * np.sinh(span + v)
    widths = margin * np.sinh(2 * v) * span * np.cos(angles) * (math.pi / 2 / nodes)
    rates = slowest_rate(classes) + from_slowest
    heights = np.sqrt(from_slowest * to_fastest) / (2 * math.pi * rise)
    return BusyPeriod(heights * widths / rates, rates)


class Strip(NamedTuple):
    chain: ShortChain
    high: Indices  # in each state; c in any phase of the busy period
    low: Indices


def strip(classes: Classes, busy: BusyPeriod) -> Strip:
    """Levels 0 to c + 2. The last three are alike."""
    c, phases = classes.servers, classes.servers + len(busy.rates)
    require_memory(
        8 * c**3 / 3 + 400 * c**2, f"two classes on {counted(c)} servers", "Use fewer servers."
    )
    sizes = np.append(np.arange(1, c + 1), [phases] * 3)
    edges = np.append(0, sizes.cumsum())
    states, level = np.arange(edges[-1]), np.repeat(np.arange(c + 3), sizes)
    phase = states - edges[level]
    high = np.minimum(phase, c)
    low = level - high

    def moves(sources: Any, change: int, new_phases: Any, rates: Any) -> Moves:
        sources, new_phases, rates = np.broadcast_arrays(sources, new_phases, rates)
        targets = edges[level[sources] + change] + new_phases
        shape = len(states), len(states)
        return Moves(sources.ravel(), targets.ravel(), rates.ravel(), shape)

    rising = states[level < c + 2]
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
    return Strip(ShortChain(Moves.total(parts), edges, c + 1, math.inf), high, low)


def by_class(levels: Any, shape: tuple[int, ...]) -> Any:
    """From a row for each level and a column for each phase, the box with the high class first."""
    high = np.arange(shape[0])[:, None]
    return levels[high + np.arange(shape[1]), high]
