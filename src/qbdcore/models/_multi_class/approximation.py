"""Approximations for where the exact chain is too large."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from qbdcore._numerics.accuracy import Accuracy
from qbdcore._solvers.classes.system import FCFS, PREEMPTIVE, PRIORITY, ClassMeasures, ClassSystem
from qbdcore._solvers.classes.workload import at_one_server
from qbdcore._solvers.map_ph_c import MapPhC
from qbdcore._solvers.matching.moments import moments
from qbdcore._solvers.server_pool import state_count
from qbdcore._types import Floats
from qbdcore.distributions._absorbing_chain import no_time
from qbdcore.distributions._count import Count, listed_count
from qbdcore.distributions._duration import Duration
from qbdcore.distributions._families import Exponential
from qbdcore.distributions._parts import FinitePart
from qbdcore.distributions._phase_type import PhaseType, chain_of, phase_type
from qbdcore.distributions._tails import DenseTail
from qbdcore.models._multi_class.chain import ChainLayout
from qbdcore.models._multi_class.steady import ChainClass, SolvedChain
from qbdcore.streams._process import ArrivalProcess

_TOLERANCE, _COARSE, _MOST_STATES = 1e-5, 1e-3, 1e6
_WIDEST_LEVEL = 250
_ROUNDS, _SETTLED = 12, 1e-3
# Fitted to simulations: how much more work waits when the longest services go last.
_TILT, _MOST_TILT = 0.6, 0.35
_SCALED = (
    "The exact chain is too large. A delayed customer's wait is scaled from one server with the "
    "speed of all, and the counts have only the right means for those waits."
)
_EXPONENTIAL = (
    "The exact chain is too large. A smaller one was solved, with exponential services, and with "
    "some classes merged under their mean service and patience."
)


def approximated(system: ClassSystem) -> list[ClassMeasures]:
    if system.loses_nobody:
        return _from_one_server(system)
    if system.discipline == PREEMPTIVE:
        wanted = system.answered[-1 if system.capacity is None else 0 :]
        return [_preempted(system, k) for k in wanted]
    return _from_alike_services(system)


class EstimatedClass(ClassMeasures):
    """From its wait and its sojourn. Its line is geometric, and its servers are binomial."""

    def __init__(self, system: ClassSystem, k: int, wait: PhaseType, sojourn: Duration) -> None:
        super().__init__(system, k)
        self._wait, self._sojourn, self.delay_probability = wait, sojourn, chain_of(wait).mass
        self.accuracy = Accuracy("approximation", 0.0, exact=False, note=_SCALED)

    @property
    def wait(self) -> Duration:
        return self._wait

    @property
    def sojourn(self) -> Duration:
        return self._sojourn

    @cached_property
    def _waiting(self) -> Count:
        delayed = self.delay_probability
        if not delayed:
            return listed_count(np.ones(1))
        mean = self.admitted * self._time_unserved / delayed
        again, ends = mean / (1 + mean), 1 / (1 + mean)
        tail = DenseTail(np.array([delayed * again]), np.array([[again]]), np.array([ends]))
        return Count([FinitePart(np.array([1 - delayed * again])), tail])

    @property
    def _time_unserved(self) -> float:
        if self.system.discipline != PREEMPTIVE:
            return self.wait.mean()
        return max(self.sojourn.mean() - float(self.system.means[self.k]), 0)

    @cached_property
    def customers(self) -> Count:  # type: ignore[override]
        c, share = self.system.servers, self.utilization
        n = np.arange(c + 1)
        ways = gammaln(c + 1) - gammaln(n + 1) - gammaln(c - n + 1)
        busy = np.exp(ways + xlogy(n, share) + xlog1py(c - n, -share))
        return listed_count(busy / busy.sum()) + self._waiting


def _from_one_server(system: ClassSystem) -> list[ClassMeasures]:
    """Two queues with one fast server bound what c servers do while all are busy.

    Over a time that is short beside a service, they finish customers as a Poisson process, whoever
    is waiting. Over a long one, they clear work. A class's wait lies between the two, by how long
    its line takes to settle. Then the waits are scaled to conserve the work that waits in order of
    arrival, as Bondi and Buzen do (ACM SIGMETRICS, 1984).
    """
    c, rates, count = system.servers, system.served_rates, len(system.answered)
    loads, mean = (rates * system.means / c)[:count], float(rates @ system.means / rates.sum())
    ranked = FCFS if system.discipline == FCFS else PRIORITY
    fast = replace(system, servers=1, discipline=ranked)
    by_work = at_one_server(replace(fast, services=tuple(x / c for x in system.services)))
    shapes = np.array([_shape(each.wait) for each in by_work])
    delayed, factor = (1.0, 1.0) if system.saturated else _beside_one_server(system)
    chances = np.minimum([delayed * each.delay_probability for each in by_work], 1)
    if ranked == FCFS:
        shapes[:, 0] *= factor
    else:
        work = factor * float(loads * chances @ shapes[:, 0])
        alike = replace(fast, services=(Exponential(mean=mean / c),) * system.size)
        counted = np.array([_shape(each.wait) for each in at_one_server(alike)])
        slowness = 1 / (1 + (c - 1) * (1 - loads.cumsum()) ** 2)
        shapes = shapes ** slowness[:, None] * counted ** (1 - slowness[:, None])
        for _ in range(_ROUNDS if work and not system.saturated else 0):
            shapes[:, 0] *= (work / (loads * chances @ shapes[:, 0])) ** (slowness / slowness[-1])
    services = list(system.services)
    if (
        ranked != FCFS
        and not system.saturated
        and (waiting := loads * chances * shapes[:, 0]).any()
    ):
        lateness = np.average(system.means, weights=waiting) / np.average(
            system.means, weights=loads
        )
        tilt = lateness ** min(_TILT * (c - 1) * (1 - loads.sum()) ** 2, _MOST_TILT)
        if system.discipline == PRIORITY:
            shapes[:, 0] *= tilt ** (slowness / slowness[-1])
        elif count > 1:
            # What the higher classes are spared by preempting the last, it spends interrupted.
            above = _erlang_c(c * loads[:-1].sum(), c) / (_erlang_c(c * loads.sum(), c) or 1)
            interrupted = tilt * (1 - above) * waiting[:-1].sum() + max(tilt - 1, 0) * waiting[-1]
            services[-1] *= 1 + interrupted / loads[-1] / system.means[-1]
            shapes[-1, 0] *= min(tilt, 1)
    waits = [_delay(chance, *shape) for chance, shape in zip(chances, shapes, strict=True)]
    return [EstimatedClass(system, k, x, x + services[k]) for k, x in enumerate(waits)]


def _shape(wait: Duration) -> Floats:
    """Given a delay: the mean, the second moment over its square, and the third over both."""
    first, second, third = (wait.moment(k) for k in (1, 2, 3))
    if not third > 0:
        return np.array([1.0, 2, 1.5])
    chance = float(wait.sf(0))
    return np.array(
        [first / chance, second / first * chance / first, third / second * first / second]
    )


def _delay(chance: float, mean: float, second: float, third: float) -> PhaseType:
    if not chance:
        return phase_type(no_time())
    chain = chain_of(moments(1.0, second - 1, third * second**2) * mean)
    return phase_type(chain._replace(initial=chance * chain.initial, atom=1 - chance))


def _erlang_c(offered: float, servers: int) -> float:
    arrivals = ArrivalProcess.poisson(offered)
    return MapPhC(arrivals, Exponential(rate=1), servers).delay_probability


def _beside_one_server(system: ClassSystem) -> tuple[float, float]:
    """The chance of delay and its mean length in order of arrival, over those at one server."""
    c, mixed = system.servers, system.mixed_service()
    mixed = mixed / (mean := mixed.mean())
    fits = [mixed, moments(1.0, mixed.scv(), mixed.moment(3)), moments(1.0, max(mixed.scv(), 0.5))]
    widest = _WIDEST_LEVEL / system.source.phases
    service = next((x for x in fits if state_count(x.phases, c) <= widest), Exponential(rate=1))
    arrivals = system.source.unmarked(range(system.size)).faster(mean)
    many, one = MapPhC(arrivals, service, c), MapPhC(arrivals, service / c, 1)
    if not many.delay_probability > 1e-280:
        return 0.0, 1.0
    chance = many.delay_probability / one.delay_probability
    return chance, many.wait.mean() / one.wait.mean() / chance


class _WithOwnService(EstimatedClass):
    """With the line of a stand-in, in which its service was another."""

    def __init__(self, system: ClassSystem, k: int, line: ChainClass) -> None:
        wait = cast(PhaseType, line.wait)
        service = system.chains[k]
        sojourn = line.tagged.sojourn(service) if line.delay_probability else system.services[k]
        super().__init__(system, k, wait, sojourn)
        self._line, self.accuracy = line, _flagged(line.accuracy)
        self.admitted, self.throughput = line.admitted, line.throughput
        self.blocking_probability = line.blocking_probability
        self.abandonment_probability = line.abandonment_probability
        self.utilization = min(1.0, line.throughput * float(system.means[k]) / system.servers)

    @property
    def served_wait(self) -> tuple[Duration, float]:
        return self._line.served_wait


def _flagged(accuracy: Accuracy) -> Accuracy:
    return replace(accuracy, method="approximation", exact=False, note=_EXPONENTIAL)


def _around(system: ClassSystem, k: int) -> tuple[list[range], int]:
    """The higher classes, class k and the lower ones; and which of those class k is."""
    groups = [range(k), range(k, k + 1), range(k + 1, len(system.answered))]
    groups.append(range(len(system.answered), system.size))
    return [group for group in groups if group], min(k, 1)


def _from_alike_services(system: ClassSystem) -> list[ClassMeasures]:
    """All get the mean service of those who are served, and in one line the mean patience of
    those who wait. Both depend on the answer, so they are found by iteration on coarser chains."""
    mean, quitting = (
        float(np.average(x, weights=system.rates)) for x in (system.means, system.patience)
    )
    earlier = None
    for _ in range(_ROUNDS):
        lines = _alike_lines(system, mean, quitting, _COARSE)
        served = np.array([line.throughput for line in lines])
        if system.saturated:
            served = np.append(served, max(system.servers / mean - served.sum(), 0))
        miss, before = float(served @ system.means / served.sum()) - mean, quitting
        if system.discipline == FCFS and any(
            waiting := [x.admitted * x.wait.mean() for x in lines]
        ):
            quitting = float(np.average(system.patience, weights=waiting))
        # The secant method, since under overload a plain step may swing or creep.
        slope = (
            -1.0
            if earlier is None or earlier[0] == mean
            else (miss - earlier[1]) / (mean - earlier[0])
        )
        earlier, mean = (mean, miss), mean - miss / min(slope, -0.3)
        mean = float(np.clip(mean, system.means.min(), system.means.max()))
        if abs(miss) <= _SETTLED * mean and abs(quitting - before) <= 10 * _SETTLED * before:
            break
    lines = _alike_lines(system, mean, quitting, _TOLERANCE)
    return [_WithOwnService(system, k, line) for k, line in enumerate(lines)]


def _alike_lines(
    system: ClassSystem, mean: float, quitting: float, tolerance: float
) -> list[ChainClass]:
    alike = replace(system, services=(Exponential(mean=mean),) * system.size)
    layout = ChainLayout((), True, quitting if system.discipline == FCFS else None)
    if system.discipline == FCFS or len(system.answered) <= 3:
        return SolvedChain(alike, layout, tolerance, _MOST_STATES).classes()
    lines = []
    for k in system.answered:
        groups, own = _around(system, k)
        merged = alike.grouped(groups, alike.services[: len(groups)], system.saturated)
        lines.append(ChainClass(SolvedChain(merged, layout, tolerance, _MOST_STATES), own))
    return lines


def _preempted(system: ClassSystem, k: int) -> ClassMeasures:
    groups, own = _around(system, k)
    means = [np.average(system.means[x], weights=system.rates[x]) for x in groups]
    merged = system.grouped(groups, [Exponential(mean=float(mean)) for mean in means])
    found = ChainClass(SolvedChain(merged, ChainLayout(()), _TOLERANCE, _MOST_STATES), own)
    found.accuracy = _flagged(found.accuracy)
    return found
