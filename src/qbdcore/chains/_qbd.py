"""Quasi-birth-death processes with infinitely many levels.

A state is a level and a phase, and a move changes the level by at most one. Above a boundary the
rates are the same at every level, and there the stationary probabilities are matrix-geometric:
p(n + 1) = p(n) R. The boundary is a finite chain once each excursion above it counts as one move.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from qbdcore._engine.description import Description
from qbdcore._errors import ModelError
from qbdcore._kernels.dense import matmul
from qbdcore._numerics import checks
from qbdcore._numerics.accuracy import audited
from qbdcore._numerics.memory import counted
from qbdcore._numerics.perron import spectral_radius
from qbdcore._solvers.boundary import level_weights
from qbdcore._solvers.level_chain import LevelDistribution
from qbdcore._solvers.passage.drift import stable_load
from qbdcore._solvers.passage.methods import METHODS, first_passage
from qbdcore._solvers.passage.result import Blocks, Passage, g_residual
from qbdcore._solvers.tails import MatrixGeometricTail
from qbdcore._types import Floats, MatrixLike
from qbdcore.chains._fundamental import repeating_blocks, u_matrix
from qbdcore.chains._level import Level, joined, level_list, require_chain, require_floor
from qbdcore.chains._level_solution import LevelModel, LevelSolution
from qbdcore.chains._repeating_rules import repeating_levels
from qbdcore.chains._rules import Rules


class QBD(LevelModel):
    """A quasi-birth-death process on the levels 0, 1, 2, ...

    Parameters
    ----------
    down, local, up : array_like, shape (m, m)
        The rates to the level below, within a level, and to the level above. Rows are sources.
    bottom : sequence of Level, optional
        The lowest levels, where they differ; the last has m phases. Without it, level 0 turns
        its moves down into moves within the level.
    discrete : bool
        Whether all blocks hold the probabilities of one step instead.
    phase_names : sequence of sequences, optional
        The names of the phases of each level of `bottom`; the last also serve above it.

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
    >>> qc.QBD(down=[[2]], local=[[-3]], up=[[1]]).solve().level.mean()
    1.0
    """

    down: Floats
    local: Floats
    up: Floats
    bottom: tuple[Level, ...]
    discrete: bool
    phase_names: tuple[tuple[Any, ...], ...] | None
    _assumption = ""  # of `from_rules`

    def __init__(
        self,
        *,
        down: MatrixLike,
        local: MatrixLike,
        up: MatrixLike,
        bottom: Iterable[Level] | None = None,
        discrete: bool = False,
        phase_names: Iterable[Iterable[Hashable]] | None = None,
    ) -> None:
        discrete = checks.flag("discrete", discrete)
        blocks = repeating_blocks(down, local, up, discrete)
        self._set(**{name: block.copy() for name, block in blocks._asdict().items()})
        self._set(bottom=_checked_bottom(bottom, blocks, discrete), discrete=discrete)
        sizes = [len(level.local) for level in self.bottom] or [len(blocks.local)]
        self._set(phase_names=_checked_names(phase_names, sizes))

    @classmethod
    def from_rules(
        cls,
        start: tuple[int, Any],
        rules: Rules,
        *,
        discrete: bool = False,
        max_states: int = 200_000,
    ) -> QBD:
        """The process that `rules` reach from `start`, as for `CTMC.from_rules`.

        A state is `(level, phase)`, where the phase is any hashable value. The boundary is the
        levels below those from which the moves repeat; `max_states` bounds the search for it.
        Far levels can only be probed, so a solution's `accuracy` is not exact, and has a note.
        """
        discrete = checks.flag("discrete", discrete)
        (*lower, repeating), checked = repeating_levels(start, rules, discrete, max_states)
        assert repeating.down is not None
        model = cls(
            down=repeating.down,
            local=repeating.local,
            up=repeating.up,
            bottom=[Level(down=level.down, local=level.local, up=level.up) for level in lower],
            discrete=discrete,
            phase_names=[level.phases for level in lower],
        )
        note = f"Beyond level {counted(checked)} the rules were probed, and assumed to repeat."
        model._set(_assumption=note)
        return model

    def solve(self, method: str = "auto", tol: float = checks.DEFAULT_TOLERANCE) -> QBDSolution:
        """The steady state.

        Parameters
        ----------
        method : str
            How to find G and R: "cyclic_reduction", "low_rank", "logarithmic_reduction",
            "successive_substitution", "spectral_expansion", "symbolic" (for the blocks of an
            M/Hypo/1 queue), or "auto" for the fastest that applies.
        tol : float
            Iteration goes on until no entry of G changes by this share of itself, or by 1e-14.

        Returns
        -------
        Solution
            With the count `level`, `probabilities(n)`, `probability(state)`, `phases(n)`, the
            matrices `G`, `R` and `U`, and the `decay_rate`.

        Raises
        ------
        UnstableError
            If the level does not drift down.
        """
        method, tol = checks.choice("method", method, METHODS), checks.tolerance(tol)
        blocks = Blocks(self.down, self.local, self.up)
        load = stable_load([self.down], self.local, [self.up])
        passage = first_passage(blocks, method, tol, np.ones(len(self.local)))
        moves, edges = joined(self._boundary())
        weights, imbalance = level_weights(moves, edges, passage.returns)
        assert passage.times is not None
        totals, top = 1 + matmul(self.up, passage.times), edges[-2]  # the row sums of I + R + ...
        weights /= weights[:top].sum() + (weights[top:] * totals).sum()
        tail = MatrixGeometricTail(weights[top:], passage.R, np.ones(len(totals)), totals)
        residual = float(np.max([imbalance, tail.residual, g_residual(blocks, passage.G)]))
        accuracy = audited(passage.method, residual, load)
        if self._assumption:
            accuracy = replace(accuracy, exact=False, note=self._assumption)
        levels = LevelDistribution(edges, weights, accuracy, tail, len(edges) - 2)
        return QBDSolution(self, levels, passage, u_matrix(blocks, passage, self.discrete))

    def _description(self) -> Description:
        return Description(self._chain, len(self.bottom) + 1)

    def _levels_to(self, top: int) -> list[Level]:
        lowest = self._boundary()
        return lowest + [Level(down=self.down, local=self.local, up=self.up)] * (
            top + 1 - len(lowest)
        )

    def _phases(self, n: int) -> Sequence[Any]:
        if self.phase_names is None:
            return range(len(self.bottom[n].local if n < len(self.bottom) else self.local))
        return self.phase_names[min(n, len(self.phase_names) - 1)]

    def _phase_number(self, level: int, phase: Any) -> int:
        if phase not in (names := self._phases(level)):
            raise ModelError(
                f"level {level} has no phase {checks.shown(phase)}. It has {checks.shown(names)}."
            )
        return names.index(phase)

    def __reduce__(self) -> tuple[Any, ...]:
        return *super().__reduce__(), {
            "_assumption": self._assumption
        } if self._assumption else None

    def _boundary(self) -> list[Level]:
        """The lowest levels, up to the first that rises as the repeating ones do."""
        if not self.bottom:
            return [Level(local=self.local + self.down, up=self.up)]
        if self.bottom[-1].up is not None and np.array_equal(self.bottom[-1].up, self.up):
            return list(self.bottom)
        return [*self.bottom, Level(down=self.down, local=self.local, up=self.up)]


class QBDSolution(LevelSolution):
    """The steady state of a `QBD`. Its `G`, `R` and `U` are as from `fundamental_matrices`."""

    _measures = ("level", "decay_rate")
    G: Floats
    R: Floats
    U: Floats
    _model: QBD

    def __init__(self, model: QBD, levels: LevelDistribution, passage: Passage, u: Floats) -> None:
        super().__init__(levels)
        self._set(G=passage.G, R=passage.R, U=u, _model=model)

    def phases(self, n: int) -> Sequence[Any]:
        """The names of level n's phases, in the order of `probabilities(n)`; or else numbers."""
        return self._model._phases(checks.whole_number("n", n, least=0))

    def probability(self, state: tuple[int, Any]) -> float:
        """The probability of one state, `(level, phase)`."""
        if not isinstance(state, tuple) or len(state) != 2:
            raise ModelError(f"state is {checks.shown(state)}, but must be a pair (level, phase).")
        return float(
            self.probabilities(state[0])[self._model._phase_number(int(state[0]), state[1])]
        )

    @cached_property
    def decay_rate(self) -> float:
        """The spectral radius of R: the factor by which far levels grow rarer."""
        return spectral_radius(self.R)


def _checked_bottom(bottom: object, blocks: Blocks, discrete: bool) -> tuple[Level, ...]:
    if levels := level_list("bottom", bottom):
        if (last := len(levels[-1].local)) != len(blocks.local):
            raise ModelError(
                f"the last level of bottom has {last} phases, but the repeating levels fall into "
                f"one of {len(blocks.local)}. Add the next level to bottom."
            )
        require_floor(levels[0])
        require_chain([*levels, Level(local=blocks.local)], discrete, checked=range(len(levels)))
    return levels


def _checked_names(given: Any, sizes: list[int]) -> tuple[tuple[Any, ...], ...] | None:
    if given is None:
        return None
    try:
        names = tuple(map(tuple, given))
        if [len(set(level)) for level in names] == list(map(len, names)) == sizes:
            return names
    except TypeError:
        pass
    raise ModelError(
        f"phase_names is {checks.shown(given)}, but must hold a list of different, hashable names "
        f"for each level of bottom, of the lengths {checks.shown(sizes)}."
    )
