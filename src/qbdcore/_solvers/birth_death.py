"""The steady state of a birth-death chain."""

import numpy as np

from qbdcore._types import Floats


def from_ratios(ratios: Floats) -> Floats:
    """The distribution in which each probability is the last times a ratio."""
    mode = np.count_nonzero(ratios > 1)
    if not (ratios[:mode] > 1).all():  # several modes, between which a product could underflow
        with np.errstate(divide="ignore"):
            logarithms = np.append(0, np.log(ratios).cumsum())
        weights = np.exp(logarithms - logarithms.max())
    else:  # from the likeliest value outwards, so that nothing overflows
        rising, falling = np.split(ratios, [mode])
        weights = np.concatenate([np.cumprod(1 / rising[::-1])[::-1], [1], np.cumprod(falling)])
    return np.asarray(weights / weights.sum())
