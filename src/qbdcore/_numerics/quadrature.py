"""Panels on which a survival function is smooth, and Gauss-Legendre rules on them.

One set of panels serves thousands of integrals against different kernels, each to relative
accuracy far into the tail, which is why SciPy's quadrature, one integral a call, is not used.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev, legendre

from qbdcore._errors import ConvergenceError
from qbdcore._types import Floats

_NODES, _WEIGHTS = legendre.leggauss(16)
# These include both ends, so that no jump can hide beside one.
_PROBES = chebyshev.chebpts2(17)
_TO_LAST_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_PROBES, 16))[-3:].T
_TO_LAST_LEGENDRE = np.linalg.inv(legendre.legvander(_NODES, 15))[-2:].T
# Beyond this many panels at once, the function is taken to be noisy in its last digits.
_NOISY, _HOPELESS = 2000, 50_000


def smooth_panels(function: Callable[[Floats], Floats], edges: Floats) -> Floats:
    """More edges, between which a polynomial of degree 16 matches the function."""
    found, starts, stops = [edges], edges[:-1], edges[1:]
    while len(starts):
        if len(starts) > _HOPELESS:
            raise ConvergenceError(
                "the survival function of the service is too rough to integrate. "
                "Replace the service by a fit from qc.fit."
            )
        middles, halves = (starts + stops) / 2, (stops - starts) / 2
        values = function(middles[:, None] + halves[:, None] * _PROBES)
        error = np.abs((values[:, :, None] * _TO_LAST_COEFFICIENTS).sum(axis=1)).max(axis=1)
        # Values that were found as 1 - cdf are multiples of its last digit, and no finer.
        noisy = (values * 2.0**53 % 1 == 0).all(axis=1) | (len(starts) > _NOISY)
        floor = np.where(noisy, 4e-15, 1e-300)
        # A jump is as good as found once it lies within rounding of its place.
        allowed = values.max(axis=1) * (1e-12 + 1e-15 * stops / halves) + floor
        rough = error > allowed
        found.append(middles[rough])
        starts, stops = (
            np.append(starts[rough], middles[rough]),
            np.append(middles[rough], stops[rough]),
        )
    return np.unique(np.concatenate(found))


def gauss_rule(edges: Floats) -> tuple[Floats, Floats]:
    """The nodes and weights on all the panels."""
    middles, halves = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
    return (middles[:, None] + halves[:, None] * _NODES).ravel(), np.outer(halves, _WEIGHTS).ravel()


def convolution(
    density: Callable[[Floats], Floats], other: Callable[[Floats], Floats], x: float, marks: Floats
) -> Floats:
    """The integrals from 0 to x of density(u) other(x - u), and of the density alone.

    The range is folded in half, so that points near either end keep their digits. Panels start at
    the `marks`, and are halved until their last Legendre coefficients are negligible.
    """
    marks = np.minimum(marks, x - marks)
    edges = np.unique(np.concatenate([[0], x / 2 * 16.0 ** -np.arange(10), marks[marks > 0]]))
    starts, stops, total = edges[:-1], edges[1:], np.zeros(2)
    while len(starts):
        if len(starts) > _NOISY:
            raise ConvergenceError(
                f"the terms of this sum are too rough to integrate up to {x:.6g}. "
                "Replace one by a fit from qc.fit."
            )
        middles, halves = (starts + stops) / 2, (stops - starts) / 2
        near = (middles[:, None] + halves[:, None] * _NODES).ravel()
        densities = density(np.append(near, x - near))
        values = np.array([densities * other(np.append(x - near, near)), densities])
        values = values.reshape(2, 2, len(starts), -1).sum(axis=1) * halves[:, None]
        panels, errors = values @ _WEIGHTS, np.abs(values @ _TO_LAST_LEGENDRE).sum(axis=2)
        rough = (errors > 1e-7 * (total + panels.sum(axis=1))[:, None] + 1e-300).any(axis=0)
        rough &= halves > 1e-14 * stops + 1e-300
        total += panels[:, ~rough].sum(axis=1)
        starts = np.append(starts[rough], middles[rough])
        stops = np.append(middles[rough], stops[rough])
    return total
