"""The measures of the slowdown queue, and where its line is cut."""

import math
from functools import cached_property

import numpy as np

from qbdcore._numerics.accuracy import HIGHEST_LOAD, Accuracy, audited
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._solvers.queue_measures import TaggedMeasures
from qbdcore._solvers.slowdown.chain import equilibrium, most_listed
from qbdcore._solvers.slowdown.rates import SlowdownRates
from qbdcore._solvers.slowdown.wait import in_infinite_line, in_listed_line
from qbdcore._solvers.tagged import TaggedCustomerChain
from qbdcore._solvers.tails import MatrixGeometricTail
from qbdcore._types import Floats
from qbdcore.distributions._absorbing_chain import no_time, require_room, stages
from qbdcore.distributions._count import Count, listed_count
from qbdcore.distributions._duration import Duration
from qbdcore.distributions._parts import FinitePart

_UNDERFLOW = 5e-324


class SlowdownMeasures(TaggedMeasures):
    def __init__(
        self, rates: SlowdownRates, room: int | None, method: str, tolerance: float
    ) -> None:
        """`room` is the number of places to wait in."""
        self._rates, servers = rates, rates.servers
        self.places, beyond = places, _ = _places(rates, room, tolerance)
        self._head, self._line, residual = head, line, _ = equilibrium(rates, places, method)
        masses, is_finite = head.sum(axis=1), places is not None
        self._idle = idle = float(masses[:-1].sum())
        blocked = float(line.masses[-1]) if is_finite else 0.0
        delayed = float(line.masses[: len(line.masses) - is_finite].sum())
        by_phase = line.weights.reshape(-1, servers + 1)[1:].sum(axis=0)  # while anybody waits
        if line.middle:
            delayed, by_phase = delayed + line.middle.mass, by_phase + line.middle.phase_totals()
        self.customers = Count([FinitePart(masses), *line.parts(1)])
        self.undelayed = listed_count(head.sum(axis=0) + by_phase)
        self.delay_probability, self._share = delayed / (idle + delayed), idle + delayed
        self.blocking_probability = blocked if places == room else 0.0
        self.admitted = rates.arrival * self._share

        slow_counts = np.subtract.outer(np.arange(servers + 1), np.arange(servers + 1))
        slow, fast = (
            float((head * slow_counts).sum() + by_phase @ slow_counts[-1]),
            self.undelayed.mean(),
        )
        giving_up = rates.abandonment and rates.abandonment * self.waiting.mean()
        self.throughput = fast * rates.fast + slow * rates.slow
        self.utilization = min(1.0, (fast + slow) / servers)
        self.abandonment_probability = giving_up / self.admitted
        # All who are admitted must leave, which the solver never used.
        residual = max(residual, abs((self.throughput + giving_up) / self.admitted - 1))
        audited(method, residual, 0 if is_finite else rates.slow_load)
        self.accuracy = Accuracy(method, residual, beyond * (delayed + blocked))

    @property
    def admitted_share(self) -> float:
        return self._share if self.blocking_probability else 1.0

    @cached_property
    def waiting(self) -> Count:
        return Count([FinitePart(np.array([self._head.sum()])), *self._line.parts(1)])

    @cached_property
    def tagged(self) -> TaggedCustomerChain:
        rates, tail = self._rates, self._line.middle
        if not self.delay_probability:
            line = no_time()
        elif isinstance(tail, MatrixGeometricTail):
            line = in_infinite_line(rates, self._head[-1], tail, self._idle)
        else:
            lengths = min(int(self.waiting.isf(_UNDERFLOW)) + 1, self.places or 0)
            phases = lengths * (rates.servers + 1)
            require_room(phases, 2 * phases, "Use waiting or mean_sojourn, or a smaller capacity.")
            found = self._line.rows(range(lengths)) / self._share
            line = in_listed_line(rates, found, self._idle / self._share)
        return TaggedCustomerChain(line, rates.abandonment)

    @cached_property
    def sojourn(self) -> Duration:
        line, rates = self.tagged.line, np.array([self._rates.fast, self._rates.slow])
        service = stages(rates, np.zeros(1), np.array([line.atom, 0]))
        return self.tagged.sojourn(service, SparseRates.outer(line.exits, np.array([0.0, 1.0])))

    def joint_rows(self, levels: range) -> Floats:
        """For each number present, the probability of each number of undelayed in service."""
        servers, rows = self._rates.servers, np.zeros((len(levels), len(self._head)))
        idle = self._head[levels.start : min(levels.stop, servers)]
        rows[: len(idle)] = idle
        stop = int(min(levels.stop - servers, self._line.length))
        if lengths := range(max(levels.start - servers, 0), stop):
            rows[len(idle) : len(idle) + len(lengths)] = self._line.rows(lengths)
        return rows


def _places(rates: SlowdownRates, places: int | None, tolerance: float) -> tuple[int | None, float]:
    """How many places to solve for, and a bound on the share of the line's mass beyond."""
    if places is not None and places <= most_listed(rates.servers):
        return places, 0.0
    if not rates.abandonment:
        # The slow bound shows when the last place is reached too rarely for doubles.
        unreached = places and rates.slow_load < HIGHEST_LOAD and not (rates.slow_load**places)
        return None if unreached else places, 0.0
    # The square keeps the effect of the cut away from probabilities as small as tol.
    cut, beyond = _cut(rates, tolerance**2 if places is None else _UNDERFLOW, places)
    return (places, 0.0) if places is not None and places <= cut else (cut, beyond)


def _cut(rates: SlowdownRates, share: float, places: int | None) -> tuple[int, float]:
    """A length of the line beyond which at most this share lies, and a bound on that share.

    Each level's mass over that of the level below is at most what it is in the slow bound.
    """
    mode = (rates.arrival - rates.servers * rates.slow) / rates.abandonment
    length = 256 + 2 * int(min(max(mode, 0), places or 1e15))
    while True:
        what = f"a line of over {counted(length // 2)} customers"
        require_memory(200 * length, what, "Raise abandonment_rate, or set a smaller capacity.")
        leaving = rates.servers * rates.slow + rates.abandonment * np.arange(1.0, length + 1)
        ratios = np.minimum(rates.arrival / leaving, 1)
        with np.errstate(divide="ignore"):
            beyond = np.log(ratios).cumsum() - np.log1p(-ratios)
        # A light load needs a few levels more, for the moments of the line itself.
        enough = np.flatnonzero(beyond[8:] <= math.log(share)) + 8
        if len(enough):
            return int(enough[0]), math.exp(beyond[enough[0]])
        if places is not None and places <= length:
            return places, 0.0
        length *= 2
