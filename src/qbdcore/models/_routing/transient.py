"""Two routed queues that start empty, at later times.

The chain is cut to a band along the staircase, and stops where it would cross one of the band's
three edges.
"""

import math
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._engine.description import FINISH, EventChain
from qbdcore._engine.state_space import StateSpace
from qbdcore._engine.transient import Snapshot, follow, one_or_all
from qbdcore._numerics import checks
from qbdcore._numerics.accuracy import HIGHEST_LOAD
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._solution import Solution
from qbdcore._solvers.routing.methods import RoutedQueues, RoutingRates, require_joint
from qbdcore._solvers.routing.result import NEGLIGIBLE_FALL
from qbdcore._solvers.routing.staircase import whole_weights
from qbdcore._solvers.server_pool import ServerPool, state_count
from qbdcore._types import Floats, Indices, Mask
from qbdcore.distributions._count import count_of
from qbdcore.distributions._phase_type import PhaseType, chain_of
from qbdcore.models._routing.solution import JointLengths, JointMeasures

_MEND = "Ask for an earlier time."
# The distance from the steady state falls by e or more in each relaxation time.
_RELAXATIONS = 60


class QueuesAtTime(JointMeasures):
    """Each of the `queues` has its `customers` at the time `t`."""

    _found: JointLengths

    def __init__(self, t: float, found: JointLengths) -> None:
        queues = tuple(Solution({"customers": count}) for count in found.counts)
        super().__init__({"queues": queues}, t=t, accuracy=found.accuracy, _found=found)

    def _lengths(self) -> JointLengths:
        return self._found


def queues_at(rates: RoutingRates, t: ArrayLike, tol: float) -> Any:
    """The counts at one time, or a list of them for several."""
    given, tolerance = checks.times("t", t), checks.tolerance(tol, least=1e-14)
    times = given.ravel().tolist()
    found: dict[float, JointLengths] = {}
    if max(times, default=0) > _RELAXATIONS * _pooled_relaxation(rates):
        steady = RoutedQueues(rates, "auto", tolerance)
        found = {time: steady for time in times if time > _RELAXATIONS * relaxation_time(steady)}
    if early := sorted(set(times) - set(found)):
        chain, snapshots = follow(
            partial(_band, rates), _first_band(rates, early[-1]), np.array(early), tolerance
        )
        found |= {x.t: _ListedLengths(chain, x) for x in snapshots}
    return one_or_all(given, [QueuesAtTime(time, found[time]) for time in times])


def shared_servers_at(rates: RoutingRates, job: PhaseType, t: ArrayLike, tol: float) -> Any:
    """Likewise under processor sharing, with a count of each server's jobs in each phase."""
    given, tolerance, size = (
        checks.times("t", t),
        checks.tolerance(tol, least=1e-14),
        chain_of(job / job.mean()),
    )

    def within(cuts: dict[Any, int]) -> tuple[EventChain, dict[Any, Mask]]:
        states = math.prod(state_count(size.size + 1, most) for most in cuts.values())
        what = f"following {counted(states)} states of two servers"
        require_memory(400 * size.size * states, what, "Use fewer phases or an earlier time.")
        pools = [ServerPool.alike(size.positive_part(), most) for most in cuts.values()]
        i, j = (x.ravel() for x in np.meshgrid(pools[0].busy, pools[1].busy, indexing="ij"))
        a, b = (
            (x.advance + x.finish).scaled_rows(rate / np.maximum(x.busy, 1))
            for x, rate in zip(pools, rates.services, strict=True)
        )
        to_first = _chance_of_first(rates, sum(cuts.values()), i, j)
        first = pools[0].start.kron(SparseRates.identity(b.size)).scaled_rows(to_first)
        second = SparseRates.identity(a.size).kron(pools[1].start).scaled_rows(1 - to_first)
        events = {"serve": a.kron_sum(b), "arrive": (first + second) * (rates.arrival * size.mass)}
        return EventChain(i + j, events, {"first": i, "second": j}), {
            0: i == cuts[0],
            1: j == cuts[1],
        }

    chain, snapshots = follow(within, {0: 6, 1: 6}, given.ravel(), tolerance, growth=1.4)
    return one_or_all(given, [QueuesAtTime(x.t, _ListedLengths(chain, x)) for x in snapshots])


