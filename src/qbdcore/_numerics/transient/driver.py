"""The distribution of a finite chain at any times, or the mean of a reward."""

from collections.abc import Callable
from functools import partial

import numpy as np

from qbdcore._errors import ModelError
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._numerics.sparse_stationary import class_distributions
from qbdcore._numerics.transient.problem import TransientProblem
from qbdcore._numerics.transient.sweep import evolve
from qbdcore._types import Floats, Indices

DEFAULT_TOTAL_ERROR = 1e-12
# Steps a little more frequent than any move cannot be periodic, so a long sweep can settle.
# A short one does without, and is faster for it.
_SPARE_STEPS, _LONG_SWEEP = 1.02, 10_000


def at_times(
    moves: SparseRates,
    initial: Floats,
    times: Floats,
    tolerance: float,
    *,
    stays: Floats | None = None,
    totals: Floats | None = None,
    reward: Floats | None = None,
    accumulated: bool = False,
    limits: Callable[[], tuple[Indices, Floats]] | None = None,
) -> Floats:
    """A row or a number for each time. With `stays`, the chances of no move, time is discrete.

    `totals` and `limits` save finding the row sums and the `class_distributions` again.
    """
    if not len(times):
        return np.empty((0, moves.size) if reward is None else 0)
    distinct, places = np.unique(times, return_inverse=True)
    rate, latest, discrete = 1.0, float(distinct[-1]), stays is not None
    if stays is None:
        totals = moves.row_sums() if totals is None else totals
        rate = float(totals.max()) or 1.0
        rate *= _SPARE_STEPS if rate * latest > _LONG_SWEEP else 1
        stays = (rate - totals) / rate
    if not latest * rate < 1e300:
        raise ModelError(f"t is {latest}, too late to count the steps. Use stationary().")
    limits = limits or partial(class_distributions, moves)
    answers = evolve(
        TransientProblem(
            moves, 1 / rate, stays, discrete, initial, distinct * rate, tolerance, reward,
            accumulated, limits,
        )
    )  # fmt: skip
    if not np.array_equal(distinct, times):
        answers = answers[places]
    return answers / rate if accumulated else answers
