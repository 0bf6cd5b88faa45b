"""Where to cut a chain whose rates change with the level for ever."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import accumulate, chain
from typing import Any

import numpy as np

from qbdcore._engine.description import Description
from qbdcore._errors import ConvergenceError, TooLargeError
from qbdcore._numerics.accuracy import unstable
from qbdcore._numerics.memory import counted
from qbdcore._types import Floats
from qbdcore.distributions._absorbing_chain import AbsorbingChain
from qbdcore.distributions._parts import FinitePart
from qbdcore.distributions._phase_type import PhaseType, phase_type

MOST_LEVELS = 2**20
FIRST_HEIGHT = 32
# No mass gets far past a level with so small a load.
_IMPASSABLE = 1e-30
# A level counts as rising if the levels from it on gain mass for the first of these many. Far out,
# the mean over the second tells a drift from loads that alternate.
_RUN, _LONG_RUN = 64, 4096
_MOMENT_TOLERANCE, _MOST_EXTENSION = 1e-9, 64


def mass_beyond(masses: Floats, height: int, tolerance: float) -> tuple[float, int]:
    """An estimate of the mass past these levels, and how many more would bring it within tolerance.

    It goes by how the highest `height` levels fall off. The last may hold what the cut turns back.
    """
    span = height // 4
    before, last = masses[-2 * span - 1 : -span - 1].sum(), masses[-span - 1 : -1].sum()
    if not last:
        return 0.0, 0
    if last >= before:
        return math.inf, height
    decay = math.log(last / before) / span
    mass = float(max(masses[-1], masses[-2] * math.exp(decay)) / math.expm1(-decay))
    excess = math.log(max(mass, masses[-1]) / tolerance) if mass else 0
    return mass, min(math.ceil(1.1 * excess / -decay) + 1, 16 * height) if excess > 0 else 0


def first_height(description: Description, mend: str) -> int:
    """How far above `regular_from` to cut at first.

    That is above every level that drifts up, since mass may gather there however deep the valley
    before it.
    """
    base, last = description.regular_from, description.last or math.inf

    def load(height: int) -> float | None:
        try:
            return (
                description.load(base + height)
                if description.load and base + height < last
                else None
            )
        except (ArithmeticError, LookupError):
            return None  # perhaps far beyond where a function is meant to hold

    loads, count = {}, description.probes // 2 if description.probed else 0
    further = np.geomspace(count + 1, MOST_LEVELS, max(count // 4, 35)).round().astype(int)
    for height in chain(range(1, count + 1), further.tolist()):
        if (found := load(height)) is None or found < _IMPASSABLE:
            break
        loads[height] = found
        if found < 1 and not description.probed:
            break

    def keeps_rising(height: int, run: int) -> bool:
        logarithms = (math.log(load(height + k) or _IMPASSABLE) for k in range(run))
        return all(gain > -1e-9 for gain in accumulate(logarithms))

    def mean_gain(height: int) -> float:
        run = range(height, height + min(_LONG_RUN, 8 * description.probes))
        return float(np.mean([math.log(load(each) or _IMPASSABLE) for each in run]))

    far = [height for height in loads if height > MOST_LEVELS // 64 and loads[height] >= 1]
    if far and MOST_LEVELS in loads and (gain := mean_gain(MOST_LEVELS)) > -1e-9:
        where = f"the chain still drifts up at level {counted(base + MOST_LEVELS)}"
        if gain < mean_gain(MOST_LEVELS // 2) - 0.02 or not description.probed:
            raise TooLargeError(f"{where}, so its mass lies too high to reach. {mend}")
        raise unstable(max(math.exp(gain), 1), f"{where}. {mend}")
    # Far loads that only alternate gather no mass.
    is_far_band = bool(far) and mean_gain(far[len(far) // 2]) > 0
    near = (
        h for h in reversed(loads) if loads[h] >= 1 and (is_far_band or not far or h <= _LONG_RUN)
    )
    height = next((h for h in near if h <= _RUN or keeps_rising(h, _RUN)), 0)
    return 2 * height + FIRST_HEIGHT + 8 * (description.jump - 1)


class TruncatedPart(FinitePart):
    """The values of a count below a cut. `extended(n)` lists them with the cut n times as high."""

    def __init__(
        self, probabilities: Floats, height: int, extended: Callable[[int], Floats]
    ) -> None:
        super().__init__(probabilities)
        self._height, self._extended = height, extended
        self._longer = {1: FinitePart(probabilities)}

    def moment(self, order: int, origin: float, unit: float) -> float:
        """The higher the order, the further out the values that matter, so the cut may rise."""
        factor = 1
        while not _is_settled(
            terms := self._longer[factor].terms(order, origin, unit), self._height * factor
        ):
            if (factor := 2 * factor) > _MOST_EXTENSION or factor * self.length > 2 * MOST_LEVELS:
                raise _unsettled(order)
            if factor not in self._longer:
                self._longer[factor] = FinitePart(self._extended(factor))
        return float(terms.sum())


class TruncatedDuration(PhaseType):
    """A time in a line that is cut. It refuses a moment that the line's own `masses` leave open."""

    _masses: Floats
    _height: int

    def __init__(self, chain: AbsorbingChain, masses: Floats, height: int) -> None:
        self._set(_chain=chain, _masses=masses, _height=height)

    def _moment(self, order: int) -> float:
        terms = FinitePart(self._masses).terms(order, 0, len(self._masses))
        if not _is_settled(terms, self._height, max(1e-6, float(self._masses[-1]) ** 0.5)):
            raise _unsettled(order)
        return super()._moment(order)

    def _std(self) -> float:
        self._moment(2)
        return super()._std()

    def __repr__(self) -> str:
        return repr(phase_type(self._chain))

    def __reduce__(self) -> tuple[Any, ...]:
        return TruncatedDuration, (self._chain, self._masses, self._height)


def _is_settled(terms: Floats, height: int, tolerance: float = _MOMENT_TOLERANCE) -> bool:
    total = float(np.abs(terms).sum())
    return total == math.inf or mass_beyond(np.abs(terms), height, 1.0)[0] <= tolerance * total


def _unsettled(order: int) -> ConvergenceError:
    return ConvergenceError(
        f"the moment of order {order} still grows where the line is cut, and may be infinite. "
        "Ask for a quantile, or set a capacity."
    )
