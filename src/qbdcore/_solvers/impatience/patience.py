"""What the methods need of a patience T: panels on which it is smooth, and H(x) = E[min(T, x)]."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from qbdcore._errors import ModelError, TooLargeError
from qbdcore._numerics.memory import counted
from qbdcore._numerics.quadrature import gauss_rule, smooth_panels
from qbdcore._types import Floats
from qbdcore.distributions._duration import Duration
from qbdcore.distributions._foreign import ends_of, jumps_of

# A probability this many powers of e below another is lost beside it, even as a double of its own.
UNDERFLOW = 750.0
# Over a panel, a logarithm may change by this much.
_STEEPEST = 8.0
_MOST_PLACES, _AT_ONCE = 100_000, 256
_NODES = gauss_rule(np.array([-1.0, 1.0]))[0]
_DEGREES = np.arange(len(_NODES))
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))


class Piecewise:
    """A polynomial on each panel. `coefficients` are Chebyshev's, with a column for each panel."""

    def __init__(self, edges: Floats, coefficients: Floats) -> None:
        self.edges, self._coefficients = edges, coefficients

    @classmethod
    def through(cls, edges: Floats, values: Floats) -> Piecewise:
        """The values are at the nodes of `gauss_rule`."""
        return cls(edges, _TO_CHEBYSHEV @ values.reshape(len(edges) - 1, -1).T)

    def __call__(self, x: Floats) -> Floats:
        panel = np.searchsorted(self.edges[1:-1], x, side="right")
        start, stop = self.edges[panel], self.edges[panel + 1]
        within = np.minimum(2 * (x - start) / (stop - start) - 1, 1)
        return np.asarray(chebyshev.chebval(within, self._coefficients[:, panel], tensor=False))

    def at(self, x: float) -> float:
        """Ten times as fast for one point."""
        panel = int(self.edges[1:-1].searchsorted(x, "right"))
        start, stop = self.edges[panel : panel + 2].tolist()
        angle = math.acos(min(2 * (x - start) / (stop - start) - 1, 1))
        return float(np.cos(angle * _DEGREES) @ self._coefficients[:, panel])

    def integral(self) -> Piecewise:
        widths = np.diff(self.edges)
        coefficients = chebyshev.chebint(self._coefficients, lbnd=-1) * widths / 2
        coefficients[0, 1:] += coefficients.sum(axis=0).cumsum()[:-1]
        return Piecewise(self.edges, coefficients)


def corners(patience: Duration, stop: float) -> Floats:
    """0, `stop`, and the places between them where the patience is known to jump, start or end."""
    places, masses = jumps_of(patience, stop)
    inner = np.append(ends_of(patience), places[masses > 1e-18])
    return np.union1d([0, stop], inner[inner < stop])


def panels(patience: Duration, stop: float) -> Floats:
    """Up to `stop`. They shrink towards 0, where a density may be infinite."""
    edges = np.union1d(corners(patience, stop), stop * 2.0 ** -np.arange(60))
    return smooth_panels(lambda x: 1 + patience.sf(x), edges)


def survival(patience: Duration, edges: Floats) -> Piecewise:
    """Its integral is H."""
    return Piecewise.through(edges, patience.sf(gauss_rule(edges)[0]))


def refined(edges: Floats, logarithm: Callable[[Floats], Floats]) -> Floats:
    """With panels halved until a function with one peak changes little over each that matters."""
    values = logarithm(edges)
    while True:
        middles = (edges[:-1] + edges[1:]) / 2
        probes = np.array([values[:-1], between := logarithm(middles), values[1:]])
        least = probes.max() - UNDERFLOW
        steep = np.ptp(np.maximum(probes, least), axis=0) > _STEEPEST
        steep = np.flatnonzero(steep & (np.diff(edges) > 1e-13 * middles))
        if not len(steep):
            return edges
        edges = np.insert(edges, steep + 1, middles[steep])
        values = np.insert(values, steep + 1, between[steep])


def longest_offer(patience: Duration, arrival_rate: float, draining: float, fall: float) -> float:
    """In M/M/c+G, the density of the offered wait has fallen by `fall` powers of e by then.

    The slope of its logarithm is the rate of the arrivals who would stay, less `draining`.
    """
    x = 1 / draining
    while x < 1e300:
        if (slope := draining - arrival_rate * patience.sf(x)) * x >= fall:
            return x + fall / slope
        fall, x = fall - max(slope, 0) * x / 2, 1.5 * x
    raise ModelError("patience may last for ever, and the servers cannot keep up. Add servers.")


def abandonment_rates(patience: Duration, draining: float, places: int) -> Floats:
    """With 0 to `places` waiting, the rates of giving up that make M/M/c+G a birth-death chain.

    With k waiting, the offered wait x of the last has a density in proportion to
    H(x) ** (k - 1) exp(-draining x), and the rate is `draining` times the odds that T < x
    (Brandt and Brandt, 2002).
    """
    if places > _MOST_PLACES:
        raise TooLargeError(
            f"a line of {counted(places)} is too long for a patience that is not exponential. "
            f"Use an Exponential one, or a capacity of at most {counted(_MOST_PLACES)}."
        )
    roots = np.arange(0, math.sqrt(places) + 12, 0.5)
    edges = np.union1d(panels(patience, stop := roots[-1] ** 2 / draining), roots**2 / draining)
    if (end := ends_of(patience)[1]) < stop:  # high powers of H are steep there
        steps = 2.0 ** -np.arange(1, math.log2(places + 1) + 4)
        edges = np.union1d(edges, end * np.append(1 - steps, 1 + steps))
    nodes, weights = gauss_rule(edges)
    logarithms = np.log(np.maximum(survival(patience, edges).integral()(nodes) * draining, 1e-300))
    tails = np.array([patience.cdf(nodes), patience.sf(nodes)])
    with np.errstate(divide="ignore"):
        terms = np.log(tails * weights) - draining * nodes
    rates = np.zeros(places + 1)
    for first in range(0, places, _AT_ONCE):
        ahead = np.arange(first, min(first + _AT_ONCE, places))
        leaves, stays = (log_sums(np.outer(ahead, logarithms) + each) for each in terms)
        rates[ahead + 1] = draining * np.exp(leaves - stays)
    return rates


def log_sums(logarithms: Floats) -> Floats:
    """The logarithm of the sum of each row's exponentials."""
    largest = np.maximum(logarithms.max(axis=1), -1e300)
    shifted = np.maximum(logarithms - largest[:, None], -700)  # subnormal numbers are slow
    return np.asarray(largest + np.log(np.exp(shifted).sum(axis=1)))
