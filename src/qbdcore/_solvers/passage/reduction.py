"""The methods that halve the levels at each step: cyclic and logarithmic reduction."""

import numpy as np

from qbdcore._kernels.qbd import cyclic_reduction, logarithmic_reduction
from qbdcore._numerics.accuracy import not_converged
from qbdcore._solvers.passage.result import Blocks, Passage, g_residual, passage_from_g
from qbdcore._types import Floats


def by_cyclic_reduction(blocks: Blocks, tolerance: float, reward: Floats | None) -> Passage:
    shape = blocks.local.shape
    g, r, returns, escape = np.empty(shape), np.empty(shape), np.empty(shape), np.empty(shape[0])
    times = None if reward is None else reward.copy()
    if not cyclic_reduction(*blocks, tolerance, g, r, returns, escape, times):
        raise not_converged("cyclic_reduction", "G did not settle", g_residual(blocks, g))
    return Passage("cyclic_reduction", g, r, returns, escape, times)


def by_logarithmic_reduction(blocks: Blocks, tolerance: float, reward: Floats | None) -> Passage:
    g, lost = np.empty_like(blocks.local), np.empty(len(blocks.local))
    times = np.zeros_like(lost) if reward is None else reward.copy()
    if not logarithmic_reduction(*blocks, tolerance, g, lost, times):
        raise not_converged("logarithmic_reduction", "G did not settle", g_residual(blocks, g))
    return passage_from_g("logarithmic_reduction", blocks, g, lost, times)
