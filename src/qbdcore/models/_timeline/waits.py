"""The waits of those who arrive in an interval, followed across later changes.

Let j(u) be the rates at which customers join each state of the line at time u, and U(u, v) what
becomes of one from u to v. Their fate after a time t is the integral of j(u) U(u, u + t). Until t
before the interval's end U is the same for all, so j is integrated first; from there on, a Gauss
rule is used between the times u at which u + t meets a change.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy.integrate import quad
from scipy.special import roots_legendre

from qbdcore._errors import ConvergenceError
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._numerics.sparse_solve import m_matrix_solver
from qbdcore._numerics.transient.uniformised import Uniformised
from qbdcore._types import Floats
from qbdcore.distributions._duration import Duration
from qbdcore.distributions._moments import beyond_doubles
from qbdcore.models._timeline.course import Course
from qbdcore.models._timeline.regime import GAVE_UP, IN_LINE, SERVED, Line, Regime, resized

ENDING = IN_LINE + 1  # after the three outcomes, the rate at which waits end
_FEW_NODES = 48
_gauss_rule = cache(roots_legendre)


class Cohort:
    """The customers of one class who arrive in one interval. Its answers are mean numbers."""

    def __init__(self, course: Course, interval: int, part: int | None) -> None:
        self._course, self._interval, self._part = course, interval, part
        self.passage = course[interval]
        self.admitted, self.blocked = self.passage.arrivals(part)
        self._negligible = course.stages.neglect * self.admitted
        self._met: list[Regime] = []

    @cached_property
    def split(self) -> tuple[float, float]:
        """Those who are served at once, and those who wait."""
        self.passage.regime.require_waits()
        joined = self.passage.stage.line(self._part)[0].joining.flow_from(self.passage.spent)
        return float(joined[:IN_LINE].sum()), float(joined[IN_LINE:].sum())

    def after(self, t: float) -> Floats:
        """Those who are served, have given up, and are in line, this long after they arrive."""
        return self._remembered(self._after, t) if self.admitted else np.zeros(3)

    def totals(self, order: int) -> Floats:
        """Those who ever give up, and the sum of this power of the waits."""
        return self._remembered(self._totals, order) if self.admitted else np.zeros(2)

    def density(self, t: float) -> float:
        """It includes those whom a new server takes exactly t after they arrive."""
        if not self.admitted:
            return 0.0
        density, length = float(self._integral(t)[ENDING]), self.passage.length
        for u in (u for u, _ in self._pieces(t) if 0 < u <= length):
            joined = self.passage.stage.line(self._part)[0].joining.flow_from(
                self.passage.until(u)[0]
            )
            ends = (u + t) * np.array([1 - 1e-13, 1 + 1e-13])
            waiting = self._followed(np.column_stack([joined] * 2), np.full(2, u), ends)[IN_LINE]
            density += max(waiting[0] - waiting[1], 0)
        return density

    def _remembered(self, find: Callable[[Any], Floats], argument: float) -> Floats:
        """An answer holds for any course with the same regimes, as far as these customers wait."""
        key = find.__name__, self._part, argument
        met, answer = self.passage.known.get(key, ([], None))
        onward = zip(met, self._course.onward(self._interval), strict=False)
        if answer is None or any(then is not now for then, (now, _) in onward):
            self._met = []
            answer = find(argument)
            self.passage.known[key] = self._met, answer
            self.passage.followed_for = max(self.passage.followed_for, len(self._met))
        return np.asarray(answer)

    def _lines(self) -> Iterator[tuple[Line, Uniformised, float, Callable[[Floats], Floats]]]:
        """Each line from this interval on, its length, and how customers carry over into it."""
        stages, before = self._course.stages, None
        for i, (regime, length) in enumerate(self._course.onward(self._interval)):
            regime.require_waits()
            self._met[i : i + 1] = [regime]
            stage = stages(regime, self.passage.top_after(regime)) if i else self.passage.stage
            line, steps = stage.line(self._part)

            def carry(x: Floats, old: Any = before, new: Any = (regime, line)) -> Floats:
                return (
                    old[0].carry_line(x, (old[1], new[1]), new[0], stages.shift_end) if old else x
                )

            yield line, steps, length, carry
            before = regime, line

    def _after(self, t: float) -> Floats:
        return self._integral(t)[:ENDING]

    def _pieces(self, t: float) -> list[tuple[float, Regime]]:
        """Each time of arrival from which a wait of t ends in another regime, and that regime."""
        pieces, change, length = [], -t, self.passage.length
        if self._course.is_periodic and t > 2 * (period := sum(self._course.lengths)):
            change = -(t % period) - period
        for regime, span in self._course.onward(self._interval):
            if change > length:
                break
            if change + span > 0:
                pieces.append((max(change, 0), regime))
            change += span
        return pieces

    def _integral(self, t: float) -> Floats:
        passage, stages, pieces = self.passage, self._course.stages, self._pieces(t)
        stage, edges = passage.stage, [*(u for u, _ in pieces), passage.length]
        into = stage.line(self._part)[0].joining.transposed().to_scipy()
        # Those who arrive early enough meet no change.
        is_early = t < next(self._course.onward(self._interval))[1]
        first = edges[is_early]
        state, spent = passage.until(first)
        rules = []
        for (low, regime), high in list(zip(pieces, edges[1:], strict=True))[is_early:]:
            # The integrand is a mixture of Poisson probabilities of this many steps. A Gauss rule
            # with n nodes misses about exp(-2 n n / steps) of the narrowest of them.
            rate = stages(regime, passage.top_after(regime)).line(self._part)[1].rate
            steps = (high - low) * (stage.steps.rate + rate)
            rules += [(low, high, 4 * math.ceil(math.sqrt(0.6 * steps) + 1))] * (high > low)

        def by_rule(most: int) -> Floats:
            times, weights = [np.zeros(1)], []
            for low, high, nodes in rules:
                x, w = _gauss_rule(min(nodes, most))
                times.append(low + (high - low) * (x + 1) / 2)
                weights.append((high - low) * w / 2)
            begins, rows = np.concatenate(times), spent[None]
            if rules:
                late = stage.steps.at(state, np.maximum(begins[1:] - first, 1e-300))
                rows = np.vstack([spent, late * np.concatenate(weights)[:, None]])
            joined = np.asarray(into @ rows.T)
            return np.asarray(self._followed(joined, begins, begins + t).sum(axis=1))

        enough = max((nodes for *_, nodes in rules), default=0)
        found = by_rule(most := max(_FEW_NODES, enough // 16))
        while most < enough:  # so many are seldom needed
            coarse, found = found, by_rule(most := 2 * most)
            if np.allclose(coarse[:ENDING], found[:ENDING], 1e-10, 100 * self._negligible):
                break
        return found

    def _followed(self, columns: Floats, begins: Floats, ends: Floats) -> Floats:
        """For each column of customers, their three outcomes at its end, and the rate of ending."""
        found, active, now = np.zeros((ENDING + 1, len(ends))), np.arange(len(ends)), 0.0
        for _, steps, length, carry in self._lines():
            times = np.minimum(ends[active], now + length) - np.maximum(begins[active], now)
            columns, now = steps.each(carry(columns), np.maximum(times, 0)), now + length
            waiting = columns[IN_LINE:].sum(axis=0)
            ending = steps.moves.times(resized(np.ones(IN_LINE), len(columns)))
            found[:, active] = columns[SERVED], columns[GAVE_UP], waiting, ending @ columns
            going_on = ends[active] > now
            if waiting[going_on].sum() <= self._negligible:
                found[IN_LINE:, active[going_on]] = 0
                break
            columns, active = columns[:, going_on], active[going_on]
        return found

    def _totals(self, order: int) -> Floats:
        """Copy k of the line holds its customers weighted by (age / unit) ** k / k!."""
        unit, neglect = 1 / self.passage.stage.steps.rate, self._course.stages.neglect
        blocks, total = self._own_interval(order, unit)
        for i, (line, steps, length, carry) in enumerate(self._lines()):
            blocks = carry(blocks)
            blocks[SERVED] = blocks[GAVE_UP, 1:] = 0
            if length == math.inf:
                gave_up, rest = _drained(line, blocks[IN_LINE:], unit)
                blocks[GAVE_UP, 0], total = blocks[GAVE_UP, 0] + gave_up, total + rest
                break
            if i:
                moves, totals = _ageing(steps, order, unit)
                end, spent = Uniformised(moves, neglect, totals).advance(blocks.T.ravel(), length)
                blocks = end.reshape(order, -1).T
                total += spent.reshape(order, -1)[-1, IN_LINE:].sum()
            if blocks[IN_LINE:, 0].sum() <= neglect:
                break
        power = math.prod(k * unit for k in range(2, order + 1)) * total
        if not power < math.inf:
            raise beyond_doubles(f"moment {order}")
        return np.asarray(self.admitted * np.array([blocks[GAVE_UP, 0], power]))

    def _own_interval(self, order: int, unit: float) -> tuple[Floats, float]:
        """For each customer, the copies at the interval's end, and the integral of the last."""
        stage, neglect, length = (
            self.passage.stage,
            self._course.stages.neglect,
            self.passage.length,
        )
        line, steps = stage.line(self._part)
        joining = line.joining.where(line.joining.columns != SERVED) * (1 / self.admitted)
        # Nobody waits longer than this span, so those who come before it meet no change.
        span, everybody = (
            min(length / 16, 500 * unit),
            joining.flow_from(self.passage.spent)[:, None],
        )
        while span < length and steps.each(everybody, np.array([span]))[IN_LINE:].sum() > neglect:
            span = min(4 * span, length)
        state, spent = self.passage.until(length - span)
        early = np.outer(joining.flow_from(spent)[IN_LINE:], np.arange(order) == 0)
        gave_up, total = _drained(line, early, unit)

        # The whole chain feeds the first copy.
        moves, totals = _ageing(steps, order, unit)
        first, size = len(state), len(state) + moves.size
        parts = [stage.chain.moves.placed(0, 0, size), joining.placed(0, first, size)]
        both = SparseRates.total([*parts, moves.placed(first, first, size)])
        end, spent = Uniformised(both, neglect, np.append(stage.steps.totals, totals)).advance(
            resized(state, size), span
        )
        blocks = end[first:].reshape(order, -1).T
        blocks[GAVE_UP, 0] += gave_up
        return blocks, total + float(spent[first:].reshape(order, -1)[-1, IN_LINE:].sum())


