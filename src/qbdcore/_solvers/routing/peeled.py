"""The balance equations alone, peeled from far enough out that the start is forgotten.

Far from the origin the marginals repeat with the staircase, so one period of them gives the whole
tail. Both the origin and the start would break that repetition, which therefore measures them.
"""

import math

import numpy as np

from qbdcore._numerics.accuracy import mismatch
from qbdcore._numerics.checks import EPSILON
from qbdcore._solvers.routing.result import NEGLIGIBLE_FALL, UNDERFLOWING_FALL, RoutingSteadyState
from qbdcore._solvers.routing.staircase import Staircase
from qbdcore._types import Floats


class Peeled(RoutingSteadyState):
    method = "peeling"

    def __init__(self, stairs: Staircase) -> None:
        super().__init__(stairs)
        # The origin is forgotten after `settled` steps, and the start within `margin`.
        self.settled = math.ceil(NEGLIGIBLE_FALL / self.fading) + stairs.longest_run
        self.margin = 4 * self.settled
        probe, earlier = 2 * stairs.longest_run, math.inf
        while True:
            top = stairs.corner(self.settled + stairs.period + probe + self.margin)
            rectangle = self.rectangle(top, self.widths(NEGLIGIBLE_FALL), 0)
            rectangle.peel(0)
            heads, ends = stairs.corner(self.settled), stairs.corner(self.settled + probe)
            pieces = list(zip(rectangle.marginals, heads, ends, stairs.weights, strict=True))
            error = max(mismatch(x[n:end], x[n + w : end + w]) for x, n, end, w in pieces)
            if _is_rounding(error, earlier, stairs.period):
                break
            self.settled, self.margin, earlier = 2 * self.settled, 2 * self.margin, error
        self.set_marginals([x[: n + w].copy() for x, n, _, w in pieces], error, rectangle.dropped)

    def joint(self, shape: tuple[int, int]) -> Floats:
        return self._box((0, 0), shape, self.widths(UNDERFLOWING_FALL))

    def probability(self, state: tuple[int, int]) -> float:
        stairs, heads = self.stairs, self.stairs.corner(self.settled)
        shifts = max(0, min((state[k] - heads[k]) // stairs.weights[k] for k in (0, 1)))
        i, j = (state[k] - shifts * stairs.weights[k] for k in (0, 1))
        corner = stairs.corner(max(stairs.step(0, i), stairs.step(1, j)) + 1)
        distances = max(corner[0] - i, 0), max(corner[1] - j, 0)
        if any(np.greater(distances, self.widths(UNDERFLOWING_FALL))):
            return 0.0
        first, second = self.widths(NEGLIGIBLE_FALL)
        box = self._box((i, j), (1, 1), (first + distances[0], second + distances[1]))
        return float(box[0, 0]) * math.exp(shifts * stairs.period * stairs.log_load)

    def _box(
        self, origin: tuple[int, int], shape: tuple[int, int], widths: tuple[int, int]
    ) -> Floats:
        """States off the staircase are fed from higher up, so the start rises until none moves."""
        stairs = self.stairs
        bottom, k = max((stairs.step(k, origin[k]), k) for k in (0, 1))
        highest = max(stairs.step(k, origin[k] + shape[k]) for k in (0, 1))
        marginal = self.marginals[k]
        known = float(marginal.scaled_at(np.array(origin[k]))) / marginal.total
        box, margin, last, earlier = np.zeros(shape), self.margin, None, math.inf
        while True:
            rectangle = self.rectangle(stairs.corner(highest + margin), widths, bottom)
            rectangle.peel(bottom, box, origin)
            box *= known / rectangle.marginals[k][origin[k]]
            # Lines along the rim have the furthest to look.
            rim = np.concatenate([box[-1], box[:, -1]])
            if last is not None:
                if _is_rounding(error := mismatch(rim, last), earlier, highest - bottom + margin):
                    box *= math.exp(bottom * stairs.log_load)
                    return box
                earlier = error
            margin, last = 2 * margin, rim


def _is_rounding(error: float, earlier: float, steps: int) -> bool:
    """Whether a longer run would gain nothing, going by its error and the last run's."""
    return not error > 1e-14 + 2 * EPSILON * steps or earlier / 10 < error < 1e-9
