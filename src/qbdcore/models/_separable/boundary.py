"""The lowest states of a `SeparableQueue`: those below level 0, and the jumps that lead there."""

import itertools
import math
import numbers
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from qbdcore._engine.description import EventChain
from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._numerics.graphs import reachable
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._solvers.level_chain import RepeatingBlocks
from qbdcore._types import Floats, Indices
from qbdcore.chains._rules import Rules, explore

_MOST_STATES = 500_000


class Boundary(NamedTuple):
    moves: SparseRates
    levels: Indices
    numbers: dict[Any, int]  # of the states below level 0

    def number(self, state: Any, counts: tuple[int, ...]) -> int:
        """The place of any state, with the levels from 0 on going on for ever."""
        if (phase := phase_number(state, counts)) is not None:
            return len(self.numbers) + int(state[0]) * math.prod(n + 1 for n in counts) + phase
        if not isinstance(state[1], Hashable) or state not in self.numbers:
            raise ModelError(
                f"{checks.shown(state)} is not a state of this chain. "
                f"Those below level 0 are {checks.shown(list(self.numbers))}."
            )
        return self.numbers[state]

    def chain(self, blocks: RepeatingBlocks, start: int, top: int) -> EventChain:
        """With the levels up to `top`. It starts in the state with that number."""
        lower, size = len(self.numbers), len(self.numbers) + (top + 1) * blocks.phases
        rates = sum(len(block.values) for block in (*blocks.downs, blocks.local, *blocks.ups))
        require_memory(
            100 * (size + top * rates),
            f"listing {counted(size)} states",
            "Use fewer servers or an earlier time.",
        )
        moves = self.moves.placed(0, 0, size) + blocks.above_depth(top + 1).placed(
            lower, lower, size
        )
        levels = np.append(self.levels, np.arange(blocks.depth, top + 1).repeat(blocks.phases))
        initial = np.eye(1, start + 1, start)[0]
        return EventChain(
            np.maximum(levels, -1), {"move": moves}, {"level": levels}, initial=initial
        )


def below_zero(blocks: RepeatingBlocks) -> SparseRates:
    """The jumps from the listed levels that would end below 0, by the phase that they end in."""
    deep = np.arange(blocks.depth)[:, None]
    return SparseRates.total(
        [
            SparseRates.from_dense((deep < jump).astype(float)).kron(x)
            for jump, x in enumerate(blocks.downs, 1)
        ]
    )


def reflecting(blocks: RepeatingBlocks) -> Boundary:
    """A jump below 0 ends at 0."""
    levels = np.arange(blocks.depth).repeat(blocks.phases)
    moves = blocks.moves(blocks.depth) + below_zero(blocks).placed(0, 0, len(levels))
    return Boundary(moves.off_diagonal(), levels, {})


def ruled(blocks: RepeatingBlocks, counts: tuple[int, ...], boundary: Rules) -> Boundary:
    """The user's rules take over from the jumps below 0."""
    phases = itertools.product(*(range(count + 1) for count in counts))
    repeating = list(itertools.product(range(blocks.depth), phases))
    lost, root = below_zero(blocks).row_sums(), object()

    def rules(state: Any) -> Any:
        if state is root:  # so that the repeating states are numbered first, and in order
            return ((each, 1.0) for each in repeating)
        if (phase := phase_number(state, counts)) is None:
            return boundary(state)
        number = state[0] * blocks.phases + phase
        return boundary(state) if number < len(lost) and lost[number] else ()

    explored = explore(root, rules, _MOST_STATES + len(repeating))
    states = list(explored.numbers)[1:]
    moves = explored.moves.among(np.arange(1, len(states) + 1))
    levels = np.array([state[0] for state in states], np.intp)
    _require_fit(moves, states, levels, lost, len(blocks.ups))
    lower = len(states) - len(repeating)
    if not (returns := reachable(moves.transposed(), levels >= 0)).all():
        raise ModelError(
            f"from {checks.shown(states[returns.argmin()])}, boundary never leads back to level 0. "
            "List the moves up from the states below 0 too."
        )
    order = np.roll(np.arange(len(states)), lower)
    moves = moves.among(order) + blocks.moves(blocks.depth).placed(lower, lower, len(states))
    names = dict(zip(states[len(repeating) :], range(lower), strict=True))
    return Boundary(moves.off_diagonal(), levels[order], names)


def _require_fit(
    moves: SparseRates, states: list[Any], levels: Indices, lost: Floats, rises: int
) -> None:
    highest = np.where(levels[moves.rows] < 0, rises - 1, 0)
    if (too_high := levels[moves.columns] > highest).any():
        move = too_high.argmax()
        source, target = (checks.shown(states[x[move]]) for x in (moves.rows, moves.columns))
        raise ModelError(
            f"boundary leads from {source} to {target}, but from there it may reach no higher than "
            f"level {highest[move]}. Number the levels so that more of them lie below 0."
        )
    given = moves.row_sums()[: len(lost)]
    if (missed := abs(given - lost) > checks.SUM_TOLERANCE * lost).any():
        state = missed.argmax()
        raise ModelError(
            f"in state {checks.shown(states[state])}, boundary gives moves at a total rate of "
            f"{given[state]:.12g}, but the jumps below 0 that they replace have "
            f"{lost[state]:.12g}. List those jumps and no others."
        )


def phase_number(state: Any, counts: tuple[int, ...]) -> int | None:
    """The place of a state within its level, or None below level 0."""
    if not (
        isinstance(state, tuple) and len(state) == 2 and isinstance(state[0], numbers.Integral)
    ):
        raise ModelError(
            f"{checks.shown(state)} is not a state: that is a pair of a whole level and the phases."
        )
    level, phases = state
    if level < 0:
        return None
    if not (
        isinstance(phases, tuple)
        and len(phases) == len(counts)
        and all(
            isinstance(x, numbers.Integral) and 0 <= int(x) <= n
            for x, n in zip(phases, counts, strict=True)
        )
    ):
        raise ModelError(
            f"{checks.shown(state)} is not a state. From level 0 on, the phases are a tuple of how "
            f"many servers of each kind are in phase 1, from 0 up to {checks.shown(counts)}."
        )
    return int(np.ravel_multi_index(phases, [count + 1 for count in counts]))
