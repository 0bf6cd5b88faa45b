"""Which states lead to which."""

import numpy as np

from qbdcore._numerics.moves import Moves
from qbdcore._types import Indices, Mask


def reachable(moves: Moves, sources: Mask) -> Mask:
    """The states that some path from the sources visits."""
    # The usual case needs no search: each state is entered from a lower one, or each from a higher.
    for forward in (moves.rows < moves.columns, moves.rows > moves.columns):
        entered = sources.copy()
        entered[moves.columns[forward]] = True
        if entered.all():
            return entered
    from scipy.sparse.csgraph import dijkstra

    if not sources.any():
        return sources
    starts = np.flatnonzero(sources)
    distances = dijkstra(moves.to_scipy(), indices=starts, unweighted=True, min_only=True)
    return np.asarray(np.isfinite(distances))


def class_labels(moves: Moves) -> Indices:
    """A number for each state, shared by those that lead to each other."""
    from scipy.sparse.csgraph import connected_components

    graph = moves.where(moves.values != 0).to_scipy()
    return connected_components(graph, connection="strong")[1].astype(np.intp)


def members(labels: Indices) -> list[Indices]:
    """The states under each label, in ascending order."""
    return np.split(np.argsort(labels, kind="stable"), np.bincount(labels).cumsum()[:-1])


def closed_classes(moves: Moves) -> list[Indices]:
    """The classes that are never left, in the order of their first states."""
    labels = class_labels(moves)
    leaving = (labels[moves.rows] != labels[moves.columns]) & (moves.values != 0)
    is_closed = np.ones(labels.max() + 1, bool)
    is_closed[labels[moves.rows[leaving]]] = False
    states = np.flatnonzero(is_closed[labels])
    renumbered = np.unique(labels[states], return_inverse=True)[1]
    return sorted((states[group] for group in members(renumbered)), key=lambda group: group[0])
