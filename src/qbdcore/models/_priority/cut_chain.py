"""Any priority queue as a finite chain, in which an arrival is lost at the edge of a box.

Under preemption a state is the number of each class. Without it, the state also says how many of
each class are in service.
"""

import math
from bisect import bisect_left
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from qbdcore._numerics.accuracy import Accuracy, audited, mismatch
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._numerics.sparse_stationary import class_distributions
from qbdcore._solvers.priority.box import (
    MOST_MULTIPLICATIONS,
    JointTable,
    marginal,
    require_axes,
    require_box,
)
from qbdcore._solvers.priority.classes import PriorityRates
from qbdcore._solvers.priority.layers import Cost, Shape
from qbdcore._solvers.priority.one_server import OneServer
from qbdcore._types import Floats, Indices
from qbdcore.chains._ctmc import CTMC
from qbdcore.chains._states import States

# The steady state of a chain of this many states takes minutes.
_MOST_STATES = 3e6
# Over time, the side of a box starts at no more than this beyond the servers.
_FIRST_HEIGHT = 64


class Cut(NamedTuple):
    moves: SparseRates
    cells: Indices  # each state's place in the flattened box; the first state is the empty one
    shape: Shape

    def joint(self, probabilities: Floats) -> Floats:
        flat = np.bincount(self.cells, probabilities, math.prod(self.shape))
        return np.asarray(flat, float).reshape(self.shape)


