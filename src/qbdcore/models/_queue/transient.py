"""A queue that starts empty, at later times."""

import math

import numpy as np

from qbdcore._numerics.accuracy import Accuracy
from qbdcore._solution import Solution
from qbdcore._types import Floats
from qbdcore.chains._ctmc import CTMC
from qbdcore.chains._states import States
from qbdcore.distributions._count import Count
from qbdcore.distributions._parts import Listed
from qbdcore.models._queue.floor import Floor, queue_moves
from qbdcore.models._queue.rules import QueueRules

_FIRST_HEIGHT = 64


class QueueAtTime(Solution):
    """The counts of a `Queue` at the time `t`.

    Attributes
    ----------
    customers, waiting : count
        The number present, and the number not in service.
    accuracy
        Its `truncated_mass` bounds the chance that the queue has met the cut.
    """

    _measures = ("customers", "waiting")
    t: float
    customers: Count
    waiting: Count
    accuracy: Accuracy

    def __init__(self, t: float, masses: Floats, servers: int, accuracy: Accuracy) -> None:
        customers = Count([Listed(masses)])
        waiting = customers._at_least(servers)._shifted(-servers)
        self._set(t=t, customers=customers, waiting=waiting, accuracy=accuracy)


def queue_at(rules: QueueRules, times: Floats, tolerance: float) -> list[QueueAtTime]:
    """The cut is raised until the queue is unlikely ever to have come near it."""
    height, capacity = _FIRST_HEIGHT * rules.batch, rules.capacity or math.inf
    while True:
        floor = Floor.of(rules, int(min(rules.servers + height, capacity)))
        moves, stream = queue_moves(rules, floor), rules.arrivals._epochs
        chain = CTMC._of(States(moves.size), moves, {})
        initial = np.pad(stream._stationary, (0, moves.size - stream.phases))
        met = np.zeros(len(times))
        if floor.top < capacity:
            met = _chance_of_the_cut(rules, floor, chain, initial, times, tolerance)
        if met.max(initial=0) <= tolerance / 2:
            break
        height *= 2
    distributions = chain.transient(times, initial=initial, tol=max(tolerance / 2, 1e-15))
    masses = np.add.reduceat(distributions, floor.edges[:-1] * stream.phases, axis=1)
    return [
        QueueAtTime(
            float(t),
            row,
            rules.servers,
            Accuracy("uniformisation", abs(float(row.sum()) - 1), float(lost)),
        )
        for t, row, lost in zip(times, masses, met, strict=True)
    ]


def _chance_of_the_cut(
    rules: QueueRules, floor: Floor, chain: CTMC, initial: Floats, times: Floats, tolerance: float
) -> Floats:
    near_top = np.repeat(floor.present > floor.top - rules.batch, rules.arrivals.phases)
    stopped = CTMC._of(chain._states, chain._moves.where(~near_top[chain._moves.rows]), {})
    tol = max(tolerance / 100, 1e-15)
    return np.asarray(stopped.expected_reward(near_top, times, initial=initial, tol=tol))
