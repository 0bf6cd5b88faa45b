"""The correlation between the gaps of a stream.

With N = inverse(-D0), the phases just after successive arrivals form a chain with the matrix N D1.
Its limit is taken out at each step, so that a small correlation is not the difference of two large
numbers.
"""

from collections.abc import Iterator

import numpy as np

from qbdcore._kernels.dense import MMatrix, matmul
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._numerics.sparse_solve import m_matrix_solver
from qbdcore._types import Floats
from qbdcore.streams._process import ArrivalProcess


def gap_covariances(process: ArrivalProcess, lags: list[int]) -> Iterator[float]:
    """For ascending lags from 1, in units of the squared mean gap.

    Row j of the deviations is for a customer with j more to come in its batch.
    """
    rate, exits, reached = process.rate, process.D1.row_sums(), 0
    solve = m_matrix_solver(process.D0, exits).solve
    flows = np.array([batch.flow_from(process.stationary) for batch in process.batches])
    shares = flows[::-1].cumsum(axis=0)[::-1] / rate
    deviations = np.zeros_like(shares) - 1
    deviations[0] += solve(np.ones(process.phases)) * rate
    for lag in lags:
        steps, reached = lag - reached, lag
        if steps > process.phases and len(shares) == 1:
            deviations[0], steps = _after_many(process, shares[0], deviations[0], steps), 0
        while steps and np.abs(deviations).max() > 1e-300:
            shifted = deviations - deviations.min()  # the solvers take no negative numbers
            after_gap = solve(
                np.sum(list(map(SparseRates.times, process.batches, shifted)), axis=0)
            )
            deviations, steps = np.vstack([after_gap, shifted[:-1]]), steps - 1
            deviations -= (shares * deviations).sum()
        yield 0.0 if steps else float((process.stationary * deviations[0]).sum())


def _after_many(process: ArrivalProcess, limit: Floats, deviations: Floats, steps: int) -> Floats:
    what = f"so long a lag of a stream with {counted(process.phases)} phases"
    require_memory(40 * process.phases**2, what, "Ask for a shorter one.")
    square = MMatrix(process.D0.dense(), process.D1.row_sums()).solve(process.D1.dense()) - limit
    while steps:
        if steps % 2:
            deviations = matmul(square, deviations)
        if steps := steps // 2:
            square = matmul(square, square)
    return deviations
