"""Quasi-birth-death processes with a last level."""

from collections.abc import Iterable

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._solvers.levels import FINITE_METHODS, LevelChain, missing_levels, solve_finite
from qbdcore._types import Floats, MatrixLike
from qbdcore._value import Value
from qbdcore.chains._fundamental import repeating_blocks
from qbdcore.chains._level import Level, joined, level_list, require_chain, require_floor
from qbdcore.chains._level_solution import LevelSolution

# The repeating levels that a short chain keeps: the three of the seam, and one beside each end.
_KEPT = 5


class FiniteQBD(Value):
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
    """

    _parameters = ("down", "local", "up", "levels", "bottom", "top", "discrete")
    down: Floats
    local: Floats
    up: Floats
    levels: int
    bottom: tuple[Level, ...]
    top: tuple[Level, ...]
    discrete: bool
    _repeating: Level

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
                self._listed(missing),
                discrete,
                number=lambda place: place + missing * (place > len(self.bottom)),
            )

    def solve(self, method: str = "auto", tol: float = checks.DEFAULT_TOLERANCE) -> LevelSolution:
        """The steady state, by "level_reduction" or "strip_doubling". Neither needs `tol`."""
        method, _ = checks.choice("method", method, FINITE_METHODS), checks.tolerance(tol)
        repeating = self.levels - len(self.bottom) - len(self.top)
        missing = missing_levels(method, repeating - _KEPT)
        what = f"listing {counted(self.levels - missing)} levels"
        size = 200 * (self.levels - missing) * (1 + self.local.size)
        require_memory(size, what, 'Use method="auto".')
        moves, edges = joined(self._listed(missing), keep_top=True)
        return LevelSolution(solve_finite(LevelChain(moves, edges, len(self.bottom) + 2, missing)))

    def _listed(self, missing: int) -> list[Level]:
        repeating = self.levels - missing - len(self.bottom) - len(self.top)
        return [*self.bottom, *[self._repeating] * repeating, *self.top]