def relaxation_time(steady: RoutedQueues) -> float:
    """That of one server with both rates, and the time for each queue to be served on its own."""
    queues = zip(steady.counts, steady.rates.services, strict=True)
    return _pooled_relaxation(steady.rates) + sum((1 + x.mean()) / rate for x, rate in queues)


def _pooled_relaxation(rates: RoutingRates) -> float:
    if rates.load > HIGHEST_LOAD:
        return math.inf
    return 1 / sum(rates.services) / (1 - math.sqrt(rates.load)) ** 2


def _chance_of_first(rates: RoutingRates, steps: int, i: Indices, j: Indices) -> Floats:
    """That an arrival who finds these lengths joins the first queue, with up to `steps` present."""
    (a, b), tie, _ = whole_weights(rates.weights, rates.tie, 2 * steps)
    gaps = (j + 1) * a - (i + 1) * b
    return np.where(gaps == 0, tie, gaps > 0)


def _band(rates: RoutingRates, cuts: dict[Any, int]) -> tuple[EventChain, dict[Any, Mask]]:
    """The states up to some steps along the staircase, each queue lagging it by at most a width."""
    steps, widths = cuts["steps"], [min(cuts[k], cuts["steps"]) for k in (0, 1)]
    require_memory(600 * steps, f"following the queues to {counted(steps)} customers", _MEND)
    a, b = whole_weights(rates.weights, rates.tie, 2 * steps)[0]
    states = StateSpace(_MEND, i=steps * a // (a + b) + 1)
    stops = np.minimum((states["i"] + 1 + widths[0]) * b // a, steps * b // (a + b)) + 1
    states.extended("j", stops, np.maximum(states["i"] * b // a - widths[1], 0))
    i, j = states["i"], states["j"]
    to_first = _chance_of_first(rates, steps, i, j)
    arrive = states.event(to_first, i=i + 1) + states.event(1 - to_first, j=j + 1)
    first, second = (
        states.event(rates.services[0], i=i - 1),
        states.event(rates.services[1], j=j - 1),
    )
    events = {"arrive": arrive * rates.arrival, FINISH: first + second}
    crossing = {
        "steps": np.bincount(arrive.rows, minlength=states.size) < 1 + (to_first % 1 > 0),
        0: (i > 0) & (first.row_sums() == 0),
        1: (j > 0) & (second.row_sums() == 0),
    }
    return EventChain(i + j, events, {"first": i, "second": j}), crossing


def _first_band(rates: RoutingRates, time: float) -> dict[Any, int]:
    # A queue lags by one more only if its own service comes before any other event.
    pairs = rates.services, rates.services[::-1]
    decays = [math.log1p((rates.arrival + other) / own) for own, other in pairs]
    widths = {k: math.ceil(NEGLIGIBLE_FALL / decay) for k, decay in enumerate(decays)}
    return {"steps": _likely_steps(rates, time), **widths}


class _ListedLengths:
    """The distribution at one time."""

    def __init__(self, chain: EventChain, snapshot: Snapshot) -> None:
        self._lengths, self._shares = tuple(chain.counts.values()), snapshot.shares
        self.counts = tuple(count_of(lengths, self._shares) for lengths in self._lengths)
        self.accuracy = snapshot.accuracy

    def probability(self, state: tuple[int, int]) -> float:
        i, j = self._lengths
        return float(self._shares[(i == state[0]) & (j == state[1])].sum())

    def joint(self) -> Floats:
        rows, columns = (int(lengths.max()) + 1 for lengths in self._lengths)
        require_joint(rows, columns)
        return SparseRates(
            self._lengths[0], self._lengths[1], self._shares, (rows, columns)
        ).dense()


def _likely_steps(rates: RoutingRates, time: float) -> int:
    """More customers than one server with both rates would have had by this time."""
    capacity = sum(rates.services)
    steps = max(rates.arrival - capacity, 0) * time + 8 * math.sqrt(2 * rates.arrival * time)
    if rates.load < 1:
        steps = min(steps, -NEGLIGIBLE_FALL / math.log(rates.load))
    return math.ceil(min(steps, 1e18)) + 20
