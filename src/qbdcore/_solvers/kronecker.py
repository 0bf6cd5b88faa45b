"""The Kronecker product forms of Luh and Chuan, for two servers that stop at the buffer's ends.

Let the first have the transform F and the second S. Each root w of F(w) S(-w) = 1 gives a solution
of the inner balance equations, at level n

    F(w) ** n  beta inverse(-w - B)  (x)  alpha inverse(w - A),

and the boundary equations choose their combination. Three things keep that accurate:

- The root w = 0 carries a net flow, which a closed buffer has not. It is divided out, so equal
  means leave a simple root there, and need no term linear in the level.
- Roots that nearly coincide give way to their divided differences, which are the same formula at a
  bidiagonal matrix.
- Powers above 1 are counted from the top, and both ends are scaled by the slowest of them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import block_diag

from qbdcore._kernels.threads import serial_blas
from qbdcore._numerics.interruptible import interruptible
from qbdcore._numerics.segments import Segment, SegmentDistribution, doubled
from qbdcore._solvers.explicit_r import (
    TEMPLATE_TOP,
    balance_residual,
    cannot_vouch,
    null_combination,
    vouched,
)
from qbdcore._solvers.level_chain import LevelChain, LevelDistribution
from qbdcore._types import Floats
from qbdcore.distributions._absorbing_chain import AbsorbingChain

_Complex: TypeAlias = np.ndarray[Any, Any]
_NEAR_ROOTS = 1e-3  # relative to their size


FIRST_REPEATING = 2


class ClosedBuffer(NamedTuple):
    first: AbsorbingChain
    second: AbsorbingChain
    top: int
    chain: Callable[[int], LevelChain]  # with another top


class _Forms(NamedTuple):
    """At a distance d from their end, they add `coefficients @ ratio ** d @ vectors`."""

    ratio: _Complex
    vectors: _Complex

    def at(self, distance: int, per_level: float = 1) -> _Complex:
        return np.linalg.matrix_power(self.ratio * per_level, distance)


@serial_blas
def solve_by_product_forms(buffer: ClosedBuffer) -> LevelDistribution:
    if buffer.top == 1:
        return _one_job(buffer)
    try:
        with np.errstate(all="ignore"):
            return _Combination(buffer).levels()
    except np.linalg.LinAlgError:
        raise cannot_vouch("kronecker", np.inf) from None


def _generator(chain: AbsorbingChain) -> Floats:
    return chain.moves.dense() - np.diag(chain.total_rates)


def _one_job(buffer: ClosedBuffer) -> LevelDistribution:
    """No level has both servers busy, and each has its own time in each phase."""
    chain = buffer.chain(1)
    times = [np.linalg.solve(-_generator(x).T, x.initial) for x in (buffer.first, buffer.second)]
    weights = np.concatenate(times) / sum(map(np.sum, times))
    return LevelDistribution(
        chain.edges, weights, vouched("kronecker", balance_residual(chain, weights))
    )


def _product_forms(first: AbsorbingChain, second: AbsorbingChain) -> tuple[_Forms, _Forms, float]:
    """Those that fade from the bottom, those that fade from the top, and the slowest's ratio."""
    a, b = _generator(first), _generator(second)
    pencil = np.block(
        [[a, np.outer(first.exits, second.initial)], [-np.outer(second.exits, first.initial), -b]]
    )
    roots = interruptible(np.linalg.eigvals, pencil[1:, 1:] - pencil[0, 1:]).astype(complex)
    roots = roots[np.argsort(-roots.real)]

    def forms(cluster: _Complex) -> _Forms:
        k = len(cluster)
        w = np.diag(cluster) + np.abs(cluster[0]) * np.eye(k, k=1)
        u1, u2 = _resolvent(w, a, first.initial), _resolvent(-w, b, second.initial)
        vectors = np.einsum("ijb,ja->iba", u2, u1[:, -1]).reshape(k, -1)
        scale = np.abs(vectors).max()
        return _Forms(u1 @ first.exits, vectors / scale)

    slowest = forms(roots[len(b) - 1 : len(b)].real.astype(complex))
    ratio = float(slowest.ratio[0, 0].real)
    falling = [*map(forms, _clusters(roots[: len(b) - 1])), *[slowest] * (ratio <= 1)]
    rising = [*map(forms, _clusters(roots[len(b) :])), *[slowest] * (ratio > 1)]
    rising = [_Forms(np.linalg.inv(each.ratio), each.vectors) for each in rising]
    return _together(falling, a.shape[0] * len(b)), _together(rising, a.shape[0] * len(b)), ratio


def _resolvent(w: _Complex, generator: Floats, initial: Floats) -> _Complex:
    """initial inverse(w - generator), for a matrix w: a vector for each of its entries."""
    k, n = len(w), len(generator)
    inverse = interruptible(np.linalg.inv, np.kron(w, np.eye(n)) - np.kron(np.eye(k), generator))
    return np.asarray(np.einsum("a,iajb->ijb", initial, inverse.reshape(k, n, k, n)))


def _clusters(roots: _Complex) -> list[_Complex]:
    clusters = []
    while len(roots):
        near = np.abs(roots - roots[0]) <= _NEAR_ROOTS * np.abs(roots[0])
        clusters.append(roots[near])
        roots = roots[~near]
    return clusters


def _together(forms: list[_Forms], phases: int) -> _Forms:
    if not forms:
        return _Forms(np.zeros((0, 0)), np.zeros((0, phases)))
    return _Forms(
        block_diag(*(each.ratio for each in forms)), np.vstack([each.vectors for each in forms])
    )


