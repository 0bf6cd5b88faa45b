"""Where to cut a chain whose rates change with the level for ever."""

import math
from collections.abc import Callable
from typing import TypeVar

from qbdcore._errors import ConvergenceError, TooLargeError
from qbdcore._numerics.accuracy import unstable
from qbdcore._numerics.memory import counted
from qbdcore._types import Floats

_Solved = TypeVar("_Solved")

MOST_LEVELS = 2**20
_FIRST_CUT, _PROBE_RATIO = 32, 1.5
# No mass gets far past a level with so small a load.
_IMPASSABLE = 1e-30


def solve_to_a_cut(
    solve: Callable[[int], tuple[_Solved, Floats]],
    load_at: Callable[[int], float | None],
    base: int,
    tolerance: float,
    mend: str,
) -> tuple[_Solved, float]:
    """The solution up to a level with a negligible mass beyond it, and an estimate of that mass.

    `solve(top)` also gives each level's mass; it may list fewer levels if the chain ends sooner.
    `load_at(n)` is the rate of rises over that of falls, or None where it cannot be told. The cut
    lies above `base`, and above every probed level that drifts up, since mass may gather there
    however deep the valley before it.
    """
    height = 2 * _last_rising(load_at, base, mend) + _FIRST_CUT
    while height <= 2 * MOST_LEVELS:
        solved, masses = solve(base + height)
        if len(masses) <= base + height:
            return solved, 0.0
        span = height // 8
        before, last = masses[-2 * span : -span].sum(), masses[-span:].sum()
        beyond = last * (last / (before - last)) if last < before else math.inf if last else 0.0
        if last + beyond <= tolerance:
            return solved, float(beyond)
        height *= 2
    raise ConvergenceError(
        f"the last {counted(span)} of {counted(len(masses))} levels still hold a mass of "
        f"{last:.2g}, so the chain may have no steady state. {mend}",
        float(last),
    )


def _last_rising(load_at: Callable[[int], float | None], base: int, mend: str) -> int:
    """How far above the base the last probe lies whose level drifts up."""
    rising, height, load, earlier = 0, 1, 0.0, 0.0
    while height <= MOST_LEVELS:
        if (found := load_at(base + height)) is None or found < _IMPASSABLE:
            return rising
        earlier, load, rising = load, found, height if found >= 1 else rising
        height = math.ceil(height * _PROBE_RATIO)
    if load < 1:
        return rising
    where = f"the chain still drifts up at level {counted(base + rising)}"
    if load < 0.999 * earlier:
        raise TooLargeError(f"{where}, so its mass lies too high to reach. {mend}")
    raise unstable(load, f"{where}. {mend}")
