"""The busy period, and the number that it serves (Sommereder, chapter 5).

In a line without an end, no one cut will do: the later the time or the higher the moment, the
longer the line that matters. So each question raises the cut until the answer stays the same. Where
the levels repeat, moments need no cut. With W marking what is counted, the first passage down under
the rates Q + x W has the matrix G(x), whose coefficients follow from each other by linear
equations.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cache, cached_property
from typing import Any

import numpy as np

from qbdcore._engine.description import FINISH, Description, EventChain
from qbdcore._errors import TooLargeError
from qbdcore._kernels.dense import matmul
from qbdcore._numerics import checks
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._numerics.sparse_solve import m_matrix_solver
from qbdcore._solvers.passage.methods import first_passage
from qbdcore._solvers.passage.result import Blocks, minus_u
from qbdcore._types import Floats
from qbdcore.distributions._absorbing_chain import AbsorbingChain
from qbdcore.distributions._events import EventTail
from qbdcore.distributions._parts import InfinitePart
from qbdcore.distributions._phase_type import PhaseType, chain_of, phase_type

_FIRST_HEIGHT = 32
# The error of a cut falls at least geometrically, so doubling it squares a difference this small.
_AGREEMENT = 1e-8
_TINY = 1e-280
# Steps times states, and multiplications in squares: about a minute of either.
_MOST_STEPPED, _MOST_SQUARED = 3e10, 5e11
# Following one event takes as long as this many steps in time.
_STEPS_AN_EVENT = 20


def stay(moves: SparseRates, inside: range, outside: range, weights: Floats) -> AbsorbingChain:
    """One visit to some states, given any multiple of the probabilities of the others."""
    starts, exits = (
        moves.block(outside, inside).flow_from(weights),
        moves.block(inside, outside).row_sums(),
    )
    return AbsorbingChain(starts / starts.sum(), 0.0, moves.block(inside, inside), exits, True)


def busy_period(chain: EventChain, empty: Floats) -> PhaseType:
    """`empty` is the distribution within level 0."""
    busy = range(len(empty), chain.moves.size)
    return phase_type(stay(chain.moves, busy, range(len(empty)), empty).trimmed())


def served_after_the_first(chain: EventChain, empty: Floats) -> EventTail:
    """In a busy period, which serves at least one."""
    moves, counts = chain.counted(FINISH, chain.levels > 0)
    from_empty, to_empty = moves.rows < len(empty), moves.columns < len(empty)
    columns, kept = np.where(to_empty, moves.size, moves.columns), ~(from_empty & to_empty)
    moves = SparseRates(moves.rows, columns, moves.values, moves.shape).where(kept)
    return EventTail.of(empty * moves.row_sums()[: len(empty)], moves, (counts - to_empty)[kept])


class InfiniteLine:
    """`empty` is the distribution within level 0, and `rate` that of the arrivals."""

    def __init__(self, description: Description, empty: Floats, cut: int, rate: float) -> None:
        self.description, self.empty, self.cut, self.rate = description, empty, cut, rate
        self.repeats, service = description.repeats, description.service
        self.unit = 1 / rate if service is None else phase_type(service).mean()
        self._periods: dict[int, PhaseType] = {}
        self._served: dict[int, EventTail] = {}

    def period(self, top: int) -> PhaseType:
        if top not in self._periods:
            self._periods[top] = busy_period(self.description.chain(top), self.empty)
        return self._periods[top]

    def served(self, top: int) -> EventTail:
        if top not in self._served:
            self._served[top] = served_after_the_first(self.description.chain(top), self.empty)
        return self._served[top]

    def settled(
        self, answer: Callable[[int], Any], tail: Callable[[int], Any] | None = None
    ) -> Any:
        """What some numbers that depend on the top become as it rises.

        Under two low tops, a `tail` may be too small for doubles, and so seem to have settled.
        """
        tops = self.tops()
        lower = answer(next(tops))
        while True:
            higher = answer(top := next(tops))
            with np.errstate(invalid="ignore"):
                near = np.abs(lower - higher) <= _AGREEMENT * np.abs(higher) + _TINY
            spent = tail is not None and top < 2 * self.cut and np.any(tail(top) < _TINY)
            if np.all(near | (lower == higher)) and not spent:
                return higher
            lower = higher

    def require_time(self, top: int, states: int, arrivals: float, steps: float) -> None:
        """Refuse a busy period with so many arrivals, which takes so many steps to follow."""
        needed = max(top, min(self.cut, math.sqrt(arrivals)))
        states = int(states * needed / top)
        if steps * states > _MOST_STEPPED and states**3 * math.log2(steps) > _MOST_SQUARED:
            raise TooLargeError(
                f"a busy period of {arrivals:.3g} arrivals takes a line of {counted(needed)} to "
                "follow, which would be too slow. Ask for a nearer point, or for moments."
            )

    def tops(self) -> Iterator[int]:
        # Where the rates keep changing, mass may gather anywhere below the cut.
        base = self.description.regular_from + 1 if self.repeats else self.cut
        height = _FIRST_HEIGHT + 2 * self.description.jump
        while True:
            yield base + height
            height *= 2

    def series(self, order: int, *, of_time: bool) -> list[float]:
        """E[T ** k] / k! in the `unit`, or E[C(J, k)], for k up to `order`."""
        # The levels go in groups of one jump: the last of the boundary, one that repeats, and on.
        last, group = self.description.first_repeating + 1, self.description.jump
        chain = self.description.chain(last + 3 * group)
        moves, counts = chain.counted(FINISH, chain.levels > 0)
        moves = moves * self.unit
        marks = SparseRates.identity(moves.size) if of_time else moves.where(counts > 0)
        edges = chain.edges[last + 1 + group * np.arange(-1, 3)]
        below, level, above = (range(edges[i], edges[i + 1]) for i in range(3))
        what = f"the moments of a busy period with levels of size {counted(len(level))}"
        require_memory(8 * (order + 10) * len(level) ** 2, what, "Use fewer phases.")
        down, local, up = (moves.block(level, to).dense() for to in (below, level, above))
        local -= np.diag(moves.row_sums()[level])
        marked = marks.block(level, below).dense(), marks.block(level, level).dense()
        returns = [matmul(up, g) for g in _passages(Blocks(down, local, up), *marked, order)]

        empty, busy = range(len(self.empty)), range(len(self.empty), level.start)
        near_top = slice(-len(level), None)
        corner = len(busy) - len(level)
        rates = moves.block(busy, busy) + SparseRates.from_dense(returns[0]).placed(
            corner, corner, len(busy)
        )
        solver = m_matrix_solver(rates.off_diagonal(), moves.block(busy, empty).row_sums())
        starts = moves.block(empty, busy).flow_from(self.empty)
        earning, terms = marks.block(busy, busy).transposed(), [np.ones(len(busy))]
        for k in range(1, order + 1):
            earned = earning.flow_from(terms[-1])
            for i in range(1, k + 1):
                earned[near_top] += matmul(returns[i], terms[k - i][near_top])
            terms.append(solver.solve(earned))
        return [float((starts * term).sum() / starts.sum()) for term in terms]

    def __reduce__(self) -> tuple[Any, ...]:
        return InfiniteLine, (self.description, self.empty, self.cut, self.rate)


def _passages(
    blocks: Blocks, marked_down: Floats, marked_local: Floats, order: int
) -> list[Floats]:
    """The coefficients of G(x). Each solves G_k = N (known + up G_k G), summed by doubling."""
    passage = first_passage(blocks, "auto", checks.DEFAULT_TOLERANCE, None)
    until_fall = minus_u(blocks, passage.returns, 0 * passage.escape)
    series = [passage.G]
    for k in range(1, order + 1):
        known = matmul(marked_local, series[-1]) + marked_down * (k == 1)
        for i in range(1, k):
            known += matmul(blocks.up, matmul(series[i], series[k - i]))
        total, left, right = until_fall.solve(known), until_fall.solve(blocks.up), passage.G
        while 1e-40 < left.max() < math.inf:
            right = right / right.sum(axis=1)[:, None]
            total = total + matmul(matmul(left, total), right)
            left, right = matmul(left, left), matmul(right, right)
        series.append(total)
    return series


class InfiniteBusyPeriod(PhaseType):
    """Its own phases, which a sum or another model takes, are those below the solution's cut."""

    _line: InfiniteLine

    def __init__(self, line: InfiniteLine) -> None:
        self._set(_line=line)

    @cached_property
    def _chain(self) -> AbsorbingChain:  # type: ignore[override]
        return chain_of(self._line.period(self._line.cut))

    @property
    def _split(self) -> tuple[float, float]:
        return 0.0, 1.0

    def _pdf(self, x: Floats) -> Floats:
        return self._at(x, lambda period: period.pdf(x))

    def _cdf(self, x: Floats) -> Floats:
        return self._at(x, lambda period: period.cdf(x))

    def _sf(self, x: Floats) -> Floats:
        return self._at(x, lambda period: period.sf(x))

    def _search(self, below: Floats, above: Floats, tails: object = None) -> Floats:
        latest, early = 0.0, below <= above

        def found(top: int) -> Floats:
            nonlocal latest
            period, times = self._until(2 * latest, top), np.empty(len(below))
            times[early], times[~early] = period.ppf(below[early]), period.isf(above[~early])
            latest = float(times.max())
            return times

        return np.asarray(self._line.settled(found))

    def _std(self) -> float:
        line = self._line
        if line.repeats:
            _, mean, half_square = line.series(2, of_time=True)
            if mean * mean < 1.98 * half_square < math.inf:  # so that little cancels
                return math.sqrt(2 * half_square - mean * mean) * line.unit
        return float(line.settled(lambda top: line.period(top).std()))

    def _moment(self, order: int) -> float:
        line = self._line
        if line.repeats:
            with np.errstate(over="ignore", invalid="ignore"):
                term = line.series(order, of_time=True)[-1]
            if 0 < term < math.inf:
                return math.prod((i * line.unit for i in range(1, order + 1)), start=term)
        return float(line.settled(lambda top: line.period(top).moment(order)))

    def _transform(self, s: complex) -> complex:
        return complex(self._line.settled(lambda top: self._line.period(top).lst(s)))

    def _at(self, x: Floats, value: Callable[[PhaseType], Floats]) -> Floats:
        latest = float(x.max())
        return np.asarray(
            self._line.settled(
                lambda top: value(self._until(latest, top)),
                tail=lambda top: self._line.period(top).sf(latest),
            )
        )

    def _until(self, time: float, top: int) -> PhaseType:
        line, period = self._line, self._line.period(top)
        fastest = float(chain_of(period).total_rates.max())
        line.require_time(top, period.phases, time * line.rate, time * fastest)
        return period

    def __repr__(self) -> str:
        return f"<busy period of an infinite line with mean {self.mean():.6g}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return InfiniteBusyPeriod, (self._line,)


class InfiniteServed(InfinitePart):
    """The customers of a busy period after the first."""

    def __init__(self, line: InfiniteLine) -> None:
        self._line, self.mass = line, 1.0

    def table(self, steps: Floats) -> Floats:
        line, most = self._line, float(steps[-1])

        @cache
        def table(top: int) -> Floats:
            served = line.served(top)
            line.require_time(top, len(served.exits), most, _STEPS_AN_EVENT * most)
            return served.table(steps)

        return np.asarray(line.settled(table, tail=lambda top: table(top)[-1, 2]))

    def binomial_moments(self, order: int) -> list[float]:
        return self.scaled_moments(order, 1.0)

    def scaled_moments(self, order: int, unit: float) -> list[float]:
        line = self._line
        if line.repeats:
            with np.errstate(over="ignore", invalid="ignore"):
                terms = line.series(order, of_time=False)
            if math.isfinite(terms[-1]):
                return [math.prod([1 / unit] * i, start=term) for i, term in enumerate(terms)]
        return list(
            line.settled(lambda top: np.array(line.served(top).scaled_moments(order, unit)))
        )

    def is_unbounded(self) -> bool:
        return self._line.served(next(self._line.tops())).is_unbounded()
