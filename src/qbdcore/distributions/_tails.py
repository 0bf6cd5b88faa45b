"""The tails of counts: how many steps J an absorbing chain survives, P(J = j) = start P^j exits.

The rows of P and the exits sum to 1, so sums over the whole tail need no subtraction.
"""

from __future__ import annotations

import threading
from functools import cached_property, partial
from typing import Any

import numpy as np

from qbdcore._kernels.dense import MMatrix, matmul
from qbdcore._kernels.transient import Powers
from qbdcore._numerics.absorption import AbsorbingSteps
from qbdcore._numerics.graphs import class_labels, reachable
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._numerics.sparse_solve import Solver, m_matrix_solver
from qbdcore._types import Floats
from qbdcore.distributions._parts import AbsorbingTail


class DenseTail(AbsorbingTail):
    def __init__(self, start: Floats, step: Floats, exits: Floats) -> None:
        self.start, self.step, self.exits = start, step, exits
        self.mass = float(start.sum())

    @classmethod
    def geometric(
        cls, start: Floats, ratio: Floats, weights: Floats, totals: Floats
    ) -> tuple[DenseTail, float]:
        """From P(J = j) = start ratio^j weights, and totals = weights + ratio totals.

        Also returns the residual of that last equation.
        """
        step, exits = ratio * totals / totals[:, None], weights / totals
        sums = step.sum(axis=1) + exits
        tail = cls(start * totals, step / sums[:, None], exits / sums)
        return tail, float(np.abs(sums - 1).max())

    @cached_property
    def visits(self) -> MMatrix:
        """I - P."""
        return MMatrix(self.step, self.exits)

    def _after_one(self, values: Floats) -> Floats:
        return matmul(self.step, values)

    def table(self, steps: Floats) -> Floats:
        readings = _readings(self.exits, self.step.sum(axis=1))
        return self._powers.walk(np.append(self.start, 0), steps, readings)

    def phases_after(self, steps: Floats) -> Floats:
        """For some ascending numbers of steps, the probability of surviving them, by phase."""
        return self._powers.walk(np.append(self.start, 0), steps)[:, :-1]

    def is_unbounded(self) -> bool:
        return _reaches_a_cycle(self.start, SparseRates.from_dense(self.step))

    @cached_property
    def _powers(self) -> Powers:
        phases = len(self.exits)
        matrix = np.zeros((phases + 1, phases + 1))
        matrix[:-1, :-1], matrix[:-1, -1], matrix[-1, -1] = self.step, self.exits, 1
        what = f"so far a tail of a count with {counted(phases)} phases"
        return Powers(matrix, partial(require_memory, what=what, mend="Ask for a smaller value."))

    def __reduce__(self) -> tuple[Any, ...]:
        return DenseTail, (self.start, self.step, self.exits)


class SparseTail(AbsorbingTail):
    """P has `moves` off its diagonal and `stays` on it."""

    def __init__(self, start: Floats, moves: SparseRates, stays: Floats, exits: Floats) -> None:
        self.start, self.moves, self.stays, self.exits = start, moves, stays, exits
        self.mass = float(start.sum())
        self.step = moves.with_diagonal(stays)
        self._lock = threading.Lock()

    @cached_property
    def visits(self) -> Solver:
        return m_matrix_solver(self.moves, self.exits)

    def _after_one(self, values: Floats) -> Floats:
        return self.step.times(values)

    def table(self, steps: Floats) -> Floats:
        near = steps[steps <= self._steps.sweep_limit]
        with self._lock:
            leaving = self._steps.sweep.history_at(near)[:, 2]
            absorbed, alive, _ = self._steps.sweep.history_at(near + 1).T
        table = np.column_stack([leaving, absorbed, alive])
        if len(near) == len(steps):
            return table
        readings = _readings(self.exits, self.step.row_sums())
        far = self._powers.walk(np.append(self.start, 0), steps[len(near) :], readings)
        return np.vstack([table, far])

    def is_unbounded(self) -> bool:
        return _reaches_a_cycle(self.start, self.step)

    @cached_property
    def _steps(self) -> AbsorbingSteps:
        return AbsorbingSteps(self.start, self.moves, self.stays, self.exits)

    @cached_property
    def _powers(self) -> Powers:
        return Powers(self._steps.dense(), self._steps.reserve)

    def __reduce__(self) -> tuple[Any, ...]:
        return SparseTail, (self.start, self.moves, self.stays, self.exits)


def _readings(exits: Floats, survivals: Floats) -> Floats:
    """Turns the chain's distribution, with the absorbing state last, into a row of `table`."""
    return np.vstack([np.column_stack([exits, exits, survivals]), [0, 1, 0]])


def _reaches_a_cycle(start: Floats, step: SparseRates) -> bool:
    labels, visited = class_labels(step), reachable(step, start > 0)
    return bool((visited[step.rows] & (labels[step.rows] == labels[step.columns])).any())