def cut_chain(classes: PriorityRates, shape: Shape) -> Cut:
    require_axes(len(shape))
    size, c = math.prod(shape), classes.servers
    strides = size // np.cumprod(shape)

    def counts(cells: Indices) -> Indices:
        return np.asarray(cells // strides[:, None] % np.array(shape)[:, None])

    cells = np.arange(size)
    present = counts(cells)
    if classes.preemptive:
        serving = np.clip(c - (present.cumsum(axis=0) - present), 0, present)
        keys, started, replaced = cells, 0 * cells, 0 * cells
    else:
        # Those in service are a cell of the box too, and a key joins the two cells.
        total, grid = present.sum(axis=0), cells.reshape(shape)
        full = [
            cell * size + grid[tuple(slice(n, None) for n in present[:, cell])].ravel()
            for cell in cells[total == c]
        ]
        keys = np.sort(np.concatenate([cells[total < c] * (size + 1), *full]))
        cells = keys % size
        present, serving = counts(cells), counts(keys // size)
        waits = present > serving
        started = size * (present.sum(axis=0) < c)
        replaced = size * strides[waits.argmax(axis=0)] * waits.any(axis=0)

    def moves(rates: Floats, changes: Indices) -> SparseRates:
        sources = np.flatnonzero(rates)
        targets = np.searchsorted(keys, (keys + changes)[sources])
        return SparseRates(sources, targets, rates[sources], (len(keys), len(keys)))

    parts, ended = [], 1 if classes.preemptive else size + 1
    for k, stride in enumerate(strides):
        parts.append(
            moves(classes.arrivals[k] * (present[k] < shape[k] - 1), stride * (1 + started))
        )
        parts.append(moves(classes.services[k] * serving[k], replaced - stride * ended))
    return Cut(SparseRates.total(parts), cells, shape)


def _states(classes: PriorityRates, shape: Shape) -> float:
    size, c = math.prod(map(float, shape)), classes.servers
    if classes.preemptive or size > 1e9:
        return size
    # For each number in service: in how many ways, and with how many lines waiting behind them.
    ways, lines = np.ones(1), np.ones(1)
    for length in shape:
        room = length - np.arange(min(length, c + 1.0))
        ways, lines = np.convolve(ways, room > 0)[: c + 1], np.convolve(lines, room)[: c + 1]
    return float(ways[:c].sum() + lines[c:].sum())


def _cost(classes: PriorityRates, times: int, steps: float, shape: Shape) -> Cost:
    """Of the steady state, if there are no times. A small chain is squared rather than stepped."""
    states, cells = _states(classes, shape), math.prod(map(float, shape))
    doubles = (50 * classes.size + 3 * times) * states + (times + classes.size) * cells
    each = min(steps, 50 * states * states) if times else MOST_MULTIPLICATIONS / _MOST_STATES
    return Cost(doubles, states * each)


def arrivals_bound(mean: float, tolerance: float) -> int:
    """A Poisson count is above this with a probability within the tolerance."""
    from scipy.special import pdtrc

    if mean > 1e15:
        return 2**62
    candidates = range(int(mean + 10 * math.sqrt(mean)) + 100)
    return bisect_left(candidates, True, key=lambda n: float(pdtrc(n, mean)) <= tolerance)


class _Guide:
    """Guesses at the steady state, from one server with the speed of all."""

    def __init__(self, classes: PriorityRates) -> None:
        self._classes, self._pooled = classes, OneServer(classes.on_one_server(), 0)
        # How many times the mass at a far count lies at or beyond it.
        self.spreads = [1 + each.arrival_rate / each.sojourn_decay for each in self._pooled.delays]

    def shape_at(self, tolerance: float) -> Shape:
        classes, lengths = self._classes, []
        for k, offered in enumerate(classes.arrivals / classes.services):
            share = tolerance / classes.size / self.spreads[k]
            in_service = min(classes.servers - 1, arrivals_bound(offered, share))
            lengths.append(
                int(self._pooled.customers(k).isf(share)) + in_service + 2 if offered else 1
            )
        return tuple(lengths)


def _widened(
    solve: Callable[[Shape], list[Floats]],
    shape: Shape,
    longest: Shape,
    spreads: list[float],
    tolerance: float,
) -> tuple[list[Floats], list[float]]:
    """Joint distributions on a box that is wide enough, and estimates of the mass beyond it."""
    share = tolerance / len(shape)
    while True:
        joints = solve(shape)
        faces = np.array([[marginal(joint, k)[-1] for k in range(len(shape))] for joint in joints])
        beyond = np.where(np.less(shape, longest), faces * spreads, np.minimum(faces, share))
        beyond *= np.greater(shape, 1)
        if (excess := beyond.max(axis=0) / share).max() <= 1:
            return joints, beyond.sum(axis=1).tolist()
        shape = tuple(
            min(most, 2 * length, length + 2 + int(spread * math.log(2 * over)))
            if over > 1
            else length
            for length, most, spread, over in zip(shape, longest, spreads, excess, strict=True)
        )


def steady_table(classes: PriorityRates, tolerance: float) -> JointTable:
    guide, residuals = _Guide(classes), []

    def solve(shape: Shape) -> list[Floats]:
        require_box(shape, partial(_cost, classes, 0, 0), guide.shape_at, tolerance)
        cut = cut_chain(classes, shape)
        _, weights = class_distributions(cut.moves)
        flows = cut.moves.flow_from(weights), weights * cut.moves.row_sums()
        residuals.append(mismatch(*flows, 1e-220))
        return [cut.joint(weights)]

    endless = (2**62,) * classes.size
    (joint,), (beyond,) = _widened(
        solve, guide.shape_at(tolerance), endless, guide.spreads, tolerance
    )
    return JointTable(
        classes, joint, Accuracy("sparse", audited("sparse", residuals[-1]).residual, beyond)
    )


def bounds_at(
    classes: PriorityRates, t: float, tolerance: float
) -> tuple[Shape, Shape, list[float]]:
    """For an empty start: a first box, one that surely suffices, and the spreads of `_Guide`."""
    means = np.array([min(rate * t, 1e18) for rate in classes.arrivals.tolist()])
    share = tolerance / classes.size
    longest = tuple(arrivals_bound(mean, share) + 2 if mean else 1 for mean in means)
    # A class piles up by as much as the higher ones leave too little room for it.
    room = np.maximum([classes.idle(k) for k in range(classes.size)], 0)
    piled = means * (1 - room / np.maximum(np.maximum(classes.loads, room), 1e-300))
    guess = classes.servers + _FIRST_HEIGHT + piled + 4 * np.sqrt(means)
    first, spreads = np.minimum(longest, guess.astype(int)), means + 1
    # The highest classes may be stable though the rest are not.
    if stable := sum(classes.idle(k + 1) > 1e-9 for k in range(classes.size)):
        guide = _Guide(classes.only(np.arange(stable)))
        first[:stable] = np.minimum(first[:stable], guide.shape_at(tolerance))
        if classes.preemptive or stable == classes.size:
            spreads[:stable] = np.minimum(spreads[:stable], guide.spreads)
    return tuple(first.tolist()), longest, spreads.tolist()


def steps_until(classes: PriorityRates, t: float) -> float:
    """About how many steps uniformisation takes, if it stops at the steady state."""
    if (idle := classes.idle()) > 0:
        t = min(t, 120 / (float(classes.services.min()) * idle**2))
    busy = min(classes.servers, float((classes.arrivals / classes.services).sum()) + _FIRST_HEIGHT)
    return t * float(classes.arrivals.sum() + busy * classes.services.max())


def tables_by_uniformisation(
    classes: PriorityRates, times: Floats, tolerance: float
) -> list[JointTable]:
    steps = steps_until(classes, float(times.max()))

    def solve(shape: Shape) -> list[Floats]:
        mend = "Ask for an earlier time, fewer times or a larger tol."
        require_box(shape, partial(_cost, classes, len(times), steps), mend=mend)
        cut = cut_chain(classes, shape)
        chain = CTMC._of(States(cut.moves.size), cut.moves, {})
        return [
            cut.joint(row) for row in chain.transient(times, 0, tol=max(tolerance / 100, 1e-15))
        ]

    bounds = bounds_at(classes, float(times.max()), tolerance / 2)
    joints, masses = _widened(solve, *bounds, tolerance / 2)
    return [
        JointTable(classes, joint, Accuracy("uniformisation", abs(float(joint.sum()) - 1), beyond))
        for joint, beyond in zip(joints, masses, strict=True)
    ]
