"""From rules to a chain: explore the states that they reach, and say what is wrong with them."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from qbdcore._errors import ModelError, TooLargeError
from qbdcore._kernels.sparse import BadMove, Exploration
from qbdcore._numerics import checks
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._types import Indices

Rules: TypeAlias = Callable[[Any], Iterable[tuple[Any, ...]] | Mapping[Any, float]]

DEFAULT_MAX_STATES = 2_000_000
_MOVES_A_BATCH = 20_000
_MOST_MOVES_A_STATE = 10_000_000
_MENDS = {
    "form": "Rules must return a list of (next, rate) or (next, rate, label), even an empty one.",
    "rate": "Its rate, which comes second, must be a finite number and at least 0.",
    "state": "A state must be hashable: use a tuple for a list, and a frozenset for a set.",
    "label": "A label must be hashable, such as a string.",
}


class Explored(NamedTuple):
    numbers: dict[Any, int]  # of the states
    moves: SparseRates  # self-loops included
    labels: dict[Any, int]
    move_labels: Indices  # -1 for none


def explore(start: Hashable, rules: Rules, max_states: int) -> Explored:
    max_states = checks.whole_number("max_states", max_states, least=1)
    if not callable(rules):
        raise ModelError(f"rules is {checks.shown(rules)}, but must be a function of the state.")
    try:
        exploration = Exploration(start, rules)
    except TypeError:
        raise ModelError(f"start is {checks.shown(start)}. {_MENDS['state']}") from None
    states = exploration.states
    while exploration.expanded < len(states):
        try:
            is_finite = exploration.expand(_MOVES_A_BATCH, _MOST_MOVES_A_STATE)
        except BadMove as fault:
            raise bad_move(*fault.args) from None
        except Exception as error:
            error.add_note(
                f"qbdcore was applying the rules to state {states[exploration.expanded]!r}"
            )
            raise
        if len(states) > max_states or not is_finite:
            raise TooLargeError(
                f"the rules had not ended after {counted(len(states))} states, the last being "
                f"{checks.shown(states[-1])}. Bound the states, raise max_states from "
                f"{counted(max_states)}, or use QBD.from_rules for a chain that repeats."
            )
        # What has been found must fit again, as the arrays of the chain.
        what = f"a chain of over {counted(len(states))} states"
        require_memory(100 * (exploration.count + len(states)), what, "Use fewer states.")
    sources, targets, rates, move_labels = exploration.moves()
    moves = SparseRates(sources, targets, rates, (len(states), len(states)))
    return Explored(exploration.index, moves, exploration.labels, move_labels)


def bad_move(state: object, move: object, fault: str) -> ModelError:
    return ModelError(
        f"in state {checks.shown(state)}, the rules give {checks.shown(move)}. {_MENDS[fault]}"
    )


def require_probabilities(states: Iterable[Any], moves: SparseRates) -> None:
    """In discrete time, each state's moves must sum to 1."""
    sums = moves.row_sums()
    allowed = max(checks.SUM_TOLERANCE, checks.apparent_rounding(moves.values))
    if (missed := np.abs(sums - 1) > allowed).any():
        state = list(states)[missed.argmax()]
        raise ModelError(
            f"in state {checks.shown(state)}, the probabilities sum to {sums[missed][0]:.12g}, "
            "not to 1. List a step that changes nothing as a move to the same state."
        )
