"""What is asked of either route, and what comes back."""

from collections.abc import Callable
from typing import NamedTuple

from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._types import Floats, Indices


class TransientProblem(NamedTuple):
    moves: SparseRates
    scale: float  # turns the moves' rates into probabilities
    stays: Floats
    discrete: bool
    initial: Floats
    times: Floats  # ascending
    tolerance: float  # on the sum of the errors of all probabilities
    # Without a reward, the answer is a distribution for each time. With one, it is its mean at
    # each time, or up to each time if `accumulated`.
    reward: Floats | None
    accumulated: bool
    # Each state's closed class, or -1, and its stationary probability within that.
    limits: Callable[[], tuple[Indices, Floats]]
