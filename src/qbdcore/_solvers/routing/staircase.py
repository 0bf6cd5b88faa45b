"""The one chain behind both models, and the routing rule as a staircase.

An arrival joins the queue whose length, itself included, is the smaller over that queue's weight.
Arrivals alone would climb a staircase, which repeats after a + b steps if the weights are the whole
numbers (a, b). Any other weights climb the staircase of a nearby fraction for as long as matters.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from qbdcore._errors import TooLargeError
from qbdcore._numerics.checks import EPSILON
from qbdcore._numerics.memory import counted

# A fraction with a longer period than this is not followed.
MOST_STEPS = 2**21
# Rates are rounded, so a ratio this near to a short fraction is meant to be that fraction.
_ROUNDING = 4 * EPSILON
_FEWEST_STEPS, _CHEAP_STEPS = 2**10, 2**16
# With room for the factor by which a slow server's probabilities can exceed the load's powers.
LOG_UNDERFLOW = -850


class Staircase(NamedTuple):
    """Rates are in units of the total rate of service, which the queues split by `shares`.

    The `weights` have no common factor. With `tie`, they route as the model does for `reach` steps.
    """

    load: float
    log_load: float
    shares: tuple[float, float]
    weights: tuple[int, int]
    tie: float
    reach: float

    @property
    def period(self) -> int:
        return self.weights[0] + self.weights[1]

    @property
    def longest_run(self) -> int:
        """Within this many steps, both queues grow."""
        return self.period // min(self.weights) + 1

    def corner(self, step: int) -> tuple[int, int]:
        """A state on the staircase with this many customers, or one fewer."""
        return step * self.weights[0] // self.period, step * self.weights[1] // self.period

    def step(self, k: int, length: int) -> int:
        """The customers present when arrivals alone have brought queue k to this length."""
        return length * self.period // self.weights[k]


def steps_that_matter(weights: tuple[float, float], log_load: float, tolerance: float) -> int:
    """Up to where probabilities underflow if that is cheap, and else to a mass of `tolerance`."""
    ratio, steps = max(weights) / min(weights), LOG_UNDERFLOW / log_load
    if min(ratio, steps) > MOST_STEPS - 1:
        raise TooLargeError(
            f"with rates in the ratio {counted(ratio)}, the slow server is first used beyond the "
            f"{counted(MOST_STEPS)} customers that can be followed. Leave that server out."
        )
    # The slow server's own customers all lie beyond its first run, however unlikely that is.
    needed = 2 * ratio + math.log(tolerance / 100) / log_load
    steps = min(steps, max(needed, _CHEAP_STEPS))
    return math.ceil(min(max(steps, _FEWEST_STEPS), MOST_STEPS))


def whole_weights(
    weights: tuple[float, float], tie: float, steps: int
) -> tuple[tuple[int, int], float, float]:
    """Small whole weights and a tie that route alike for about `steps` or more, and how far."""
    if weights[0] > weights[1]:
        (small, large), flipped, reach = whole_weights(weights[::-1], 1 - tie, steps)
        return (large, small), tie if reach == math.inf else 1 - flipped, reach
    (p, q), (r, s) = weights[0].as_integer_ratio(), weights[1].as_integer_ratio()
    small, large = p * s, r * q
    if large >= small * steps:  # then the slow server gets nobody so soon
        return (1, steps), 0.0, steps - 2
    best = 1, 1
    for a, b in _convergents(small, large):
        if a + b > steps:
            break
        if abs(b * small - a * large) / (a * large) <= _ROUNDING:
            return (a, b), tie, math.inf
        best = a, b
    # What the fraction takes for a tie is none, and goes the way of the true ratio.
    return best, float(best[1] * small > best[0] * large), a + b - 2


def _convergents(small: int, large: int) -> Iterator[tuple[int, int]]:
    """The best fractions for large / small, each as its denominator and its numerator."""
    earlier, last = (1, 0), (0, 1)
    while small:
        times, large, small = large // small, small, large % small
        earlier, last = last, (earlier[0] + times * last[0], earlier[1] + times * last[1])
        yield last
