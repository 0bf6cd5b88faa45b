"""A many-server model that starts empty, at later times."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qbdcore._numerics import checks
from qbdcore._numerics.accuracy import Accuracy
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.moves import Moves
from qbdcore._solution import Solution
from qbdcore._types import Floats, Indices
from qbdcore.chains._ctmc import CTMC
from qbdcore.chains._states import States
from qbdcore.distributions._count import Count
from qbdcore.distributions._parts import Listed, Part

_FIRST_HEIGHT = 64


class Listing(NamedTuple):
    """The states up to some number present, and the moves among them."""

    moves: Moves
    initial: Floats  # the probabilities of the first few states at time 0
    counts: dict[str, Indices]  # the value of each in each state; the level comes first


class CountsAtTime(Solution):
    """The counts of a model at the time `t`, under the names that they have in its steady state.

    The `truncated_mass` of its `accuracy` is the chance that the queue has met the cut.
    """

    t: float
    accuracy: Accuracy

    def __init__(self, t: float, counts: dict[str, Indices], shares: Floats, met: float) -> None:
        accuracy = Accuracy("uniformisation", abs(float(shares.sum()) - 1), met)
        self._set(t=t, accuracy=accuracy, _measures=tuple(counts))
        self._set(**{name: count_of(values, shares) for name, values in counts.items()})


def count_of(values: Indices, shares: Floats, *above: Part) -> Count:
    """From each state's value and probability, and then the parts for any higher values."""
    least = int(values.min())
    return Count([Listed(np.bincount(values - least, shares).astype(float)), *above], least)


def counts_at(
    t: ArrayLike,
    tol: float,
    listed: Callable[[int], Listing],
    servers: int,
    *,
    capacity: int | None = None,
    batch: int = 1,
) -> Any:
    """The chain stops at a cut, which is raised until it is unlikely to have been met."""
    times, tol = checks.times("t", t), checks.tolerance(tol, least=1e-14)
    height = _FIRST_HEIGHT * batch
    while True:
        top = int(min(servers + height, capacity or math.inf))
        moves, initial, counts = listed(top)
        stopped = (next(iter(counts.values())) > top - batch) & (top != capacity)
        chain = CTMC._of(States(moves.size), moves.where(~stopped[moves.rows]), {})
        initial = np.pad(initial, (0, moves.size - len(initial)))
        shares = chain.transient(times.ravel(), initial=initial, tol=tol / 4)
        met = shares[:, stopped].sum(axis=1)
        if met.max(initial=0) <= tol / 4:
            break
        height *= 2
    found = [
        CountsAtTime(float(time), counts, row, float(lost))
        for time, row, lost in zip(times.ravel(), shares, met, strict=True)
    ]
    return found if times.ndim else found[0]


class Triangle:
    """The states (present, phase) whose phase is at most the number present and of servers."""

    def __init__(self, servers: int, top: int) -> None:
        states = (servers + 1) * (2 * top + 2 - servers) // 2
        what = f"following {counted(states)} states over time"
        require_memory(400 * states, what, "Use fewer servers or an earlier time.")
        sizes = np.minimum(np.arange(top + 1), servers) + 1
        self._firsts, self.present = sizes.cumsum() - sizes, np.repeat(np.arange(top + 1), sizes)
        self.phase = np.arange(states) - self._firsts[self.present]

    def moves(self, rates: NDArray[np.floating], rise: int, phase: Indices) -> Moves:
        """From each state with a rate above 0, to this phase of the level `rise` higher."""
        sources, size = np.flatnonzero(rates), len(self.present)
        targets = self._firsts[self.present[sources] + rise] + phase[sources]
        return Moves(sources, targets, rates[sources].astype(float), (size, size))
