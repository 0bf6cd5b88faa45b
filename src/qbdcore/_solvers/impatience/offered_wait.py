"""The measures that follow from the offered wait V: the wait of a customer who never gives up.

A customer of patience T waits min(V, T), and is served if V < T.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from qbdcore._kernels.regeneration import poisson_mixture
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.quadrature import gauss_rule
from qbdcore._solvers.impatience.patience import Piecewise, survival
from qbdcore._solvers.markovian_queue import poisson_reach
from qbdcore._solvers.queue_measures import QueueMeasures, sojourn_of
from qbdcore._types import Floats
from qbdcore.distributions._absorbing_chain import no_time
from qbdcore.distributions._duration import Duration
from qbdcore.distributions._foreign import ends_of, jumps_of
from qbdcore.distributions._integrated import IntegratedDuration, PanelIntegral
from qbdcore.distributions._phase_type import phase_type
from qbdcore.distributions._quantile_search import TimeFunction


class OfferedWait:
    """That of an admitted customer: an `atom` at 0, and a density that is smooth between `edges`.

    An offer beyond the last edge, of which there is the mass `beyond`, outlasts any patience.
    """

    def __init__(
        self,
        patience: Duration,
        atom: float,
        logarithm: TimeFunction,
        edges: Floats,
        beyond: float = 0.0,
    ) -> None:
        self.patience, self.atom, self.edges, self.beyond = patience, atom, edges, beyond
        self._logarithm = logarithm
        self.all = PanelIntegral(self.density, edges)
        self.taken = PanelIntegral(self.taken_density, edges)
        self.declined = PanelIntegral(self.declined_density, edges)

    def density(self, x: Floats) -> Floats:
        inside = np.minimum(x, self.edges[-1])
        return np.where(x == inside, np.exp(self._logarithm(inside)), 0)

    def taken_density(self, x: Floats) -> Floats:
        return self.density(x) * self.patience.sf(x)

    def declined_density(self, x: Floats) -> Floats:
        return self.density(x) * self.patience.cdf(x)

    def sf(self, x: Floats) -> Floats:
        return np.where(x < self.edges[-1], self.all.above(x) + self.beyond, 0)

    def wait(self) -> Duration:
        is_delayed = self.all.total + self.beyond > 0
        return _Wait(self, 1.0, served=True, left=True) if is_delayed else phase_type(no_time())

    def served_wait(self) -> tuple[Duration, float]:
        """With the share who are served."""
        share = self.atom + self.taken.total
        return _Wait(self, share, served=True, left=False), share

    def abandoned_wait(self) -> Duration:
        return _Wait(self, self.declined.total + self.beyond, served=False, left=True)


class _Wait(IntegratedDuration):
    """Of those who are `served`, of those who have `left`, or of both, who make up this `share`."""

    _name = "wait"
    _offer: OfferedWait
    _served: bool
    _left: bool
    _share: float

    def __init__(self, offer: OfferedWait, share: float, *, served: bool, left: bool) -> None:
        self._set(_offer=offer, _share=share, _served=served, _left=left)
        self._set(_least=0.0 if served else float(ends_of(offer.patience)[0]))

    @property
    def _edges(self) -> Floats:
        return self._offer.edges

    @cached_property
    def _split(self) -> tuple[float, float]:
        return (0.0, 1.0) if self._least else (self.cdf(0.0), self.sf(0.0))

    def _pdf(self, x: Floats) -> Floats:
        offer = self._offer
        starts = offer.taken_density(x) if self._served else 0
        return (
            starts + (offer.patience.pdf(x) * offer.sf(x) if self._left else 0 * x)
        ) / self._share

    def _cdf(self, x: Floats) -> Floats:
        offer, found = self._offer, np.zeros(len(x))
        if self._served:
            found += offer.atom + offer.taken.below(x)
        if self._left:
            found += offer.declined.below(x) + offer.patience.cdf(x) * offer.all.above(x)
            found += offer.beyond * np.where(x < offer.edges[-1], offer.patience.cdf(x), 1)
        return found / self._share

    def _sf(self, x: Floats) -> Floats:
        offer = self._offer
        if not self._left:
            return offer.taken.above(x) / self._share
        longer, staying = offer.sf(x), offer.patience.sf(x)
        if self._served:
            return staying * longer
        # P(x < T < V), by whichever difference has the smaller terms.
        early = offer.declined.above(x) + offer.beyond - offer.patience.cdf(x) * longer
        found = np.where(staying > 0.5, early, staying * longer - offer.taken.above(x))
        return np.where(x < offer.edges[-1], np.maximum(found, 0) / self._share, 0)

    def _moment(self, order: int) -> float:
        if order > 1 or not (self._served and self._left):
            return super()._moment(order)
        # The mean of H(V), which needs no integral at each node.
        offer, (nodes, weights) = self._offer, gauss_rule(self._edges)
        capped = survival(offer.patience, offer.edges).integral()(np.append(nodes, offer.edges[-1]))
        return float((np.append(weights * offer.density(nodes), offer.beyond) * capped).sum())

    def _atoms(self, x: float) -> tuple[Floats, Floats]:
        places, masses = jumps_of(self._offer.patience, x)
        masses = np.append(
            self._offer.atom * self._served, masses * self._offer.sf(places) * self._left
        )
        return np.append(0, places), masses / self._share

    def _quantiles(self, below: Floats, above: Floats) -> Floats:
        least, most = ends_of(self._offer.patience)
        if least == most and not self._served:
            return np.full(len(below), most)
        return np.asarray(np.minimum(super()._quantiles(below, above), most))


class OfferedWaitMeasures(QueueMeasures):
    """`service` gives a customer's time in service."""

    def _read_off(self, offer: OfferedWait, service: Callable[[], Duration]) -> None:
        self._offer, self._service = offer, service
        self.delay_probability = min(1.0, offer.all.total + offer.beyond)
        self.abandonment_probability = offer.declined.total + offer.beyond
        self.throughput = self.admitted * (offer.atom + offer.taken.total)

    @cached_property
    def wait(self) -> Duration:
        return self._offer.wait()

    @cached_property
    def served_wait(self) -> tuple[Duration, float]:
        return self._offer.served_wait()

    @cached_property
    def abandoned_wait(self) -> Duration:
        return self._offer.abandoned_wait()

    @cached_property
    def sojourn(self) -> Duration:
        return sojourn_of(self, self._service())


def poisson_line(
    rate: float, capped: Piecewise, density: TimeFunction, edges: Floats, beyond: float = 0.0
) -> Floats:
    """The probabilities of all servers busy and 0, 1, ... waiting, under Poisson arrivals.

    `density` is that of the time x since the customer arrived who last entered service, with the
    mass `beyond` past the edges. Those who have come since and not yet left are Poisson, with the
    mean `rate` H(x).
    """
    means = rate * capped(edges)
    what = f"a line of up to {counted(means[-1])}"
    require_memory(100 * means[-1], what, "Add servers, or use a shorter patience.")
    squares = np.arange(means[-1] ** 0.5) ** 2  # the kernel is smooth from one to the next
    nodes, weights = gauss_rule(np.union1d(edges, np.interp(squares, means, edges)))
    weights = np.append(weights * density(nodes), beyond)
    means = np.append(np.maximum(rate * capped(nodes), 0), means[-1])[weights > 0]
    return poisson_mixture(means, weights[weights > 0], poisson_reach(means.max(initial=0)))
