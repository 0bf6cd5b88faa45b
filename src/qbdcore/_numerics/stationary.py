"""Stationary distributions of dense chains, accurate entry by entry."""

import numpy as np

from qbdcore._errors import ConvergenceError
from qbdcore._kernels.dense import MMatrix, SingularError
from qbdcore._kernels.qbd import CensoredLevels
from qbdcore._numerics.graphs import closed_classes
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._types import Floats, Indices


def stationary_distributions(rates: Floats) -> list[Floats]:
    """One distribution for each closed class, zero outside it. The diagonal is ignored."""
    if (only := anchored_at_last(rates)) is not None:
        return [only]
    found = []
    for states in closed_classes(SparseRates.from_dense(rates)):
        distribution = np.zeros(len(rates))
        distribution[states] = irreducible_dense(rates[np.ix_(states, states)])
        found.append(distribution)
    return found


def anchored_at_last(rates: Floats) -> Floats | None:
    """From the time in each state between visits to the last; None if those are too rare."""
    weights = np.ones(len(rates))
    if len(rates) > 1:
        try:
            weights[:-1] = MMatrix(rates[:-1, :-1], rates[:-1, -1]).solve_left(rates[-1, :-1])
        except SingularError:
            return None
    return weights / weights.sum() if weights.max() < 1e280 else None


def irreducible_dense(rates: Floats) -> Floats:
    distribution = anchored_at_last(rates)
    if distribution is None:
        # A chain that is killed at a tiny rate cannot overflow, and shows a likelier anchor.
        size = len(rates)
        killed = MMatrix(rates / rates.max(), np.full(size, 1e-280))
        order = np.argsort(killed.solve_left(np.ones(size)))
        if (reordered := anchored_at_last(rates[np.ix_(order, order)])) is None:
            raise joined_too_weakly()
        distribution = reordered[np.argsort(order)]
    return distribution


def joined_too_weakly() -> ConvergenceError:
    return ConvergenceError(
        "parts of the chain are joined at rates too small for doubles. Model them separately."
    )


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
