"""One scenario of a timeline: its intervals in turn, each solved when it is first needed."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import count

import numpy as np

from qbdcore._errors import ModelError
from qbdcore._types import Floats
from qbdcore.models._timeline.passage import IntervalPassage, Stages, top_for
from qbdcore.models._timeline.period import fixed_point, never_settles
from qbdcore.models._timeline.regime import GAVE_UP, Regime, resized

_MOST_ROUNDS = 30


class Course:
    """It takes over from an `earlier` one each interval that starts in the same state."""

    def __init__(
        self,
        stages: Stages,
        regimes: Sequence[Regime],
        lengths: Sequence[float],
        start: str | int,
        earlier: Sequence[IntervalPassage | None] = (),
    ) -> None:
        self.stages, self.regimes, self.lengths, self.start = stages, regimes, lengths, start
        self.is_periodic, self.residual = start == "periodic", 0.0
        self._earlier = list(earlier) or [None] * len(regimes)
        self._passages: list[IntervalPassage] = []

    def changed(self, interval: int, regime: Regime) -> Course:
        regimes = [*self.regimes[:interval], regime, *self.regimes[interval + 1 :]]
        earlier = [*self._passages, *self._earlier[len(self._passages) :]]
        course = Course(self.stages, regimes, self.lengths, self.start, earlier)
        if not self.is_periodic:
            course._passages = self._passages[:interval]
        return course

    def __getitem__(self, interval: int) -> IntervalPassage:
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
        lasting = self.regimes if self.is_periodic else self.regimes[-1:]
        if not all(x.closed for x in lasting):
            return False
        stages = [self.stages(x, top_for(x, 8, 0)) for x in lasting]
        if all(
            any((x.line(part)[0].moves.columns == GAVE_UP).any() for x in stages)
            for part in range(lasting[0].classes) or [None]
        ):
            return False
        last = self[len(self.regimes) - 1]
        waiting = last.stage.chain.counts["waiting"].repeat(last.stage.chain.source.phases)
        return bool(last.end @ waiting > self.stages.tolerance)

    def _add(self, top: int, start: Floats) -> None:
        i = len(self._passages)
        passage, regime = self._earlier[i], self.regimes[i]
        if not (
            passage
            and passage.regime is regime
            and _distance(passage.start, start) <= self.stages.tolerance / 2
        ):
            passage = IntervalPassage(self.stages, regime, top, start, self.lengths[i])
        self._passages.append(passage)

    def _extend(self, stop: int) -> None:
        for i in range(len(self._passages), stop):
            before, earlier, regime = self._passages[-1], self._earlier[i], self.regimes[i]
            if earlier and earlier.regime is regime and earlier.follows is before.end:
                self._passages.append(earlier)
            else:
                self._add(*self._state_after(before, regime))
                self._passages[-1].follows = before.end

    def _state_after(self, passage: IntervalPassage, regime: Regime) -> tuple[int, Floats]:
        top = passage.top_after(regime)
        return top, self.stages.carried(passage.end, passage.stage, self.stages(regime, top))

    def _first_state(self) -> tuple[int, Floats]:
        regime = self.regimes[0]
        if self.start == "steady" and not (regime.silent and regime.can_close):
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
        """A day that forgets its start needs only to be run again. Another is a fixed point."""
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
                top, state, residual = self._passages[0].top, fixed_point(self._passages), 0.0
        self._passages = []
        raise never_settles()


def _distance(first: Floats, second: Floats) -> float:
    size = max(len(first), len(second))
    return float(np.abs(resized(first, size) - resized(second, size)).sum())
