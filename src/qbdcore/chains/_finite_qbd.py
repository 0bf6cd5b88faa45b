"""Quasi-birth-death processes with a last level."""

from collections.abc import Iterable

from qbdcore._engine.description import Description
from qbdcore._engine.steady import steady_state
from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._solvers.finite_levels import FINITE_METHODS
from qbdcore._types import Floats, MatrixLike
from qbdcore.chains._fundamental import repeating_blocks
from qbdcore.chains._level import Level, level_list, require_chain, require_floor
from qbdcore.chains._level_solution import LevelModel, LevelSolution


class FiniteQBD(LevelModel):
    """A quasi-birth-death process on the levels from 0 to `levels` - 1. It may drift either way.

    Parameters
    ----------
    down, local, up, bottom, discrete
        As for `QBD`.
    levels : int
        How many levels there are, those of `bottom` and `top` included.
    top : sequence of Level, optional
        The highest levels in ascending order, where they differ; the first has m phases. Without
        it, the last level turns its moves up into moves within the level.

    Raises
    ------
    ModelError
        If the blocks do not fit each other, or do not make a generator.

    References
    ----------
    Latouche and Ramaswami, Introduction to Matrix Analytic Methods in Stochastic Modeling, 1999.

    Examples
    --------
    >>> import qbdcore as qc
    >>> walk = qc.FiniteQBD(down=[[1]], local=[[-2]], up=[[1]], levels=1_000_001)
    >>> round(walk.solve().level.mean())
    500000
    """

    down: Floats
    local: Floats
    up: Floats
    levels: int
    bottom: tuple[Level, ...]
    top: tuple[Level, ...]
    discrete: bool
    _repeating: Level
    _keeps_top = True

    def __init__(
        self,
        *,
        down: MatrixLike,
        local: MatrixLike,
        up: MatrixLike,
        levels: int,
        bottom: Iterable[Level] | None = None,
        top: Iterable[Level] | None = None,
        discrete: bool = False,
    ) -> None:
        discrete = checks.flag("discrete", discrete)
        repeating = Level(**repeating_blocks(down, local, up, discrete)._asdict())
        self._set(down=repeating.down, local=repeating.local, up=repeating.up, discrete=discrete)
        self._set(bottom=level_list("bottom", bottom), top=level_list("top", top))
        ends = len(self.bottom) + len(self.top)
        self._set(levels=checks.size("levels", levels, least=max(1, ends)), _repeating=repeating)

        if self.bottom:
            require_floor(self.bottom[0])
        if self.top and self.top[-1].up is not None and self.top[-1].up.any():
            raise ModelError(
                f"level {self.levels - 1} has moves up, but is the last. "
                "Add them to its local block, or leave them out."
            )
        if ends:
            missing = max(0, self.levels - ends - 2)
            require_chain(
                self._levels_to(self.levels - 1 - missing),
                discrete,
                number=lambda place: place + missing * (place > len(self.bottom)),
            )

    def solve(self, method: str = "auto", tol: float = checks.DEFAULT_TOLERANCE) -> LevelSolution:
        """The steady state, by "level_reduction" or "strip_doubling". Neither needs `tol`.

        Returns
        -------
        Solution
            With the count `level`, and `probabilities(n)` for the phases of level n.
        """
        method, tol = checks.choice("method", method, FINITE_METHODS), checks.tolerance(tol)
        return LevelSolution(steady_state(self._description(), method, tol).levels)

    def _description(self) -> Description:
        lowest, end = len(self.bottom) + 1, len(self.top) + 1
        return Description(
            self._chain, lowest, last=self.levels - 1, end=end, least_top=lowest + end
        )

    def _levels_to(self, top: int) -> list[Level]:
        repeating = top + 1 - len(self.bottom) - len(self.top)
        return [*self.bottom, *[self._repeating] * repeating, *self.top]
