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
