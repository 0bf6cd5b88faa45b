"""The variance of the number of events in a span of time, over its mean.

Let Q be the generator of the phases, d each phase's rate of events less the long-run rate, and a
the distribution of the phase just after an event. Over a span t, the index is the mean size of an
event's batch, plus twice the integral of (1 - u / t) a exp(Q u) d from 0 to t.
"""

import math

import numpy as np

from qbdcore._kernels.dense import matmul
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._numerics.sparse_solve import m_matrix_solver
from qbdcore._numerics.transient.problem import TransientProblem
from qbdcore._numerics.transient.sweep import evolve
from qbdcore._types import Floats
from qbdcore.streams._process import ArrivalProcess

_MOST_DENSE_PHASES, _TERMS = 300, 20
# A sweep subtracts numbers as large as the surplus, and so keeps eight digits up to this one.
_MOST_SWEPT_SURPLUS = 1e5
_SPARE_STEPS = 1.02


def dispersion(events: ArrivalProcess, spans: Floats) -> Floats:
    """For distinct spans in ascending order, which may start at 0 and end at infinity."""
    shares, moves, rates = events.stationary, events.phase_moves(), events.event_rates()
    rate = float((shares * rates).sum())
    flows = [batch.flow_from(shares) / rate for batch in events.by_count]
    after_event = np.sum([k * flow for k, flow in enumerate(flows)], axis=0)
    found = np.full(len(spans), sum(k * k * flow.sum() for k, flow in enumerate(flows)))
    if not len(moves.values):
        return found
    excess, surplus = rates - rate, _surplus(moves, shares, rates - rate)
    step_rate = _SPARE_STEPS * float(moves.row_sums().max())
    endless = spans > 1e300 / max(step_rate, 1)
    # The count plus the surplus changes by uncorrelated jumps, whose squares add up.
    jumps = (
        (batch * (k + surplus[batch.columns] - surplus[batch.rows]) ** 2).flow_from(shares).sum()
        for k, batch in enumerate(events.by_count)
    )
    found[endless] = sum(jumps) / rate
    steps = np.where(endless, 0, spans) * step_rate
    if not (asked := steps > 0).any():
        return found
    moves = moves * (1 / step_rate)
    if moves.size > _MOST_DENSE_PHASES and np.abs(surplus).max() <= _MOST_SWEPT_SURPLUS:
        found[asked] += 2 * _by_sweep(moves, shares, after_event, surplus, steps[asked])
        return found
    what = f"the index of dispersion of a slow stream with {counted(moves.size)} phases"
    require_memory(40 * moves.size**2, what, "Ask for the long run, or use fewer phases.")
    step = moves.with_diagonal(1 - moves.row_sums()).dense()
    for i in np.flatnonzero(asked):
        found[i] += (
            2 * (after_event * _by_doubling(step, shares, excess / step_rate, steps[i])).sum()
        )
    return found


def _surplus(moves: SparseRates, shares: Floats, excess: Floats) -> Floats:
    """From each phase, how many more events are to come than from the likeliest."""
    anchor = shares.argmax()
    others = np.flatnonzero(np.arange(moves.size) != anchor)
    slack = moves.where(moves.columns == anchor).row_sums()[others]
    solver, surplus = m_matrix_solver(moves.among(others), slack), np.zeros(moves.size)
    # In two parts, since the solvers take no negative numbers.
    gains, losses = np.maximum(excess[others], 0), np.maximum(-excess[others], 0)
    surplus[others] = solver.solve(gains) - solver.solve(losses)
    return surplus


def _by_sweep(
    moves: SparseRates, shares: Floats, start: Floats, surplus: Floats, steps: Floats
) -> Floats:
    """The integral is the mean, over the span, of the surplus that has been used up."""
    limits = np.zeros(moves.size, np.intp), shares
    stays = 1 - moves.row_sums()
    problem = TransientProblem(
        moves, 1, stays, False, start, steps, 1e-15, surplus, True, lambda: limits
    )
    return np.asarray((start * surplus).sum() - evolve(problem) / steps)


def _by_doubling(step: Floats, shares: Floats, excess: Floats, steps: float) -> Floats:
    """The integral from each phase: over under one step by its series, and then span by span."""
    doublings = max(0, math.frexp(steps)[1])
    span = math.ldexp(steps, -doublings)
    # The Poisson probabilities of 1, 2, ... steps, over the span.
    later = math.exp(-span) * np.append(1, span / np.arange(2, _TERMS + 2)).cumprod()
    tails = later[::-1].cumsum()
    weights = zip(later[-2::-1] * span, tails[1:] * span, tails.cumsum()[:-1], strict=True)
    same = np.eye(len(step))
    across, plain, tapered = 0 * same, 0 * excess, 0 * excess
    for exactly, more, far_more in weights:
        across = matmul(step, across + exactly * same)
        plain = more * excess + matmul(step, plain)
        tapered = far_more * excess + matmul(step, tapered)
    across += math.exp(-span) * same
    for _ in range(doublings):
        across /= across.sum(axis=1)[:, None]
        tapered = (tapered + plain + matmul(across, tapered)) / 2
        plain = plain + matmul(across, plain)
        plain -= (shares * plain).sum()  # or its rounding would double each time
        across = matmul(across, across)
    return tapered - float((shares * tapered).sum())
