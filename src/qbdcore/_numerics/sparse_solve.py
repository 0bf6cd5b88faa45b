"""Linear systems with a sparse M-matrix, accurate entry by entry.

The matrix has some `rates`, negated, off its diagonal, and `slack` as its row sums.
"""

from typing import Protocol

import numpy as np

from qbdcore._errors import ConvergenceError
from qbdcore._kernels.sparse import BlockTriangular, Graph, Multifrontal, block_edges
from qbdcore._numerics.graphs import class_labels, directed, undirected
from qbdcore._numerics.iterative import PROVEN_ERROR, IterativeSolver
from qbdcore._numerics.memory import available_memory, counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._types import Floats, Indices

# Up to this size a dense block is factored sooner than a better order is found.
_SMALL_BLOCK = 200
# An iterative solve takes about as long as an elimination with this many multiplications a rate.
_ITERATIVE_COST = 50_000
# A few more proved digits are worth an elimination that takes this many times as long.
_PATIENCE = 20
# Iteration to a `tol` is shorter, and need not match the last digits of elimination.
_TOL_DISCOUNT = 200


class Solver(Protocol):
    def solve(self, b: Floats) -> Floats:
        """inverse(M) @ b."""


def m_matrix_solver(rates: SparseRates, slack: Floats) -> Solver:
    """The fastest solver for vectors. It may raise SingularError."""
    order, edges = _triangular_order(rates)
    if np.diff(edges).max() <= _SMALL_BLOCK or rates.is_dense():
        return BlockSolver(rates, slack, (order, edges))
    return GeneralSolver(rates, slack)


def _triangular_order(rates: SparseRates) -> tuple[Indices | None, Indices]:
    edges = block_edges(*rates.compressed[:2])
    if np.diff(edges).max() <= _SMALL_BLOCK:
        return None, edges
    # SciPy numbers a class after those it leads to. Any other order is only slower.
    order = np.argsort(-class_labels(rates), kind="stable")
    return order, block_edges(*rates.among(order).compressed[:2])


class BlockSolver:
    """Each class of states is factored as a dense block. It solves for matrices too."""

    def __init__(
        self,
        rates: SparseRates,
        slack: Floats,
        blocks: tuple[Indices | None, Indices] | None = None,
    ) -> None:
        self._order, edges = blocks or _triangular_order(rates)
        if self._order is not None:
            rates, slack = rates.among(self._order), slack[self._order]
        sizes = np.diff(edges)
        require_memory(
            8 * int(sizes @ sizes),
            f"{counted(sizes.max())} phases that all lead to each other",
            "Use fewer phases.",
        )
        self._factors = BlockTriangular(*rates.compressed, slack, edges)

    def solve(self, b: Floats) -> Floats:
        x = np.array(b if self._order is None else b[self._order], order="C")
        self._factors.solve_in_place(x.reshape(len(x), -1))
        return x if self._order is None else x[np.argsort(self._order)]


class GeneralSolver:
    """Elimination under nested dissection, or iteration where that is too large or slow."""

    def __init__(self, rates: SparseRates, slack: Floats, tol: float | None = None) -> None:
        self._rates, self._slack, self._tol = rates, slack, tol
        self.eliminates = self._factored(_ITERATIVE_COST * len(rates.values))

    def _factored(self, most_multiplications: float) -> bool:
        """False if that would take more, or would not fit in memory."""
        room = max(0, available_memory() - 100 * len(self._rates.values)) / 8
        # A separator is one dense block, so a wide one settles it before the rest are found.
        widest = min((3 * most_multiplications) ** (1 / 3), room**0.5)
        if (dissection := _nested_dissection(self._rates, widest)) is None:
            return False
        self._order, edges = dissection
        ordered = self._rates.among(self._order)
        plan = Multifrontal(ordered.compressed, ordered.transposed().compressed, edges, room)
        if plan.entries == np.inf or plan.multiplications > most_multiplications:
            return False
        plan.factor(self._slack[self._order])
        self._plan = plan
        return True

    def solve(self, b: Floats) -> Floats:
        return self._solved(b, from_left=False)

    def solve_left(self, b: Floats) -> Floats:
        """b @ inverse(M)."""
        return self._solved(b, from_left=True)

    def _solved(self, b: Floats, from_left: bool) -> Floats:
        if not self.eliminates:
            rates = self._rates.off_diagonal()
            diagonal = rates.row_sums() + self._slack
            iteration = IterativeSolver(rates, diagonal, self._tol, transposed=from_left)
            try:
                return iteration.solve(b)
            except ConvergenceError:
                patience = _PATIENCE if iteration.error <= PROVEN_ERROR else np.inf
                del iteration
                if not self._factored(patience * _ITERATIVE_COST * len(rates.values)):
                    raise
            self.eliminates = True
        x, ordered = np.empty(len(b)), b[self._order]
        self._plan.solve_in_place(ordered, from_left)
        x[self._order] = ordered
        return x


def is_wide(rates: SparseRates, tol: float | None) -> bool:
    """Whether an irreducible chain is plainly better iterated than eliminated."""
    widest = (3 * _ITERATIVE_COST * len(rates.values) / (_TOL_DISCOUNT if tol else 1)) ** (1 / 3)
    if rates.size <= widest:
        return False
    edges = Graph(*directed(rates)).level_structure()[1]
    if np.diff(edges)[np.searchsorted(edges, rates.size / 2) - 1] <= widest:
        return False
    # A tree has wide levels too, though no wide separator.
    return bool(tol) or _nested_dissection(rates, widest) is None


def _nested_dissection(rates: SparseRates, widest: float) -> tuple[Indices, Indices] | None:
    """A hub, such as a state that all others reset to, would join every level: it goes last."""
    starts, neighbours = undirected(rates)
    degrees = np.diff(starts)
    is_hub = degrees > max(32, 10 * degrees.mean())
    order = np.argsort(is_hub, kind="stable")
    return Graph(starts, neighbours).dissection(order, is_hub.sum(), widest)
