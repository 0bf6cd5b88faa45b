"""The spectral radius of a non-negative matrix."""

import numpy as np

from qbdcore._errors import ConvergenceError
from qbdcore._kernels.dense import MMatrix
from qbdcore._numerics.graphs import class_labels, members
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._types import Floats

_MAX_STEPS = 2000


def spectral_radius(matrix: Floats) -> float:
    classes = members(class_labels(SparseRates.from_dense(matrix)))
    return max(_perron_root(matrix[np.ix_(states, states)]) for states in classes)


def _perron_root(matrix: Floats) -> float:
    """Noda's iteration: rescale by inverse iteration until the row sums, which bracket it, meet.

    A general eigensolver can lose every digit on the lopsided matrices of Erlang stages.
    """
    for _ in range(_MAX_STEPS):
        sums = matrix.sum(axis=1)
        upper, gap = float(sums.max()), float(np.ptp(sums))
        if gap <= 1e-13 * upper:
            return upper - gap / 2
        slack = (upper - sums) / upper + 1e-15
        scale = MMatrix(matrix / upper, slack).solve(np.ones(len(matrix)))
        matrix = matrix * scale / scale[:, None]
    raise ConvergenceError(
        f"the decay rate lies from {upper - gap:.6g} to {upper:.6g}, but no closer bound was "
        "found. Take the ratio of two far probabilities instead.",
        gap / upper,
    )
