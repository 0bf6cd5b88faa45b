"""Chains of M/G/1 and GI/M/1 type: the level may jump, but in one direction only.

They are solved on the types of crossing between levels, where a jump passes one level at a time
(Sommereder, 4.2 and 4.3).
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, ClassVar

from qbdcore._engine.description import Description
from qbdcore._engine.steady import steady_state
from qbdcore._errors import ModelError
from qbdcore._kernels.dense import MMatrix, matmul
from qbdcore._numerics import checks
from qbdcore._solvers.infinite_levels import CensoredTail
from qbdcore._solvers.level_chain import LevelDistribution
from qbdcore._solvers.passage.methods import CROSSING_METHODS
from qbdcore._types import Floats, MatrixLike
from qbdcore.chains._level import Level, level_list, require_chain, require_floor
from qbdcore.chains._level_solution import LevelModel, LevelSolution


class _SkipFreeChain(LevelModel):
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
        jump = self._description().jump
        levels = self._levels_to(len(self.bottom) + 3 * jump)
        require_chain(levels, self.discrete, checked=range(len(self.bottom) + jump))

    def _description(self) -> Description:
        jump = max(level._jump() for level in (*self.bottom, self._repeating))
        return Description(self._chain, len(self.bottom) + jump, jump=jump)

    def _levels_to(self, top: int) -> list[Level]:
        return [*self.bottom, *[self._repeating] * (top + 1 - len(self.bottom))]

    def _solved(self, method: str, tol: float) -> LevelDistribution:
        method, tol = checks.choice("method", method, CROSSING_METHODS), checks.tolerance(tol)
        return steady_state(self._description(), method, tol).levels


def _first_passage(levels: LevelDistribution, direction: str) -> tuple[MMatrix, Floats]:
    """Minus U, and the one block of the direction in which the level does not jump."""
    assert isinstance(levels.middle, CensoredTail)
    crossings, returns = levels.middle.censoring.crossings, levels.middle.censoring.returns
    types = getattr(crossings, direction)
    return crossings.until_fall(returns), matmul(types.rates, types.landing)


class MG1Solution(LevelSolution):
    """The steady state of an `MG1Type` chain."""

    @cached_property
    def G(self) -> Floats:
        """From each phase, the probability of first reaching the level below in each phase."""
        until_fall, down = _first_passage(self._levels, "down")
        return until_fall.solve(down)


class GIM1Solution(LevelSolution):
    """The steady state of a `GIM1Type` chain."""

    @cached_property
    def R(self) -> Floats:
        """The ratio of successive repeating levels: p(n + 1) = p(n) R."""
        until_fall, up = _first_passage(self._levels, "up")
        return until_fall.solve_left(up)


class MG1Type(_SkipFreeChain):
    """A chain of M/G/1 type: its level may jump up by any amount, but falls by one at most.

    Parameters
    ----------
    down, local, discrete
        As for `QBD`.
    up : sequence of array_like
        A block for each jump of 1, 2, ...
    bottom : sequence of Level, optional
        As for `QBD`; their `up` may be such a list too.

    Raises
    ------
    ModelError
        If the blocks do not fit each other, or do not make a generator.

    References
    ----------
    Neuts, Structured Stochastic Matrices of M/G/1 Type and Their Applications, 1989.

    Examples
    --------
    >>> import qbdcore as qc
    >>> pairs = qc.MG1Type(down=[[4]], local=[[-5]], up=[[[0]], [[1]]])
    >>> round(pairs.solve().level.mean(), 9)
    1.5
    """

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
        """The steady state, with `level`, `probabilities(n)` and `G`. See `QBD.solve`."""
        return MG1Solution(self._solved(method, tol))


class GIM1Type(_SkipFreeChain):
    """A chain of GI/M/1 type: its level may jump down by any amount, but rises by one at most.

    A jump below level 0 ends there. Every level that a repeating one jumps to has m phases.

    Parameters
    ----------
    down : sequence of array_like
        A block for each jump of 1, 2, ...
    local, up, discrete
        As for `QBD`.
    bottom : sequence of Level, optional
        As for `QBD`; their `down` may be such a list too.

    Raises
    ------
    ModelError
        If the blocks do not fit each other, or do not make a generator.

    References
    ----------
    Neuts, Matrix-Geometric Solutions in Stochastic Models, 1981.

    Examples
    --------
    >>> import qbdcore as qc
    >>> pairs = qc.GIM1Type(down=[[[0]], [[4]]], local=[[-7]], up=[[3]])
    >>> pairs.solve().R.round(9).tolist()
    [[0.5]]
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
        """The steady state, with `level`, `probabilities(n)` and `R`. See `QBD.solve`."""
        return GIM1Solution(self._solved(method, tol))
