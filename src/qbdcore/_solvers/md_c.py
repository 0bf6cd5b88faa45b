"""The M/D/c queue (Crommelin, 1932; Franx, 2001).

Whoever is in service now has left one service time later. So the number waiting is a random walk,
Q' = max(Q + A - c, 0) with A Poisson, and is the sum of geometrically many ladder heights. Those
come from the iteration of Grassmann and Jain (1989), whose terms are all positive.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from qbdcore._errors import TooLargeError
from qbdcore._kernels.regeneration import poisson_mixture
from qbdcore._numerics.accuracy import audited, mismatch, not_converged
from qbdcore._numerics.memory import counted
from qbdcore._solvers.markovian_queue import poisson_reach
from qbdcore._solvers.queue_measures import QueueMeasures
from qbdcore._types import Floats
from qbdcore.distributions._count import Count
from qbdcore.distributions._deterministic import Deterministic
from qbdcore.distributions._duration import Duration
from qbdcore.distributions._integrated import IntegratedDuration
from qbdcore.distributions._parts import FinitePart
from qbdcore.distributions._quantile_search import TimeFunction
from qbdcore.distributions._tails import DenseTail

MOST_SERVERS = 100_000
_MOST_SWEEPS, _SETTLED = 500, 1e-14
# The services, counted from 0, in which the wait still has a sharp corner at each end.
_CORNERS = 64


class MDc(QueueMeasures):
    def __init__(self, arrival_rate: float, admission: float, length: float, servers: int) -> None:
        if servers > MOST_SERVERS:
            raise TooLargeError(
                f"M/D/c with {counted(servers)} servers would take too long. "
                f"Use at most {counted(MOST_SERVERS)}, or servers=inf."
            )
        self.admitted = self.throughput = arrival_rate * admission
        self.blocking_probability, self._admission = 1 - admission, admission
        offered, self._service = self.admitted * length, Deterministic(length)
        self.utilization = offered / servers
        arrivals = _poisson(offered, max(poisson_reach(offered), servers + 1) + 1)
        line, spare = _line(arrivals, offered, servers)
        self._waiting = _with_tail(line, spare)
        idle = np.convolve(line[: servers + 1], arrivals[: servers + 1])[: servers + 1]
        self.customers = _with_tail(np.append(idle, line[1:]), spare)
        self.delay_probability = self.customers.sf(servers - 1)
        self._wait = _FranxWait(self._waiting, offered, servers, self.customers.cdf(servers - 1))
        # The walk's own equation, which the ladder heights never used, and the total.
        stepped = np.convolve(line, arrivals)[servers + 1 : len(line)]
        errors = mismatch(stepped, line[1:][: len(stepped)]), idle.sum() + self._waiting.sf(0) - 1
        self.accuracy = audited("ladder_heights", float(np.abs(errors).max()), self.utilization)

    @property
    def admitted_share(self) -> float:
        return self._admission

    @property
    def waiting(self) -> Count:
        return self._waiting

    @cached_property
    def wait(self) -> Duration:
        return self._wait * self._service.value

    @cached_property
    def sojourn(self) -> Duration:
        return self.wait + self._service


def _poisson(mean: float, size: int) -> Floats:
    return poisson_mixture(np.array([mean]), np.ones(1), size)[:-1]


def _renewal(forcing: Floats, weights: Floats) -> Floats:
    """y[n] = forcing[n] + weights[0] y[n - 1] + weights[1] y[n - 2] + ..."""
    reach = min(len(forcing), len(np.trim_zeros(weights, "b")))
    found, backwards = np.append(np.zeros(reach), forcing), weights[:reach][::-1].copy()
    for n in range(len(forcing)):
        found[n + reach] += backwards @ found[n : n + reach]
    return found[reach:]


def _line(arrivals: Floats, offered: float, servers: int) -> tuple[Floats, float]:
    """P(Q = n) until it is geometric, and one less the ratio from there on."""
    falls, rises = np.split(arrivals, [servers + 1])  # the steps from -c to 0, and from 1 on
    falls, up = falls[np.argmax(falls > 0) :], np.zeros(len(rises))
    for _ in range(_MOST_SWEEPS):
        down = _renewal(falls, up)[::-1]  # the weak descending ladder heights, from 0
        down, before = down / down.sum(), up
        leaves = down[1:].sum()
        up = _renewal(rises[::-1] / leaves, down[1:] / leaves)[::-1]
        if mismatch(up, before) <= _SETTLED:
            break
    else:
        raise not_converged("ladder_heights", "the ladder heights did not settle")
    empty = (servers - offered) / float(down @ np.arange(len(down)))  # by Wald's identity
    size = 2 * servers + 6 * len(up)
    return _renewal(np.eye(1, size)[0] * empty, up), -math.expm1(-_decay(offered, servers))


def _decay(offered: float, servers: int) -> float:
    """The root above 0 of load (exp(x) - 1) = x, by Newton's method from above."""
    spare, load = (servers - offered) / servers, max(offered / servers, 1e-290)
    x = min(2 * spare / load, 2 - math.log(load) + math.log1p(-math.log(load)))
    for _ in range(60):
        excess = (
            math.expm1(x) / x - 1 if x > 1e-3 else x / 2 * (1 + x / 3 * (1 + x / 4 + x * x / 20))
        )
        x -= (excess - spare / load) / (1 + excess - excess / x)
    return x


def _with_tail(listed: Floats, spare: float) -> Count:
    tail = DenseTail(listed[-1:] / spare, np.array([[1 - spare]]), np.array([spare]))
    return Count([FinitePart(listed[:-1]), tail])


class _FranxWait(IntegratedDuration):
    """In service times. It is at most x if Q and the arrivals in k - x are fewer than k c.

    Here k is the next whole number above x.
    """

    _name = "wait"
    _line: Count
    _offered: float
    _servers: int
    _split: tuple[float, float] = 0.0, 1.0

    def __init__(self, line: Count, offered: float, servers: int, undelayed: float) -> None:
        self._set(_line=line, _offered=offered, _servers=servers)
        self._set(_split=(undelayed, self.sf(0.0)))

    def _mixed(self, function: TimeFunction, x: Floats) -> Floats:
        """E[function(k c - 1 - arrivals)]."""
        found, services = np.empty(len(x)), np.floor(x) + 1
        size = poisson_reach(self._offered) + self._servers
        for k in np.unique(services):
            values = function(k * self._servers - 1 - np.arange(size))
            for i in np.flatnonzero(services == k):
                found[i] = _poisson(self._offered * (k - x[i]), size) @ values
        return found

    def _pdf(self, x: Floats) -> Floats:
        return self._offered * self._mixed(self._line.pmf, x)

    def _cdf(self, x: Floats) -> Floats:
        return self._mixed(self._line.cdf, x)

    def _sf(self, x: Floats) -> Floats:
        return self._mixed(self._line.sf, x)

    def _moment(self, order: int) -> float:
        return self._line.mean() / self._offered if order == 1 else super()._moment(order)

    @cached_property
    def _edges(self) -> Floats:
        # Over a panel, the tail falls by a few powers of e, and the Poisson kernel is smooth.
        fall = _decay(self._offered, self._servers) * self._servers
        stop = max(1.0, 100 / fall)
        each = np.linspace(0, 1, 2 + int(min(fall / 8, 100) + math.sqrt(self._offered) / 2))
        corners = np.add.outer(np.arange(min(_CORNERS, math.ceil(stop))), each)
        near = 2.0 ** -np.arange(math.log2(self._servers) + 4)
        return np.union1d(np.append(corners, near), np.linspace(0, stop, 26))
