"""The lowest states of a `SeparableQueue`: those below level 0, and then the levels from 0 on."""

import itertools
import math
import numbers
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._numerics.graphs import reachable
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._types import Floats, Indices
from qbdcore.chains._rules import Rules, explore
from qbdcore.models._separable.strip import Strip

_MOST_STATES = 500_000


class Floor(NamedTuple):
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

    def raised(self, strip: Strip, top: int) -> "Floor":
        """With the levels up to `top`."""
        size = len(self.numbers) + (top + 1) * strip.phases
        rates = sum(len(block.values) for block in (*strip.downs, strip.local, *strip.ups))
        what = f"following {counted(size)} states over time"
        require_memory(100 * (size + top * rates), what, "Use fewer servers or an earlier time.")
        higher = strip.above_listed(top + 1).placed(len(self.numbers), len(self.numbers), size)
        levels = np.append(self.levels, np.arange(strip.listed, top + 1).repeat(strip.phases))
        return Floor(self.moves.placed(0, 0, size) + higher, levels, self.numbers)


def below_zero(strip: Strip) -> SparseRates:
    """The jumps from the listed levels that would end below 0, by the phase that they end in."""
    deep = np.arange(strip.listed)[:, None]
    return SparseRates.total(
        [
            SparseRates.from_dense((deep < jump).astype(float)).kron(x)
            for jump, x in enumerate(strip.downs, 1)
        ]
    )


def reflecting(strip: Strip) -> Floor:
    """A jump below 0 ends at 0."""
    levels = np.arange(strip.listed).repeat(strip.phases)
    moves = strip.moves(strip.listed) + below_zero(strip).placed(0, 0, len(levels))
    return Floor(moves.off_diagonal(), levels, {})


def ruled(strip: Strip, counts: tuple[int, ...], boundary: Rules) -> Floor:
    """The user's rules take over from the jumps below 0."""
    phases = itertools.product(*(range(count + 1) for count in counts))
    repeating = list(itertools.product(range(strip.listed), phases))
    lost, root = below_zero(strip).row_sums(), object()

    def rules(state: Any) -> Any:
        if state is root:  # so that the repeating states are numbered first, and in order
            return ((each, 1.0) for each in repeating)
        if (phase := phase_number(state, counts)) is None:
            return boundary(state)
        number = state[0] * strip.phases + phase
        return boundary(state) if number < len(lost) and lost[number] else ()

    explored = explore(root, rules, _MOST_STATES + len(repeating))
    states = list(explored.numbers)[1:]
    moves = explored.moves.among(np.arange(1, len(states) + 1))
    levels = np.array([state[0] for state in states], np.intp)
    _require_fit(moves, states, levels, lost, len(strip.ups))
    lower = len(states) - len(repeating)
    if not (returns := reachable(moves.transposed(), levels >= 0)).all():
        raise ModelError(
            f"from {checks.shown(states[returns.argmin()])}, boundary never leads back to level 0. "
            "List the moves up from the states below 0 too."
        )
    order = np.roll(np.arange(len(states)), lower)
    moves = moves.among(order) + strip.moves(strip.listed).placed(lower, lower, len(states))
    names = dict(zip(states[len(repeating) :], range(lower), strict=True))
    return Floor(moves.off_diagonal(), levels[order], names)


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
