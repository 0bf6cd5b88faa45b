"""The compensation approach: the series far out, and the balance equations in a core at the origin.

This is the scheme of Selen's remark 6.23, with a rectangle for the core. A larger core needs fewer
terms, so its size is chosen to balance the two costs.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np

from qbdcore._errors import ConvergenceError
from qbdcore._kernels.routing import Rectangle, Tree
from qbdcore._numerics.accuracy import mismatch
from qbdcore._numerics.checks import EPSILON
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._solvers.routing.result import NEGLIGIBLE_FALL, UNDERFLOWING_FALL, RoutingSteadyState
from qbdcore._solvers.routing.staircase import Staircase
from qbdcore._types import Floats

# A node costs about as much as this many states of the core, times the square of the period.
_NODE_COST = 40
_MOST_FORMS = 2**17
_MILD_CANCELLATION = 30


class CompensationSeries(RoutingSteadyState):
    """`periods` fixes the size of the core. Raises ConvergenceError if the terms cancel."""

    method = "compensation"
    tree: Tree

    def __init__(self, stairs: Staircase, periods: int | None = None) -> None:
        super().__init__(stairs)
        core = self._best_core() if periods is None else self._grow(periods, _MOST_FORMS)
        if core is None or not self.tree.cancellation * EPSILON < 1:
            raise ConvergenceError("the terms of its series cancel, or leave the range of doubles")

        # The series gave the lines beyond the core, so it must agree with the outermost ones in it.
        core.peel(step := self.periods * stairs.period)
        errors = []
        for k, length in enumerate(stairs.corner(step)):
            values, tails = np.empty((2, length))
            self.tree.line(k, step - length, step, values, tails)
            errors.append(mismatch(values, core.borders[k][:length]))
        core.peel(0)

        listed = int(self.tree.periods_to_settle()) - self.periods + 1
        self.require_room(listed * stairs.period)
        scaled = []
        for k, weight in enumerate(stairs.weights):
            self.tree.marginal(k, beyond := np.empty(listed * weight))
            scaled.append(np.concatenate([core.marginals[k], beyond]))
        self.set_marginals(scaled, self.tree.cancellation * EPSILON, *errors)

    def _best_core(self) -> Rectangle:
        period, states = self.stairs.period, math.prod(self.stairs.weights)
        node_cost, fading = _NODE_COST * period**2, self.fading * period
        # No larger than the root alone needs, nor than the cost of the root's children.
        worthwhile = min(NEGLIGIBLE_FALL / fading, math.sqrt(period * node_cost / states))
        periods = math.ceil(max(worthwhile, 1 / fading, 2))
        while True:
            # More nodes than this cost more than a core of twice the size.
            most_nodes = 4 * periods**2 * states // node_cost + 1
            core = self._grow(periods, min(most_nodes * period, _MOST_FORMS))
            if core and (self.tree.nodes == 1 or self.tree.cancellation < _MILD_CANCELLATION):
                return core
            periods *= 2

    def _grow(self, periods: int, most_forms: int) -> Rectangle | None:
        self.periods, period = periods, self.stairs.period
        what = f"a series with a period of {counted(period)}"
        require_memory(16 * period**2 + 128 * most_forms, what, 'Use method="peeling".')
        self.tree = Tree(self.stairs, periods, most_forms // period)
        return self._core(periods) if self.tree.complete else None

    def _core(self, periods: int) -> Rectangle:
        """The rectangle of this many periods, with what the series says lies beyond it."""
        step = periods * self.stairs.period
        corner = self.stairs.corner(step)
        core = self.rectangle(corner, self.widths(UNDERFLOWING_FALL), 0)
        core.at_corner = self.tree.at(*corner, step)
        for k in (0, 1):
            self.tree.line(k, corner[1 - k] + 1, step, core.borders[k], core.marginals[k])
        return core

    def joint(self, shape: tuple[int, int]) -> Floats:
        periods = max(self.periods, *(shape[k] // self.stairs.weights[k] + 1 for k in (0, 1)))
        self._core(periods).peel(0, box := np.zeros(shape))
        box /= self.marginals[0].total
        return box

    def probability(self, state: tuple[int, int]) -> float:
        corner = self.stairs.corner(self.periods * self.stairs.period)
        if state[0] > corner[0] or state[1] > corner[1]:
            return max(0.0, self.tree.at(*state, 0) / self.marginals[0].total)
        return float(self._near_origin[state])

    @cached_property
    def _near_origin(self) -> Floats:
        i, j = self.stairs.corner(self.periods * self.stairs.period)
        return self.joint((i + 1, j + 1))

    def __reduce__(self) -> tuple[Any, ...]:
        return CompensationSeries, (self.stairs, self.periods)
