"""Quasi-birth-death processes whose rates change with the level."""

from collections.abc import Callable, Sequence

import numpy as np

from qbdcore._engine.description import Description
from qbdcore._engine.steady import steady_state, whole_state
from qbdcore._errors import ModelError
from qbdcore._kernels import level_blocks
from qbdcore._kernels.dense import SingularError
from qbdcore._numerics import checks
from qbdcore._numerics.accuracy import Accuracy, mismatch
from qbdcore._numerics.memory import counted, fits, require_memory
from qbdcore._numerics.sparse_rates import off_diagonal
from qbdcore._numerics.stationary import stationary_distributions
from qbdcore._solvers.level_chain import LevelDistribution
from qbdcore._solvers.passage.drift import drifts
from qbdcore.chains._level import (
    Level,
    level_list,
    require_chain,
    require_floor,
    require_single_steps,
)
from qbdcore.chains._level_solution import LevelModel, LevelSolution
from qbdcore.distributions._count import listed_count

_LEVELS_A_CHECK = 256  # of memory
_MOST_PROBES, _PROBED_ENTRIES = 500, 200_000
_BALANCED = 1e-11
_SMALL_LEVEL, _NEUTRAL_LOAD = 100, 0.5


class LevelDependentQBD(LevelModel):
    """A quasi-birth-death process with blocks of its own at each level.

    Parameters
    ----------
    level : function or sequence
        `level(n)`, or item n, is the `Level` with the rates out of level n.
    levels : int, optional
        How many levels there are; the last one's moves up are ignored. Without it, a function
        stands for infinitely many, and the solver finds where to cut them.
    discrete : bool
        Whether the blocks hold the probabilities of one step instead.

    Raises
    ------
    ModelError
        If a level's blocks do not fit its neighbours', or do not make a generator.

    References
    ----------
    Latouche and Ramaswami, Introduction to Matrix Analytic Methods in Stochastic Modeling, 1999.

    Examples
    --------
    >>> import qbdcore as qc
    >>> def level(n):  # M/M/infinity
    ...     return qc.Level(down=[[n]] if n else None, local=[[-3 - n]], up=[[3]])
    >>> round(qc.LevelDependentQBD(level).solve().level.mean(), 9)
    3.0
    """

    level: Callable[[int], Level] | tuple[Level, ...]
    levels: int | None
    discrete: bool

    def __init__(
        self,
        level: Callable[[int], Level] | Sequence[Level],
        levels: int | None = None,
        *,
        discrete: bool = False,
    ) -> None:
        if not callable(level):
            level = level_list("level", level)
            if levels not in (None, len(level)):
                raise ModelError(f"levels is {levels}, but {len(level)} are listed. Leave it out.")
            levels = len(level)
        self._set(level=level, discrete=checks.flag("discrete", discrete))
        self._set(levels=None if levels is None else checks.size("levels", levels, least=1))
        require_floor(self._level(0))

    def solve(self, method: str = "auto", tol: float = checks.DEFAULT_TOLERANCE) -> LevelSolution:
        """The steady state by "level_reduction"; `tol` is the mass that a cut may leave out.

        Returns
        -------
        Solution
            With the count `level`, and `probabilities(n)` for the phases of level n. Beyond a cut
            the function is only probed, so the `accuracy` is then not exact, and has a note.

        Raises
        ------
        UnstableError
            If the level still drifts up a million levels out.
        """
        checks.choice("method", method, ("auto", "level_reduction"))
        tol, description = checks.tolerance(tol), self._description()
        if self.levels is None:
            state = steady_state(description, method, tol)
        else:
            what = f"a chain of {counted(self.levels)} levels"
            require_memory(2000 * self.levels, what, "Leave out levels, to have them cut.")
            if found := _reduced_in_place(self._levels_to(self.levels - 1)):
                return LevelSolution(found, listed_count(found.masses, 0))
            state = whole_state(description, self.levels - 1)
        return LevelSolution(state.levels, state.count("level"))

    def _description(self) -> Description:
        return Description(
            self._chain,
            0,
            repeats=False,
            last=self.levels and self.levels - 1,
            load=self._load_at,
            probed="The function level",
            probes=min(_MOST_PROBES, _PROBED_ENTRIES // self._level(0).local.size),
        )

    def _level(self, n: int) -> Level:
        try:
            level = self.level(n) if callable(self.level) else self.level[n]
        except ModelError as error:
            error.args = (f"in level {n}, {error}",)
            raise
        if not isinstance(level, Level):
            raise ModelError(f"level({n}) is {checks.shown(level)}, but must be a Level.")
        require_single_steps(f"level({n})", level)
        return level

    def _levels_to(self, top: int) -> list[Level]:
        """Without `levels`, one with no way up ends the chain."""
        known = [self._level(0)]
        while len(known) <= top and (
            self.levels or (known[-1].up is not None and known[-1].up.any())
        ):
            known.append(self._level(len(known)))
            if len(known) % _LEVELS_A_CHECK == 0 or known[-1].local.size > 1e5:
                what = f"a chain of over {counted(len(known))} levels"
                size = 32 * len(known) * known[-1].local.size
                require_memory(size, what, "Use fewer levels or phases.")
        # The last level's moves up lead nowhere, so any number of columns will do.
        above = (
            [] if known[-1].up is None else [Level(local=np.zeros((known[-1].up.shape[1],) * 2))]
        )
        require_chain([*known, *above], self.discrete, checked=range(len(known)))
        return known

    def _load_at(self, n: int) -> float | None:
        try:
            level = self._level(n)
        except ModelError:
            return None  # perhaps far beyond where the function is meant to hold
        if level.up is None or not level.up.any():
            return None
        down = np.zeros_like(level.local) if level.down is None else level.down
        if not down.shape == level.local.shape == level.up.shape:
            # Levels of changing size have no drift. Look further only while they are small.
            return _NEUTRAL_LOAD if len(level.local) <= _SMALL_LEVEL else None
        if down.size == 1:
            return float(level.up[0, 0] / down[0, 0]) if down[0, 0] else np.inf
        classes = drifts([down], level.local, [level.up])
        return max(rise / fall if fall else np.inf for _, rise, fall in classes)


def _reduced_in_place(levels: list[Level]) -> LevelDistribution | None:
    """Level reduction on the blocks as they are, which takes a third of the memory of their moves.

    None unless every state leads to level 0, and the answer balances.
    """
    sizes = np.array([len(level.local) for level in levels])
    entries, widest, lowest = int(sizes @ sizes), int(sizes.max()), int(sizes[0])
    if not (level_blocks.are_linked(levels) and fits(8 * (entries + 4 * widest**2))):
        return None
    factors, (weights, inflow, outflow) = np.empty(entries), np.zeros((3, sizes.sum()))
    try:
        level_blocks.censor(levels, factors, np.empty(widest * (widest + 3)))
    except SingularError:
        return None
    within = off_diagonal(factors[: lowest**2].reshape(lowest, lowest))
    if not np.isfinite(within).all() or len(classes := stationary_distributions(within)) > 1:
        return None
    weights[:lowest], exponents = classes[0], np.zeros(len(levels), np.intc)
    level_blocks.climb(levels, factors, weights, exponents)
    weights = np.ldexp(weights, (exponents - exponents.max()).repeat(sizes))
    level_blocks.flows(levels, weights, inflow, outflow)
    if not 1e-30 < (most := outflow.max()) < 1e30:  # other units are scaled first
        return None
    if not (residual := mismatch(inflow / most, outflow / most)) <= _BALANCED:
        return None
    edges, accuracy = np.append(0, sizes.cumsum()), Accuracy("level_reduction", residual)
    return LevelDistribution(edges, weights / weights.sum(), accuracy)