class _Combination:
    """The unknowns are level 0, the two sets of coefficients, and the top level.

    Those of the top are in units of slowest ** top.
    """

    def __init__(self, buffer: ClosedBuffer) -> None:
        self._buffer, self._top, self._template = buffer, buffer.top, buffer.chain(TEMPLATE_TOP)
        self._falling, self._rising, self._slowest = _product_forms(buffer.first, buffer.second)
        sizes = (
            len(buffer.first.exits),
            len(self._falling.ratio),
            len(self._rising.ratio),
            len(buffer.second.exits),
        )
        self._pick = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1], axis=1)

    def _inner(self, level: int, in_top_units: bool) -> _Complex:
        """A level's product forms, a row for each unknown, in the units of either end."""
        g, top, (_, falling, rising, _) = self._slowest, self._top, self._pick
        if in_top_units:
            up = self._falling.at(level, 1 / g) * g ** float(level - top)
            down = self._rising.at(top - level)
        else:
            up, down = self._falling.at(level), self._rising.at(top - level, g) * g**level
        return np.asarray(
            falling @ up @ self._falling.vectors + rising @ down @ self._rising.vectors
        )

    def _unknowns(self) -> _Complex:
        chain, top, last = self._template, self._top, TEMPLATE_TOP
        lowest, highest = self._pick[0], self._pick[-1]
        # Each end balances, and feeds its neighbour as the product forms would in its place.
        equations = np.hstack(
            [
                lowest @ chain.generator_block(0) + self._inner(1, False) @ chain.block(1, 0),
                lowest @ chain.block(0, 1) - self._inner(0, False) @ chain.block(2, 3),
                highest @ chain.generator_block(last)
                + self._inner(top - 1, True) @ chain.block(last - 1, last),
                highest @ chain.block(last, last - 1) - self._inner(top, True) @ chain.block(2, 1),
            ]
        )
        sizes = np.abs(equations).max(axis=1)
        equations = equations / sizes[:, None]
        unknowns = null_combination(equations, np.abs(equations).max(axis=0)) / sizes
        return np.asarray(unknowns / (unknowns @ lowest).sum())

    def _window(self, unknowns: _Complex, levels: range, in_top_units: bool) -> Floats:
        """Some levels in a row. An end is included only in its own units."""
        rows = [
            self._pick[0]
            if n == 0
            else self._pick[-1]
            if n == self._top
            else self._inner(n, in_top_units)
            for n in levels
        ]
        return np.asarray((unknowns @ np.hstack(rows)).real)

    def levels(self) -> LevelDistribution:
        unknowns, top, g = self._unknowns(), self._top, self._slowest
        bottom_unit, top_unit = (1, g**top) if g <= 1 else (g**-top, 1)
        if top <= TEMPLATE_TOP:
            chain = self._buffer.chain(top)
            lower = self._window(unknowns, range(top), False) * bottom_unit
            weights = np.append(lower, self._window(unknowns, range(top, top + 1), True) * top_unit)
            return LevelDistribution(
                chain.edges,
                weights / weights.sum(),
                vouched("kronecker", balance_residual(chain, weights)),
            )

        chain, edges = (
            self._template._replace(first_repeating=FIRST_REPEATING, missing=top - TEMPLATE_TOP),
            self._template.edges,
        )
        lower = self._window(unknowns, range(FIRST_REPEATING + 1), False)
        upper = self._window(unknowns, range(top - FIRST_REPEATING, top + 1), True)
        residual = max(
            balance_residual(
                chain, np.pad(lower, (0, edges[-1] - len(lower))), slice(edges[FIRST_REPEATING])
            ),
            balance_residual(
                chain,
                np.pad(upper, (edges[FIRST_REPEATING], 0)),
                slice(edges[FIRST_REPEATING + 1], None),
            ),
        )
        weights = np.append(lower[: edges[FIRST_REPEATING]] * bottom_unit, upper * top_unit)
        flows = np.append(
            unknowns @ self._pick[1] @ self._falling.at(FIRST_REPEATING) * bottom_unit,
            unknowns @ self._pick[2] @ self._rising.at(FIRST_REPEATING + 1) * top_unit,
        )
        segment, occupancy = self._segment(int(chain.missing))
        flows = np.append(flows.real, flows.imag)
        total = weights.sum() + (flows * segment.times).sum()
        middle = SegmentDistribution(segment, flows / total, occupancy)
        return LevelDistribution(
            chain.edges, weights / total, vouched("kronecker", residual), middle, FIRST_REPEATING
        )

    def _segment(self, length: int) -> tuple[Segment, Floats]:
        """Its flows are the coefficients as seen from its two ends: real parts, then imaginary."""
        ratio = block_diag(*(x.ratio for x in (self._falling, self._rising) if len(x.ratio)))
        vectors = np.vstack([self._falling.vectors, self._rising.vectors])
        occupancy = np.vstack([vectors.real, -vectors.imag])
        falls = np.tile(np.arange(len(ratio)) < len(self._falling.ratio), 2)[:, None]
        same = np.eye(len(falls))

        def join(lower: Segment, upper: Segment) -> Segment:
            maps = np.hstack(
                [np.where(falls, same, upper.onward), np.where(falls, lower.onward, same)]
            )
            return Segment.of(lower, upper, maps, lower.onward @ upper.onward)

        onward = np.block([[ratio.real, ratio.imag], [-ratio.imag, ratio.real]])
        return doubled(Segment(1, occupancy.sum(axis=1), onward), length, join), occupancy
