"""The quantiles of a duration, from its cdf and its survival function alone."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from qbdcore._errors import ConvergenceError
from qbdcore._types import Floats

TimeFunction: TypeAlias = Callable[[Floats], Floats]

# Doubling the time is safest, since a far tail may be costly or refused. A power law needs more.
_DOUBLINGS = 12
_MOST_STEPS, _MIDDLE = 400, 0.25


def search_quantiles(
    cdf: TimeFunction,
    sf: TimeFunction,
    below: Floats,
    above: Floats,
    guess: Floats,
    precision: float,
) -> Floats:
    """The least times above 0 with these probabilities on either side, to a relative `precision`.

    Regula falsi, as Anderson and Björck mend it, on the logarithms of time and of a tail.
    """
    # Either tail has all its digits in the middle, and a step costs less with only one of them.
    early, count = below < _MIDDLE, len(guess)
    ends = np.array([np.zeros(count), np.full(count, np.inf)])  # the bracket
    misses = np.array([np.full(count, -np.inf), np.full(count, np.inf)])
    times, moved, widths = guess.copy(), np.full(count, -1), np.full((3, count), np.inf)
    open_ = np.arange(count)
    for step in range(_MOST_STEPS):
        now, is_early = times[open_], early[open_]
        tails = np.empty(len(now))
        for function, chosen in ((cdf, is_early), (sf, ~is_early)):
            if chosen.any():
                tails[chosen] = function(now[chosen])
        with np.errstate(all="ignore"):
            miss = np.log(np.where(is_early, tails / below[open_], above[open_] / tails))
            side = (miss >= 0).astype(np.intp)
            gain = 1 - miss / misses[side, open_]
            stale = np.where(moved[open_] == side, np.where(gain > 0, gain, 0.5), 1)
            misses[1 - side, open_] *= stale
            ends[side, open_], misses[side, open_], moved[open_] = now, miss, side
            (low, high), (short, over) = ends[:, open_], misses[:, open_]
            width, share = np.log(high) - np.log(low), short / (short - over)
            is_fast = (share > 0) & (share < 1) & (width < widths[step % 3, open_] / 2)
            inside = np.where(is_fast, low * (high / low) ** share, np.sqrt(low) * np.sqrt(high))
            later = low * 2.0 ** max(1, step - _DOUBLINGS)
            trial = np.where(
                high == np.inf, later, np.where(low, inside, high / 2.0**2 ** min(step, 6))
            )
        widths[step % 3, open_] = width
        is_met, is_shut = np.abs(miss) <= precision, ~((low < trial) & (trial < high))
        times[open_] = np.where(is_met, now, np.where(is_shut, high, trial))
        if not len(open_ := open_[~(is_met | is_shut)]):
            return times
    raise ConvergenceError(
        f"no quantile was found for a tail of {min(below[open_[0]], above[open_[0]]):.3g}. "
        "Ask for one less far out."
    )
