"""The chain of a queue with any of its options, and the choice of how to solve it."""

import dataclasses
import math
from typing import NamedTuple

from qbdcore._errors import ModelError, TooLargeError, UnstableError
from qbdcore._numerics.cut import solve_to_a_cut
from qbdcore._solvers.explicit_r import TEMPLATE_TOP, solve_by_explicit_r
from qbdcore._solvers.levels import (
    FINITE_METHODS,
    LevelChain,
    LevelDistribution,
    missing_levels,
    solve_endless,
    solve_finite,
)
from qbdcore._solvers.passage import low_rank
from qbdcore._solvers.passage.methods import CROSSING_METHODS
from qbdcore._solvers.server_pool import state_count
from qbdcore._types import Floats
from qbdcore.models._queue.floor import Floor, queue_moves
from qbdcore.models._queue.rules import QueueRules

# A capacity this near the servers, or with this few entries in its blocks, is never cut short.
_SHORT_LINE, _FEW_ENTRIES = 1000, 2e6


class Solved(NamedTuple):
    floor: Floor
    levels: LevelDistribution


def solve_chain(rules: QueueRules, method: str, tolerance: float) -> Solved:
    # A server that passes over many customers at once makes jumps of any length.
    repeats = rules.steady_from < math.inf and not rules.service._chain.atom
    methods = ["auto", "level_reduction"]
    if repeats:
        methods = (
            [*CROSSING_METHODS, methods[1]]
            if rules.capacity is None
            else [*FINITE_METHODS, "explicit_r"]
        )
    if method not in methods:
        raise ModelError(
            f"method {method!r} does not apply to this queue. Use one of: {', '.join(methods)}."
        )
    if method == "explicit_r":
        return _by_explicit_r(rules)
    if not repeats or (method == "level_reduction" and rules.capacity is None):
        return solve_listed(rules, tolerance)

    first_repeating = int(rules.steady_from) + rules.batch
    top = first_repeating + 2 * rules.batch + 1
    if rules.capacity is None:
        floor, chain = _short_chain(rules, top)
        return Solved(
            floor,
            solve_endless(
                chain._replace(first_repeating=first_repeating, missing=math.inf), method, tolerance
            ),
        )
    missing = missing_levels(method, rules.capacity - top)
    floor, chain = _short_chain(
        rules._replace(capacity=rules.capacity - missing), rules.capacity - missing
    )
    return Solved(
        floor, solve_finite(chain._replace(first_repeating=first_repeating, missing=missing))
    )


def solve_whole(rules: QueueRules, top: int) -> Solved:
    floor, chain = _short_chain(rules, top)
    return Solved(floor, solve_finite(chain))


def solve_listed(rules: QueueRules, tolerance: float) -> Solved:
    """With every level listed, up to the capacity or to a cut."""
    capacity = rules.capacity or math.inf
    level_size = state_count(rules.service.phases, rules.servers) * rules.arrivals.phases
    if capacity <= rules.servers + max(_SHORT_LINE, _FEW_ENTRIES // (level_size**2 + 20)):
        return solve_whole(rules, int(capacity))

    def up_to(top: int) -> tuple[Solved, Floats]:
        solved = solve_whole(rules, int(min(top, capacity)))
        return solved, solved.levels.masses

    def load_at(present: int) -> float | None:
        try:
            return rules.load(present) if present < capacity else None
        except (ArithmeticError, LookupError):
            return None  # perhaps far beyond where a function is meant to hold

    mend = "Admit fewer, serve faster, or set a smaller capacity."
    try:
        solved, beyond = solve_to_a_cut(
            up_to, load_at, rules.servers + 8 * rules.batch, tolerance, mend
        )
    except UnstableError:
        if capacity == math.inf and not rules.patience_rate:
            raise
        raise TooLargeError(f"this queue fills over a million places. {mend}") from None
    solved.levels.accuracy = dataclasses.replace(solved.levels.accuracy, truncated_mass=beyond)
    return solved


def _short_chain(rules: QueueRules, top: int) -> tuple[Floor, LevelChain]:
    floor = Floor.of(rules, top)
    return floor, chain_on(rules, floor)


def chain_on(rules: QueueRules, floor: Floor) -> LevelChain:
    moves, edges = queue_moves(rules, floor), floor.edges * rules.arrivals.phases
    jump = rules.batch
    if rules.service._chain.atom:
        falls = floor.present[floor.finish.rows] - floor.present[floor.finish.columns]
        jump = max(jump, int(falls.max()))
    return LevelChain(moves, edges, jump=jump)


def _by_explicit_r(rules: QueueRules) -> Solved:
    gaps = low_rank.factorised(rules.arrivals._epochs._arriving.dense()).right
    steady = rules.admission.constant and rules.speed is None
    if not (rules.servers == rules.batch == len(gaps) == 1 and steady and rules.capacity):
        raise ModelError(
            'method "explicit_r" solves only the PH/PH/1/K queue, with a constant admission and '
            'speed. Use method="auto".'
        )
    floor, chain = _short_chain(rules, rules.capacity)
    _, template = _short_chain(rules._replace(capacity=TEMPLATE_TOP), TEMPLATE_TOP)
    return Solved(floor, solve_by_explicit_r(chain, template, gaps[0], floor.service.initial))
