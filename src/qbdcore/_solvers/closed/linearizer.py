"""Approximate mean value analysis by Chandy and Neuse's Linearizer, for networks of any size.

An arrival sees the network without itself. Linearizer estimates that from how each class's shares
of the stations change with one user fewer. At a station of several servers, an arrival waits as it
would in the M/M/c queue that holds as many as it sees.
"""

from __future__ import annotations

import math

import numpy as np

from qbdcore._errors import ConvergenceError
from qbdcore._numerics.accuracy import Accuracy
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._solvers.closed.convolution import ClosedLoad
from qbdcore._types import Floats

_ROUNDS, _MOST_STEPS, _TOLERANCE = 4, 200_000, 1e-9
_NOTE = (
    "The means are those of Linearizer, since convolution would take too long. Each station's "
    "distribution is that of a lone queue with its mean."
)


class Linearizer:
    """With the attributes of `Convolution`."""

    def __init__(self, load: ClosedLoad) -> None:
        self._load, (classes, stations) = load, load.demands.shape
        what = f"{counted(classes)} classes at {counted(stations)} stations"
        require_memory(80 * classes**2 * stations, what, "Merge classes that are alike.")
        self._curves = {c: _erlang_curve(c) for c in set(load.servers.tolist()) - {1}}
        # The whole population, and then each with one user fewer.
        populations = load.population - np.eye(classes + 1, classes, -1)
        shares = np.tile(
            load.demands / (load.think_times + load.demands.sum(axis=1))[:, None],
            (classes + 1, 1, 1),
        )
        changes = np.zeros((classes, classes, stations))
        for _ in range(_ROUNDS):
            shares, throughputs, residual = self._settled(populations, shares, changes)
            changes = shares[1:] - shares[0]
        self.means: Floats = shares[0] * load.population[:, None]
        # The estimate may overrun a bottleneck by a trace.
        busiest = (throughputs[0] @ load.demands / load.servers).max()
        self.throughputs: Floats = throughputs[0] / max(1, busiest)
        self.accuracy = Accuracy("linearizer", residual, exact=False, note=_NOTE)

    def _settled(
        self, populations: Floats, shares: Floats, changes: Floats
    ) -> tuple[Floats, Floats, float]:
        """`shares` are by population, class and station; `changes` by the class that is absent."""
        demands, _, think_times, servers = self._load
        classes = np.arange(len(demands))
        corrections = np.einsum("pk,rki->pri", populations, changes) - changes[classes, classes]
        may_wait = populations.sum(axis=1)[:, None, None] > servers
        for _ in range(_MOST_STEPS):
            present = (populations[:, :, None] * shares).sum(axis=1, keepdims=True)
            ahead = np.maximum(present - shares + corrections, 0)
            for count, (seen, waits) in self._curves.items():
                own = ahead[:, :, servers == count]
                beyond = np.maximum(own - seen[-1], 0) / count
                ahead[:, :, servers == count] = np.interp(own, seen, waits) + beyond
            stays = demands * (1 + ahead * may_wait)
            cycles = think_times + stays.sum(axis=2)
            before, shares = shares, stays / cycles[:, :, None]
            if (residual := float(np.abs(shares - before).max())) <= _TOLERANCE:
                return shares, populations / cycles, residual
        raise ConvergenceError(
            f"Linearizer still moves by {residual:.1g}. Merge stations or classes that are alike.",
            residual,
        )

    def distribution(self, station: int) -> Floats:
        """That of M/M/c with room for all its users, at the load that gives the right mean."""
        from scipy.optimize import brentq

        load, mean = self._load, float(self.means[:, station].sum())
        users = int(load.population[load.demands[:, station] > 0].sum())
        require_memory(48 * users, f"a distribution of {counted(users)} users", "Use fewer users.")
        present = np.arange(users + 1)
        if not 0 < mean < users * (1 - _TOLERANCE):
            return np.asarray(present == round(mean), float)
        logarithms = -np.log(np.clip(present, 1, load.servers[station])).cumsum()

        def shares(log_load: float) -> Floats:
            tilted = logarithms + log_load * present
            weights = np.exp(tilted - tilted.max())
            return np.asarray(weights / weights.sum())

        return shares(brentq(lambda x: float(shares(x) @ present) - mean, -700, 100, xtol=1e-15))


def _erlang_curve(servers: int) -> tuple[Floats, Floats]:
    """For M/M/c at rising loads: the mean number present, and the mean wait in service times."""
    from scipy.special import gammaln, pdtr, xlogy

    idle = np.geomspace(servers, 1e-3 / math.sqrt(servers), 4000)
    offered = np.maximum(servers - idle, 0)
    full = np.exp(xlogy(servers, offered) - offered - gammaln(servers + 1)) * servers / idle
    waits = full / (full + pdtr(servers - 1, offered)) / idle
    return offered * (1 + waits), waits
