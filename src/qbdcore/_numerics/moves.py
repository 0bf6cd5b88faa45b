"""A sparse matrix as a bare list of entries.

Small models are assembled from dozens of Kronecker products and slices. Each of those costs
`scipy.sparse` more than the whole solve, and costs a few array operations here.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from qbdcore._types import Floats, Indices, Mask


class Moves:
    """Entries in any order; those at one place add up. No method changes an instance."""

    def __init__(
        self, rows: Indices, columns: Indices, values: Floats, shape: tuple[int, int]
    ) -> None:
        self.rows, self.columns, self.values, self.shape = rows, columns, values, shape

    @classmethod
    def from_dense(cls, matrix: Floats) -> Moves:
        rows, columns = np.nonzero(matrix)
        return cls(rows, columns, matrix[rows, columns], (matrix.shape[0], matrix.shape[1]))

    @classmethod
    def from_sparse(cls, matrix: Any, values: Floats) -> Moves:
        """From any SciPy format, given the entries of its `tocoo()` as doubles."""
        given = matrix.tocoo()
        merged = sparse.csr_array((values, (given.row, given.col)), shape=given.shape).tocoo()
        rows, columns = merged.row.astype(np.intp), merged.col.astype(np.intp)
        return cls(rows, columns, merged.data, given.shape).where(merged.data != 0)

    @classmethod
    def identity(cls, size: int) -> Moves:
        states = np.arange(size)
        return cls(states, states, np.ones(size), (size, size))

    @classmethod
    def total(cls, parts: list[Moves]) -> Moves:
        """The sum of matrices of one shape."""
        return cls(
            np.concatenate([part.rows for part in parts]),
            np.concatenate([part.columns for part in parts]),
            np.concatenate([part.values for part in parts]),
            parts[0].shape,
        )

    @classmethod
    def outer(cls, column: Floats, row: Floats) -> Moves:
        return cls.from_dense(column[:, None]).kron(cls.from_dense(row[None]))

    @property
    def size(self) -> int:
        return self.shape[0]

    def __add__(self, other: Moves) -> Moves:
        return Moves.total([self, other])

    def __mul__(self, factor: float | Floats) -> Moves:
        return Moves(self.rows, self.columns, self.values * factor, self.shape)

    def kron(self, other: Moves) -> Moves:
        height, width = other.shape
        return Moves(
            (self.rows[:, None] * height + other.rows).ravel(),
            (self.columns[:, None] * width + other.columns).ravel(),
            (self.values[:, None] * other.values).ravel(),
            (self.shape[0] * height, self.shape[1] * width),
        )

    def kron_sum(self, other: Moves) -> Moves:
        """The moves of two independent chains side by side."""
        return self.kron(Moves.identity(other.size)) + Moves.identity(self.size).kron(other)

    def transposed(self) -> Moves:
        return Moves(self.columns, self.rows, self.values, self.shape[::-1])

    def where(self, keep: Mask) -> Moves:
        return Moves(self.rows[keep], self.columns[keep], self.values[keep], self.shape)

    def off_diagonal(self) -> Moves:
        return self.where(self.rows != self.columns)

    def placed(self, row: int, column: int, size: int) -> Moves:
        """As the block of a larger square matrix that starts at this row and column."""
        return Moves(self.rows + row, self.columns + column, self.values, (size, size))

    def block(self, rows: range, columns: range) -> Moves:
        i, j = self.rows - rows.start, self.columns - columns.start
        inside = (i >= 0) & (i < len(rows)) & (j >= 0) & (j < len(columns))
        return Moves(i[inside], j[inside], self.values[inside], (len(rows), len(columns)))

    def among(self, states: Indices) -> Moves:
        """The moves between these states, renumbered in the order given."""
        number = np.full(self.size, -1)
        number[states] = np.arange(len(states))
        i, j = number[self.rows], number[self.columns]
        return Moves(i, j, self.values, (len(states), len(states))).where((i >= 0) & (j >= 0))

    def row_sums(self) -> Floats:
        return np.bincount(self.rows, self.values, self.size).astype(float, copy=False)

    def diagonal(self) -> Floats:
        return self.where(self.rows == self.columns).row_sums()

    def flow_from(self, weights: Floats) -> Floats:
        """weights @ self."""
        return (self * weights[self.rows]).transposed().row_sums()

    def dense(self) -> Floats:
        height, width = self.shape
        flat = np.bincount(self.rows * width + self.columns, self.values, height * width)
        return flat.astype(float, copy=False).reshape(self.shape)

    def to_scipy(self) -> sparse.csr_array[np.float64, tuple[int, int]]:
        return sparse.csr_array((self.values, (self.rows, self.columns)), shape=self.shape)

    @cached_property
    def compressed(self) -> tuple[Indices, Indices, Floats]:
        """Compressed rows, as the kernels take them: each row's start, the columns, the values."""
        order = np.argsort(self.rows, kind="stable")
        starts = np.zeros(self.size + 1, np.intp)
        np.bincount(self.rows, minlength=self.size).cumsum(out=starts[1:])
        return starts, self.columns[order], self.values[order]


def off_diagonal(matrix: Floats) -> Floats:
    """A copy of a dense matrix with zeros on the diagonal."""
    rates = matrix.copy()
    np.fill_diagonal(rates, 0)
    return rates
