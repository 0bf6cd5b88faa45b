"""Servers that switch off when idle, and start one at a time (Selen, 1.1 and remark 3.30).

Let a be the offered load, b = arrival_rate / (arrival_rate + setup_rate), and c the number of
servers. With r servers on and q customers waiting, the balance equations are solved by

    p(r, q) = K a^r / r! b^q                               for r < c,
    p(c, q) = K a^c / c! (b^q + b^(q-1) a/c + ... + (a/c)^q).

So the servers on are distributed as the busy ones of M/M/c, the line is that of M/M/c plus an
independent geometric number, and the wait is that of M/M/c plus one setup time. Unlike the sum of
exponentials of (3.75), this form holds when b equals a/c too.
"""

from functools import cached_property
from itertools import accumulate

import numpy as np

from qbdcore._numerics.accuracy import audited, mismatch, require_stable
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._solvers.birth_death import from_ratios
from qbdcore._solvers.queue_measures import QueueMeasures
from qbdcore._types import Floats
from qbdcore.distributions._absorbing_chain import stages
from qbdcore.distributions._count import Count, listed_count
from qbdcore.distributions._duration import Duration
from qbdcore.distributions._families import Exponential
from qbdcore.distributions._parts import FinitePart
from qbdcore.distributions._phase_type import PhaseType, phase_type
from qbdcore.distributions._tails import DenseTail


class SetupMeasures(QueueMeasures):
    delay_probability = 1.0  # no server is ever on and idle

    def __init__(self, arrival: float, service: float, setup: float, servers: int) -> None:
        self._rates, offered = (arrival, service, setup), arrival / service
        self.admitted = self.throughput = arrival
        self.utilization = load = require_stable(offered, servers)
        require_memory(400 * servers, f"{counted(servers)} servers", "Use fewer servers.")
        spare = (servers - offered) / servers
        longer, ended = arrival / (arrival + setup), setup / (arrival + setup)
        self._on = on = from_ratios(offered / np.arange(1.0, servers + 1))
        on[-1] /= spare
        on /= on.sum()
        all_on, some_off = on[-1], on[:-1].sum()
        step, exits = np.array([[load, spare * longer], [0, longer]]), np.array([spare, 1]) * ended
        # The probability of each number on or waiting, up to one less than the servers, or more.
        reached = np.array(list(accumulate(on[:-1].tolist(), lambda past, p: longer * past + p)))
        beyond = DenseTail(np.array([all_on, reached[-1] * longer]), step, exits)
        # The number waiting, in the phases "all on" and "not all on".
        self._line = DenseTail(np.array([all_on, some_off]), step, exits)
        self.customers = Count([FinitePart(reached * ended), beyond])
        self.servers_on = listed_count(on)
        self.servers_starting = listed_count(
            np.array([all_on + some_off * ended, some_off * longer])
        )
        lacking = abs(reached.sum() * ended + beyond.mass - 1)
        self.accuracy = audited("product_form", max(self._imbalance(), lacking), load)

    @cached_property
    def waiting(self) -> Count:
        return Count([self._line])

    @cached_property
    def wait(self) -> PhaseType:
        arrival, service, setup = self._rates
        draining = (len(self._on) - 1) * service - arrival
        return phase_type(stages(np.array([draining, setup]), np.ones(1), self._line.start))

    @cached_property
    def sojourn(self) -> Duration:
        return self.wait + Exponential(rate=self._rates[1])

    def joint_rows(self, levels: range) -> Floats:
        """For each number present, the probability of each number on."""
        on, shortest = np.arange(len(self._on)), max(levels.start - len(self._on) + 1, 0)
        lengths = np.subtract.outer(np.array(levels), on)
        rows = self._given_on(np.arange(shortest, levels.stop, dtype=float))
        given = rows[np.maximum(lengths - shortest, 0), (on < on[-1]).astype(np.intp)]
        return np.asarray(np.where(lengths >= 0, given, 0) * self._on)

    def _given_on(self, lengths: Floats) -> Floats:
        """The probability of some ascending numbers waiting, with all servers on and without."""
        tails = (DenseTail(start, self._line.step, self._line.exits) for start in np.eye(2))
        return np.column_stack([tail.table(lengths)[:, 0] for tail in tails])

    def _imbalance(self) -> float:
        """Of the states with up to two waiting."""
        (arrival, service, setup), on = self._rates, np.arange(len(self._on))
        p = self._given_on(np.arange(4.0))[:, (on < on[-1]).astype(np.intp)] * self._on
        serving, starting = on * (service / arrival), np.zeros(p.shape)
        starting[1:, :-1] = setup / arrival
        inflow = p[1:] * serving
        inflow[1:] += p[:-2]
        inflow[0, :-1] += (p[0] * serving)[1:]
        inflow[:, 1:] += (p * starting)[1:, :-1]
        return mismatch(inflow, (p * (1 + serving + starting))[:-1])
