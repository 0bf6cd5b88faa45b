"""The steady state of a birth-death chain with one mode."""

import numpy as np

from qbdcore._types import Floats


def birth_death_shares(rises: Floats, falls: Floats) -> Floats:
    """From the rates across each cut. It is built outwards from the mode, and cannot overflow."""
    mode = int((rises > falls).sum())
    below = (falls[:mode] / rises[:mode])[::-1].cumprod()
    weights = np.concatenate([below[::-1], [1], (rises[mode:] / falls[mode:]).cumprod()])
    return np.asarray(weights / weights.sum())
