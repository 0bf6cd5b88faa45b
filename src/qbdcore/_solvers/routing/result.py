"""What every method gives: both marginals, checked against each other, and any state."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from qbdcore._errors import TooLargeError
from qbdcore._kernels.routing import Rectangle, leading_decays
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._solvers.routing.marginal import Marginal
from qbdcore._solvers.routing.staircase import Staircase
from qbdcore._types import Floats

# Probabilities that have fallen by these logarithms add nothing to a sum, or underflow.
NEGLIGIBLE_FALL, UNDERFLOWING_FALL = 45, 800
# About a minute's work.
_MOST_STATES = 1e10
_MEND = "Use rates that are less far apart, or a lower load."


class RoutingSteadyState(ABC):
    method: ClassVar[str]
    marginals: tuple[Marginal, Marginal]
    residual: float

    def __init__(self, stairs: Staircase) -> None:
        self.stairs = stairs
        self.decays, self.fading = leading_decays(stairs)

    @abstractmethod
    def probability(self, state: tuple[int, int]) -> float: ...

    @abstractmethod
    def joint(self, shape: tuple[int, int]) -> Floats: ...

    def widths(self, fall: float) -> tuple[int, int]:
        """How far from the staircase the probabilities have fallen by this logarithm."""
        return math.ceil(fall / self.decays[0]) + 1, math.ceil(fall / self.decays[1]) + 1

    def rectangle(self, corner: tuple[int, int], widths: tuple[int, int], bottom: int) -> Rectangle:
        """One that can be peeled to `bottom` in the time and the memory that there are."""
        lowest = self.stairs.corner(bottom)
        states = sum(min(widths[k], corner[k]) * (corner[1 - k] - lowest[1 - k]) for k in (0, 1))
        if states > _MOST_STATES:
            raise TooLargeError(
                f"at load {self.stairs.load:.12g}, the balance equations of {counted(states)} "
                f"states would have to be solved. {_MEND}"
            )
        self.require_room(sum(corner))
        return Rectangle(
            self.stairs, corner, (min(widths[0], corner[0]), min(widths[1], corner[1]))
        )

    @staticmethod
    def require_room(steps: float) -> None:
        what = f"following the queues to {counted(steps)} customers"
        require_memory(56 * steps, what, _MEND)

    def set_marginals(self, scaled: list[Floats], *errors: float) -> None:
        """The servers must do all the work and leave the rest unused, from one total mass."""
        stairs = self.stairs
        self.marginals = first, second = (
            Marginal(scaled[0], stairs.weights[0], stairs.period, stairs.log_load),
            Marginal(scaled[1], stairs.weights[1], stairs.period, stairs.log_load),
        )
        used = stairs.shares[0] * first.busy + stairs.shares[1] * second.busy
        unused = stairs.shares[0] * first.idle + stairs.shares[1] * second.idle
        ratios = (
            used / stairs.load,
            unused / -math.expm1(stairs.log_load),
            first.total / second.total,
        )
        self.residual = float(np.max([*errors, *(abs(ratio - 1) for ratio in ratios)]))
