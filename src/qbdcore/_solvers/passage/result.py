"""What every method yields, and how the rest follows from the returns."""

from typing import NamedTuple

from qbdcore._kernels.dense import MMatrix, matmul
from qbdcore._numerics.accuracy import mismatch
from qbdcore._numerics.checks import DEFAULT_TOLERANCE
from qbdcore._numerics.sparse_rates import off_diagonal
from qbdcore._types import Floats


class Blocks(NamedTuple):
    down: Floats
    local: Floats
    up: Floats


class Passage(NamedTuple):
    method: str
    G: Floats
    R: Floats
    returns: Floats  # up G: the rates of leaving a level upwards, by the phase of return
    escape: Floats  # the rates of leaving it upwards for good
    times: Floats | None  # the mean reward until the level first falls


def step_tolerance(tolerance: float) -> float:
    """Near load 1, an error in G grows without bound in the answers, so it is never loosened."""
    return min(tolerance, DEFAULT_TOLERANCE)


def minus_u(blocks: Blocks, returns: Floats, escape: Floats) -> MMatrix:
    """Its inverse holds the time in each phase of a level before the level falls."""
    return MMatrix(blocks.local + returns, blocks.down.sum(axis=1) + escape)


def passage_from_g(
    method: str, blocks: Blocks, g: Floats, lost: Floats, times: Floats | None
) -> Passage:
    """`lost` is what the rows of G lack of 1."""
    returns, escape = matmul(blocks.up, g), matmul(blocks.up, lost)
    r = minus_u(blocks, returns, escape).solve_left(blocks.up)
    return Passage(method, g, r, returns, escape, times)


def g_residual(blocks: Blocks, g: Floats) -> float:
    """Of down + local G + up G G = 0, for each phase of arrival, summed over those of departure."""
    local = off_diagonal(blocks.local)
    leaving = blocks.down.sum(axis=1) + local.sum(axis=1) + blocks.up.sum(axis=1)
    by_down, by_local, by_up = (matmul(1 / leaving, a) for a in (blocks.down, local, blocks.up))
    return mismatch(by_down + matmul(by_local + matmul(by_up, g), g), g.sum(axis=0))
