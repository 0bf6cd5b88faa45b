"""The steady state of a birth-death chain with one mode."""

import numpy as np

from qbdcore._types import Floats


def from_ratios(ratios: Floats) -> Floats:
    """The distribution in which each probability is the last times a ratio. The ratios fall."""
    # From the likeliest value outwards, so that nothing overflows.
    rising, falling = np.split(ratios, [np.count_nonzero(ratios > 1)])
    weights = np.concatenate([np.cumprod(1 / rising[::-1])[::-1], [1], np.cumprod(falling)])
    return np.asarray(weights / weights.sum())
