"""The distribution that a period leaves as it is, with the cuts that its intervals have so far."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from qbdcore._errors import ConvergenceError
from qbdcore._numerics.memory import counted, fits, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._numerics.sparse_stationary import class_distributions
from qbdcore._numerics.transient.uniformised import Uniformised
from qbdcore._types import Floats
from qbdcore.models._timeline.passage import IntervalPassage

# GMRES is given the first many steps. Then, if that takes at most so many products, the period's
# matrix is formed, in blocks of rows.
_FEW_STEPS, _MANY_STEPS, _MOST_PRODUCTS, _BLOCK = 30, 300, 2e10, 32


def fixed_point(passages: Sequence[IntervalPassage]) -> Floats:
    stages, guess = [x.stage for x in passages], passages[0].start
    size, settings = len(guess), passages[0].stages

    def after_a_period(
        x: Floats, advance: Callable[[Uniformised, Floats, float], Floats]
    ) -> Floats:
        for (stage, following), each in zip(pairwise([*stages, stages[0]]), passages, strict=True):
            x = settings.carried(advance(stage.steps, x, each.length), stage, following)
        return x

    def excess(vector: Floats) -> Floats:
        # The window that follows the mass knows no signs. What the cuts lose returns as the guess.
        more, less = (after_a_period(np.maximum(x, 0), _one) for x in (vector, -vector))
        return np.asarray(vector - more + less + (more - less).sum() * guess)

    products = size * sum(
        len(stage.chain.moves.values) * (stage.steps.rate * x.length + 20)
        for stage, x in zip(stages, passages, strict=True)
    )
    can_form = products < _MOST_PRODUCTS and fits(50 * size**2)
    steps, rounds = (_FEW_STEPS, 1) if can_form else (_MANY_STEPS, 3)
    require_memory(8 * steps * size, f"a period of {counted(size)} states", 'Use start="empty".')
    operator = LinearOperator((size, size), excess, dtype=float)
    enough = max(settings.tolerance / (10 * math.sqrt(size)), 1e-14)
    state, failed = gmres(
        operator, guess, guess, rtol=0, atol=enough, restart=steps, maxiter=rounds
    )
    if failed and can_form:
        blocks = []
        for first in range(0, size, _BLOCK):
            rows = after_a_period(np.eye(size, min(_BLOCK, size - first), -first), _several).T
            blocks.append(SparseRates.from_dense(rows * (rows > 1e-20)).placed(first, 0, size))
        labels, shares = class_distributions(SparseRates.total(blocks).off_diagonal())
        state = np.where(
            labels >= 0, shares * np.bincount(labels + 1, guess + 1e-300)[labels + 1], 0
        )
    elif failed and np.abs(excess(state) - guess).sum() > 1e-9:
        raise never_settles()
    state = np.maximum(state, 0)
    return np.asarray(state / state.sum())


def never_settles() -> ConvergenceError:
    return ConvergenceError(
        "no state was found that a period leaves as it is. It may have more work than it can do, "
        'or nearly: add servers, or use start="empty".'
    )


def _one(steps: Uniformised, vector: Floats, time: float) -> Floats:
    return steps.advance(vector, time)[0]


def _several(steps: Uniformised, columns: Floats, time: float) -> Floats:
    return steps.each(columns, np.full(columns.shape[1], time))