def _ageing(line: Uniformised, order: int, unit: float) -> tuple[SparseRates, Floats]:
    """The moves of the copies of a line, of which each feeds the next; and their total rates."""
    feeding = SparseRates.diagonal((np.arange(line.moves.size) >= IN_LINE) / unit)
    moves = SparseRates.identity(order).kron(line.moves) + SparseRates.shift(order, 1).kron(feeding)
    return moves, np.tile(line.totals, order)


def _drained(line: Line, blocks: Floats, unit: float) -> tuple[float, float]:
    """With no more changes: those who give up, and the integral of the last copy."""
    inside = range(IN_LINE, line.moves.size)
    ends = line.moves.block(inside, range(IN_LINE))
    if not (blocks.any() and ends.values.any()):  # `solve` has seen that next to none are stuck
        return 0.0, 0.0
    solver = m_matrix_solver(line.moves.block(inside, inside), ends.row_sums())
    total, remaining = 0.0, np.full(len(inside), unit)
    for copy in blocks.T[::-1]:
        remaining = solver.solve(remaining / unit)
        total += float(copy @ remaining)
    return float(blocks[:, 0] @ solver.solve(ends.dense()[:, GAVE_UP].copy())), total


class TimelineWait(Duration):
    """That of an admitted customer from any of some cohorts; 0 if they are empty."""

    _name, _precision = "wait", 1e-10
    _cohorts: Sequence[Cohort]
    _admitted: float

    def __init__(self, cohorts: Sequence[Cohort]) -> None:
        self._set(_cohorts=cohorts, _admitted=sum(x.admitted for x in cohorts) or math.inf)

    def _share(self, outcome: int, x: Floats) -> Floats:
        found = [sum(each.after(t)[outcome] for each in self._cohorts) for t in x.tolist()]
        return np.asarray(np.divide(found, self._admitted))

    def _pdf(self, x: Floats) -> Floats:
        found = [sum(each.density(t) for each in self._cohorts) for t in x.tolist()]
        return np.asarray(np.divide(found, self._admitted))

    def _cdf(self, x: Floats) -> Floats:
        if self._admitted == math.inf:
            return np.ones(len(x))
        return self._share(SERVED, x) + self._share(GAVE_UP, x)

    def _sf(self, x: Floats) -> Floats:
        return self._share(IN_LINE, x)

    def _moment(self, order: int) -> float:
        return float(sum(x.totals(order)[1] for x in self._cohorts) / self._admitted)

    def _std(self) -> float:
        return math.sqrt(max(self._moment(2) - self._moment(1) ** 2, 0))

    def _quantiles(self, below: Floats, above: Floats) -> Floats:
        if ((above > 0) & (above < self._unseen)).any():
            raise ConvergenceError(
                f"a tail of {above[above > 0].min():.3g} is within the error of this timeline. "
                f"Ask for one of at least {self._unseen:.3g}, or solve it with a smaller tol."
            )
        return super()._quantiles(below, above)

    @property
    def _unseen(self) -> float:
        return 50 * self._cohorts[0].passage.stages.tolerance

    def _transform(self, s: complex) -> complex:
        if s.real < 0:
            raise ConvergenceError(
                f"s is {s}, and the far tail of a timeline's wait is not known well enough for "
                "that. Take s with a real part of 0 or more."
            )
        end = min(self.isf(self._unseen), 30 / s.real if s.real else math.inf)
        tail, error = quad(
            lambda x: s * cmath.exp(-s * x) * self.sf(x), 0, end, limit=200, complex_func=True
        )
        if not abs(error) <= 1e-7:
            raise ConvergenceError(f"the transform at s = {s} does not settle. Take a smaller s.")
        return complex(1 - tail)

    @property
    def _split(self) -> tuple[float, float]:
        atom, mass = np.sum([x.split for x in self._cohorts], axis=0) / self._admitted
        return (float(atom), float(mass)) if mass else (1.0, 0.0)
