"""The joint distribution at one server, on any box, without truncating the chain (Selen, 4.2).

Layer k is the states where the k highest classes are absent. Excursions from layer k + 1 into
layer k look the same wherever they start. They depend on the lower classes only through how many of
them arrive in all, so they are a power series in two variables: z for class k, and u for the rest.

The transform b[m] of the kernel `busy_periods.pxi` holds Selen's first-passage probabilities g.
`before[m]` counts the arrivals of class k and lower while the higher classes are cleared, and
`after[m]` those of lower classes while class k is cleared too. His f - g sum to a divided
difference of theta, which turns (4.24) to (4.26) into

    layer k = layer k + 1 times (1 + z load[k] after[k] E),
    E = 1 / (1 - z load[k] after[k] - sum over m < k of load[m] before[m] after[m]).

Without preemption (4.4) the same argument gives the rate of starting services, by who is waiting:

    starts[k] = arrivals[k] E (idle + sum over m > k of starts[m] before[m] after[m] / services[m]),
    E = 1 / (1 - sum over m <= k of load[m] before[m] after[m]).

Nothing is subtracted anywhere.
"""

import math
from typing import NamedTuple

import numpy as np

from qbdcore._kernels.priority import Lattice, convolved, layer_renewal
from qbdcore._numerics.checks import EPSILON
from qbdcore._solvers.priority.classes import PriorityRates, exponent
from qbdcore._types import Floats

Shape = tuple[int, ...]

# The most numbers of arrivals that are spread over a box in one product.
_BATCH = 12
# A shorter series is convolved sooner than it is trimmed.
_LONG_SERIES = 500


class Cost(NamedTuple):
    doubles: float
    multiplications: float


def joint_box(classes: PriorityRates, shape: Shape) -> Floats:
    """The probability of every state below `shape`. Every class must have arrivals."""
    return _preemptive(classes, shape) if classes.preemptive else _not_preemptive(classes, shape)


def _preemptive(classes: PriorityRates, shape: Shape) -> Floats:
    joint = np.zeros(shape)
    joint.flat[0] = classes.idle()
    for k in reversed(range(classes.size)):
        layer = joint[(0,) * k]
        if k == 0 and classes.size > 1:
            fill_above(classes, layer)
        elif shape[k] > 1:
            counts = excursions(classes, k, shape[k], most_arrivals(shape[k + 1 :]) + 1)
            _spread(counts[1:], layer[0], classes.arrivals[k + 1 :], layer[1:])
    return joint


def excursions(classes: PriorityRates, k: int, levels: int, length: int) -> Floats:
    """Under preemption, the time in layer k for each unit of time in layer k + 1.

    A row is a number of class k, and a column a number of lower arrivals since the start.
    """
    _, counts, _ = _renewal(classes, k, levels, length)
    counts[0, 0] = 1
    return counts


def fill_above(classes: PriorityRates, levels: Floats) -> None:
    """From one level of the highest class, the levels above it, in which that has every server.

    The top one is (4.10) applied many times at once. The balance equations give those between.
    """
    if (rises := len(levels) - 1) == 0:
        return
    classes, lower = classes.on_one_server(), levels.shape[1:]
    others = classes.arrivals[1:]
    rise = classes.loads[0] * _stages(classes, 1, 1, most_arrivals(lower) + 1)[0]
    power = rise
    for bit in bin(rises)[3:]:
        power = convolved(power[None], power)[0]
        power = convolved(power[None], rise)[0] if bit == "1" else power
    _spread(power[None], levels[0], others, levels[-1:], batch=len(levels))
    flat = levels.reshape(len(levels), -1)
    Lattice(lower, others).fill_between(flat, classes.arrivals[0], classes.services[0])


def _not_preemptive(classes: PriorityRates, shape: Shape) -> Floats:
    arrivals, services, idle = classes.arrivals, classes.services, classes.idle()
    starts: dict[int, Floats] = {}
    for k in reversed(range(classes.size)):
        lower = shape[k + 1 :]
        total, _, terms = _renewal(classes, k, shape[k], most_arrivals(lower) + 1)
        found, seed = np.zeros(shape[k:]), np.zeros(lower)
        seed.flat[0] = arrivals[k] * idle
        _spread(total, seed, arrivals[k + 1 :], found)
        for m, rates in starts.items():
            seed.fill(0)
            seed[(0,) * (m - k - 1)] = arrivals[k] / services[m] * rates
            _spread(terms[m], seed, arrivals[k + 1 :], found)
        starts[k] = found

    joint, lattice = np.zeros(shape), Lattice(shape, arrivals)
    joint.flat[0] = idle
    for k in range(classes.size):
        waiting = np.zeros(shape)
        waiting[(0,) * k] = starts.pop(k)
        lattice.hold(waiting.reshape(-1), services[k] + arrivals.sum())
        np.moveaxis(joint, k, 0)[1:] += np.moveaxis(waiting, k, 0)[:-1]
        del waiting
    return joint


