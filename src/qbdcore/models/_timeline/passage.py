"""One interval, from a given state: uniformisation up to a cut that is seldom met."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._numerics.transient.uniformised import Uniformised
from qbdcore._types import Floats
from qbdcore.models._timeline.regime import Line, Regime, resized

# The state is kept at this share of an interval too: those who arrive later may wait past its end.
_LATE = 15 / 16
_KEPT_MOVES = 1e6


class Stage:
    """A regime's chain up to a top, ready to be advanced."""

    def __init__(self, regime: Regime, top: int, neglect: float) -> None:
        self.regime, self.chain, self._neglect = regime, regime.chain(top), neglect
        self.steps = Uniformised(self.chain.moves, neglect)
        self._arrivals: dict[int | None, tuple[SparseRates, Floats]] = {}
        self._lines: dict[int | None, tuple[Line, Uniformised]] = {}

    def arrivals(self, part: int | None) -> tuple[SparseRates, Floats]:
        if part not in self._arrivals:
            self._arrivals[part] = self.regime.arrivals(self.chain, part)
        return self._arrivals[part]

    def line(self, part: int | None) -> tuple[Line, Uniformised]:
        if part not in self._lines:
            line = self.regime.line(self.chain, self.arrivals(part)[0], part)
            self._lines[part] = line, Uniformised(line.moves, self._neglect)
        return self._lines[part]


class Stages:
    """The settings of a solve, and its latest stages: all of a long timeline's would not fit."""

    def __init__(self, shift_end: str, tolerance: float) -> None:
        self.shift_end, self.tolerance, self.neglect = shift_end, tolerance, tolerance / 100
        self._kept: dict[tuple[Regime, int], Stage] = {}
        self._moves = 0

    def __call__(self, regime: Regime, top: int) -> Stage:
        if (stage := self._kept.get((regime, top))) is None:
            while self._moves > _KEPT_MOVES and len(self._kept) > 2:
                self._moves -= len(self._kept.pop(next(iter(self._kept))).chain.moves.values)
            stage = self._kept[regime, top] = Stage(regime, top, self.neglect)
            self._moves += len(stage.chain.moves.values)
        return stage

    def __reduce__(self) -> tuple[Any, ...]:
        return Stages, (self.shift_end, self.tolerance)

    def carried(self, vector: Floats, stage: Stage, following: Stage) -> Floats:
        """The whole chain's distribution just after a change; or a column for each of several."""
        rows = vector.reshape(stage.chain.size, -1)
        rows = stage.regime.carry(rows, following.regime, self.shift_end)
        return resized(rows, following.chain.size).reshape(-1, *vector.shape[1:])


def top_for(regime: Regime, height: float, highest: int) -> int:
    """About this far above the lowest. A capacity limits it, unless more are present already."""
    top = regime.lowest_top + 8 * math.ceil(height / 8) + 2 * regime.description.jump
    return int(min(top, max(regime.description.last or math.inf, highest)))


class IntervalPassage:
    """The whole chain's distribution at the `start` and the `end`, and the time `spent` in each
    state. `lost` bounds the sum of the errors that the interval adds to the probabilities.
    """

    def __init__(
        self, stages: Stages, regime: Regime, top: int, start: Floats, length: float
    ) -> None:
        self.stages, self.regime, self.length = stages, regime, length
        self.known: dict[Any, Any] = {}  # what has been found about its customers
        self.followed_for = 0  # the most intervals, from this one on, that any of that took
        self.follows: Floats | None = None  # an `end` that is known to lead to its `start`
        description, allowed = regime.description, stages.tolerance / 2
        while True:
            self.top, stage = top, stages(regime, top)
            edges, steps = stage.chain.edges, stage.steps
            self.start = resized(start, edges[-1])
            self._late, self._early = steps.advance(self.start, _LATE * length)
            self.end, spent = steps.advance(self._late, length - _LATE * length)
            self.spent = self._early + spent
            # The cut is met no more often than the chain takes a step from just below it.
            visits = self.spent * steps.rate + self.start + self.end
            beyond = np.add.reduceat(visits, edges[:-1])[::-1].cumsum()[::-1]
            self.is_cut = top < (description.last or math.inf)
            reach = max(description.jump, description.end)
            met = float(beyond[max(len(beyond) - reach, 0)]) * self.is_cut
            if met <= allowed:
                break
            top = top_for(regime, 2 * (top - regime.lowest_top), 0)
        self._highest = int(np.count_nonzero(beyond > allowed / 4)) - 1
        self.lost = met + 6 * stages.neglect + abs(1 - float(self.end.sum()))
        self.end = self.end / self.end.sum()

    @property
    def stage(self) -> Stage:
        return self.stages(self.regime, self.top)

    def top_after(self, regime: Regime) -> int:
        """A top for a later regime that holds whoever is here, with some room to grow."""
        base = self.regime.lowest_top
        if self.stages.shift_end == "requeue":
            base = min(base, regime.lowest_top)
        return top_for(regime, 1.1 * max(self._highest - base, 0) + 8, self._highest)

    def until(self, time: float) -> tuple[Floats, Floats]:
        """The distribution at this time into the interval, and the time spent until then."""
        if time == self.length:
            return self.end, self.spent
        if time < _LATE * self.length:
            return self.stage.steps.advance(self.start, time)
        state, spent = self.stage.steps.advance(self._late, time - _LATE * self.length)
        return state, self._early + spent

    def arrivals(self, part: int | None) -> tuple[float, float]:
        """The mean numbers who are admitted, and turned away other than by the cut."""
        if part not in self.known:
            stage = self.stage
            admitted, blocked = stage.arrivals(part)
            real = stage.chain.edges[
                max(-1 - self.regime.description.jump * self.is_cut, -self.top)
            ]
            self.known[part] = (
                float(self.spent[admitted.rows] @ admitted.values),
                float(self.spent[:real] @ blocked[:real]),
            )
        found: tuple[float, float] = self.known[part]
        return found

    def busy(self, part: int | None) -> float:
        """The time that all servers together spend serving."""
        chain = self.stage.chain
        counts = self.regime.counts(chain, part)
        serving = counts["customers"] - counts["waiting"]
        return float(self.spent @ serving.repeat(chain.source.phases))
