"""The lowest levels of a quasi-birth-death process, once those above are censored."""

import numpy as np

from qbdcore._errors import ConvergenceError, ModelError
from qbdcore._kernels.dense import SingularError, matmul
from qbdcore._kernels.qbd import CensoredLevels
from qbdcore._kernels.sparse import flows
from qbdcore._numerics.accuracy import mismatch
from qbdcore._numerics.graphs import closed_classes
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._numerics.stationary import stationary_distributions
from qbdcore._types import Floats, Indices


def level_weights(moves: SparseRates, edges: Indices, top: Floats) -> tuple[Floats, float]:
    """A multiple of each state's stationary probability, and the residual of its balance.

    Level n has the states from `edges[n]` to `edges[n + 1]`. `top` holds the rates of the
    excursions above the highest level, from the phase that they leave to the one they return in.
    """
    weights = from_lowest_level(moves, edges, top)
    if weights is None:
        weights = _within_closed_class(moves, edges, top)
    inflow, outflow = flows(*moves.compressed, weights)
    inflow[edges[-2] :] += matmul(weights[edges[-2] :], top)
    outflow[edges[-2] :] += weights[edges[-2] :] * top.sum(axis=1)
    return weights, mismatch(inflow, outflow)


def from_lowest_level(moves: SparseRates, edges: Indices, top: Floats) -> Floats | None:
    """None unless the chain has one closed class, which holds a state of the lowest level."""
    try:
        levels = CensoredLevels(*moves.compressed, edges, top)
    except SingularError:
        return None
    lowest, *others = stationary_distributions(levels.lowest)
    if others:
        return None
    weights, exponents = np.zeros(moves.size), np.zeros(len(edges) - 1, np.intp)
    weights[: len(lowest)] = lowest
    levels.climb(weights, exponents)
    shifts = np.maximum(exponents - exponents.max(), -2000).astype(np.intc)
    np.ldexp(weights, np.repeat(shifts, np.diff(edges)), out=weights)
    return weights


def _within_closed_class(moves: SparseRates, edges: Indices, top: Floats) -> Floats:
    moves = moves + SparseRates.from_dense(top).placed(edges[-2], edges[-2], moves.size)
    states, *others = closed_classes(moves)
    if others:
        first, second = (_named(group[0], edges) for group in (states, others[0]))
        raise ModelError(
            f"the chain has {len(others) + 1} closed classes, so its steady state depends on the "
            f"start: {first} and {second} never lead to each other. "
            "Join them by a move, or solve each class alone."
        )
    kept_edges = np.unique(np.searchsorted(states, edges))
    top_size = kept_edges[-1] - kept_edges[-2]
    kept = from_lowest_level(moves.among(states), kept_edges, np.zeros((top_size, top_size)))
    if kept is None:
        raise ConvergenceError(
            "some levels are left at rates too small for doubles. Choose another unit of time."
        )
    weights = np.zeros(moves.size)
    weights[states] = kept
    return weights


def _named(state: int, edges: Indices) -> str:
    level = np.searchsorted(edges, state, side="right") - 1
    return f"phase {state - edges[level]} of level {level}"
