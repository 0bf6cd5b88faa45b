"""The busy period of a line without an end, and the number that it serves.

No one cut will do: the later the time or the higher the moment, the longer the line that matters.
So each question raises the cut until the answer stays the same. Where the levels repeat, moments
need no cut. With W marking what is counted, the first passage down under the rates Q + x W has
the matrix G(x), whose coefficients follow from each other by linear equations.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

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
from qbdcore.distributions._phase_type import PhaseType
from qbdcore.distributions._pointwise import at_points, at_probabilities
from qbdcore.models._queue.listed import ListedQueue
from qbdcore.models._queue.rules import QueueRules

_FIRST_HEIGHT = 32
# The error of a cut falls at least geometrically, so doubling it squares a difference this small.
_AGREEMENT = 1e-8
_TINY = 1e-280
# Steps times states, and multiplications in squares: about a minute of either.
_MOST_STEPPED, _MOST_SQUARED = 3e10, 5e11
# Following one event takes as long as this many steps in time.
_STEPS_AN_EVENT = 20


class EndlessLine:
    """`empty` is the distribution of the stream's phase while nobody is present."""

    def __init__(self, rules: QueueRules, empty: Floats, cut: int) -> None:
        self.rules, self.empty, self.cut = rules, empty, cut
        self.repeats = rules.steady_from < math.inf and not rules.service._chain.atom
        self._periods: dict[int, PhaseType] = {}
        self._served: dict[int, EventTail] = {}

    def period(self, top: int) -> PhaseType:
        if top not in self._periods:
            self._periods[top] = ListedQueue(self.rules, top).busy_period(self.empty)
        return self._periods[top]

    def served(self, top: int) -> EventTail:
        if top not in self._served:
            self._served[top] = ListedQueue(self.rules, top).served_after_the_first(self.empty)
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
        rules = self.rules
        # Where the rates keep changing, mass may gather anywhere below the cut.
        base = int(rules.steady_from) if rules.steady_from < math.inf else self.cut
        height = _FIRST_HEIGHT + 2 * rules.batch
        while True:
            yield base + height
            height *= 2

    def series(self, order: int, *, of_time: bool) -> list[float]:
        """E[T ** k] / k! in units of the mean service, or E[C(J, k)], for k up to `order`."""
        rules, group = self.rules, self.rules.batch
        # The levels go in groups of one batch: the last of the boundary, one that repeats, and on.
        last = int(rules.steady_from) + group
        listed = ListedQueue(rules, last + 3 * group)
        moves, counts = listed.by_departures(listed.floor.present > 0)
        moves = moves * rules.service.mean()
        marks = SparseRates.identity(moves.size) if of_time else moves.where(counts > 0)
        edges = listed.floor.edges[last + 1 + group * np.arange(-1, 3)] * listed.phases
        below, level, above = (range(edges[i], edges[i + 1]) for i in range(3))
        what = f"the moments of a busy period with levels of size {counted(len(level))}"
        require_memory(8 * (order + 10) * len(level) ** 2, what, "Use fewer phases.")
        down, local, up = (moves.block(level, to).dense() for to in (below, level, above))
        local -= np.diag(moves.row_sums()[level])
        marked = marks.block(level, below).dense(), marks.block(level, level).dense()
        returns = [matmul(up, g) for g in _passages(Blocks(down, local, up), *marked, order)]

        empty, busy = range(listed.phases), range(listed.phases, level.start)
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
        return EndlessLine, (self.rules, self.empty, self.cut)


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


class EndlessPeriod(PhaseType):
    """Its own phases, which a sum or another model takes, are those below the solution's cut."""

    _line: EndlessLine

    def __init__(self, line: EndlessLine) -> None:
        self._set(_line=line)

    @cached_property
    def _chain(self) -> AbsorbingChain:  # type: ignore[override]
        return self._line.period(self._line.cut)._chain

    @at_points
    def pdf(self, x: Floats) -> Floats:
        return self._at(x, lambda period: period.pdf(x))

    @at_points
    def cdf(self, x: Floats) -> Floats:
        return self._at(x, lambda period: period.cdf(x))

    @at_points
    def sf(self, x: Floats) -> Floats:
        return self._at(x, lambda period: period.sf(x))

    @at_probabilities
    def ppf(self, q: Floats) -> Floats:
        return self._times(lambda period: period.ppf(q))

    @at_probabilities
    def isf(self, q: Floats) -> Floats:
        return self._times(lambda period: period.isf(q))

    def mean(self) -> float:
        return self.moment(1)

    def std(self) -> float:
        line = self._line
        if line.repeats:
            _, mean, half_square = line.series(2, of_time=True)
            if mean * mean < 1.98 * half_square < math.inf:  # so that little cancels
                return math.sqrt(2 * half_square - mean * mean) * line.rules.service.mean()
        return float(line.settled(lambda top: line.period(top).std()))

    def moment(self, k: int) -> float:
        order, line = checks.whole_number("k", k, least=0), self._line
        if line.repeats:
            with np.errstate(over="ignore", invalid="ignore"):
                term = line.series(order, of_time=True)[-1]
            if 0 < term < math.inf:
                unit = line.rules.service.mean()
                return math.prod((i * unit for i in range(1, order + 1)), start=term)
        return float(line.settled(lambda top: line.period(top).moment(order)))

    def lst(self, s: ArrayLike) -> Any:
        return self._line.settled(lambda top: self._line.period(top).lst(s))

    def _at(self, x: Floats, value: Callable[[PhaseType], Floats]) -> Floats:
        finite = x[x < math.inf]
        latest = float(finite.max(initial=0))
        return np.asarray(
            self._line.settled(
                lambda top: value(self._until(latest, top)),
                tail=lambda top: self._line.period(top).sf(latest),
            )
        )

    def _times(self, quantiles: Callable[[PhaseType], Floats]) -> Floats:
        latest = 0.0

        def found(top: int) -> Floats:
            nonlocal latest
            times = quantiles(self._until(2 * latest, top))
            latest = float(times[times < math.inf].max(initial=0))
            return times

        return np.asarray(self._line.settled(found))

    def _until(self, time: float, top: int) -> PhaseType:
        line, period = self._line, self._line.period(top)
        fastest = float((period._chain.moves.row_sums() + period._chain.exits).max())
        line.require_time(top, period.phases, time * line.rules.arrivals.rate, time * fastest)
        return period

    def __repr__(self) -> str:
        return f"<busy period of an endless line with mean {self.mean():.6g}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return EndlessPeriod, (self._line,)


class EndlessServed(InfinitePart):
    """The customers of a busy period after the first."""

    def __init__(self, line: EndlessLine) -> None:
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
        line = self._line
        if line.repeats:
            with np.errstate(over="ignore", invalid="ignore"):
                terms = line.series(order, of_time=False)
            return [math.inf if math.isnan(term) else term for term in terms]
        return list(line.settled(lambda top: np.array(line.served(top).binomial_moments(order))))

    def is_unbounded(self) -> bool:
        return self._line.served(next(self._line.tops())).is_unbounded()
