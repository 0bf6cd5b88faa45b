"""Positive numbers sorted into bins of one relative width, so that a fit costs the same for any
number of them. A bin stands at the mean of what it holds, which keeps the mean of the whole.
"""

import math

import numpy as np
from numpy.typing import NDArray

from qbdcore._types import Floats


def bin_numbers(values: Floats, bits: int) -> NDArray[np.intc]:
    """From 0, with 2 ** bits bins to each doubling: the leading bits of the doubles themselves."""
    numbers = (np.ascontiguousarray(values).view(np.int64) >> (52 - bits)).astype(np.intc)
    numbers -= numbers.min()
    return numbers


def as_points(values: Floats, weights: Floats) -> Floats:
    """The rows that the kernels take."""
    return np.array([values, np.log(values), weights])


def binned(values: Floats, weights: Floats | None, bits: int) -> Floats:
    """The bins that hold anything as points, in ascending order, with weights that sum to 1."""
    numbers = bin_numbers(values, bits)
    masses = np.bincount(numbers, weights)
    sums = np.bincount(numbers, values if weights is None else values * weights)
    held = sums > 0
    return as_points(sums[held] / masses[held], masses[held] / masses.sum())


def coarse_bits(phases: int) -> int:
    """Bins about as wide as half the standard deviation of the narrowest possible branch."""
    return math.ceil(math.log2(phases) / 2 + 0.5)
