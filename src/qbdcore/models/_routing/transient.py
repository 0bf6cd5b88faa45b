"""Two routed queues that start empty, at later times."""

from typing import NamedTuple

import numpy as np

from qbdcore._numerics import checks
from qbdcore._numerics.accuracy import Accuracy
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.moves import Moves
from qbdcore._types import Floats
from qbdcore._value import Frozen
from qbdcore.chains._ctmc import CTMC
from qbdcore.chains._states import States
from qbdcore.distributions._count import Count
from qbdcore.distributions._parts import Listed
from qbdcore.models._routing.routed import Rates
from qbdcore.models._routing.staircase import whole_weights

_FIRST_STEPS = 64


class OneQueueAtTime(NamedTuple):
    customers: Count


class QueuesAtTime(Frozen):
    """The counts of `ParallelQueues` at the time `t`.

    Attributes
    ----------
    queues : pair
        Each queue's `customers`.
    joint : array
        The probabilities by the two lengths, up to the cut.
    accuracy
        Its `truncated_mass` is the chance that the queues have passed the cut.
    """

    t: float
    queues: tuple[OneQueueAtTime, OneQueueAtTime]
    joint: Floats
    accuracy: Accuracy

    def __init__(self, t: float, joint: Floats, lost: float) -> None:
        queues = tuple(OneQueueAtTime(Count([Listed(joint.sum(axis=1 - k))])) for k in (0, 1))
        accuracy = Accuracy("uniformisation", abs(float(joint.sum()) + lost - 1), lost)
        self._set(t=t, queues=queues, joint=joint, accuracy=accuracy)

    def probability(self, state: tuple[int, int]) -> float:
        """That of these lengths of the first and the second queue."""
        i, j = checks.pair("state", state, lambda name, x: checks.size(name, x, least=0))
        return float(self.joint[i, j]) if i < len(self.joint) and j < self.joint.shape[1] else 0.0

    def __repr__(self) -> str:
        first, second = (queue.customers.mean() for queue in self.queues)
        return f"<ParallelQueues at time {self.t:.6g}: mean customers {first:.6g} and {second:.6g}>"


def queues_at(rates: Rates, times: Floats, tolerance: float) -> list[QueuesAtTime]:
    """The rectangle grows until the queues are unlikely ever to have left it."""
    steps = _FIRST_STEPS
    while True:
        shape, moves = _rectangle(rates, steps)
        chain = CTMC._of(States(moves.size), moves, {})
        found = chain.transient(times, start=0, tol=max(tolerance / 4, 1e-15))
        if found[:, -1].max(initial=0) <= tolerance / 2:
            return [
                QueuesAtTime(float(t), row[:-1].reshape(shape), float(row[-1]))
                for t, row in zip(times, found, strict=True)
            ]
        steps *= 2


def _rectangle(rates: Rates, steps: int) -> tuple[tuple[int, int], Moves]:
    """The states under a corner of the staircase, and a last one for all that lies beyond."""
    (a, b), tie, _ = whole_weights(rates.weights, rates.tie, 2 * steps)
    rows, columns = steps * a // (a + b) + 1, steps * b // (a + b) + 1
    size = rows * columns
    what = f"following the queues to {counted(steps)} customers"
    require_memory(300 * size, what, "Ask for an earlier time.")
    i, j = np.divmod(states := np.arange(size), columns)
    gaps = (j + 1) * a - (i + 1) * b
    to_first = np.where(gaps == 0, tie, gaps > 0)
    targets = [
        np.where(i + 1 < rows, states + columns, size),
        np.where(j + 1 < columns, states + 1, size),
        states - columns,
        states - 1,
    ]
    values: Floats = np.concatenate(
        [
            rates.arrival * to_first,
            rates.arrival * (1 - to_first),
            rates.services[0] * (i > 0),
            rates.services[1] * (j > 0),
        ]
    )
    moves = Moves(np.tile(states, 4), np.concatenate(targets), values, (size + 1, size + 1))
    return (rows, columns), moves.where(values > 0)
