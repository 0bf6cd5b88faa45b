"""Chains of M/G/1 and GI/M/1 type: the level may jump, but in one direction only.

They are solved on the ways to change level, where a jump passes one level at a time (Sommereder,
4.2 and 4.3).
"""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, ClassVar

from qbdcore._errors import ModelError
from qbdcore._kernels.dense import matmul
from qbdcore._numerics import checks
from qbdcore._solvers.levels import EndlessMiddle, LevelChain, LevelDistribution, solve_endless
from qbdcore._solvers.passage.methods import CROSSING_METHODS
from qbdcore._types import Floats, MatrixLike
from qbdcore._value import Value
from qbdcore.chains._level import Level, joined, level_list, require_chain, require_floor
from qbdcore.chains._level_solution import LevelSolution


class _JumpingChain(Value):
    _parameters = ("down", "local", "up", "bottom", "discrete")
    _direction: ClassVar[str]
    down: Any
    local: Floats
    up: Any
    bottom: tuple[Level, ...]
    discrete: bool
    _repeating: Level

    def _define(self, repeating: Level, bottom: object, discrete: object) -> None:
        if not isinstance(getattr(repeating, self._direction), tuple):
            raise ModelError(
                f"{self._direction} must be a list of blocks, for jumps of 1, 2, ... "
                "Wrap a single block in a list, or use QBD."
            )
        level_list("the repeating levels", [repeating], jumps=self._direction)
        self._set(down=repeating.down, local=repeating.local, up=repeating.up, _repeating=repeating)
        self._set(bottom=level_list("bottom", bottom, jumps=self._direction))
        self._set(discrete=checks.flag("discrete", discrete))
        if self.bottom:
            require_floor(self.bottom[0])
        levels, jump = self._listed()
        require_chain(levels, self.discrete, checked=range(len(self.bottom) + jump))

    def _listed(self) -> tuple[list[Level], int]:
        """The seam is twice the longest jump above the bottom, clear of all its jumps."""
        jump = max(level._jump() for level in (*self.bottom, self._repeating))
        return [*self.bottom, *[self._repeating] * (3 * jump + 1)], jump

    def _solved(self, method: str, tol: float) -> LevelDistribution:
        method, tol = checks.choice("method", method, CROSSING_METHODS), checks.tolerance(tol)
        levels, jump = self._listed()
        chain = LevelChain(*joined(levels), len(self.bottom) + 2 * jump, math.inf, jump)
        return solve_endless(chain, method, tol)


class MG1Solution(LevelSolution):
    """The steady state of an `MG1Type` chain."""

    @cached_property
    def G(self) -> Floats:
        """From each phase, the probability of first reaching the level below in each phase."""
        middle = self._levels.middle
        assert isinstance(middle, EndlessMiddle)
        down = middle.ways.down
        return middle.ways.until_fall(middle.returns).solve(matmul(down.rates, down.landing))


class GIM1Solution(LevelSolution):
    """The steady state of a `GIM1Type` chain."""

    @cached_property
    def R(self) -> Floats:
        """The ratio of successive repeating levels: p(n + 1) = p(n) R."""
        middle = self._levels.middle
        assert isinstance(middle, EndlessMiddle)
        up = middle.ways.up
        return middle.ways.until_fall(middle.returns).solve_left(matmul(up.rates, up.landing))


class MG1Type(_JumpingChain):
    """Like `QBD`, but `up` is a list of blocks, for jumps of 1, 2, ...; in `bottom` too."""

    _direction = "up"

    def __init__(
        self,
        *,
        down: MatrixLike,
        local: MatrixLike,
        up: Sequence[MatrixLike],
        bottom: Iterable[Level] | None = None,
        discrete: bool = False,
    ) -> None:
        self._define(Level(down=down, local=local, up=up), bottom, discrete)

    def solve(self, method: str = "auto", tol: float = checks.DEFAULT_TOLERANCE) -> MG1Solution:
        """The steady state; `method` and `tol` are as for `QBD.solve`."""
        return MG1Solution(self._solved(method, tol))


class GIM1Type(_JumpingChain):
    """Like `QBD`, but `down` is a list of blocks, for jumps of 1, 2, ...; in `bottom` too.

    A jump below level 0 ends there. Every level that a repeating one jumps to has m phases.
    """

    _direction = "down"

    def __init__(
        self,
        *,
        down: Sequence[MatrixLike],
        local: MatrixLike,
        up: MatrixLike,
        bottom: Iterable[Level] | None = None,
        discrete: bool = False,
    ) -> None:
        self._define(Level(down=down, local=local, up=up), bottom, discrete)

    def solve(self, method: str = "auto", tol: float = checks.DEFAULT_TOLERANCE) -> GIM1Solution:
        """The steady state; `method` and `tol` are as for `QBD.solve`."""
        return GIM1Solution(self._solved(method, tol))
