"""The steady state of any description: one choice of solver, and its counts and rates."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np

from qbdcore._engine.description import Description, EventChain
from qbdcore._engine.truncation import MOST_LEVELS, TruncatedPart, first_height, mass_beyond
from qbdcore._errors import ConvergenceError, TooLargeError, UnstableError
from qbdcore._numerics import checks
from qbdcore._numerics.memory import counted
from qbdcore._numerics.segments import SegmentDistribution
from qbdcore._solvers.explicit_r import TEMPLATE_TOP, solve_by_explicit_r
from qbdcore._solvers.finite_levels import FINITE_METHODS, missing_levels, solve_finite
from qbdcore._solvers.infinite_levels import solve_infinite
from qbdcore._solvers.level_chain import LevelChain, LevelDistribution
from qbdcore._solvers.passage.methods import CROSSING_METHODS
from qbdcore._solvers.tails import Tail
from qbdcore._types import Floats, Indices, Mask
from qbdcore.distributions._count import Count, count_of, listed_count
from qbdcore.distributions._parts import FinitePart, SegmentPart

# A last level this near, or with this few entries in the blocks below it, is never cut short.
_FEW_LEVELS, _FEW_ENTRIES = 1000, 2e6

LevelSolver: TypeAlias = Callable[[LevelChain], LevelDistribution]


class SteadyState:
    """The distribution of the `levels` of a `chain` that lists some of a description's."""

    def __init__(
        self,
        description: Description,
        chain: EventChain,
        levels: LevelDistribution,
        tolerance: float,
        is_cut: bool = False,
    ) -> None:
        self.description, self.chain, self.levels = description, chain, levels
        self.tolerance, self.is_cut, self.accuracy = tolerance, is_cut, levels.accuracy

    @cached_property
    def weights(self) -> Floats:
        """By the system's state and the source's phase, with any levels left out folded in."""
        return self.levels.folded().reshape(self.chain.size, -1)

    @cached_property
    def shares(self) -> Floats:
        """Of the time in each state of the system, likewise."""
        return np.asarray(self.weights.sum(axis=1))

    def mean(self, values: Floats | Indices | Mask) -> float:
        """Of a function of the state that is the same in all repeating levels."""
        return float((self.shares * values).sum())

    def rate(self, label: str) -> float:
        """Of the system's own events with this label."""
        if (moves := self.chain.events.get(label)) is None:
            return 0.0
        return self.mean((moves * self.chain.multiplicities(moves)).row_sums())

    def count(self, name: str) -> Count:
        """The distribution of one of the chain's `counts`."""
        levels, values = self.levels, self.chain.counts[name].repeat(self.chain.source.phases)
        if levels.middle is None:
            return self._listed_count(name, values)
        first, second, stop = levels.edges[levels.first_repeating : levels.first_repeating + 3]
        own, step = values[first:second], int(values[second] - values[first])
        if (values[second:stop] - own == step).all():
            if not step:
                return count_of(values, levels.folded())
            if isinstance(levels.middle, Tail) and step == 1 and values[:first].max() < own.max():
                return _with_tail(values[:first], levels.weights[:first], levels.middle, own)
            if (
                isinstance(levels.middle, SegmentDistribution)
                and abs(step) == 1
                and not np.ptp(own)
            ):
                return _with_segment(values, levels, step)
        return self.listed().count(name)

    def listed(self) -> SteadyState:
        """With no level left out below a cut."""
        return listed_state(self.description, self.tolerance) if self.levels.middle else self

    def _listed_count(self, name: str, values: Indices) -> Count:
        least, top = int(values.min()), int(self.chain.levels[-1])
        probabilities = np.bincount(values - least, self.levels.weights).astype(float)
        height = top - self.description.regular_from
        # A count that does not grow with the level loses no more than the mass beyond the cut.
        if (
            not self.is_cut
            or values[self.levels.edges[top - height // 2] :].min()
            <= values[: self.levels.edges[top - height] + 1].max()
        ):
            return listed_count(probabilities, least)
        extended = partial(_extended, self.description, name, height)
        return Count([TruncatedPart(probabilities, height, extended)], least)


def _extended(description: Description, name: str, height: int, factor: int) -> Floats:
    top = int(min(description.regular_from + factor * height, description.last or math.inf))
    state = whole_state(description, top)
    values = state.chain.counts[name]
    # Zeros show that a chain that has reached its last level has no more to add.
    length = values.max() - values.min() + 1 + factor * height * (top == description.last)
    return np.bincount(values - values.min(), state.shares, length).astype(float)


def _with_tail(values: Indices, weights: Floats, tail: Tail, own: Indices) -> Count:
    """`own` holds the values in the tail's first level. Those below their highest are listed."""
    start, least = int(own.max()), int(min(values.min(), own.min()))
    offsets = start - own
    if depth := int(offsets.max()):
        near = (own + np.arange(depth)[:, None]).ravel()
        values = np.append(values, near[near < start])
        weights = np.append(weights, tail.rows(range(depth)).ravel()[near < start])
    head = np.bincount(values - least, weights, start - least).astype(float)
    return Count([FinitePart(head), tail.part(offsets if depth else None)], least)


def _with_segment(values: Indices, levels: LevelDistribution, step: int) -> Count:
    assert isinstance(levels.middle, SegmentDistribution)
    gap, length = levels.edges[levels.first_repeating], levels.middle.length
    start = int(values[gap]) - (length - 1) * (step < 0)
    ends = (
        (values[:gap], levels.weights[:gap]),
        (values[gap:] + step * length, levels.weights[gap:]),
    )
    (low, low_weights), (high, high_weights) = ends[::step]
    least = int(low.min())
    lower = np.bincount(low - least, low_weights, start - least).astype(float)
    upper = np.bincount(high - start - length, high_weights).astype(float)
    return Count(
        [FinitePart(lower), SegmentPart(levels.middle, step < 0), FinitePart(upper)], least
    )


def methods_for(description: Description) -> tuple[str, ...]:
    if not description.repeats:
        return "auto", "level_reduction"
    return (*CROSSING_METHODS, "level_reduction") if description.last is None else FINITE_METHODS


def level_chain(chain: EventChain, jump: int | None = None) -> LevelChain:
    """Without a `jump`, with the longest that the chain really has."""
    if jump is None:
        changes = (chain.levels[x.rows] - chain.levels[x.columns] for x in chain.events.values())
        jump = max(chain.source.largest_batch, *(int(np.abs(x).max(initial=0)) for x in changes))
    return LevelChain(chain.moves, chain.edges, jump=jump)


def steady_state(
    description: Description,
    method: str = "auto",
    tolerance: float = checks.DEFAULT_TOLERANCE,
    solver: LevelSolver | None = None,
) -> SteadyState:
    """A `solver` takes the place of the general methods where the levels repeat for ever."""
    last, top = description.last, description.short_top
    if not description.repeats or (method == "level_reduction" and last is None):
        return listed_state(description, tolerance)
    missing = math.inf if last is None else missing_levels(method, last - top)
    if last is not None and not missing:
        return whole_state(description, last)
    chain = description.chain(top)
    short = LevelChain(
        chain.moves, chain.edges, description.first_repeating, missing, description.jump
    )
    if last is not None:
        levels = solve_finite(short)
    else:
        levels = solver(short) if solver else solve_infinite(short, method, tolerance)
    return SteadyState(description, chain, levels, tolerance)


def whole_state(description: Description, top: int) -> SteadyState:
    """Of the chain that ends at this level."""
    chain = description.chain(top)
    return SteadyState(
        description,
        chain,
        solve_finite(level_chain(chain, None if chain.join else description.jump)),
        checks.DEFAULT_TOLERANCE,
    )


def listed_state(description: Description, tolerance: float) -> SteadyState:
    """With every level listed, up to the last or to a cut with a negligible mass beyond it."""
    base, last = description.regular_from, description.last or math.inf
    if last <= base + max(_FEW_LEVELS, _FEW_ENTRIES // (description.level_size**2 + 20)):
        return whole_state(description, int(last))
    mend = (
        "Make the rates down outgrow the rates up, or set a smaller capacity or number of levels."
    )
    try:
        height = max(first_height(description, mend), description.least_height)
    except UnstableError:
        if last == math.inf:
            raise
        raise TooLargeError(f"this chain fills over a million levels. {mend}") from None
    while True:
        state = whole_state(description, top := int(min(base + height, last)))
        if len(masses := state.levels.masses) <= top or top == last:
            return state
        # The highest eighth must be negligible too, since the cut disturbs it.
        beyond, margin = mass_beyond(masses, height, tolerance)[0], masses[-(height // 8) :].sum()
        if beyond + margin <= tolerance:
            break
        if (height := 2 * height) > 2 * MOST_LEVELS:
            raise ConvergenceError(
                f"the last eighth of {counted(len(masses))} levels still holds a mass of "
                f"{margin:.2g}, so the chain may have no steady state. {mend}",
                float(margin),
            )
    state.levels.accuracy = replace(state.accuracy, truncated_mass=beyond)
    if description.probed:
        note = (
            f"{description.probed} was only probed beyond level {counted(top)}, and is assumed to "
            "let no mass gather there."
        )
        state.levels.accuracy = replace(state.levels.accuracy, exact=False, note=note)
    return SteadyState(description, state.chain, state.levels, tolerance, is_cut=True)


def by_explicit_r(description: Description, first: Floats, second: Floats) -> SteadyState:
    """For two phase-type processes that face each other, with these initial vectors."""
    assert description.last is not None
    chain, template = description.chain(description.last), description.chain(TEMPLATE_TOP)
    levels = solve_by_explicit_r(level_chain(chain), level_chain(template), first, second)
    return SteadyState(description, chain, levels, checks.DEFAULT_TOLERANCE)
