"""How many events happen before an absorbing chain ends (Sommereder, 5.3 and 7.3).

With C the rates of the events and N the time in each state before an event or the end,
P(J = j) = start (N C)^j N exits. N C is far denser than the chain, so it is formed only for a value
too large to step to.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from qbdcore._errors import TooLargeError
from qbdcore._kernels.dense import matmul
from qbdcore._numerics.graphs import class_labels, reachable
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._numerics.sparse_solve import Solver, m_matrix_solver
from qbdcore._types import Floats, Indices
from qbdcore.distributions._absorbing_chain import require_room
from qbdcore.distributions._parts import AbsorbingTail
from qbdcore.distributions._tails import DenseTail

# Rough times, in seconds: of a step, of each move in it, and of a multiplication in a dense square.
_STEP, _MOVE, _MULTIPLICATION = 3e-5, 1e-8, 7e-11
_LONGEST = 300


class EventTail(AbsorbingTail):
    """The chain takes `silent` moves and `events`, and ends at the rates `exits`."""

    def __init__(
        self, start: Floats, silent: SparseRates, events: SparseRates, exits: Floats
    ) -> None:
        self.start, self.silent, self.events, self.exits = start, silent, events, exits
        self.mass = float(start.sum())
        self._stepped: tuple[Floats, Floats, Floats] | None = None

    @classmethod
    def of(cls, start: Floats, moves: SparseRates, counts: Indices) -> EventTail:
        """From each move's number of events. A move to the column `moves.size` ends the chain."""
        size, most = moves.size + 1, int(counts.max(initial=0))
        # A move with several events passes through a state for each after the first.
        targets, numbers = np.unique(moves.columns[counts > 1], return_inverse=True)
        whole = size + len(targets) * max(most - 1, 0)
        require_room(whole, whole + len(counts), "Use fewer states or smaller batches.")
        columns, passing = moves.columns.copy(), np.arange(size, whole)
        columns[counts > 1] = size + (counts[counts > 1] - 2) * len(targets) + numbers
        onward = np.append(targets, passing)[: len(passing)]
        moves = SparseRates(moves.rows, columns, moves.values, (whole, whole))
        pace = float(moves.values.max())  # any would do
        events = moves.where(counts > 0)
        events += SparseRates(passing, onward, np.full(len(passing), pace), moves.shape)
        silent = moves.where(counts == 0).off_diagonal()
        start, exits = np.pad(start, (0, whole - len(start))), np.zeros(whole)
        exits[size - 1] = pace
        kept = np.flatnonzero(reachable(silent + events, start > 0))
        return cls(start[kept] / start.sum(), silent.among(kept), events.among(kept), exits[kept])

    def _after_one(self, values: Floats) -> Floats:
        return np.asarray(self._rates @ values)

    def table(self, steps: Floats) -> Floats:
        last, landings = float(steps[-1]), len(self._landings)
        a_step = _STEP + _MOVE * (len(self.silent.values) + len(self.events.values))
        squaring = landings * a_step / 2 + _MULTIPLICATION * landings**3 * math.log2(last + 2)
        if min(last * a_step, squaring) > _LONGEST:
            raise TooLargeError(
                f"P(N = {counted(last)}) would take too long in a chain of "
                f"{counted(len(self.exits))} states. Ask for a smaller number, or for moments."
            )
        if last * a_step <= squaring:
            return self._up_to(int(last))[steps.astype(np.intp)]
        first = self._up_to(0)[0]
        table = self._after_the_first.table(np.maximum(steps - 1, 0))
        table[:, 1] += first[0]
        table[steps == 0] = first
        return table

    def is_unbounded(self) -> bool:
        labels = class_labels(self.silent + self.events)
        return bool((labels[self.events.rows] == labels[self.events.columns]).any())

    @cached_property
    def _rates(self) -> Any:
        return self.events.to_scipy()

    @cached_property
    def _landings(self) -> Indices:
        """The states that an event can lead to; never none, so that there is a matrix on them."""
        return np.union1d(self.events.columns, [0])

    @cached_property
    def visits(self) -> Solver:
        return m_matrix_solver(self.silent + self.events.off_diagonal(), self.exits)

    @cached_property
    def _until_an_event(self) -> Solver:
        return m_matrix_solver(self.silent, self.exits + self.events.row_sums())

    def _up_to(self, last: int) -> Floats:
        """It carries each state's chances of exactly j more events, and of more than j."""
        solve = self._until_an_event.solve
        known, exactly, more = self._stepped or (
            np.empty((0, 3)),
            solve(self.exits),
            solve(self.events.row_sums()),
        )
        if last < len(known):
            return known
        table = np.vstack([known, np.zeros((last + 1 - len(known), 3))])
        starts = np.flatnonzero(self.start)
        shares = self.start[starts]
        for row in table[len(known) :]:
            row[::2] = (shares * exactly[starts]).sum(), (shares * more[starts]).sum()
            exactly, more = solve(self._rates @ exactly), solve(self._rates @ more)
        table[:, 1] = table[:, 0].cumsum()
        self._stepped = table, exactly, more
        return table

    @cached_property
    def _after_the_first(self) -> DenseTail:
        landings, size, solve = self._landings, len(self.exits), self._until_an_event.solve
        what = f"so far a tail of a count in a chain of {counted(size)} states"
        require_memory(24 * size * len(landings), what, "Ask for a smaller number.")
        into = self._rates.T.tocsr()[landings].toarray()
        onward = np.column_stack([solve(rates) for rates in into])
        return DenseTail(matmul(self.start, onward), onward[landings], solve(self.exits)[landings])

    def __reduce__(self) -> tuple[Any, ...]:
        return EventTail, (self.start, self.silent, self.events, self.exits)
