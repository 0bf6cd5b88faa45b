"""Two routed queues that start empty, at later times.

The chain is cut to a band along the staircase, with an absorbing state behind each of the band's
three edges. An edge moves out until the queues are unlikely ever to have crossed it.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._numerics import checks
from qbdcore._numerics.accuracy import HIGHEST_LOAD, Accuracy
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._solvers.routing.methods import RoutedQueues, RoutingRates, require_joint
from qbdcore._solvers.routing.result import NEGLIGIBLE_FALL
from qbdcore._solvers.routing.staircase import whole_weights
from qbdcore._types import Floats, Indices
from qbdcore.chains._ctmc import CTMC
from qbdcore.chains._states import States
from qbdcore.distributions._count import Count
from qbdcore.distributions._parts import FinitePart
from qbdcore.models._over_time import Counts
from qbdcore.models._routing.solution import JointMeasures, Lengths

_EDGES = 3
_BYTES_A_STATE = 600
# The distance from the steady state falls by e or more in each relaxation time.
_RELAXATIONS = 60


class QueuesAtTime(JointMeasures):
    """The counts of two routed queues at the time `t`, with `joint` and `probability(state)`.

    Attributes
    ----------
    queues : pair
        Each queue's `customers`.
    accuracy
        Its `truncated_mass` is the chance that the queues have passed the cut.
    """

    _measures = ("queues",)
    t: float
    queues: tuple[Counts, Counts]
    accuracy: Accuracy
    _found: Lengths

    def __init__(self, t: float, found: Lengths) -> None:
        queues = tuple(Counts({"customers": count}) for count in found.counts)
        self._set(t=t, queues=queues, accuracy=found.accuracy, _found=found)

    def _lengths(self) -> Lengths:
        return self._found


def queues_at(rates: RoutingRates, t: ArrayLike, tol: float) -> Any:
    """The counts at one time, or a list of them for several."""
    given, tolerance = checks.times("t", t), checks.tolerance(tol, least=1e-14)
    times = given.ravel().tolist()
    found: dict[float, Lengths] = {}
    if max(times, default=0) > _RELAXATIONS * _pooled_relaxation(rates):
        steady = RoutedQueues(rates, "auto", tolerance)
        found = {time: steady for time in times if time > _RELAXATIONS * relaxation_time(steady)}
    if early := sorted(set(times) - set(found)):
        found |= zip(early, _followed(rates, early, tolerance), strict=True)
    answers = [QueuesAtTime(time, found[time]) for time in times]
    return answers if given.ndim else answers[0]


def relaxation_time(steady: RoutedQueues) -> float:
    """That of one server with both rates, and the time for each queue to be served on its own."""
    queues = zip(steady.counts, steady.rates.services, strict=True)
    return _pooled_relaxation(steady.rates) + sum((1 + x.mean()) / rate for x, rate in queues)


def _pooled_relaxation(rates: RoutingRates) -> float:
    if rates.load > HIGHEST_LOAD:
        return math.inf
    return 1 / sum(rates.services) / (1 - math.sqrt(rates.load)) ** 2


class _Band:
    """The states up to `steps` along the staircase, each queue lagging it by at most its width.

    They are listed by the first queue's length, and then by the second's.
    """

    def __init__(self, rates: RoutingRates, steps: int, widths: list[int]) -> None:
        self.rates = rates
        what = f"following the queues to {counted(steps)} customers"
        require_memory(_BYTES_A_STATE * steps, what, "Ask for an earlier time.")
        (a, b), self.tie, _ = whole_weights(rates.weights, rates.tie, 2 * steps)
        self.weights, self.shape = (a, b), (steps * a // (a + b) + 1, steps * b // (a + b) + 1)
        rows = np.arange(self.shape[0])
        self.lows = np.maximum(rows * b // a - widths[1], 0)
        self.stops = np.minimum((rows + 1 + widths[0]) * b // a + 1, self.shape[1])
        self.starts = np.append(0, (self.stops - self.lows).cumsum())
        self.size = int(self.starts[-1])
        require_memory(_BYTES_A_STATE * self.size, what, "Ask for an earlier time.")
        first = np.repeat(rows, self.stops - self.lows)
        self.lengths = first, np.arange(self.size) - (self.starts[:-1] - self.lows)[first]

    def place(self, i: Indices, j: Indices) -> Indices:
        """Those outside get that of the top, or of the edge where the first or the second lags."""
        row = np.minimum(i, self.shape[0] - 1)
        crossed = [(i > row) | (j >= self.shape[1]), j >= self.stops[row], j < self.lows[row]]
        inside = self.starts[row] + j - self.lows[row]
        return np.select(crossed, [self.size + edge for edge in range(_EDGES)], inside)

    def chain(self) -> CTMC:
        (i, j), (a, b), rates = self.lengths, self.weights, self.rates
        gaps = (j + 1) * a - (i + 1) * b
        to_first = np.where(gaps == 0, self.tie, gaps > 0)
        parts, shape = [], (self.size + _EDGES, self.size + _EDGES)
        for first, second, values in (
            (i + 1, j, rates.arrival * to_first),
            (i, j + 1, rates.arrival * (1 - to_first)),
            (i - 1, j, rates.services[0] * (i > 0)),
            (i, j - 1, rates.services[1] * (j > 0)),
        ):
            sources = np.flatnonzero(values)
            targets = self.place(first[sources], second[sources])
            parts.append(SparseRates(sources, targets, values[sources].astype(float), shape))
        return CTMC._of(States(shape[0]), SparseRates.total(parts), {})


class _OnBand:
    """The distribution at one time."""

    def __init__(self, band: _Band, found: Floats) -> None:
        self._band, self._inside = band, found[: band.size]
        marginals = (np.bincount(n, self._inside).astype(float) for n in band.lengths)
        self.counts = tuple(Count([FinitePart(marginal)]) for marginal in marginals)
        lost = float(found[band.size :].sum())
        self.accuracy = Accuracy("uniformisation", abs(float(found.sum()) - 1), lost)

    def probability(self, state: tuple[int, int]) -> float:
        place = self._band.place(np.array(state[0]), np.array(state[1]))
        return float(self._inside[place]) if place < self._band.size else 0.0

    def joint(self) -> Floats:
        require_joint(*self._band.shape)
        joint = np.zeros(self._band.shape)
        joint[self._band.lengths] = self._inside
        return joint


def _followed(rates: RoutingRates, times: list[float], tolerance: float) -> list[_OnBand]:
    steps = _likely_steps(rates, times[-1])
    # A queue lags by one more only if its own service comes before any other event.
    pairs = rates.services, rates.services[::-1]
    decays = [math.log1p((rates.arrival + other) / own) for own, other in pairs]
    widths = [math.ceil(NEGLIGIBLE_FALL / decay) for decay in decays]
    while True:
        band = _Band(rates, steps, [min(width, steps) for width in widths])
        found = band.chain().transient(times, start=0, tol=max(tolerance / 4, 1e-15))
        at_top, *at_sides = (found[-1, band.size :] > tolerance / 2 / _EDGES).tolist()
        if not (at_top or any(at_sides)):
            return [_OnBand(band, row) for row in found]
        steps *= 1 + at_top
        widths = [width * (1 + crossed) for width, crossed in zip(widths, at_sides, strict=True)]


def _likely_steps(rates: RoutingRates, time: float) -> int:
    """More customers than one server with both rates would have had by this time."""
    capacity = sum(rates.services)
    steps = max(rates.arrival - capacity, 0) * time + 8 * math.sqrt(2 * rates.arrival * time)
    if rates.load < 1:
        steps = min(steps, -NEGLIGIBLE_FALL / math.log(rates.load))
    return math.ceil(min(steps, 1e18)) + 20
