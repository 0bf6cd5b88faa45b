"""A sparse matrix as a bare list of entries.

Small models are assembled from dozens of Kronecker products and slices. Each of those costs
`scipy.sparse` more than the whole solve, and costs a few array operations here.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from qbdcore._kernels.dense import matmul
from qbdcore._kernels.sparse import from_entries
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._types import Floats, Indices, Mask


class SparseRates:
    """Entries in any order; those at one place add up. No method changes an instance."""

    def __init__(
        self, rows: Indices, columns: Indices, values: Floats, shape: tuple[int, int]
    ) -> None:
        self.rows, self.columns, self.values, self.shape = rows, columns, values, shape

    @classmethod
    def from_dense(cls, matrix: Floats) -> SparseRates:
        rows, columns = np.divmod(np.flatnonzero(matrix != 0), matrix.shape[1])
        return cls(rows, columns, matrix[rows, columns], (matrix.shape[0], matrix.shape[1]))

    @classmethod
    def from_compressed(cls, starts: Indices, columns: Indices, values: Floats) -> SparseRates:
        """A square matrix. Its list of rows is not made until something needs it."""
        moves, size = object.__new__(cls), len(starts) - 1
        moves.columns, moves.values, moves.shape = columns, values, (size, size)
        moves.compressed = starts, columns, values
        return moves

    @cached_property
    def rows(self) -> Indices:
        return np.repeat(np.arange(self.size), np.diff(self.compressed[0]))

    @classmethod
    def identity(cls, size: int) -> SparseRates:
        states = np.arange(size)
        return cls(states, states, np.ones(size), (size, size))

    @classmethod
    def shift(cls, size: int, by: int) -> SparseRates:
        """From each state to the one this much later, where there is one."""
        states = np.arange(max(0, -by), min(size, size - by))
        return cls(states, states + by, np.ones(len(states)), (size, size))

    @classmethod
    def zeros(cls, size: int) -> SparseRates:
        return cls.diagonal(np.zeros(size))

    @classmethod
    def diagonal(cls, values: Floats) -> SparseRates:
        states = np.flatnonzero(values)
        return cls(states, states, values[states], (len(values), len(values)))

    @classmethod
    def total(cls, parts: list[SparseRates]) -> SparseRates:
        """The sum of matrices of one shape."""
        if len(parts) == 1:
            return parts[0]
        return cls(
            np.concatenate([part.rows for part in parts]),
            np.concatenate([part.columns for part in parts]),
            np.concatenate([part.values for part in parts]),
            parts[0].shape,
        )

    @classmethod
    def outer(cls, column: Floats, row: Floats) -> SparseRates:
        return cls.from_dense(column[:, None]).kron(cls.from_dense(row[None]))

    @property
    def size(self) -> int:
        return self.shape[0]

    def __add__(self, other: SparseRates) -> SparseRates:
        return SparseRates.total([self, other])

    def __mul__(self, factor: float | Floats | Indices) -> SparseRates:
        if "rows" not in vars(self):
            return SparseRates.from_compressed(
                self.compressed[0], self.columns, self.values * factor
            )
        return SparseRates(self.rows, self.columns, self.values * factor, self.shape)

    def __matmul__(self, other: SparseRates) -> SparseRates:
        if all(0 < n <= 64 for n in (*self.shape, *other.shape)):  # sooner than SciPy is set up
            return SparseRates.from_dense(matmul(self.dense(), other.dense()))
        found = (self.to_scipy() @ other.to_scipy()).tocoo()
        rows, columns = found.row.astype(np.intp), found.col.astype(np.intp)
        return SparseRates(rows, columns, found.data, (self.size, other.shape[1]))

    def scaled_rows(self, factors: Floats) -> SparseRates:
        """Without the entries that become 0."""
        scaled = self * factors[self.rows]
        return scaled.where(scaled.values != 0)

    def kron(self, other: SparseRates) -> SparseRates:
        height, width = other.shape
        shape = self.shape[0] * height, self.shape[1] * width
        return SparseRates(self.rows * height, self.columns * width, self.values, shape).tiled(
            other
        )

    def tiled(self, block: SparseRates) -> SparseRates:
        """A copy of the block with its first corner at each entry, times that entry."""
        return SparseRates(
            (self.rows[:, None] + block.rows).ravel(),
            (self.columns[:, None] + block.columns).ravel(),
            (self.values[:, None] * block.values).ravel(),
            self.shape,
        )

    def kron_sum(self, other: SparseRates) -> SparseRates:
        """The moves of two independent chains side by side."""
        return self.kron(SparseRates.identity(other.size)) + SparseRates.identity(self.size).kron(
            other
        )

    def transposed(self) -> SparseRates:
        return SparseRates(self.columns, self.rows, self.values, self.shape[::-1])

    def where(self, keep: Mask | Indices) -> SparseRates:
        return SparseRates(self.rows[keep], self.columns[keep], self.values[keep], self.shape)

    def off_diagonal(self) -> SparseRates:
        return self if (kept := self.rows != self.columns).all() else self.where(kept)

    def merged(self) -> SparseRates:
        """With one entry at each place, and none that is 0."""
        places, sharing = np.unique(self.rows * self.shape[1] + self.columns, return_inverse=True)
        values = np.bincount(sharing, self.values, len(places)).astype(float, copy=False)
        return SparseRates(*np.divmod(places, self.shape[1]), values, self.shape).where(values != 0)

    def is_dense(self) -> bool:
        """Whether a dense matrix is the faster to work with."""
        return self.size <= 64 or len(self.values) > self.size**2 / 8

    def placed(self, row: int, column: int, size: int) -> SparseRates:
        """As the block of a larger square matrix that starts at this row and column."""
        return SparseRates(self.rows + row, self.columns + column, self.values, (size, size))

    def block(self, rows: range, columns: range) -> SparseRates:
        i, j = self.rows - rows.start, self.columns - columns.start
        inside = (i >= 0) & (i < len(rows)) & (j >= 0) & (j < len(columns))
        return SparseRates(i[inside], j[inside], self.values[inside], (len(rows), len(columns)))

    def among(self, states: Indices) -> SparseRates:
        """The moves between these states, renumbered in the order given."""
        number = np.full(self.size, -1)
        number[states] = np.arange(len(states))
        i, j = number[self.rows], number[self.columns]
        return SparseRates(i, j, self.values, (len(states), len(states))).where((i >= 0) & (j >= 0))

    def row_sums(self) -> Floats:
        return np.bincount(self.rows, self.values, self.size).astype(float, copy=False)

    def with_diagonal(self, diagonal: Floats) -> SparseRates:
        return self + SparseRates.diagonal(diagonal)

    def reversed(self) -> SparseRates:
        """With the states numbered from the last."""
        return SparseRates(
            self.size - 1 - self.rows, self.size - 1 - self.columns, self.values, self.shape
        )

    def flow_from(self, weights: Floats) -> Floats:
        """weights @ self."""
        flows = np.bincount(self.columns, self.values * weights[self.rows], self.shape[1])
        return flows.astype(float, copy=False)

    def times(self, values: Floats) -> Floats:
        """self @ values."""
        return self.transposed().flow_from(values)

    def applied_to(self, rows: Floats) -> Floats:
        """rows @ self, transposed since `matmul` skips the zeros of its first factor only."""
        return np.ascontiguousarray(matmul(self.transposed().dense(), rows.T).T)

    def dense(self) -> Floats:
        height, width = self.shape
        flat = np.bincount(self.rows * width + self.columns, self.values, height * width)
        return flat.astype(float, copy=False).reshape(self.shape)

    def to_scipy(self) -> sparse.csr_array[np.float64, tuple[int, int]]:
        """A copy, with one entry at each place and each row in order."""
        starts, columns, values = self.compressed
        index = np.intc if max(len(values), *self.shape) < 2**31 else np.intp
        parts: Any = values.copy(), columns.astype(index), starts.astype(index)
        matrix: sparse.csr_array[np.float64, tuple[int, int]] = sparse.csr_array(parts, self.shape)
        matrix.sum_duplicates()
        return matrix

    @cached_property
    def compressed(self) -> tuple[Indices, Indices, Floats]:
        """Compressed rows, as the kernels take them: each row's start, the columns, the values."""
        return from_entries(self.rows, self.columns, self.values, self.size)

    def key(self) -> tuple[object, ...]:
        """Equal for equal matrices."""
        merged = self.to_scipy()
        merged.eliminate_zeros()
        places = np.concatenate([merged.indptr, merged.indices], dtype=np.int64)
        return self.shape, places.tobytes(), merged.data.tobytes()

    def parts(self) -> tuple[Indices, Indices, Floats, tuple[int, int]]:
        """The constructor's arguments, for pickles that name no private class."""
        return self.rows, self.columns, self.values, self.shape


def off_diagonal(matrix: Floats) -> Floats:
    """A copy of a dense matrix with zeros on the diagonal."""
    rates = matrix.copy()
    np.fill_diagonal(rates, 0)
    return rates


def shown_matrix(entries: SparseRates, as_sparse: bool) -> Any:
    """A matrix for the user: a sparse copy, or a read-only array."""
    if as_sparse:
        return entries.to_scipy()
    what = f"a dense matrix of {counted(entries.size)} phases"
    require_memory(8 * entries.size**2, what, "Use fewer phases.")
    dense = entries.dense()
    dense.flags.writeable = False
    return dense
