"""Quasi-birth-death processes with infinitely many levels.

A state is a level and a phase, and a move changes the level by at most one. Above a boundary the
rates are the same at every level, and there the stationary probabilities are matrix-geometric:
p(n + 1) = p(n) R. The boundary is a finite chain once each excursion above it counts as one move.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from qbdcore._errors import ModelError
from qbdcore._kernels.dense import product
from qbdcore._numerics import checks
from qbdcore._numerics.accuracy import HIGHEST_LOAD, Accuracy, audited, unstable
from qbdcore._numerics.boundary import level_weights
from qbdcore._numerics.passage.methods import METHODS, first_passage
from qbdcore._numerics.passage.result import Blocks, Passage, g_residual
from qbdcore._numerics.perron import spectral_radius
from qbdcore._numerics.stationary import stationary_distributions
from qbdcore._types import Floats, Indices, MatrixLike
from qbdcore._value import Frozen, Value
from qbdcore.chains._fundamental import repeating_blocks, u_matrix
from qbdcore.chains._level import Level, joined, require_chain
from qbdcore.distributions._count import Count


class QBD(Value):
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
    """

    _parameters = ("down", "local", "up", "bottom", "discrete")
    down: Floats
    local: Floats
    up: Floats
    bottom: tuple[Level, ...]
    discrete: bool

    def __init__(
        self,
        *,
        down: MatrixLike,
        local: MatrixLike,
        up: MatrixLike,
        bottom: Iterable[Level] | None = None,
        discrete: bool = False,
    ) -> None:
        discrete = checks.flag("discrete", discrete)
        blocks = repeating_blocks(down, local, up, discrete)
        self._set(**{name: block.copy() for name, block in blocks._asdict().items()})
        self._set(bottom=_checked_bottom(bottom, len(blocks.local), discrete), discrete=discrete)

    def solve(self, method: str = "auto", tol: float = checks.DEFAULT_TOLERANCE) -> QBDSolution:
        """The steady state.

        Parameters
        ----------
        method : str
            How to find G and R: "cyclic_reduction", "low_rank", "logarithmic_reduction",
            "successive_substitution", "spectral_expansion", "symbolic" (for the blocks of an
            M/Hypo/1 queue), or "auto" for the fastest that applies.
        tol : float
            Iteration stops when no entry changes by more than this share of itself.
        """
        method, tol = checks.choice("method", method, METHODS), checks.tolerance(tol)
        blocks = Blocks(self.down, self.local, self.up)
        load = _stable_load(blocks)
        passage = first_passage(blocks, method, tol, np.ones(len(self.local)))
        moves, edges = joined(self._boundary())
        weights, imbalance = level_weights(moves, edges, passage.returns)
        return QBDSolution(self, passage, weights, edges, imbalance, tol, load)

    def _boundary(self) -> list[Level]:
        """The lowest levels, up to the first that rises as the repeating ones do."""
        if not self.bottom:
            return [Level(local=self.local + self.down, up=self.up)]
        if self.bottom[-1].up is not None and np.array_equal(self.bottom[-1].up, self.up):
            return list(self.bottom)
        return [*self.bottom, Level(down=self.down, local=self.local, up=self.up)]


class QBDSolution(Frozen):
    """The steady state of a `QBD`.

    Attributes
    ----------
    level : count
        The distribution of the level.
    G, R, U : ndarray
        As from `fundamental_matrices`.
    accuracy
        The method and its measured residual.
    """

    _measures = ("level", "decay_rate")
    level: Count
    G: Floats
    R: Floats
    U: Floats
    accuracy: Accuracy
    _boundary: Floats
    _edges: Indices
    _totals: Floats

    def __init__(
        self,
        model: QBD,
        passage: Passage,
        weights: Floats,
        edges: Indices,
        imbalance: float,
        tolerance: float,
        load: float,
    ) -> None:
        assert passage.times is not None
        blocks = Blocks(model.down, model.local, model.up)
        totals = 1 + product(model.up, passage.times)  # the row sums of I + R + R R + ...
        top = edges[-2]
        boundary = weights / (weights[:top].sum() + (weights[top:] * totals).sum())
        head = np.add.reduceat(boundary, edges[:-1])[:-1]
        level, tail_residual = Count._geometric(
            head, boundary[top:], passage.R, np.ones(len(totals)), totals
        )
        residual = float(np.max([imbalance, tail_residual, g_residual(blocks, passage.G)]))
        self._set(level=level, accuracy=audited(passage.method, residual, tolerance, load))
        self._set(G=passage.G, R=passage.R, U=u_matrix(blocks, passage, model.discrete))
        self._set(_boundary=boundary, _edges=edges, _totals=totals)

    def probabilities(self, n: int) -> Floats:
        """The probability of each phase of level n."""
        n = checks.whole_number("n", n, least=0)
        if n < len(self._edges) - 1:
            return self._boundary[self._edges[n] : self._edges[n + 1]].copy()
        return self.level._phases_at(n) / self._totals

    @cached_property
    def decay_rate(self) -> float:
        """The spectral radius of R: the factor by which far levels grow rarer."""
        return spectral_radius(self.R)

    def __repr__(self) -> str:
        return f"<solution of a QBD by {self.accuracy.method}: mean level {self.level.mean():.6g}>"


def _checked_bottom(bottom: object, phases: int, discrete: bool) -> tuple[Level, ...]:
    if bottom is None:
        return ()
    levels = tuple(bottom) if isinstance(bottom, Iterable) else (None,)
    if not all(isinstance(level, Level) for level in levels):
        raise ModelError(f"bottom is {checks.shown(bottom)}, but must be a list of Level objects.")
    if levels:
        if (last := len(levels[-1].local)) != phases:
            raise ModelError(
                f"the last level of bottom has {last} phases, but the repeating levels fall into "
                f"one of {phases}. Add the next level to bottom."
            )
        require_chain(levels, phases, discrete)
    return levels


def _stable_load(blocks: Blocks) -> float:
    """The rate of rises over that of falls, in the closed class of phases where it is highest."""
    rises, falls = blocks.up.sum(axis=1), blocks.down.sum(axis=1)
    classes = stationary_distributions(blocks.down + blocks.local + blocks.up)
    highest = 0.0
    for phases in classes:
        rise, fall = float((phases * rises).sum()), float((phases * falls).sum())
        load = rise / fall if fall else np.inf
        if load > HIGHEST_LOAD:
            where = "" if phases.all() else f"in phases {checks.shown(np.flatnonzero(phases))}, "
            raise unstable(
                load,
                f"{where}the level rises at a mean rate of {rise:.6g} and falls at {fall:.6g}. "
                "Lower up or raise down, and check that the two are not swapped.",
            )
        highest = max(highest, load)
    return highest
