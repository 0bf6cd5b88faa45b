"""Fitting a marked stream to the times and the classes of its arrivals.

The times are fitted as one stream. The chance of each class is then fitted to the hidden state of
the gap before it, by expectation-maximisation; and to the class before it, if that explains more.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._errors import ModelError
from qbdcore._kernels.fitting import backward, forward
from qbdcore._numerics import checks
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import off_diagonal
from qbdcore._numerics.stationary import irreducible_dense
from qbdcore._types import Floats, Indices
from qbdcore.fit._arrivals import arrivals
from qbdcore.fit._durations import SHORTEST
from qbdcore.fit._hidden_states import Gaps, HiddenStates
from qbdcore.fit._times import ascending_times, untied
from qbdcore.streams._marked import MarkedMAP
from qbdcore.streams._stream import MAP

_BITS, _STEPS, _MOST_CLASSES = 4, 25, 30


def marked_arrivals(
    times: ArrayLike, classes: ArrayLike, phases: int, *, order: Sequence[Any] | None = None
) -> MarkedMAP:
    """Marked Markovian arrival process fitted to the times and the classes of arrivals.

    Its classes have their rates in the data, and together they are the stream of `fit.arrivals`.

    Parameters
    ----------
    times, classes : array_like
        When each arrival came, and its class as a name or a number: the `open_times` and the
        `classes` of a `Log`.
    phases : int
        The most phases for the times. If classes come in runs, there are that many for each class.
    order : sequence, optional
        The classes as the result should number them. By default they are sorted.

    Returns
    -------
    MarkedMAP

    Raises
    ------
    ModelError
        If there is not one class for each time, or `order` does not list each class once.

    Examples
    --------
    >>> import qbdcore as qc
    >>> calls = {"at": [0, 1, 5, 6, 8], "tier": ["gold", "basic", "gold", "basic", "basic"]}
    >>> log = qc.read_log(calls, time="at", classes="tier")
    >>> stream = qc.fit.marked_arrivals(log.open_times, log.classes, 1, order=["gold", "basic"])
    >>> [round(each.rate, 6) for each in stream.classes]
    [0.2, 0.3]
    """
    ascending, labels = ascending_times(times), _numbered(classes, order)
    checks.same_length("classes", len(labels), "times", len(ascending))
    labels = labels[np.argsort(np.ravel(times), kind="stable")]
    merged, count = arrivals(ascending, phases), int(labels.max()) + 1
    states, gaps = _hidden_states(merged), np.diff(untied(ascending)[0])
    binned = Gaps.of(np.maximum(gaps / gaps.mean(), SHORTEST), _BITS)
    size = 24 * (len(labels) + len(binned.values) * count**2) * len(states.means)
    require_memory(size, f"fitting {counted(len(labels))} classes", "Use a part of the log.")
    fits = [_chances(states, binned, labels, memory) for memory in (1, count)]
    chances = max(fits, key=lambda each: each[0])[1]
    return _with_marks(merged, states, chances, np.bincount(labels) / len(labels))


def _numbered(classes: Any, order: Sequence[Any] | None) -> Indices:
    import pandas as pd

    if np.ndim(classes) != 1:
        raise ModelError(
            f"classes is {checks.shown(classes)}, but must list the class of each arrival. "
            'Name its column, as in read_log(path, time="start", classes="queue").'
        )
    numbers, found = pd.factorize(pd.Series(classes), sort=True)
    if (numbers < 0).any():
        raise ModelError(f"classes[{numbers.argmin()}] is missing. Give each arrival a class.")
    if len(names := found.tolist()) > _MOST_CLASSES:
        raise ModelError(
            f"classes has {len(names):,} values, but at most {_MOST_CLASSES} can be fitted. "
            "Merge the rare ones."
        )
    wanted = names if order is None else list(order)
    if len(wanted) != len(names) or set(wanted) != set(names):
        raise ModelError(f"order is {checks.shown(order)}, but must list each of {names} once.")
    return np.asarray(np.array([wanted.index(name) for name in names])[numbers])


def _hidden_states(stream: MAP) -> HiddenStates:
    """Those that a fitted stream was made from, in units of its mean gap."""
    last = np.flatnonzero(stream.D1.any(axis=1))
    stages, rates = np.diff(last, prepend=-1), stream.D1.sum(axis=1)[last]
    transitions = stream.D1[np.ix_(last, last + 1 - stages)] / rates[:, None]
    return HiddenStates(stages, stages / rates * stream.rate, transitions)


def _chances(
    states: HiddenStates, gaps: Gaps, labels: Indices, memory: int
) -> tuple[float, Floats]:
    """Schwarz's criterion, and the chances by the class before, the class and the hidden state."""
    count, size = int(labels.max()) + 1, len(states.means)
    bins = ((gaps.bins * memory + labels[:-1] % memory) * count + labels[1:]).astype(np.intc)
    densities, filtered = states.densities(gaps.values)[0], np.empty((len(bins), size))
    shares, chances = np.bincount(labels)[:, None] / len(labels), np.ones((memory, count, size))
    for _ in range(_STEPS):
        joint = (densities[:, None, None] * chances).reshape(-1, size)
        visits, pairs = np.zeros_like(joint), np.zeros((size, size))
        likelihood = forward(bins, joint, states.transitions, states.shares(), filtered)
        backward(bins, joint, states.transitions.T.copy(), filtered, visits, pairs)
        seen = visits.reshape(-1, *chances.shape).sum(axis=0) + shares  # so that none is impossible
        chances = seen / seen.sum(axis=1, keepdims=True)
    return likelihood - memory * (count - 1) * size * math.log(len(bins)) / 2, chances


def _with_marks(merged: MAP, states: HiddenStates, chances: Floats, shares: Floats) -> MarkedMAP:
    """With the chances scaled to give each class its share. The phase holds any class before."""
    memory, count, _ = chances.shape
    silent, by_phase = np.kron(np.eye(memory), merged.D0), chances.repeat(states.stages, axis=2)
    for _ in range(40 * _STEPS):
        marks = np.zeros((count, memory, merged.phases, memory, merged.phases))
        for k in range(count):
            marks[k, :, :, k % memory] = by_phase[:, k, :, None] * merged.D1
        marks = marks.reshape(count, *silent.shape)
        rates = marks.sum(axis=2) @ irreducible_dense(off_diagonal(silent + marks.sum(axis=0)))
        if np.abs((ratios := shares * rates.sum() / rates) - 1).max() < 1e-12:
            break
        by_phase *= np.sqrt(ratios)[:, None]  # a full step overshoots where classes come in runs
        by_phase /= by_phase.sum(axis=1, keepdims=True)
    return MarkedMAP(silent, list(marks))
