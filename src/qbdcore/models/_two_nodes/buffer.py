"""The one chain behind all three models.

The first process raises the level each time it ends, and the second lowers it. At the end of the
buffer that it pushes towards, a process either stops, or runs on and has its events lost. A phase
is the second's, then the first's.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._numerics import checks
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._solvers.explicit_r import TEMPLATE_TOP, solve_by_explicit_r
from qbdcore._solvers.levels import (
    FINITE_METHODS,
    LevelChain,
    LevelDistribution,
    missing_levels,
    solve_finite,
)
from qbdcore.distributions._absorbing_chain import AbsorbingChain, repeated
from qbdcore.distributions._count import Count
from qbdcore.distributions._phase_type import PhaseType
from qbdcore.models._over_time import Listing, count_of, counts_at

METHODS = (*FINITE_METHODS, "explicit_r")
FIRST_REPEATING = 2
_STOPPED = AbsorbingChain(np.ones(1), 0.0, SparseRates.diagonal(np.zeros(1)), np.zeros(1))


class Buffer(NamedTuple):
    first: AbsorbingChain
    second: AbsorbingChain
    top: int
    stops: bool

    @classmethod
    def between(
        cls,
        first: PhaseType,
        second: PhaseType,
        repeats: tuple[float, float],
        top: int,
        *,
        stops: bool,
    ) -> "Buffer":
        """A process that repeats with some probability is a longer one that does not."""
        chains = (
            repeated(x._chain.trimmed(), p) for x, p in zip((first, second), repeats, strict=True)
        )
        return cls(next(chains), next(chains), top, stops)

    def solve(self, method: str) -> LevelDistribution:
        if method == "explicit_r":
            template = self.chain(TEMPLATE_TOP)
            return solve_by_explicit_r(
                self.chain(self.top), template, self.first.initial, self.second.initial
            )
        missing = missing_levels(method, self.top - TEMPLATE_TOP)
        return solve_finite(
            self.chain(self.top - missing)._replace(
                first_repeating=FIRST_REPEATING, missing=missing
            )
        )

    def at(self, t: ArrayLike, tol: float, start: int, measures: Callable[[Count], Any]) -> Any:
        """The measures of the level at later times. Both processes begin afresh at time 0."""

        def listed(top: int) -> Listing:
            chain, (first, second) = self.chain(top), self._running(start, top)
            initial = np.pad(np.kron(second.initial, first.initial), (chain.edges[start], 0))
            levels = np.arange(top + 1).repeat(np.diff(chain.edges))
            return Listing(chain.moves, initial, {"level": levels})

        return counts_at(
            t,
            tol,
            listed,
            start,
            capacity=self.top,
            measures=lambda values, shares: measures(count_of(values["level"], shares)),
        )

    def chain(self, top: int) -> LevelChain:
        first, second = self.first, self.second
        phases = len(first.exits) * len(second.exits)
        what = f"listing {counted(top + 1)} levels of size {counted(phases)}"
        moves_a_level = phases * (len(first.exits) + len(second.exits))
        require_memory(
            100 * (top + 1) * moves_a_level,
            what,
            'Use fewer phases or places, or solve(method="auto").',
        )
        sizes = np.full(top + 1, phases)
        if self.stops:
            sizes[0], sizes[-1] = len(first.exits), len(second.exits)
        edges = np.append(0, sizes.cumsum())

        parts = []
        # Levels two or more from either end are alike.
        groups = [[n] for n in sorted({0, 1, top - 1, top})] + [list(range(2, top - 1))] * (top > 3)
        for group in map(np.array, groups):
            for change, block in self._blocks(int(group[0]), top):
                shape = int(edges[-1]), int(edges[-1])
                corners = SparseRates(
                    edges[group], edges[np.clip(group + change, 0, top)], np.ones(len(group)), shape
                )
                parts.append(corners.tiled(block))
        return LevelChain(SparseRates.total(parts).off_diagonal(), edges)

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

    def throughput(self, levels: LevelDistribution) -> float:
        """The rate at which the level falls."""
        chain = levels.chain
        level = np.repeat(np.arange(len(levels.masses)), np.diff(chain.edges))
        falls = chain.moves.where(level[chain.moves.columns] < level[chain.moves.rows])
        return float(falls.flow_from(levels.folded()).sum())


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
