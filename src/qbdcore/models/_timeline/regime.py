"""What a timeline asks of a model while one interval's values hold."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import expm

from qbdcore._engine.description import EventChain
from qbdcore._engine.model import Model
from qbdcore._engine.steady import steady_state
from qbdcore._engine.tagged import drained, own_abandonment
from qbdcore._errors import ModelError
from qbdcore._numerics.accuracy import HIGHEST_LOAD, unstable
from qbdcore._numerics.memory import require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._types import Floats, Indices

# The first two states of a tagged customer, which absorb. In the others it waits.
SERVED, GAVE_UP, IN_LINE = range(3)


class Line(NamedTuple):
    """How one customer waits. A higher top only adds states at the end."""

    moves: SparseRates  # between the customer's states
    joining: SparseRates  # the rates of admissions, from the whole chain's states to those
    states: Indices  # the system's state for each in which the customer waits


class Regime:
    """This one suits a model whose states keep their meaning, and whose line is served in order.

    A model with more to say has a subclass, which its `_regime(closed, silent)` returns. It is
    `closed` if the interval has no servers, and `silent` if it has no arrivals. The model itself
    then has some, since its constructor asks for them.
    """

    classes = 0  # if there are any, a `part` is the number of one, and otherwise None
    can_close = False

    def __init__(self, model: Any, closed: bool, silent: bool) -> None:
        self.model, self.closed, self.silent = model, closed, silent
        self.description = model._description()
        name = type(model).__name__
        if self.description.discrete:
            raise ModelError(f"this {name} runs in discrete time. Use its transient.")
        if closed and not self.can_close:
            raise ModelError(f"a {name} cannot be without servers. Give it at least 1.")
        self.servers = 0 if closed else self.description.servers

    def chain(self, top: int) -> EventChain:
        """A higher top only adds states at the end."""
        chain: EventChain = self.description.chain(top)
        if self.silent and chain.join is None:
            raise ModelError(f"a {type(self.model).__name__} needs arrivals. Give a rate above 0.")
        return replace(chain, source=chain.source.faster(0)) if self.silent else chain

    @property
    def lowest_top(self) -> int:
        return int(self.description.lowest_top)

    @property
    def load(self) -> float:
        """The erlangs that are offered, or NaN if the model does not say."""
        return np.nan

    @property
    def effort(self) -> float:
        """About how many products a unit of time takes, if `simplified` would save most."""
        return 0.0

    def simplified(self) -> Regime:
        """One with exponential service of the same mean."""
        return self

    @cached_property
    def layout(self) -> dict[str, object]:
        """What must be the same in all intervals for the states to keep their meaning."""
        chain = self.description.chain(
            min(self.description.short_top, self.description.last or np.inf)
        )
        join = (chain.join or SparseRates.zeros(1)).merged()
        arrays = chain.levels, *chain.counts.values(), join.rows, join.columns
        return {
            "the number of servers": self.servers,
            "the capacity": self.description.last,
            "the number of arrival phases": chain.source.phases,
            "the set of states": [x.tolist() for x in arrays],
        }

    def steady(self, tolerance: float) -> tuple[int, Floats]:
        """A top, and the steady state of the whole chain up to it."""
        if self.silent:
            raise ModelError(
                'start is "steady", but the first interval has no arrivals. Use "empty".'
            )
        state = steady_state(self.description, tolerance=tolerance).listed()
        return int(state.chain.levels[-1]), state.weights.ravel()

    def require_stable(self, day: Sequence[tuple[Any, float]], shift_end: str) -> None:
        """Raise UnstableError if these regimes, for these lengths, cannot repeat for ever."""
        if self.description.last is not None or not all(x.description.repeats for x, _ in day):
            return
        period = reduce(np.matmul, (expm(x._far_up() * length) for x, length in day))
        rises, falls = stationary_vector(period[:-2, :-2], 0, 1) @ period[:-2, -2:]
        require_less(rises, falls, "Lower the load.")

    def _far_up(self) -> Floats:
        """The generator of the repeating phases, with two more columns: the rises and falls."""
        chain, level = self.chain(self.description.short_top), self.description.first_repeating
        first, stop = chain.edges[level : level + 2]
        moves = chain.moves.block(range(first, stop), range(chain.moves.size))
        changes, phases = np.divmod(moves.columns - first, size := stop - first)
        require_memory(100 * size**2, f"a period with {size} phases", 'Use start="empty".')
        rates = SparseRates(moves.rows, phases, moves.values, (size + 2, size + 2)).dense()
        rates -= np.diag(rates.sum(axis=1))
        for column, steps in ((-2, changes), (-1, -changes)):
            rates[:size, column] = (moves * np.maximum(steps, 0)).row_sums()
        return rates

    def carry(self, columns: Floats, following: Any, shift_end: str) -> Floats:
        """From a row for each of the system's states, the rows of the following regime's."""
        return columns

    def counts(self, chain: EventChain, part: int | None) -> Mapping[str, Indices]:
        return chain.counts

    def arrivals(self, chain: EventChain, part: int | None) -> tuple[SparseRates, Floats]:
        """From each state of the whole chain, the rates of admissions into each of the system's,
        and of arrivals who are turned away."""
        sizes = np.array([batch.row_sums() for batch in chain.source.batches])
        admitted, refused = chain.admitting, 1 - chain.admissions
        parts, blocked = [], np.zeros((chain.size, chain.source.phases))
        for before, rates in enumerate(sizes[::-1].cumsum(axis=0)[::-1]):
            if before:
                admitted, refused = chain.arrival @ admitted, chain.arrival.times(refused)
            parts.append(admitted.kron(SparseRates.from_dense(rates[:, None])))
            blocked += np.outer(refused, rates)
        return SparseRates.total(parts), blocked.ravel()

    def require_waits(self) -> None:
        """Raise unless `line` is right. A model that solves itself may need more than it knows."""
        if type(self.model).solve is not Model.solve:
            raise ModelError(
                f"a timeline cannot follow a customer of a {type(self.model).__name__}. "
                "Use the counts, or a Queue."
            )

    def line(self, chain: EventChain, admitted: SparseRates, part: int | None) -> Line:
        """The system drains until nobody is waiting: the tagged customer is the last who does."""
        waiting = chain.counts["waiting"]
        (line, gives_up), states = drained(
            chain.events, np.zeros(chain.size), waiting > 0, own_abandonment(waiting)
        )
        size, ends = IN_LINE + line.size, np.column_stack([line.exits, gives_up])
        moves = line.moves.placed(IN_LINE, IN_LINE, size)
        moves += SparseRates.from_dense(ends).placed(IN_LINE, 0, size)
        numbers = np.full(chain.size, SERVED)
        numbers[states] = np.arange(IN_LINE, size)
        shape = admitted.size, size
        joining = SparseRates(admitted.rows, numbers[admitted.columns], admitted.values, shape)
        return Line(moves, joining, states)

    def carry_line(
        self, columns: Floats, lines: tuple[Line, Line], following: Any, shift_end: str
    ) -> Floats:
        """From a row for each state of the first line, one for each of the second."""
        before, after = (line.states for line in lines)
        size = before.max(initial=-1) + 1
        if not size:
            return resized(columns, IN_LINE + len(after))
        system = np.zeros((size, columns.shape[1]))
        system[before] = columns[IN_LINE:]
        system = self.carry(system, following, shift_end)
        system = resized(system, after[-1] + 1 if len(after) else len(system))
        carried = np.concatenate([columns[:IN_LINE], system[after]])
        system[after] = 0
        carried[SERVED] += system.sum(axis=0)
        return carried


def require_less(offered: float, most: float, mend: str) -> None:
    if offered > HIGHEST_LOAD * most:
        raise unstable(
            offered / most if most else np.inf,
            f"{offered:.6g} customers arrive in each period, and its servers can finish "
            f"{most:.6g}. {mend}",
        )


def stationary_vector(period: Floats, added: Floats | float, total: float) -> Floats:
    """The x with this total for which x @ period + added is x again."""
    size = len(period)
    equations = np.vstack([np.eye(size) - period.T, np.ones(size)])
    return np.asarray(np.linalg.lstsq(equations, np.append(added + np.zeros(size), total), None)[0])


def resized(rows: Floats, size: int) -> Floats:
    """A copy that is cut short, or filled up with zeros."""
    found = np.zeros((size, *rows.shape[1:]))
    found[: len(rows)] = rows[:size]
    return found
