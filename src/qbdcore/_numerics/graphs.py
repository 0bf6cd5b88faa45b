"""Which states lead to which."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from qbdcore._kernels.sparse import Graph
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._types import Floats, Indices, Mask

# Compressed rows without their values.
Pattern = tuple[NDArray[np.intc], NDArray[np.intc]]
# From this size, two searches show a chain irreducible much sooner than its classes are found.
_LARGE = 5000


def reachable(moves: SparseRates, sources: Mask) -> Mask:
    """The states that some path from the sources visits."""
    # The usual case needs no search: each state is entered from a lower one, or each from a higher.
    for forward in (moves.rows < moves.columns, moves.rows > moves.columns):
        entered = sources.copy()
        entered[moves.columns[forward]] = True
        if entered.all():
            return entered
    return np.isfinite(_distances(moves, np.flatnonzero(sources))) if sources.any() else sources


def _distances(moves: SparseRates, sources: Indices) -> Floats:
    from scipy.sparse.csgraph import dijkstra

    return np.asarray(dijkstra(moves.to_scipy(), indices=sources, unweighted=True, min_only=True))


def class_labels(moves: SparseRates) -> Indices:
    """A number for each state, shared by those that lead to each other."""
    if moves.size >= _LARGE and moves.values.all() and _is_irreducible(moves):
        return np.zeros(moves.size, np.intp)
    from scipy.sparse.csgraph import connected_components

    graph = moves.to_scipy()
    graph.eliminate_zeros()
    return connected_components(graph, connection="strong")[1].astype(np.intp)


def _is_irreducible(moves: SparseRates) -> bool:
    starts, targets = directed(moves)
    if len(Graph(starts, targets).reached_from(0)) < moves.size:
        return False
    back = sparse.csr_array((np.ones(len(targets), bool), targets, starts), moves.shape).tocsc()
    return len(Graph(*_narrowed(back.indptr, back.indices)).reached_from(0)) == moves.size


def members(labels: Indices) -> list[Indices]:
    """The states under each label, in ascending order."""
    return np.split(np.argsort(labels, kind="stable"), np.bincount(labels).cumsum()[:-1])


def by_first_state(labels: Indices) -> Indices:
    """The labels renumbered from 0 in the order in which they first appear."""
    _, firsts, renumbered = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(firsts))[renumbered]


def closed_class_labels(moves: SparseRates) -> Indices:
    """Numbers for the classes that are never left, by their first states; -1 for other states."""
    labels = class_labels(moves)
    if not labels.any():
        return labels
    leaving = (labels[moves.rows] != labels[moves.columns]) & (moves.values != 0)
    is_closed = np.ones(labels.max() + 1, bool)
    is_closed[labels[moves.rows[leaving]]] = False
    closed = np.full(moves.size, -1)
    closed[is_closed[labels]] = by_first_state(labels[is_closed[labels]])
    return closed


def closed_classes(moves: SparseRates) -> list[Indices]:
    return members(closed_class_labels(moves) + 1)[1:]


def cycles(moves: SparseRates, labels: Indices) -> tuple[Indices, Indices]:
    """Each class's period, 0 if it has no cycle, and each state's place in the period."""
    within = moves.where(labels[moves.rows] == labels[moves.columns])
    depths = _distances(within, np.unique(labels, return_index=True)[1]).astype(np.intp)
    periods = np.zeros(labels.max() + 1, np.intp)
    np.gcd.at(periods, labels[within.rows], depths[within.rows] + 1 - depths[within.columns])
    return periods, depths % np.maximum(periods, 1)[labels]


def directed(moves: SparseRates) -> Pattern:
    """The states that each one has a move to."""
    return _narrowed(*moves.compressed[:2])


def undirected(moves: SparseRates) -> Pattern:
    """The states that each one has a move to or from."""
    pattern = moves.to_scipy().astype(bool)
    both = (pattern + pattern.T).tocsr()
    return _narrowed(both.indptr, both.indices)


def _narrowed(starts: NDArray[np.integer], columns: NDArray[np.integer]) -> Pattern:
    return starts.astype(np.intc, copy=False), columns.astype(np.intc, copy=False)
