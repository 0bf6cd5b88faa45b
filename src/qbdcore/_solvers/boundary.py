"""Finitely many levels by level reduction: a whole chain, or those below a censored part."""

import numpy as np

from qbdcore._errors import ConvergenceError, ModelError
from qbdcore._kernels.dense import matmul
from qbdcore._kernels.sparse import flows
from qbdcore._numerics.accuracy import mismatch
from qbdcore._numerics.graphs import closed_classes
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._numerics.sparse_stationary import class_distributions
from qbdcore._numerics.stationary import from_lowest_level
from qbdcore._types import Floats, Indices

# Longer jumps than this are not eliminated in groups of levels.
_LONGEST_GROUP = 8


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


def one_class_weights(moves: SparseRates) -> tuple[Floats, float]:
    """The stationary distribution of any sparse chain, and the residual of its balance."""
    labels, weights = class_distributions(moves)
    if labels.max() > 0:
        raise ModelError(
            f"the chain has {labels.max() + 1} closed classes, so its steady state depends on "
            "the start. Join them by a move, or solve each class alone."
        )
    return weights, balance_error(moves, weights)


def balance_error(moves: SparseRates, weights: Floats) -> float:
    return mismatch(moves.flow_from(weights), weights * moves.row_sums(), 1e-220)


def eliminated(
    moves: SparseRates, edges: Indices, jump: int, *, reverse: bool = False
) -> tuple[Floats, float]:
    """A multiple of the stationary distribution, and the residual of its balance."""
    if reverse:
        weights, residual = eliminated(moves.reversed(), edges[-1] - edges[::-1], jump)
        return weights[::-1].copy(), residual
    moves = moves * (1 / (moves.values.max(initial=0) or 1))
    if jump > _LONGEST_GROUP:
        return one_class_weights(moves)
    # A passage through the missing levels spans twice the jump, less one.
    groups = np.append(edges[:-1][:: 2 * jump - 1], edges[-1])
    sizes = np.diff(groups)
    require_memory(
        8 * (int(sizes @ sizes) + 3 * int(sizes.max()) ** 2) + 100 * len(moves.values),
        f"{counted(len(edges) - 1)} levels of size up to {counted(np.diff(edges).max())}",
        "Use fewer levels or phases.",
    )
    return level_weights(moves, groups, np.zeros((sizes[-1], sizes[-1])))


def with_excursions(moves: SparseRates, through: Floats) -> SparseRates:
    """`through` leads from the last states to the last states."""
    rows, columns = (moves.size - count for count in through.shape)
    return moves + SparseRates.from_dense(through).placed(rows, columns, moves.size).off_diagonal()
