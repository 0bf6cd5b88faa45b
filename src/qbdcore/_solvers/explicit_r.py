"""The explicit R of Gün and Makowski (1987), for two phase-type processes that face each other.

The first raises the level and the second lowers it; a phase is the second's, then the first's.
Their lemma 2.1 gives every level from the lowest by one matrix R = N inverse(M). It has entries of
both signs and may have eigenvalues above 1, so a long buffer loses digits, and is then refused.
"""

from typing import Any

import numpy as np

from qbdcore._errors import ConvergenceError
from qbdcore._kernels.threads import serial_blas
from qbdcore._numerics.accuracy import Accuracy, mismatch
from qbdcore._numerics.interruptible import interruptible
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._solvers.level_chain import LevelChain, LevelDistribution
from qbdcore._types import Floats

# A chain with this top level shows the lowest, the repeating and the highest blocks.
TEMPLATE_TOP = 4
# A residual grows into an error by up to the square of the number of levels.
_LARGEST_RESIDUAL = 1e-10


@serial_blas
def solve_by_explicit_r(
    chain: LevelChain, template: LevelChain, alpha: Floats, beta: Floats
) -> LevelDistribution:
    """`alpha` and `beta` are the initial vectors of the first and the second."""
    top, lowest = len(chain.edges) - 2, len(chain.states(0))
    what = f"the explicit R on {counted(top)} levels"
    require_memory(48 * lowest * chain.moves.size, what, 'Use method="auto".')
    with np.errstate(all="ignore"):
        try:
            weights = _balanced(chain, _from_lowest(chain, template, alpha, beta))
        except np.linalg.LinAlgError:
            raise cannot_vouch("explicit_r", np.inf) from None
        residual = balance_residual(chain, weights)
    return LevelDistribution(chain.edges, weights, vouched("explicit_r", residual))


def _from_lowest(chain: LevelChain, template: LevelChain, alpha: Floats, beta: Floats) -> Floats:
    """Every state's probability as a linear function of the lowest level's."""
    top, first, second = len(chain.edges) - 2, np.eye(len(alpha)), np.eye(len(beta))
    x, y = np.kron(second, first - alpha), np.kron(second - beta, first)
    lowest = np.eye(len(chain.states(0)))
    v = lowest if len(lowest) == len(x) else np.kron(beta, first)
    local = template.generator_block(2)
    m, n = local @ y - template.block(2, 1), local @ x - template.block(2, 3)
    s = template.generator_block(0) @ v - template.block(0, 1) @ y
    s, r = np.linalg.solve(m.T, s.T).T, np.linalg.solve(m.T, n.T).T
    levels = [lowest]
    for k in range(1, top):
        levels.append(levels[-1] @ r if k > 1 else s)
    into_top = levels[-1] @ chain.block(top - 1, top)
    return np.hstack([*levels, np.linalg.solve(-chain.generator_block(top).T, into_top.T).T])


def _balanced(chain: LevelChain, basis: Floats) -> Floats:
    """The combination of the rows that satisfies the balance equations."""
    rates, totals = chain.moves.to_scipy(), chain.moves.row_sums()
    weights = (
        null_combination(basis @ rates - basis * totals, np.abs(basis).max(axis=0) * totals) @ basis
    )
    return np.asarray(weights / weights.sum())


def null_combination(equations: np.ndarray[Any, Any], scales: Floats) -> np.ndarray[Any, Any]:
    """The x that makes x @ equations least, with each equation in units of its scale."""
    vectors = interruptible(
        np.linalg.svd, equations / np.where(scales > 0, scales, 1), full_matrices=False
    )[0]
    return np.asarray(vectors[:, -1].conj())


def balance_residual(chain: LevelChain, weights: Floats, states: slice = slice(None)) -> float:
    if not weights.min() >= 0:
        return np.inf
    inflow, outflow = chain.moves.flow_from(weights), weights * chain.moves.row_sums()
    return mismatch(inflow[states], outflow[states])


def vouched(method: str, residual: float) -> Accuracy:
    if not residual <= _LARGEST_RESIDUAL:
        raise cannot_vouch(method, residual)
    return Accuracy(method, residual)


def cannot_vouch(method: str, residual: float) -> ConvergenceError:
    return ConvergenceError(
        f"{method} cannot solve this model: its terms cancel, and leave a relative residual of "
        f'{residual:.2g}. Use method="auto".',
        residual,
    )
