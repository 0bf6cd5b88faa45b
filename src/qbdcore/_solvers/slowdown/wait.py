"""The time in line of an admitted customer of the slowdown queue.

Those ahead in the line will all be slow, so the wait ends after a number of departures during
which the phase can only fall.
"""

import math

import numpy as np
from numpy.typing import NDArray

from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._solvers.slowdown.rates import SlowdownRates
from qbdcore._solvers.tagged import through_tail
from qbdcore._solvers.tails import MatrixGeometricTail
from qbdcore._types import Floats, Indices
from qbdcore.distributions._absorbing_chain import AbsorbingChain

_NEGLIGIBLE = 1e-20


def in_infinite_line(
    rates: SlowdownRates, full: Floats, tail: MatrixGeometricTail, undelayed: float
) -> AbsorbingChain:
    """`full` holds the probabilities of the level at which all servers are just busy."""
    crossings, local = tail.crossings(), SparseRates.zeros(len(full))
    moves, (starts,) = through_tail(tail.ratio, crossings, local, [rates.departures()])
    return AbsorbingChain(full * crossings, undelayed, moves, starts.row_sums())


def in_listed_line(rates: SlowdownRates, found: Floats, undelayed: float) -> AbsorbingChain:
    """`found` is by the number ahead in the line and the phase. The exits are starts of service."""
    widths = _phases_that_matter(rates, found)
    firsts, ahead = widths.cumsum() - widths, np.repeat(np.arange(len(found)), widths)
    fast = np.arange(len(ahead)) - firsts[ahead]
    fast_ends = fast * rates.fast
    other_ends = (rates.servers - fast) * rates.slow + ahead * rates.abandonment

    def falls(rate: NDArray[np.floating], fewer: int) -> SparseRates:
        at = np.flatnonzero(rate * ahead)
        targets = firsts[ahead[at] - 1] + fast[at] - fewer
        return SparseRates(at, targets, rate[at].astype(float), (len(ahead), len(ahead)))

    moves, starts = falls(fast_ends, 1) + falls(other_ends, 0), fast_ends + other_ends
    return AbsorbingChain(
        found[ahead, fast], undelayed, moves, np.where(ahead, 0.0, starts), sparse=True
    )


def _phases_that_matter(rates: SlowdownRates, found: Floats) -> Indices:
    """For each number ahead, how many phases from 0 on can change a digit of the wait.

    One more fast server raises the density of the wait, at any time, by at most the factor
    fast / slow. So a phase is left out if, times that factor, a lower one still outweighs it.
    """
    phases = np.arange(rates.servers + 1)
    with np.errstate(divide="ignore"):
        bounds = np.log(found) + phases * (math.log(rates.fast) - math.log(rates.slow))
    matters = bounds - math.log(_NEGLIGIBLE) > np.maximum.accumulate(bounds, axis=1)
    return np.maximum.accumulate((matters * phases).max(axis=1)[::-1])[::-1] + 1
