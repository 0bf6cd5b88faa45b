"""What the chains that are given by their blocks share: their solution, and `transient`."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._engine.description import EventChain
from qbdcore._engine.model import Model
from qbdcore._engine.transient import transient
from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._numerics.accuracy import Accuracy
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._solution import Solution
from qbdcore._solvers.level_chain import LevelDistribution
from qbdcore._types import Floats
from qbdcore.chains._level import Level, joined
from qbdcore.distributions._count import Count


class LevelSolution(Solution):
    """The steady state of a chain of levels.

    Attributes
    ----------
    level : Count
        The distribution of the level.
    accuracy : Accuracy
        The method, its measured residual, and any mass beyond a cut.
    """

    _measures: tuple[str, ...] = ("level",)
    level: Count
    accuracy: Accuracy
    _levels: LevelDistribution

    def __init__(self, levels: LevelDistribution, level: Count | None = None) -> None:
        self._set(level=level or Count(levels.parts()), accuracy=levels.accuracy, _levels=levels)

    def probabilities(self, n: int) -> Floats:
        """The probability of each phase of level n."""
        if (n := checks.whole_number("n", n, least=0)) >= self._levels.length:
            raise ModelError(
                f"n is {n}, but the last level that was solved is {self._levels.length - 1:.0f}."
            )
        return self._levels.rows(range(n, n + 1)).ravel()


class _JoinedLevels(EventChain):
    """Its moves have no diagonal to look for, and so stay in compressed rows."""

    @cached_property
    def moves(self) -> SparseRates:
        return self.events["move"]


class LevelModel(Model):
    """A subclass lists its levels, and says what it knows of those that it does not list."""

    discrete: bool
    _keeps_top: ClassVar[bool] = False  # whether a move above the last level ends in it

    def _levels_to(self, top: int) -> list[Level]:
        raise NotImplementedError

    def _phase_number(self, level: int, phase: Any) -> int:
        return checks.whole_number("the phase of start", phase, least=0)

    def _chain(self, top: int, start: tuple[int, int] = (0, 0)) -> EventChain:
        require_memory(
            200 * top, f"listing {counted(top + 1)} levels", "Use fewer levels, or an earlier time."
        )
        listed = self._levels_to(top)
        size = len(listed) * (
            200 * len(listed[-1].local) + 100 * int(np.count_nonzero(listed[-1].local))
        )
        require_memory(
            size, f"listing {counted(top + 1)} levels", 'Use method="auto", or an earlier time.'
        )
        moves, edges = joined(listed, keep_top=self._keeps_top)
        level, phase = start
        if level >= len(listed) or phase >= len(listed[level].local):
            raise ModelError(
                f"start is {start}, but the chain has no such level, or no such phase."
            )
        levels, initial = (
            np.arange(len(listed)).repeat(np.diff(edges)),
            np.eye(1, edges[level] + phase + 1)[0][::-1],
        )
        return _JoinedLevels(levels, {"move": moves}, {"level": levels}, initial=initial)

    def transient(
        self, t: ArrayLike, tol: float = 1e-12, *, start: tuple[int, Any] | None = None
    ) -> Any:
        """The distribution of the level at a later time. The chain need not be stable.

        Parameters
        ----------
        t : float or array_like
            The time, or several; in discrete time, numbers of steps.
        tol : float
            The errors of the probabilities at one time sum to at most this.
        start : pair, optional
            The level and the phase at time 0. By default, the first phase of level 0.

        Returns
        -------
        Solution or list of Solution
            With the count `level`, `t` and an `accuracy`.
        """
        description, level, phase = self._description(), 0, 0
        if start is not None:
            if not isinstance(start, tuple | list) or len(start) != 2:
                raise ModelError(
                    f"start is {checks.shown(start)}, but must be a pair (level, phase)."
                )
            level = checks.size("the level of start", start[0], least=0)
            phase = self._phase_number(level, start[1])
        chain, least = (
            partial(self._chain, start=(level, phase)),
            max(description.lowest_top, level),
        )
        return transient(
            description._replace(chain=chain, least_top=least, discrete=self.discrete), t, tol
        )
