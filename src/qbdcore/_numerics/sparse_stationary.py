"""Stationary distributions of sparse chains, accurate entry by entry.

A narrow chain is eliminated level by level, which copes with any range between levels. A wide one
is iterated, and so is one whose incomplete factors are small. Otherwise, or if those fail, one
state is the anchor, and the time in each other state between visits to it is a linear solve.
"""

from contextlib import suppress

import numpy as np

from qbdcore._errors import ConvergenceError
from qbdcore._kernels.dense import SingularError
from qbdcore._kernels.sparse import Graph, IncompleteFactors
from qbdcore._numerics.accuracy import mismatch
from qbdcore._numerics.graphs import closed_class_labels, directed, undirected
from qbdcore._numerics.iterative import IterativeSolver
from qbdcore._numerics.memory import counted, fits, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._numerics.sparse_solve import GeneralSolver, is_wide
from qbdcore._numerics.stationary import (
    anchored_at_last,
    from_lowest_level,
    irreducible_dense,
    joined_too_weakly,
)
from qbdcore._types import Floats, Indices

# Levels up to this wide, on average, are eliminated sooner than they are dissected.
_NARROW = 40
# If the anchor takes more steps than this to reach, rates between fronts may have underflowed.
_TOO_FAR = 1e200
# Sweeps that show where a chain spends its time, well enough to choose an anchor.
_SCOUTING_SWEEPS = 8
# Incomplete factors are tried from this many states. They keep fill-in above this share of its
# state's outflow, and are given up beyond this many entries for each rate.
_MANY_STATES, _LEAST_SHARE, _MOST_FILL = 30_000, 1e-5, 6


def class_distributions(moves: SparseRates, tol: float | None = None) -> tuple[Indices, Floats]:
    """Each state's closed class, or -1, and its stationary probability within that class.

    With a `tol`, iteration may stop once it has proved that relative error in every probability.
    """
    if moves.is_dense() and (only := anchored_at_last(_dense(moves))) is not None and only.all():
        return np.zeros(moves.size, np.intp), only
    labels = closed_class_labels(moves)
    if not labels.any():
        return labels, _irreducible(moves, tol)
    probabilities = (labels >= 0).astype(float)
    order = np.argsort(labels, kind="stable")
    starts, columns, rates = moves.among(order).compressed
    edges = np.searchsorted(labels[order], np.arange(labels.max() + 2))
    for label in np.flatnonzero(np.diff(edges) > 1):
        first, stop = edges[label : label + 2]
        own = slice(starts[first], starts[stop])
        block = starts[first : stop + 1] - starts[first], columns[own] - first, rates[own]
        probabilities[order[first:stop]] = _irreducible(SparseRates.from_compressed(*block), tol)
    return labels, probabilities


def _dense(moves: SparseRates) -> Floats:
    what = f"a dense chain of {counted(moves.size)} states"
    require_memory(24 * moves.size**2, what, "Use fewer states.")
    return moves.dense() if moves.size <= 64 else moves.to_scipy().toarray()


def _irreducible(moves: SparseRates, tol: float | None) -> Floats:
    if moves.is_dense():
        return irreducible_dense(_dense(moves))
    what = f"a chain of {counted(moves.size)} states and {counted(len(moves.values))} moves"
    require_memory(100 * (len(moves.values) + moves.size), what, "Use fewer states.")
    moves = moves.off_diagonal()
    totals = np.add.reduceat(moves.compressed[2], moves.compressed[0][:-1])
    if is_wide(moves, tol):
        with suppress(ConvergenceError):
            found = IterativeSolver(moves, totals, tol, transposed=True).null_vector(
                _drifted_to(moves)
            )
            return np.asarray(found / found.sum())
    moves, totals = moves * (1 / totals.max()), totals / totals.max()
    order, edges = Graph(*undirected(moves)).level_structure()
    is_narrow = (np.diff(edges) ** 3.0).sum() <= _NARROW**2 * moves.size
    weights = _by_levels(moves, order, edges) if is_narrow else None
    if weights is None:
        weights = _by_anchor(moves, totals, tol)
    if weights is None and not is_narrow:
        weights = _by_levels(moves, order, edges)
    if weights is None:
        raise joined_too_weakly()
    weights /= weights.sum()
    residual = mismatch(moves.flow_from(weights), weights * totals, 1e-230)
    if not residual <= max(1e-9, tol or 0):
        raise ConvergenceError(
            f"the stationary distribution has a relative residual of {residual:.2g}. "
            "Look for rates so far apart that their ratio is beyond the range of doubles.",
            residual,
        )
    return weights


