"""The matrices G, R and U of a quasi-birth-death process.

They are the minimal non-negative solutions of

    down + local G + up G G = 0,    up + R local + R R down = 0,    U = local + up G,

with G and R in place of 0 in discrete time.
"""

from dataclasses import dataclass

import numpy as np

from qbdcore._kernels.sparse import blocks_are_valid
from qbdcore._numerics import checks, rate_checks
from qbdcore._solvers.passage.methods import METHODS, first_passage
from qbdcore._solvers.passage.result import Blocks, Passage
from qbdcore._types import Floats, MatrixLike


@dataclass(frozen=True, eq=False)
class FundamentalMatrices:
    """The three matrices that describe the repeating levels.

    Attributes
    ----------
    G
        From each phase, the probability of first reaching the level below in each phase.
    R
        The time in each phase of the level above, before the level is back, per unit of time in
        each phase of this one. The stationary probabilities satisfy p(n + 1) = p(n) R.
    U
        The rates within a level, with each excursion above it as one move.
    method
        The name of the method that found them.
    """

    G: Floats
    R: Floats
    U: Floats
    method: str


def fundamental_matrices(
    *,
    down: MatrixLike,
    local: MatrixLike,
    up: MatrixLike,
    discrete: bool = False,
    method: str = "auto",
    tol: float = checks.DEFAULT_TOLERANCE,
) -> FundamentalMatrices:
    """G, R and U of the process with these repeating blocks, which need not be stable.

    Parameters
    ----------
    down, local, up : array_like, shape (m, m)
        The rates to the level below, within a level, and to the level above. Rows are sources.
    discrete : bool
        Whether the blocks hold the probabilities of one step instead.
    method, tol
        As for `QBD.solve`.

    Returns
    -------
    FundamentalMatrices
        With the arrays `G`, `R` and `U`, and the name of the `method`.

    Raises
    ------
    ModelError
        If the blocks do not make a generator, or a stochastic matrix.
    ConvergenceError
        If a method that was named cannot vouch for them.

    References
    ----------
    Latouche and Ramaswami, Introduction to Matrix Analytic Methods in Stochastic Modeling, 1999.

    Examples
    --------
    >>> import qbdcore as qc
    >>> qc.fundamental_matrices(down=[[4]], local=[[-5]], up=[[1]]).R.tolist()
    [[0.25]]
    """
    discrete = checks.flag("discrete", discrete)
    method, tol = checks.choice("method", method, METHODS), checks.tolerance(tol)
    blocks = repeating_blocks(down, local, up, discrete)
    passage = first_passage(blocks, method, tol, None)
    u = u_matrix(blocks, passage, discrete)
    return FundamentalMatrices(passage.G, passage.R, u, passage.method)


def repeating_blocks(down: object, local: object, up: object, discrete: bool) -> Blocks:
    """The checked blocks; they may share memory with the arguments."""
    blocks = Blocks(
        rate_checks.matrix("down", down),
        rate_checks.matrix("local", local),
        rate_checks.matrix("up", up),
    )
    shape = blocks.local.shape
    rate_checks.require_square("local", shape)
    rate_checks.require_shape("down", blocks.down, shape, "like local")
    rate_checks.require_shape("up", blocks.up, shape, "like local")
    if rounding := checks.rounding(down, local, up):
        blocks = Blocks(*map(np.array, blocks))
        rate_checks.rebalance(blocks.local, [blocks.down, blocks.up], rounding)
    # One compiled pass accepts good blocks; the slower checks find the words for bad ones.
    if not blocks_are_valid(*blocks, discrete, checks.SUM_TOLERANCE):
        for name, block in blocks._asdict().items():
            rate_checks.require_rates(name, block, free_diagonal=name == "local")
        if discrete:
            rate_checks.require_staying("local", blocks.local.diagonal())
        rate_checks.require_balance(blocks._asdict(), discrete=discrete)
    return blocks


def u_matrix(blocks: Blocks, passage: Passage, discrete: bool) -> Floats:
    u = blocks.local + passage.returns
    if not discrete:
        # From the row sums: as a sum of its own terms, the diagonal would cancel.
        diagonal = u.ravel()[:: len(u) + 1]
        diagonal[:] = passage.escape
        diagonal[:] = -(u.sum(axis=1) + blocks.down.sum(axis=1))
    return u
