"""The counts of a model at later times, from its chain up to a cut."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._numerics import checks
from qbdcore._numerics.accuracy import Accuracy
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._solution import Solution
from qbdcore._types import Floats, Indices
from qbdcore.chains._ctmc import CTMC
from qbdcore.chains._states import States
from qbdcore.distributions._count import Count
from qbdcore.distributions._parts import CountPart, FinitePart

_FIRST_HEIGHT = 64


class Listing(NamedTuple):
    """The states up to some number present, and the moves among them."""

    moves: SparseRates
    initial: Floats  # the probabilities of the first few states at time 0
    counts: dict[str, Indices]  # the value of each in each state; the level comes first


class Counts(Solution):
    """Counts at one time, under the names that they have in the steady state."""

    customers: Count

    def __init__(self, counts: Mapping[str, Any]) -> None:
        self._set(_measures=tuple(counts), **counts)


class CountsAtTime(Counts):
    """Those of a whole model at the time `t`.

    The `truncated_mass` of its `accuracy` is the chance that the queue has met the cut.
    """

    t: float
    accuracy: Accuracy

    def __init__(self, t: float, counts: Mapping[str, Any], accuracy: Accuracy) -> None:
        super().__init__(counts)
        self._set(t=t, accuracy=accuracy)


def in_line(present: Indices, servers: int) -> dict[str, Indices]:
    return {"customers": present, "waiting": np.maximum(present - servers, 0)}


def counts_of(values: Mapping[str, Indices], shares: Floats) -> dict[str, Any]:
    return {name: count_of(each, shares) for name, each in values.items()}


def count_of(values: Indices, shares: Floats, *above: CountPart) -> Count:
    """From each state's value and probability, and then the parts for any higher values."""
    least = int(values.min())
    return Count([FinitePart(np.bincount(values - least, shares).astype(float)), *above], least)


def counts_at(
    t: ArrayLike,
    tol: float,
    listed: Callable[[int], Listing],
    servers: int,
    *,
    capacity: int | None = None,
    batch: int = 1,
    measures: Callable[[Mapping[str, Indices], Floats], dict[str, Any]] = counts_of,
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
        CountsAtTime(
            float(time),
            measures(counts, row),
            Accuracy("uniformisation", abs(float(row.sum()) - 1), float(lost)),
        )
        for time, row, lost in zip(times.ravel(), shares, met, strict=True)
    ]
    return found if times.ndim else found[0]
