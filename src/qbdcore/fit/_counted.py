"""A stationary stream for arrivals that were counted by interval."""

import numpy as np

from qbdcore._types import Floats
from qbdcore.streams._families import MMPP
from qbdcore.streams._stream import MAP, Poisson

# Between these quantiles, the counts share a state. The busy ones matter most to a queue.
_EDGES = (0.25, 0.5, 0.75, 0.9)


def modulated(counts: Floats, interval: float) -> MAP:
    """An MMPP with the mean and the variance of consecutive counts; Poisson if chance explains it.

    Its states are classes of counts, between which it moves as often as the counts do.
    """
    mean, excess = counts.mean(), counts.var() - counts.mean()
    if excess <= 2 * mean * np.sqrt(2 / len(counts)):
        return Poisson(mean / interval)
    classes = np.searchsorted(np.quantile(counts, _EDGES), counts)
    states = np.unique(classes, return_inverse=True)[1]
    visits = np.bincount(states)
    if len(visits) == 1:
        return Poisson(mean / interval)
    levels = np.bincount(states, counts) / visits
    # The counts hold Poisson noise, which the stream will add again.
    spread = np.average((levels - mean) ** 2, weights=visits)
    levels = mean + (levels - mean) * min(1.0, np.sqrt(excess / spread))
    # Round a circle, so that each state's share of the time is its share of the intervals.
    moves = np.zeros((len(visits), len(visits)))
    np.add.at(moves, (states, np.roll(states, -1)), 1)
    generator = (moves - np.diag(visits)) / (visits[:, None] * interval)
    return MMPP(generator, levels / interval)
