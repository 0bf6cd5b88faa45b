"""Any priority queue as a finite chain, in which an arrival is lost at the edge of a box.

Under preemption a state is the number of each class. Without it, the state also says how many of
each class are in service.
"""

import math
from bisect import bisect_left
from collections.abc import Callable
from functools import partial

import numpy as np

from qbdcore._engine.description import EventChain
from qbdcore._engine.state_space import StateSpace
from qbdcore._engine.tagged import drained
from qbdcore._numerics.accuracy import Accuracy, audited
from qbdcore._numerics.transient.driver import at_times
from qbdcore._solvers.boundary import one_class_weights
from qbdcore._solvers.priority.box import (
    MOST_MULTIPLICATIONS,
    JointTable,
    PrioritySolver,
    marginal,
    require_axes,
    require_box,
)
from qbdcore._solvers.priority.classes import PriorityRates
from qbdcore._solvers.priority.layers import Cost, Shape
from qbdcore._solvers.priority.one_server import OneServer
from qbdcore._types import Floats, Indices
from qbdcore.distributions._duration import Duration
from qbdcore.distributions._families import Exponential

# The steady state of a chain of this many states takes minutes.
_MOST_STATES = 3e6
# Over time, the side of a box starts at no more than this beyond the servers.
_FIRST_HEIGHT = 64


def priority_chain(classes: PriorityRates, shape: Shape) -> EventChain:
    """Its counts are "present k" and "serving k", and its events "arrive k" and "finish k"."""
    require_axes(len(shape))
    c, numbers = classes.servers, range(classes.size)
    states = StateSpace("Use fewer classes.", **{f"present {k}": n for k, n in enumerate(shape)})

    def counts(name: str, stop: int = classes.size) -> Indices:
        return np.array([states[f"{name} {k}"] for k in range(stop)], np.intp).reshape(
            stop, states.size
        )

    for k in () if classes.preemptive else numbers:
        present, taken = counts("present"), counts("serving", k).sum(axis=0)
        left = np.minimum(present.sum(axis=0), c) - taken
        fewest = np.maximum(left - present[k + 1 :].sum(axis=0), 0)
        states.extended(f"serving {k}", np.minimum(present[k], left) + 1, fewest)
    present, events = counts("present"), {}
    serving = (
        np.clip(c - (present.cumsum(axis=0) - present), 0, present)
        if classes.preemptive
        else counts("serving")
    )
    waits, is_free = present > serving, present.sum(axis=0) < c
    is_next = waits & (waits.cumsum(axis=0) == 1)
    for k in numbers:
        joined = {f"present {k}": present[k] + 1, f"serving {k}": serving[k] + is_free}
        replaced = {f"serving {m}": serving[m] + is_next[m] - (m == k) for m in numbers}
        events[f"arrive {k}"] = states.event(classes.arrivals[k], **joined)
        events[f"finish {k}"] = states.event(
            classes.services[k] * serving[k], **replaced, **{f"present {k}": present[k] - 1}
        )
    named = {
        f"{name} {k}": x[k]
        for name, x in (("present", present), ("serving", serving))
        for k in numbers
    }
    return EventChain(present.sum(axis=0), events, named)


def _joint(chain: EventChain, shape: Shape, probabilities: Floats) -> Floats:
    cells = np.zeros(chain.size, np.intp)
    for k, length in enumerate(shape):
        cells = cells * length + chain.counts[f"present {k}"]
    return np.bincount(cells, probabilities, math.prod(shape)).astype(float).reshape(shape)


def class_durations(solver: PrioritySolver, k: int) -> tuple[Duration, Duration]:
    """The wait and the sojourn of class k, by following a customer through the solver's box.

    Of the later arrivals, only the higher classes matter. Under preemption, k is the lowest class.
    """
    classes, joint = solver.classes, solver.joint
    shape = tuple(length + (m == k) for m, length in enumerate(joint.shape))
    require_box(shape, partial(_cost, classes, 0, 0))
    chain = priority_chain(classes, shape)
    if classes.preemptive:
        weights = np.pad(
            joint, [(0, wide - n) for wide, n in zip(shape, joint.shape, strict=True)]
        ).ravel()
    else:
        weights = one_class_weights(chain.moves)[0]
    joined = (chain.events[f"arrive {k}"] * (1 / classes.arrivals[k])).flow_from(weights)
    later = {f"arrive {m}" for m in range(k, classes.size)}
    events = {name: x * classes.unit for name, x in chain.events.items() if name not in later}
    present, serving = chain.counts[f"present {k}"], chain.counts[f"serving {k}"]
    wait = drained(events, joined, present > serving, {}).tagged.wait()
    if not classes.preemptive:
        return wait, wait + Exponential(rate=classes.services[k] * classes.unit)
    own = {f"finish {k}": (present == serving) / np.maximum(present, 1)}
    return wait, drained(events, joined, present > 0, own).tagged.wait()


def _states(classes: PriorityRates, shape: Shape) -> float:
    size, c = math.prod(map(float, shape)), classes.servers
    if classes.preemptive or size > 1e9:
        return size
    # For each number in service: in how many ways, and with how many lines waiting behind them.
    ways, lines = np.ones(1), np.ones(1)
    for length in shape:
        room = length - np.arange(min(length, c + 1.0))
        ways, lines = np.convolve(ways, room > 0)[: c + 1], np.convolve(lines, room)[: c + 1]
    return float(ways[:c].sum() + lines[c:].sum())


def _cost(classes: PriorityRates, times: int, steps: float, shape: Shape) -> Cost:
    """Of the steady state, if there are no times. A small chain is squared rather than stepped."""
    states, cells = _states(classes, shape), math.prod(map(float, shape))
    doubles = (50 * classes.size + 3 * times) * states + (times + classes.size) * cells
    each = min(steps, 50 * states * states) if times else MOST_MULTIPLICATIONS / _MOST_STATES
    return Cost(doubles, states * each)


