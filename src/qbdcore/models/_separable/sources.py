"""One server fed by many interrupted Poisson sources (Selen, remark 3.29).

Here the sources are what has two phases, off and on, and the server's rate is shared among them.
"""

import math
from collections import Counter
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._numerics.accuracy import HIGHEST_LOAD, unstable
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._solvers.birth_death import birth_death_shares
from qbdcore._solvers.separation.expansion import ProductForms
from qbdcore._solvers.separation.servers import TwoPhaseServers
from qbdcore._value import Value
from qbdcore.distributions._exponential_sums import Numbers
from qbdcore.distributions._families import Exponential
from qbdcore.distributions._phase_type import PhaseType
from qbdcore.models._many_servers.arguments import counts_of, one_or_more
from qbdcore.models._separable.journey import duration_of
from qbdcore.models._separable.station import (
    LabelledSolution,
    Problem,
    ServerStates,
    checked_options,
)
from qbdcore.streams._families import IPP
from qbdcore.streams._map import MAP


class OnOffQueue(Value):
    """One exponential server, fed by independent sources that switch on and off.

    A state is (customers present, sources on).

    Parameters
    ----------
    sources : sequence of IPP
        The sources. Equal ones are counted, not told apart.
    service_rate : float
        The rate of the server.
    counts : sequence of int, optional
        How many there are of each source; one by default.

    Examples
    --------
    >>> import qbdcore as qc
    >>> talker = qc.IPP(rate=2.0, on_rate=1.0, off_rate=3.0)
    >>> link = qc.OnOffQueue(sources=[talker], counts=[6], service_rate=4.0).solve()
    >>> round(link.utilization, 4)
    0.75
    """

    _parameters = ("sources", "service_rate", "counts")
    sources: tuple[IPP, ...]
    service_rate: float
    counts: tuple[int, ...]

    def __init__(
        self, *, sources: Sequence[IPP], service_rate: float, counts: Sequence[int] | None = None
    ) -> None:
        self._set(
            sources=one_or_more("sources", sources, _source),
            service_rate=checks.positive("service_rate", service_rate),
        )
        self._set(counts=counts_of(counts, "sources", len(self.sources)))

    def solve(self, method: str = "auto", tol: float = checks.DEFAULT_TOLERANCE) -> "OnOffSolution":
        """The steady state; `method` and `tol` are as for `SeparableQueue.solve`."""
        method, tol = checked_options(method, tol)
        rate = math.fsum(n * source.rate for source, n in self._tally().items())
        if (load := rate / self.service_rate) > HIGHEST_LOAD:
            raise unstable(
                load,
                f"the sources send {rate:.6g} customers in a unit of time, and service_rate is "
                f"{self.service_rate:.6g}. Raise it, or use fewer sources.",
            )
        planes = self._planes()
        return OnOffSolution(
            self, Problem(self._station(), _merged(planes), load, planes), method, tol
        )

    def transient(self, t: ArrayLike, tol: float = 1e-12) -> Any:
        """The counts at time t after an empty start, as from `Queue.transient`."""
        return self._station().transient(_merged(self._planes()), t, tol)

    def _tally(self) -> Counter[IPP]:
        tally: Counter[IPP] = Counter()
        for source, count in zip(self.sources, self.counts, strict=True):
            tally[source] += count
        return tally

    def _planes(self) -> TwoPhaseServers:
        tally = self._tally()
        sources = [
            {0: np.array([[0, x.on_rate], [x.off_rate, 0]]), 1: np.diag([0, x.peak_rate])}
            for x in tally
        ]
        return TwoPhaseServers.of(sources, list(tally.values()), {-1: self.service_rate})

    def _station(self) -> ServerStates:
        present, finish = np.arange(2), SparseRates.identity(1) * self.service_rate
        serving, join = SparseRates.shift(2, -1) * self.service_rate, SparseRates.shift(2, 1)
        return ServerStates(
            serving, join, present, present, present > 0, finish.off_diagonal(), finish
        )


def _source(name: str, value: object) -> IPP:
    if not isinstance(value, IPP):
        raise ModelError(
            f"{name} is {checks.shown(value)}, but must be an IPP. For other streams, give their "
            "superposition to a Queue."
        )
    return value


def _merged(planes: TwoPhaseServers) -> MAP:
    """All sources as one stream, whose phase is the number on of each kind."""
    planes.require_room("sources")
    _, silent, arriving = planes.blocks()
    shares = np.ones(1)
    for count, (on_rate, off_rate) in zip(planes.counts, planes.switching, strict=True):
        on = np.arange(1.0, count + 1)
        shares = np.outer(shares, birth_death_shares(on[::-1] * on_rate, on * off_rate)).ravel()
    return MAP._of(silent, arriving, True, shares)


class OnOffSolution(LabelledSolution):
    """The steady state of an `OnOffQueue`.

    Attributes
    ----------
    customers, waiting : count
        The number present, and the number not in service.
    wait, sojourn : duration
        A customer's time in the line, and whole time present.
    delay_probability : float
        The share of customers who find the server busy.
    throughput, utilization : float
        Customers leaving in a unit of time, and the share of the time that the server is busy.
    joint : ndarray
        `joint[n, r]` is the probability of n present and r on. It leaves out a mass of `tol`.
    product_forms
        As for a `SeparableQueue`, with the number present as the level; or None.
    accuracy
        The method and its measured residual.
    """

    _label_name = "sources on"
    _model: OnOffQueue

    def __init__(self, model: OnOffQueue, problem: Problem, method: str, tolerance: float) -> None:
        super().__init__(model, problem, method, tolerance)
        numbers_on = (np.arange(count + 1) for count in model._tally().values())
        self._set(_labels=reduce(np.add.outer, numbers_on).ravel())

    @cached_property
    def sojourn(self) -> PhaseType:
        wait = duration_of(self._journey(self._station.holds).phases(self._undelayed))
        return wait + Exponential(rate=self._model.service_rate)

    def _wait_rates(self, forms: ProductForms) -> Numbers:
        """(3.73)."""
        return np.asarray(-np.expm1(-forms._decays) * self._model.service_rate)
