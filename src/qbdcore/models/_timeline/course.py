"""One scenario of a timeline: its intervals in turn, each solved when it is first needed."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import count, pairwise

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from qbdcore._errors import ConvergenceError, ModelError
from qbdcore._types import Floats
from qbdcore.models._timeline.passage import Passage, Stages, top_for
from qbdcore.models._timeline.regime import GAVE_UP, Regime, resized

_MOST_ROUNDS, _KRYLOV_SIZE = 30, 300


class Course:
    """It takes over from an `earlier` one each interval that starts in the same state."""

    def __init__(
        self,
        stages: Stages,
        regimes: Sequence[Regime],
        lengths: Sequence[float],
        start: str | int,
        earlier: Sequence[Passage | None] = (),
    ) -> None:
        self.stages, self.regimes, self.lengths, self.start = stages, regimes, lengths, start
        self.is_periodic, self.residual = start == "periodic", 0.0
        self._earlier = list(earlier) or [None] * len(regimes)
        self._passages: list[Passage] = []

    def changed(self, interval: int, regime: Regime) -> Course:
        regimes = [*self.regimes[:interval], regime, *self.regimes[interval + 1 :]]
        earlier = [*self._passages, *self._earlier[len(self._passages) :]]
        course = Course(self.stages, regimes, self.lengths, self.start, earlier)
        if not self.is_periodic:
            course._passages = self._passages[:interval]
        return course

    def __getitem__(self, interval: int) -> Passage:
        if not self._passages and self.is_periodic:
            self._find_period()
        elif not self._passages:
            self._add(*self._first_state())
        self._extend(interval + 1)
        return self._passages[interval]

    def onward(self, interval: int) -> Iterator[tuple[Regime, float]]:
        """Each regime from this interval on, with its length. The last may hold for ever."""
        total = len(self.regimes)
        for i in count(interval) if self.is_periodic else range(interval, total):
            is_last = i == total - 1 and not self.is_periodic
            yield self.regimes[i % total], math.inf if is_last else self.lengths[i % total]

    @cached_property
    def strands(self) -> bool:
        """Whether somebody may be left waiting with no server to come, and never give up."""
        if not all(x.closed for x in (self.regimes if self.is_periodic else self.regimes[-1:])):
            return False
        last = self[len(self.regimes) - 1]
        chain = last.stage.chain
        if last.end @ chain.counts["waiting"].repeat(chain.source.phases) <= self.stages.tolerance:
            return False
        parts = range(last.regime.classes) or [None]
        passages = self._passages if self.is_periodic else [last]
        return not all(
            any((x.stage.line(part)[0].moves.columns == GAVE_UP).any() for x in passages)
            for part in parts
        )

    def _add(self, top: int, start: Floats) -> None:
        i = len(self._passages)
        passage, regime = self._earlier[i], self.regimes[i]
        if not (
            passage
            and passage.regime is regime
            and _distance(passage.start, start) <= self.stages.tolerance / 2
        ):
            passage = Passage(self.stages, regime, top, start, self.lengths[i])
        self._passages.append(passage)

    def _extend(self, stop: int) -> None:
        for regime in self.regimes[len(self._passages) : stop]:
            self._add(*self._state_after(self._passages[-1], regime))

    def _state_after(self, passage: Passage, regime: Regime) -> tuple[int, Floats]:
        top = passage.top_after(regime)
        return top, self.stages.carried(passage.end, passage.stage, self.stages(regime, top))

    def _first_state(self) -> tuple[int, Floats]:
        regime = self.regimes[0]
        if self.start == "steady" and not regime.silent:
            top, state = regime.steady(self.stages.neglect)
            return max(top, top_for(regime, 8, 0)), state
        present = self.start if isinstance(self.start, int) else 0
        if present > (regime.description.last or math.inf):
            raise ModelError(
                f"start is {present}, but at most {regime.description.last} can be present. "
                "Lower it, or raise the capacity."
            )
        top = top_for(regime, max(present - regime.lowest_top, 0) + 32, 0)
        chain = self.stages(regime, top).chain
        shares = resized(chain.initial, chain.size)
        for _ in range(present):
            if chain.join is None:
                raise ModelError(f'start is {present}, but this model has no line. Use "empty".')
            shares = chain.join.flow_from(shares)
        return top, np.outer(shares, chain.source.stationary).ravel()

    def _find_period(self) -> None:
        """A day that forgets its start needs only to be run again. Another is solved by GMRES."""
        first, last = self.regimes[0], self._earlier[-1]
        first.require_stable(
            list(zip(self.regimes, self.lengths, strict=True)), self.stages.shift_end
        )
        top, state = self._state_after(last, first) if last else self._first_state()
        residual = math.inf
        for _ in range(_MOST_ROUNDS):
            self._passages = []
            self._add(top, state)
            self._extend(len(self.regimes))
            self._earlier = list(self._passages)
            top, state = self._state_after(self._passages[-1], first)
            before, residual = residual, _distance(self._passages[0].start, state)
            if residual <= max(self.stages.tolerance, 1e-13):
                self.residual = residual
                return
            if residual > before / 100:
                top, state, residual = *self._fixed_point(), 0.0
        self._passages = []
        raise ConvergenceError(
            f"after {_MOST_ROUNDS} rounds a period still does not end as it starts. It may have "
            'more work than it can do: add servers, or use start="empty".'
        )

    def _fixed_point(self) -> tuple[int, Floats]:
        """Of the period with its present cuts. What they lose goes back to the latest start."""
        stages, guess = [x.stage for x in self._passages], self._passages[0].start

        def after_a_period(vector: Floats) -> Floats:
            changes = pairwise([*stages, stages[0]])
            for (stage, following), length in zip(changes, self.lengths, strict=True):
                vector = self.stages.carried(
                    stage.steps.advance(vector, length)[0], stage, following
                )
            return vector

        def excess(vector: Floats) -> Floats:
            # The window that follows the mass knows no signs.
            moved = after_a_period(np.maximum(vector, 0)) - after_a_period(np.maximum(-vector, 0))
            return np.asarray(vector - moved + moved.sum() * guess)

        operator = LinearOperator((len(guess), len(guess)), excess, dtype=float)
        enough = self.stages.tolerance / (10 * math.sqrt(len(guess)))
        found = gmres(operator, guess, guess, rtol=0, atol=enough, restart=_KRYLOV_SIZE, maxiter=2)
        state = np.maximum(found[0], 0)
        return self._passages[0].top, state / state.sum()


def _distance(first: Floats, second: Floats) -> float:
    size = max(len(first), len(second))
    return float(np.abs(resized(first, size) - resized(second, size)).sum())