def _drifted_to(moves: SparseRates) -> int:
    """Where the fastest moves lead. Mass that starts far from there takes many sweeps to arrive."""
    (starts, targets, rates), state, seen = moves.compressed, 0, set[int]()
    while state not in seen and len(seen) < moves.size**0.5 * 10:
        seen.add(state)
        state = int(targets[starts[state] + rates[starts[state] : starts[state + 1]].argmax()])
    return state


def _by_levels(moves: SparseRates, order: Indices, edges: Indices) -> Floats | None:
    weights = _climbed(moves, order, edges)
    if weights is None or weights.min() > 1 / _TOO_FAR:
        return weights
    if moves.values.min() ** np.diff(edges).max() > 1 / _TOO_FAR:
        return weights
    # The states of one level may differ by more than doubles hold. The flow across a valley is
    # then lost, in favour of one end or the other.
    again = _climbed(moves, order[::-1], moves.size - edges[::-1])
    if again is None or mismatch(again / again.sum(), weights / weights.sum(), 1e-220) > 1e-9:
        return None
    return weights


def _climbed(moves: SparseRates, order: Indices, edges: Indices) -> Floats | None:
    sizes = np.diff(edges)
    if not fits(8 * int(sizes @ sizes) + 16 * int(sizes.max()) ** 2):
        return None
    ordered = from_lowest_level(moves.among(order), edges, np.zeros((sizes[-1], sizes[-1])))
    if ordered is None:
        return None
    weights = np.empty(moves.size)
    weights[order] = ordered
    return weights


def _by_anchor(moves: SparseRates, totals: Floats, tol: float | None) -> Floats | None:
    uniform, iteration = np.ones(moves.size), IterativeSolver(moves, totals, tol, transposed=True)
    anchor = int((iteration.swept(0 * uniform, uniform, _SCOUTING_SWEEPS) * totals).argmax())
    # Without a tol they often fail to prove enough, and the elimination has then only waited.
    if factors := tol and _incomplete_factors(moves, anchor):
        with suppress(ConvergenceError):
            return iteration.null_vector(anchor, factors)
    del iteration, factors
    weights = _anchored(moves, anchor, tol)
    if weights is None:
        # A chain that is killed at a tiny rate cannot overflow, and shows a likelier anchor.
        killed = GeneralSolver(moves, uniform / _TOO_FAR)
        anchor = int(killed.solve_left(uniform).argmax())
        del killed
        weights = _anchored(moves, anchor, tol)
    return weights


def _incomplete_factors(moves: SparseRates, anchor: int) -> IncompleteFactors | None:
    if moves.size < _MANY_STATES or not fits(
        12 * _MOST_FILL * len(moves.values) + 200 * moves.size
    ):
        return None
    # With the farthest states first, the likeliest ways to the rare ones need little fill-in.
    order = Graph(*directed(moves)).reached_from(anchor)[::-1].copy()
    factors = IncompleteFactors(moves.compressed, order, _LEAST_SHARE, _MOST_FILL)
    return factors if factors.finished else None


def _anchored(moves: SparseRates, anchor: int, tol: float | None) -> Floats | None:
    """None if the anchor is too rarely reached."""
    leaves, enters = moves.rows == anchor, moves.columns == anchor
    slack, start = moves.where(enters).row_sums(), moves.where(leaves).transposed().row_sums()
    slack[anchor] = start[anchor] = 1  # cut off from the others, it has the weight 1
    try:
        solver = GeneralSolver(moves.where(~(leaves | enters)), slack, tol)
        weights = solver.solve_left(start)
    except SingularError:
        return None
    if solver.eliminates and not solver.solve(np.ones(moves.size)).max() <= _TOO_FAR:
        return None
    return weights if np.isfinite(weights).all() else None


def absorbed(moves: SparseRates, initial: Floats) -> Floats:
    """The probability of ending in each closed class."""
    labels = closed_class_labels(moves)
    passing = np.flatnonzero(labels < 0)
    if initial[passing].any():
        exits, times = moves.where(labels[moves.columns] >= 0), np.zeros(len(labels))
        solver = GeneralSolver(moves.among(passing), exits.row_sums()[passing])
        times[passing] = solver.solve_left(initial[passing])
        initial = initial + exits.flow_from(times)
    return np.bincount(labels + 1, initial)[1:].astype(float)
