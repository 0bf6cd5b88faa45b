"""The steady level of a fluid, with or without a capacity (da Silva Soares and Latouche, 2006).

Phases whose rate is 0 are censored, and their time is credited to the phase before them.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qbdcore._kernels.dense import MMatrix, matmul
from qbdcore._numerics.segments import Segment, SegmentDistribution
from qbdcore._numerics.sparse_rates import off_diagonal
from qbdcore._numerics.stationary import joined_too_weakly, stationary_distributions
from qbdcore._solvers.finite_levels import crossed_segment
from qbdcore._solvers.fluid.riccati import Returns, require_fluid_room, strip
from qbdcore._types import Floats
from qbdcore.distributions._duration import Duration
from qbdcore.distributions._moments import moment_of_sum
from qbdcore.distributions._phase_type import dense_phase_type

# A strip this many halvings thinner than the fastest phase is exact to rounding.
_HALVINGS = 36


class FluidLevel(NamedTuple):
    level: Duration
    starts: Floats  # the rate at which the level leaves 0, by rising phase
    overflow: float
    unused: float  # the rate of the outflow that an empty buffer cannot supply


def stationary(moves: Floats) -> Floats:
    only, *others = stationary_distributions(moves)
    if others:
        raise joined_too_weakly()
    return only


def steady_level(moves: Floats, rates: Floats, capacity: float | None) -> FluidLevel:
    """The phases are in order: some falling, some rising, and any that do neither."""
    require_fluid_room(len(rates))
    falls, size = int((rates < 0).sum()), int(np.count_nonzero(rates))
    among, times = moves[:size, :size], np.ones(size)
    if size < len(rates):
        still = MMatrix(moves[size:, size:], moves[size:, :size].sum(axis=1))
        visits = still.solve_left(moves[:size, size:])
        among = off_diagonal(among + matmul(visits, moves[size:, :size]))
        times += visits.sum(axis=1)
    speeds = np.abs(rates[:size])
    by_level = np.divide(among, speeds[:, None], order="C"), falls, times / speeds
    return _unbounded(*by_level) if capacity is None else _bounded(*by_level, capacity)


def _unbounded(moves: Floats, falls: int, times: Floats) -> FluidLevel:
    returns = Returns(moves, falls, times)
    empty = stationary(returns.descent)
    starts, atom = matmul(empty, returns.turning), float(empty @ times[:falls])
    total = atom + float(starts @ returns.times)
    level = dense_phase_type(starts * returns.times / total, atom / total, *returns.ascent)
    return FluidLevel(level, starts / total, 0.0, 1 / total)


def _bounded(moves: Floats, falls: int, times: Floats, capacity: float) -> FluidLevel:
    down, up = slice(falls), slice(falls, None)
    cells = 2 ** (_HALVINGS + max(0, math.frexp(capacity * moves.sum(axis=1).max())[1]))
    cell = strip(moves, falls, times, capacity / cells)
    whole = crossed_segment(cell, cells)
    # The level rests at either end until the phase turns.
    at_bottom, at_top = (
        MMatrix(moves[own, own], moves[own, other].sum(axis=1)).solve_left(whole.onward[:, own])
        for own, other in ((down, up), (up, down))
    )
    flows = stationary(
        np.hstack([matmul(at_top, moves[up, down]), matmul(at_bottom, moves[down, up])])
    )
    empty, full = matmul(flows, at_bottom), matmul(flows, at_top)
    atoms = np.array([empty @ times[down], full @ times[up]])
    total = float(atoms.sum() + flows @ whole.times)
    level = BoundedLevel(whole, flows / total, cell.times, capacity, atoms / total)
    return FluidLevel(
        level, flows[up] / total, float(full.sum()) / total, float(empty.sum()) / total
    )


class BoundedLevel(Duration):
    """With an atom at 0, one at the capacity, and a segment of thin cells between them."""

    _name = "level"
    _whole: Segment
    _flows: Floats
    _cells: SegmentDistribution
    _capacity: float
    _width: float
    _empty: float
    _full: float

    def __init__(
        self, whole: Segment, flows: Floats, cell_times: Floats, capacity: float, atoms: Floats
    ) -> None:
        self._set(_whole=whole, _flows=flows, _capacity=capacity, _width=capacity / whole.length)
        self._set(_cells=SegmentDistribution(whole, flows, cell_times[:, None]))
        self._set(_empty=float(atoms[0]), _full=float(atoms[1]))

    @property
    def _split(self) -> tuple[float, float]:
        return self._empty, self._cells.mass + self._full

    def _atoms(self, x: float) -> tuple[Floats, Floats]:
        return np.array([0, self._capacity]), np.array([self._empty, self._full])

    def _around(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """The mass of the cell of each x, and the masses between x and either end."""
        places = np.minimum(x, self._capacity) / self._width
        cells = np.minimum(np.floor(places), np.nextafter(float(self._cells.length), 0) // 1)
        own, below, above = self._cells.table(cells).T
        return own, below + own * (places - cells), above + own * (1 - (places - cells))

    def _pdf(self, x: Floats) -> Floats:
        return np.where(x <= self._capacity, self._around(x)[0] / self._width, 0)

    def _cdf(self, x: Floats) -> Floats:
        return np.where(x < self._capacity, self._empty + self._around(x)[1], 1)

    def _sf(self, x: Floats) -> Floats:
        return np.where(x < self._capacity, self._full + self._around(x)[2], 0)

    def _quantiles(self, below: Floats, above: Floats) -> Floats:
        is_inside = np.where(
            below <= above, below < self._empty + self._cells.mass, above > self._full
        )
        levels = np.full(len(below), self._capacity)
        levels[is_inside] = super()._quantiles(below[is_inside], above[is_inside])
        return levels

    def _moment(self, order: int, from_top: bool = False) -> float:
        sums = self._cells.power_sums(order, from_top=from_top)
        if not math.isfinite(inside := moment_of_sum(sums.item, lambda k: 0.5**k, order)):
            return math.nan
        far = self._empty if from_top else self._full
        return math.prod([self._width] * order, start=inside) + math.prod(
            [self._capacity] * order, start=far
        )

    def _std(self) -> float:
        from_top = self.mean() > self._capacity / 2  # or the two moments would cancel
        return math.sqrt(self._moment(2, from_top) - self._moment(1, from_top) ** 2)

    def _transform(self, s: complex) -> complex:
        def weighted(segment: Segment) -> Floats:
            if segment.halves is None:
                z = s * self._width
                return np.asarray(segment.times * (-np.expm1(-z) / z if z else 1))
            half = weighted(segment.halves[0])
            shift = np.exp(-s * self._width * segment.halves[0].length)
            return np.asarray(segment.to_halves @ np.append(half, shift * half))

        ends = self._empty + self._full * np.exp(-s * self._capacity)
        return complex(ends + self._flows @ weighted(self._whole))