def arrivals_bound(mean: float, tolerance: float) -> int:
    """A Poisson count is above this with a probability within the tolerance."""
    from scipy.special import pdtrc

    if mean > 1e15:
        return 2**62
    candidates = range(int(mean + 10 * math.sqrt(mean)) + 100)
    return bisect_left(candidates, True, key=lambda n: float(pdtrc(n, mean)) <= tolerance)


class _Guide:
    """Guesses at the steady state, from one server with the speed of all."""

    def __init__(self, classes: PriorityRates) -> None:
        self._classes, self._pooled = classes, OneServer(classes.on_one_server(), 0)
        # How many times the mass at a far count lies at or beyond it.
        self.spreads = [1 + each.arrival_rate / each.sojourn_decay for each in self._pooled.delays]

    def shape_at(self, tolerance: float) -> Shape:
        classes, lengths = self._classes, []
        for k, offered in enumerate(classes.arrivals / classes.services):
            share = tolerance / classes.size / self.spreads[k]
            in_service = min(classes.servers - 1, arrivals_bound(offered, share))
            lengths.append(
                int(self._pooled.customers(k).isf(share)) + in_service + 2 if offered else 1
            )
        return tuple(lengths)


def _widened(
    solve: Callable[[Shape], list[Floats]],
    shape: Shape,
    longest: Shape,
    spreads: list[float],
    tolerance: float,
) -> tuple[list[Floats], list[float]]:
    """Joint distributions on a box that is wide enough, and estimates of the mass beyond it."""
    share = tolerance / len(shape)
    while True:
        joints = solve(shape)
        faces = np.array([[marginal(joint, k)[-1] for k in range(len(shape))] for joint in joints])
        beyond = np.where(np.less(shape, longest), faces * spreads, np.minimum(faces, share))
        beyond *= np.greater(shape, 1)
        if (excess := beyond.max(axis=0) / share).max() <= 1:
            return joints, beyond.sum(axis=1).tolist()
        shape = tuple(
            min(most, 2 * length, length + 2 + int(spread * math.log(2 * over)))
            if over > 1
            else length
            for length, most, spread, over in zip(shape, longest, spreads, excess, strict=True)
        )


def steady_table(classes: PriorityRates, tolerance: float) -> JointTable:
    guide, residuals = _Guide(classes), []

    def solve(shape: Shape) -> list[Floats]:
        require_box(shape, partial(_cost, classes, 0, 0), guide.shape_at, tolerance)
        chain = priority_chain(classes, shape)
        weights, residual = one_class_weights(chain.moves)
        residuals.append(residual)
        return [_joint(chain, shape, weights)]

    unbounded = (2**62,) * classes.size
    (joint,), (beyond,) = _widened(
        solve, guide.shape_at(tolerance), unbounded, guide.spreads, tolerance
    )
    return JointTable(
        classes, joint, Accuracy("sparse", audited("sparse", residuals[-1]).residual, beyond)
    )


def bounds_at(
    classes: PriorityRates, t: float, tolerance: float
) -> tuple[Shape, Shape, list[float]]:
    """For an empty start: a first box, one that surely suffices, and the spreads of `_Guide`."""
    means = np.array([min(rate * t, 1e18) for rate in classes.arrivals.tolist()])
    share = tolerance / classes.size
    longest = tuple(arrivals_bound(mean, share) + 2 if mean else 1 for mean in means)
    # A class piles up by as much as the higher ones leave too little room for it.
    room = np.maximum([classes.idle(k) for k in range(classes.size)], 0)
    piled = means * (1 - room / np.maximum(np.maximum(classes.loads, room), 1e-300))
    guess = classes.servers + _FIRST_HEIGHT + piled + 4 * np.sqrt(means)
    first, spreads = np.minimum(longest, guess.astype(int)), means + 1
    # The highest classes may be stable though the rest are not.
    if stable := sum(classes.idle(k + 1) > 1e-9 for k in range(classes.size)):
        guide = _Guide(classes.only(np.arange(stable)))
        first[:stable] = np.minimum(first[:stable], guide.shape_at(tolerance))
        if classes.preemptive or stable == classes.size:
            spreads[:stable] = np.minimum(spreads[:stable], guide.spreads)
    return tuple(first.tolist()), longest, spreads.tolist()


def steps_until(classes: PriorityRates, t: float) -> float:
    """About how many steps uniformisation takes, if it stops at the steady state."""
    if (idle := classes.idle()) > 0:
        t = min(t, 120 / (float(classes.services.min()) * idle**2))
    busy = min(classes.servers, float((classes.arrivals / classes.services).sum()) + _FIRST_HEIGHT)
    return t * float(classes.arrivals.sum() + busy * classes.services.max())


def tables_by_uniformisation(
    classes: PriorityRates, times: Floats, tolerance: float
) -> list[JointTable]:
    steps = steps_until(classes, float(times.max()))

    def solve(shape: Shape) -> list[Floats]:
        mend = "Ask for an earlier time, fewer times or a larger tol."
        require_box(shape, partial(_cost, classes, len(times), steps), mend=mend)
        chain = priority_chain(classes, shape)
        found = at_times(chain.moves, chain.start(), times, max(tolerance / 100, 1e-15))
        return [_joint(chain, shape, row) for row in found]

    bounds = bounds_at(classes, float(times.max()), tolerance / 2)
    joints, masses = _widened(solve, *bounds, tolerance / 2)
    return [
        JointTable(classes, joint, Accuracy("uniformisation", abs(float(joint.sum()) - 1), beyond))
        for joint, beyond in zip(joints, masses, strict=True)
    ]
