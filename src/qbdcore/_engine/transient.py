"""The state at later times. A chain stops at its cuts, which rise until it seldom meets one."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._engine.description import Description, EventChain
from qbdcore._numerics import checks
from qbdcore._numerics.accuracy import Accuracy
from qbdcore._numerics.transient.driver import at_times
from qbdcore._solution import Solution
from qbdcore._types import Floats, Indices, Mask
from qbdcore.distributions._count import count_of

_FIRST_HEIGHT = 64


class Snapshot(NamedTuple):
    """The probability of each state of the system at a time."""

    t: float
    shares: Floats
    accuracy: Accuracy  # its `truncated_mass` is the chance of having met a cut


def follow(
    within: Callable[[dict[Any, int]], tuple[EventChain, dict[Any, Mask]]],
    cuts: dict[Any, int],
    times: Floats,
    tolerance: float,
    *,
    growth: float = 2,
    discrete: bool = False,
) -> tuple[EventChain, list[Snapshot]]:
    """`within(cuts)` gives the chain up to some cuts, and for each the states that meet it."""
    while True:
        chain, meeting = within(cuts)
        stopped = np.any([np.zeros(chain.size), *meeting.values()], axis=0)
        moves = chain.moves.where(~stopped.repeat(chain.source.phases)[chain.moves.rows])
        stays = np.maximum(1 - moves.row_sums(), 0) if discrete else None
        found = at_times(moves, chain.start(), times, max(tolerance / 4, 1e-15), stays=stays)
        found = found.reshape(len(times), chain.size, chain.source.phases).sum(axis=2)
        allowed = tolerance / 4 / max(len(meeting), 1)
        too_low = [
            key for key, met in meeting.items() if (found[:, met].sum(axis=1) > allowed).any()
        ]
        if not too_low:
            break
        cuts = cuts | {key: math.ceil(cuts[key] * growth) for key in too_low}
    accuracies = (
        Accuracy("uniformisation", abs(float(row.sum()) - 1), float(row[stopped].sum()))
        for row in found
    )
    return chain, list(map(Snapshot, times.tolist(), found, accuracies))


def counts_in(counts: Mapping[str, Indices], shares: Floats) -> dict[str, Any]:
    return {name: count_of(values, shares) for name, values in counts.items()}


def one_or_all(given: Floats, answers: list[Any]) -> Any:
    """For one time its answer, and for an array of them the list."""
    return answers if given.ndim else answers[0]


def transient(
    description: Description,
    t: ArrayLike,
    tol: float,
    measures: Callable[[Mapping[str, Indices], Floats], dict[str, Any]] = counts_in,
) -> Any:
    """The counts of a description at one time, or a list of them for several."""
    times = checks.times("t", t, whole=description.discrete)
    tolerance, reach = checks.tolerance(tol, least=1e-14), max(description.jump, description.end)

    def within(cuts: dict[Any, int]) -> tuple[EventChain, dict[Any, Mask]]:
        top = int(min(description.lowest_top + cuts["top"], math.inf if last is None else last))
        chain = description.chain(top)
        return chain, {} if top == last else {"top": chain.levels > top - reach}

    last, first = description.last, {"top": _FIRST_HEIGHT * description.jump + reach}
    chain, found = follow(within, first, times.ravel(), tolerance, discrete=description.discrete)
    answers = [
        Solution(measures(chain.counts, x.shares), t=x.t, accuracy=x.accuracy) for x in found
    ]
    return one_or_all(times, answers)
