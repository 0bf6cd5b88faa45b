"""Linear systems with a sparse M-matrix, solved without subtraction."""

import numpy as np

from qbdcore._kernels.block_triangular import BlockTriangular, block_edges
from qbdcore._numerics.graphs import class_labels
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.moves import Moves
from qbdcore._types import Floats, Indices

# Up to this size a dense block is factored sooner than a better order is found.
_SMALL_BLOCK = 200


class SparseMMatrix:
    """The M-matrix with these rates, negated, off its diagonal, and `slack` as its row sums."""

    def __init__(self, rates: Moves, slack: Floats) -> None:
        self._order: Indices | None = None
        edges = block_edges(*rates.compressed[:2])
        if np.diff(edges).max() > _SMALL_BLOCK:
            # SciPy numbers a class after those it leads to. Any other order is only slower.
            self._order = np.argsort(-class_labels(rates), kind="stable")
            rates, slack = rates.among(self._order), slack[self._order]
            edges = block_edges(*rates.compressed[:2])
        sizes = np.diff(edges)
        require_memory(
            8 * int(sizes @ sizes),
            f"{counted(sizes.max())} phases that all lead to each other",
            "Use fewer phases.",
        )
        self._factors = BlockTriangular(*rates.compressed, slack, edges)

    def solve(self, b: Floats) -> Floats:
        """inverse(M) @ b, for a vector or a matrix."""
        x = np.array(b if self._order is None else b[self._order], order="C")
        self._factors.solve_in_place(x.reshape(len(x), -1))
        return x if self._order is None else x[np.argsort(self._order)]
