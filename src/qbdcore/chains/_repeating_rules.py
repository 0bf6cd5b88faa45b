"""From rules over (level, phase) to the boundary and the repeating blocks of a QBD.

The states are explored up to some level, and the moves of a level well below that are taken as the
pattern. No program can check every level above, so the pattern is checked on a long unbroken run
of them, and then on pairs of levels ever further apart. Where it fails, the search starts again,
higher up.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from qbdcore._errors import ModelError
from qbdcore._numerics import checks, rate_checks
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._types import Floats
from qbdcore.chains._rules import Rules, explore, require_probabilities

# For each phase of a level, the rate of each change of level and next phase.
_Pattern: TypeAlias = dict[Any, dict[tuple[int, Any], float]]

_FIRST_HEIGHT = 16
# The unbroken run holds this many states, and at least this many levels.
_RUN_STATES, _RUN_LEVELS = 10_000, 32
# A quarter as many are probed beyond, in at least this many pairs of levels.
_FEWEST_PROBES, _HIGHEST_PROBE = 20, 2**30


class LevelBlocks(NamedTuple):
    phases: tuple[Any, ...]
    down: Floats | None
    local: Floats
    up: Floats


def repeating_levels(
    start: tuple[int, Any], rules: Rules, discrete: bool, max_states: int
) -> tuple[list[LevelBlocks], int]:
    """The levels from 0, and the end of the unbroken run that was checked.

    The last level stands for all that follow, and falls to a level like it.
    """
    max_states = checks.whole_number("max_states", max_states, least=1)
    height = _level_of(start, start) + _FIRST_HEIGHT
    while True:
        levels = _patterns(start, rules, discrete, height + height // 4, max_states)
        if len(levels) <= height:
            raise ModelError(
                f"the rules never rise above level {len(levels) - 1}. Use CTMC or DTMC.from_rules "
                "for a finite chain."
            )
        pattern = levels[height]
        differing = _first_difference(pattern, rules, height)
        if differing is None:
            break
        if 2.5 * differing * len(pattern) > max_states:
            raise ModelError(
                f"the rules do not repeat: level {differing} has other moves or phases than level "
                f"{height}. Make the rates the same from some level on, or raise max_states."
            )
        height = 2 * differing
    if not levels[0]:
        lowest = next(n for n, level in enumerate(levels) if level)
        raise ModelError(f"the rules never fall below level {lowest}. Number the levels from 0.")
    checked = _run_end(height, len(pattern)) - 1
    while height > 0 and _alike(levels[height - 1], pattern):
        height -= 1
    return _blocks([*levels[:height], pattern, pattern, pattern], discrete), checked


def _is_state(state: Any) -> bool:
    is_pair = isinstance(state, tuple) and len(state) == 2
    return is_pair and isinstance(state[0], int | np.integer) and bool(state[0] >= 0)


def _level_of(state: Any, source: Any) -> int:
    if _is_state(state):
        return int(state[0])
    origin = "start is" if state is source else f"state {checks.shown(source)} moves to"
    raise ModelError(
        f"{origin} {checks.shown(state)}, but a state must be a pair (level, phase) whose level is "
        "a whole number from 0. Give a move that cannot happen the rate 0."
    )


def _patterns(
    start: Any, rules: Rules, discrete: bool, highest: int, max_states: int
) -> list[_Pattern]:
    """The moves of the states that are reached without passing the highest level."""

    def below_the_top(state: Any) -> Any:
        return rules(state) if _is_state(state) and state[0] <= highest else [(state, 1)]

    found = explore(start, below_the_top if callable(rules) else rules, max_states)
    if discrete:
        require_probabilities(found.numbers, found.moves)
    states, moves = list(found.numbers), found.moves
    levels: list[_Pattern] = []
    ends = zip(moves.rows.tolist(), moves.columns.tolist(), moves.values.tolist(), strict=True)
    for source, target, rate in ((states[i], states[j], rate) for i, j, rate in ends):
        change = _level_of(target, source) - source[0]
        if abs(change) > 1:
            raise ModelError(
                f"state {checks.shown(source)} moves to {checks.shown(target)}, but a QBD changes "
                "level by at most 1. Merge neighbouring levels into one with more phases."
            )
        levels += [{} for _ in range(max(source[0], target[0]) + 1 - len(levels))]
        levels[target[0]].setdefault(target[1], {})
        rates = levels[source[0]].setdefault(source[1], {})
        if target != source:
            rates[change, target[1]] = rates.get((change, target[1]), 0) + rate
    return levels


def _first_difference(pattern: _Pattern, rules: Rules, height: int) -> int | None:
    if any(phase not in pattern for rates in pattern.values() for _, phase in rates):
        return height + 1
    for level in _levels_to_check(height, len(pattern)):
        if not _alike(pattern, {phase: _moves_from((level, phase), rules) for phase in pattern}):
            return level
    return None


def _run_end(height: int, phases: int) -> int:
    return 2 * height + max(_RUN_LEVELS, _RUN_STATES // phases)


def _levels_to_check(height: int, phases: int) -> Iterator[int]:
    yield from range(height + 1, first := _run_end(height, phases))
    for level in np.geomspace(
        first, _HIGHEST_PROBE, max(_FEWEST_PROBES, _RUN_STATES // phases // 8)
    ):
        yield from (int(level), int(level) + 1)


def _moves_from(state: tuple[int, Any], rules: Rules) -> dict[tuple[int, Any], float]:
    """Empty where the rules give what a QBD cannot hold; exploring then says what."""
    rates: dict[tuple[int, Any], float] = {}
    moves = rules(state)
    try:
        for target, rate, *_ in moves.items() if isinstance(moves, dict) else moves:
            if rate != 0 and target != state:
                key = target[0] - state[0], target[1]
                rates[key] = rates.get(key, 0) + rate
    except (TypeError, ValueError, IndexError):
        return {}
    return rates


def _alike(a: _Pattern, b: _Pattern) -> bool:
    """Equal, but for rounding as in `n * rate / n`."""
    return a == b or (
        a.keys() == b.keys()
        and all(a[phase].keys() == b[phase].keys() for phase in a)
        and all(
            math.isclose(rate, b[phase][move], rel_tol=1e-15)
            for phase in a
            for move, rate in a[phase].items()
        )
    )


def _blocks(levels: list[_Pattern], discrete: bool) -> list[LevelBlocks]:
    """For all the levels but the last, which only says where the one before it rises to."""
    what = f"the blocks of levels with up to {counted(max(map(len, levels)))} phases"
    require_memory(72 * sum(len(level) ** 2 for level in levels), what, "Use fewer phases.")
    places = [{phase: i for i, phase in enumerate(_ordered(level))} for level in levels]
    found = []
    for n, level in enumerate(levels[:-1]):
        down, local, up = blocks = [
            np.zeros((len(level), len(places[k]))) for k in (n - 1, n, n + 1)
        ]
        for phase, i in places[n].items():
            for (change, target), rate in level[phase].items():
                blocks[change + 1][i, places[n + change][target]] = rate
            leaving = math.fsum(level[phase].values())
            local[i, i] = max(1 - leaving, 0) if discrete else -leaving
        if discrete:  # probabilities of single precision may sum to a little over 1
            rate_checks.rebalance(local, [down, up], 1e-6)
        found.append(LevelBlocks(tuple(places[n]), down if n else None, local, up))
    return found


def _ordered(phases: _Pattern) -> list[Any]:
    try:
        return sorted(phases)
    except TypeError:
        return sorted(phases, key=repr)
