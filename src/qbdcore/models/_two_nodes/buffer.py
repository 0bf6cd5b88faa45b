"""The one chain behind all three models.

The first process raises the level each time it ends, and the second lowers it. At the end of the
buffer that it pushes towards, a process either stops, or runs on and has its events lost. A phase
is the second's, then the first's.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from qbdcore._engine.description import FINISH, Description, EventChain
from qbdcore._engine.steady import SteadyState, by_explicit_r, level_chain, steady_state
from qbdcore._numerics import checks
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._solvers.explicit_r import TEMPLATE_TOP
from qbdcore._solvers.finite_levels import FINITE_METHODS
from qbdcore._solvers.kronecker import ClosedBuffer, solve_by_product_forms
from qbdcore._types import Indices
from qbdcore.distributions._absorbing_chain import AbsorbingChain, repeated
from qbdcore.distributions._phase_type import PhaseType, chain_of

BUFFER_METHODS = (*FINITE_METHODS, "explicit_r")
_STOPPED = AbsorbingChain(np.ones(1), 0.0, SparseRates.zeros(1), np.zeros(1))


# From the level of each state and the highest one, the values of each count.
Counts: TypeAlias = Callable[[Indices, int], dict[str, Indices]]


class Buffer(NamedTuple):
    first: AbsorbingChain
    second: AbsorbingChain
    top: int
    stops: bool
    start: int = 0  # the level at time 0, when both processes begin afresh

    @classmethod
    def between(
        cls,
        first: PhaseType,
        second: PhaseType,
        repeats: tuple[float, float],
        top: int,
        *,
        stops: bool,
        start: int = 0,
    ) -> "Buffer":
        """A process that repeats with some probability is a longer one that does not."""
        chains = (
            repeated(chain_of(x).trimmed(), p)
            for x, p in zip((first, second), repeats, strict=True)
        )
        return cls(next(chains), next(chains), top, stops, start)

    def described(self, counts: Counts) -> Description:
        return Description(partial(self._chain, counts), 1, last=self.top, least_top=self.start)

    def solve(self, counts: Counts, method: str) -> SteadyState:
        description = self.described(counts)
        if method == "explicit_r":
            return by_explicit_r(description, self.first.initial, self.second.initial)
        if method != "kronecker":
            return steady_state(description, method)
        closed = ClosedBuffer(
            self.first, self.second, self.top, lambda top: level_chain(description.chain(top))
        )
        chain = description.chain(min(self.top, TEMPLATE_TOP))
        return SteadyState(
            description, chain, solve_by_product_forms(closed), checks.DEFAULT_TOLERANCE
        )

    def _chain(self, counts: Counts, top: int) -> EventChain:
        first, second = self.first, self.second
        phases = first.size * second.size
        require_memory(
            100 * (top + 1) * phases * (first.size + second.size),
            f"listing {counted(top + 1)} levels of size {counted(phases)}",
            'Use fewer phases or places, or solve(method="auto").',
        )
        sizes = np.full(top + 1, phases)
        if self.stops:
            sizes[0], sizes[-1] = first.size, second.size
        edges, levels = np.append(0, sizes.cumsum()), np.arange(top + 1).repeat(sizes)
        parts: list[SparseRates] = []
        # Levels two or more from either end are alike.
        groups = [[n] for n in sorted({0, 1, top - 1, top})] + [list(range(2, top - 1))] * (top > 3)
        for group in map(np.array, groups):
            for change, block in self._blocks(int(group[0]), top):
                targets, shape = edges[np.clip(group + change, 0, top)], (len(levels), len(levels))
                parts.append(
                    SparseRates(edges[group], targets, np.ones(len(group)), shape).tiled(block)
                )
        moves, start = SparseRates.total(parts), min(self.start, top)
        falls, (first, second) = (
            levels[moves.columns] < levels[moves.rows],
            self._running(start, top),
        )
        initial = np.append(np.zeros(edges[start]), np.outer(second.initial, first.initial))
        events = {FINISH: moves.where(falls), "other": moves.where(~falls)}
        return EventChain(levels, events, counts(levels, top), initial=initial)

    def _running(self, level: int, top: int) -> tuple[AbsorbingChain, AbsorbingChain]:
        first_stopped, second_stopped = self.stops and level >= top, self.stops and level <= 0
        return (
            _STOPPED if first_stopped else self.first,
            _STOPPED if second_stopped else self.second,
        )

    def _blocks(self, level: int, top: int) -> list[tuple[int, SparseRates]]:
        first, second = self._running(level, top)
        (first_above, second_above), (first_below, second_below) = (
            self._running(level + change, top) for change in (1, -1)
        )
        return [
            (0, second.moves.kron_sum(first.moves)),
            (
                1,
                _carried(second, second_above).kron(
                    SparseRates.outer(first.exits, first_above.initial)
                ),
            ),
            (
                -1,
                SparseRates.outer(second.exits, second_below.initial).kron(
                    _carried(first, first_below)
                ),
            ),
        ]


def _carried(now: AbsorbingChain, then: AbsorbingChain) -> SparseRates:
    """The process that did not end keeps its phase, or starts if it was stopped."""
    return (
        SparseRates.from_dense(then.initial[None])
        if now is _STOPPED
        else SparseRates.identity(len(now.exits))
    )


def repeat_probabilities(name: str, given: object) -> tuple[float, float]:
    return checks.pair(name, given, lambda item, x: checks.probability(item, x, below_one=True))


def blocking_rule(given: object) -> str:
    return checks.choice("blocking", given, ("before_service", "after_service"))
