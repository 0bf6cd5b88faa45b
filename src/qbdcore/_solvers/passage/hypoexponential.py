"""The M/Hypo/1 queue in closed form (Marin and Rota Bulò, 2011).

`offered` holds, for each stage of service, the arrival rate over the stage's rate.
"""

import math

import numpy as np

from qbdcore._errors import ModelError
from qbdcore._numerics.accuracy import mismatch
from qbdcore._solvers.passage.result import Blocks, Passage
from qbdcore._types import Floats


def rate_matrix(offered: Floats) -> Floats:
    """R by definition 1. Its "product minus 1" is an `expm1`, so light loads keep their digits."""
    log_products = np.log1p(offered)[::-1].cumsum()[::-1]  # over the stages from k on
    first_row = offered * np.exp(np.append(log_products[1:], 0))
    below_diagonal = np.tri(len(offered), k=-1, dtype=bool)
    r: Floats = np.where(below_diagonal, -np.expm1(-log_products)[:, None], 1) * first_row
    return r


def inverse_residual(offered: Floats, r: Floats) -> float:
    """Of inverse(R) R = I, with the inverse of lemma 1 and the terms sorted by their sign."""
    share = offered[:, None]
    next_rows = np.vstack([r[1:], np.zeros(len(r))])
    return mismatch((1 + share) * r, share * (np.eye(len(r)) + r[0]) + next_rows)


def empty_probability(offered: Floats) -> float:
    """Theorem 2."""
    return math.fsum([1, *-offered])


def passage_times(arrival_rate: float, offered: Floats) -> Floats:
    """The busy period that starts with what is left of a service, from each stage."""
    work_left: Floats = offered[::-1].cumsum()[::-1] / arrival_rate
    return work_left / empty_probability(offered)


def offered_by(blocks: Blocks) -> Floats | None:
    """None unless these are the blocks of a stable M/Hypo/1 queue."""
    down, local, up = blocks
    m = len(local)
    if (m > 1 and down[0, 0]) or not down[-1, 0] or np.count_nonzero(down) > 1:
        return None
    rates = np.append(np.diagonal(local, 1), down[-1, 0])
    other_moves = np.count_nonzero(local) - np.count_nonzero(np.diagonal(local)) - (m - 1)
    if other_moves or not rates.all() or np.count_nonzero(up) != m:
        return None
    offered: Floats = up[0, 0] / rates
    poisson = up[0, 0] > 0 and (np.diagonal(up) == up[0, 0]).all()
    return offered if poisson and empty_probability(offered) > 0 else None


def not_hypoexponential() -> ModelError:
    return ModelError(
        'method "symbolic" solves only the stable M/Hypo/1 queue: Poisson arrivals, and one server '
        'that takes each customer through all its stages in turn. Use method="auto".'
    )


def by_symbolic(blocks: Blocks, tolerance: float, reward: Floats | None) -> Passage:
    """For a reward of 1 in every phase."""
    if (offered := offered_by(blocks)) is None:
        raise not_hypoexponential()
    arrival_rate = float(blocks.up[0, 0])
    g = np.zeros_like(blocks.local)
    g[:, 0] = 1
    times = passage_times(arrival_rate, offered)
    return Passage("symbolic", g, rate_matrix(offered), arrival_rate * g, np.zeros(len(g)), times)
