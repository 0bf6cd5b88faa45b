"""M/M/c+G (Baccelli and Hebuterne, 1981), in logarithms, since a large pool overflows.

With c servers of rate m and H(x) = E[min(T, x)], an arrival who finds k waiting is offered a wait
whose density is in proportion to H(x) ** k exp(-c m x). Where the rate of admissions is a constant
a, those sum to exp(a H(x) - c m x).
"""

from __future__ import annotations

import math
from functools import cached_property, partial

import numpy as np
from scipy.special import gammaln

from qbdcore._numerics.accuracy import audited
from qbdcore._numerics.quadrature import gauss_rule
from qbdcore._solvers.birth_death import from_ratios
from qbdcore._solvers.impatience.offered_wait import OfferedWait, OfferedWaitMeasures, poisson_line
from qbdcore._solvers.impatience.patience import (
    UNDERFLOW,
    Piecewise,
    abandonment_rates,
    log_sums,
    longest_offer,
    panels,
    refined,
    survival,
)
from qbdcore._solvers.markovian_queue import BirthDeathCounts, numbers_up_to
from qbdcore._types import Floats
from qbdcore.distributions._count import Count, listed_count
from qbdcore.distributions._duration import Duration
from qbdcore.distributions._families import Exponential
from qbdcore.distributions._quantile_search import TimeFunction

_METHOD = "baccelli_hebuterne"


class MMcG(OfferedWaitMeasures):
    """It admits a fixed share of its arrivals."""

    def __init__(
        self, arrival_rate: float, admission: float, rate: float, servers: int, patience: Duration
    ) -> None:
        self.admitted, self.blocking_probability = arrival_rate * admission, 1 - admission
        self._admission, self._draining = admission, servers * rate
        edges = panels(patience, longest_offer(patience, self.admitted, self._draining, UNDERFLOW))
        self._capped, self._shift = survival(patience, edges).integral(), 0.0
        edges, mass = _integrated(self._logarithm, edges, patience)
        # Both are relative to the probability of one server idle.
        ratios = self.admitted / rate / numbers_up_to(servers - 1)
        idle = from_ratios(ratios)
        mode = int(idle.argmax())
        undelayed = -math.log(idle[mode]) - float(np.log(ratios[mode:]).sum())
        total = float(np.logaddexp(undelayed, mass + math.log(self.admitted)))
        self._shift, self._idle = (
            math.log(self.admitted) - total,
            idle * math.exp(undelayed - total),
        )
        offer = OfferedWait(patience, math.exp(undelayed - total), self._logarithm, edges)
        self._read_off(offer, partial(Exponential, rate=rate))
        self.utilization = min(1.0, self.throughput / self._draining)
        busy = float((self._idle * np.arange(servers)).sum()) + servers * self.delay_probability
        # The logarithms are as large as the line is long, and their rounding shows.
        rounded = 1 - 1 / max(1.0, self._draining * edges[-1] / 100)
        self.accuracy = audited(_METHOD, abs(busy * rate / self.throughput - 1), rounded)

    def _logarithm(self, x: Floats) -> Floats:
        return self.admitted * self._capped(x) - self._draining * x + self._shift

    @property
    def admitted_share(self) -> float:
        return self._admission

    @cached_property
    def customers(self) -> Count:  # type: ignore[override]
        return listed_count(np.append(self._idle, self._line))

    @cached_property
    def waiting(self) -> Count:
        return listed_count(np.append(self._idle.sum() + self._line[0], self._line[1:]))

    @cached_property
    def _line(self) -> Floats:
        return poisson_line(self.admitted, self._capped, self._offer.density, self._offer.edges)


class MMcKG(OfferedWaitMeasures, BirthDeathCounts):
    """With a chance of admission for each number present up to the last with any mass."""

    def __init__(
        self, arrival_rate: float, admissions: Floats, rate: float, servers: int, patience: Duration
    ) -> None:
        draining, places = servers * rate, len(admissions) - 1 - servers
        leaving = abandonment_rates(patience, draining, places)
        finishing = np.minimum(np.arange(len(admissions)), servers) * rate
        super().__init__(
            arrival_rate, admissions, finishing, np.pad(leaving, (servers, 0)), servers
        )
        undelayed, delayed = np.split(self._joining / self.admitted_share, [servers])
        offer = offer_by_place(patience, draining, leaving, np.append(undelayed.sum(), delayed))
        throughput = self.throughput
        self._read_off(offer, partial(Exponential, rate=rate))
        self.accuracy = audited(_METHOD, abs(self.throughput / throughput - 1))


def offer_by_place(
    patience: Duration, draining: float, leaving: Floats, places: Floats
) -> OfferedWait:
    """From the `abandonment_rates`, and the chance of joining at each place; 0 is in service."""
    ahead = np.flatnonzero(places[1:] > 1e-300)
    # Over the integral of (draining H) ** k exp(-draining x), which the rates give.
    weights = np.log(places[ahead + 1]) + math.log(draining) - gammaln(ahead + 1)
    weights += np.log1p(leaving / draining).cumsum()[ahead]
    edges = panels(patience, (math.sqrt(len(places)) + math.sqrt(UNDERFLOW)) ** 2 / draining)
    capped = survival(patience, edges).integral()

    def logarithm(x: Floats) -> Floats:
        powers = np.log(np.maximum(draining * capped(x), 1e-300))
        pieces = np.array_split(powers, 1 + len(x) * len(ahead) // 2**20)
        sums = [log_sums(np.outer(piece, ahead) + weights) for piece in pieces]
        return np.concatenate(sums) - draining * x

    values = np.full(len(gauss_rule(edges)[0]), -2 * UNDERFLOW)
    if len(ahead):
        edges = _integrated(logarithm, edges, patience)[0]
        values = logarithm(gauss_rule(edges)[0])
    return OfferedWait(patience, float(places[0]), Piecewise.through(edges, values), edges)


def _integrated(logarithm: TimeFunction, edges: Floats, patience: Duration) -> tuple[Floats, float]:
    """Panels for a density, alone or times the patience's sf; and the logarithm of its mass."""
    edges = refined(edges, logarithm)
    edges = refined(edges, lambda x: logarithm(x) + np.log(patience.sf(x) + 1e-60))
    nodes, weights = gauss_rule(edges)
    return edges, float(log_sums((logarithm(nodes) + np.log(weights))[None])[0])