def _renewal(
    classes: PriorityRates, k: int, levels: int, length: int
) -> tuple[Floats, Floats, Floats]:
    """E, its product with z load[k] after[k] under preemption, and before[m] after[m] E."""
    preemptive = classes.preemptive
    kinds, weighted = (k, k) if preemptive else (classes.size, k + 1)
    before = _stages(classes, k, kinds, levels + length - 1)
    after = _stages(classes, k + 1, max(kinds, k + 1), length)
    weights = np.where(np.arange(kinds) < weighted, classes.loads[:kinds], 0)
    rise = classes.loads[k] * after[k] * preemptive

    counted, lower = classes.arrivals[k:].sum(), classes.arrivals[k + 1 :].sum()
    first, second = (
        _first_exponent(classes, count) / classes.services[:kinds] for count in (k, k + 1)
    )
    # Each constant term is 1 / ((1 + first) (1 + second)).
    lacking = (first + second / (1 + second)) / (1 + first)
    pivot = classes.idle(weighted) + (weights * lacking).sum()
    own = classes.arrivals[k] / counted
    return layer_renewal(before, after[:kinds], weights, rise, own, lower / counted, pivot, levels)


def _first_exponent(classes: PriorityRates, count: int) -> float:
    """Theta of the highest classes, at the arrival rate of all others."""
    return exponent(classes.interruptions(count), classes.arrivals[count:].sum())


def _stages(classes: PriorityRates, count: int, kinds: int, length: int) -> Floats:
    """The other classes' arrivals while one customer of each kind and the highest are cleared."""
    return classes.interruptions(count).series(
        _first_exponent(classes, count),
        classes.arrivals[count:].sum(),
        classes.services[count:kinds],
        length,
    )


def most_arrivals(shape: Shape) -> int:
    """Any more leave the box."""
    return sum(shape) - len(shape)


def _spread(counts: Floats, start: Floats, rates: Floats, out: Floats, batch: int = 0) -> None:
    """out[j] += the sum over n of counts[j, n] times `start` after n arrivals at these rates."""
    if np.ndim(start) == 0:
        out += counts[:, 0] * start
    elif start.ndim == 1 and (len(start) < _LONG_SERIES or not start.all()):
        out += convolved(counts, start)
    elif start.ndim == 1:
        for row, series in zip(out, counts, strict=True):
            row += convolved(_without_faint_end(series, start)[None], start)[0]
    else:
        used = np.flatnonzero(counts.any(axis=0)).max(initial=0) + 1
        Lattice(start.shape, rates / rates.sum()).spread(
            np.ascontiguousarray(counts[:, :used]),
            start.reshape(-1),
            out.reshape(len(out), -1),
            min(batch or len(out), _BATCH),
        )


def _without_faint_end(counts: Floats, start: Floats) -> Floats:
    """Drop the numbers of arrivals that change no digit, where `start` falls more slowly."""
    steps, heights = np.arange(len(start)), np.log(start)
    trend = steps * ((heights[-1] - heights[0]) / steps[-1])
    faint = math.log(EPSILON / len(start)) - np.ptp(heights - trend)
    with np.errstate(divide="ignore"):
        weights = np.log(counts) - trend
    return np.where(weights < np.maximum.accumulate(weights) + faint, 0, counts)


def layer_cost(classes: PriorityRates, k: int, levels: int, length: float) -> Cost:
    """Of the renewal equation alone."""
    kinds = k if classes.preemptive else classes.size
    reach = min(levels + length, series_reach(classes, k))
    work = (2 * kinds + 1) * levels * min(length, reach + levels) * reach / 2
    return Cost((2 * kinds + 4) * (levels + 1.0) * (length + 1), work)


def joint_cost(classes: PriorityRates, shape: Shape) -> Cost:
    size = math.prod(map(float, shape))
    if classes.preemptive and classes.size > 1:
        first, slab = 1, size / shape[0]
        doubles = size + slab * (min(shape[0], _BATCH) + 1) + 2.0 * shape[0] * shape[-1]
        work = slab * min(most_arrivals(shape[1:]), series_reach(classes, 0) + 2 * shape[0])
    else:
        first, doubles, work = 0, 3 * size, 0.0
    layers = [
        layer_cost(classes, k, shape[k], most_arrivals(shape[k + 1 :]) + 1.0)
        for k in range(first, classes.size)
    ]
    spreads = (
        math.prod(map(float, shape[k:]))
        * min(most_arrivals(shape[k + 1 :]), series_reach(classes, k))
        for k in range(first, classes.size)
    )
    return Cost(
        doubles + max(layer.doubles for layer in layers),
        work + sum(spreads) + sum(layer.multiplications for layer in layers),
    )


def series_reach(classes: PriorityRates, k: int, fall: float = 700) -> float:
    """About how many coefficients the series of layer k have before they fall by exp(-fall)."""
    count = min(k + 1, classes.size - 1)
    if count == 0:
        return 1.0
    served = classes.on_one_server().services[: count if classes.preemptive else None]
    decay = served.min() * (classes.idle(count) / (1 + math.sqrt(classes.loads[:count].sum()))) ** 2
    return fall / math.log1p(decay / classes.arrivals[max(k, 1) :].sum())
