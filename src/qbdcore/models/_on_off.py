"""One server fed by many interrupted Poisson sources (Selen, remark 3.29).

Here the sources are what has two phases, off and on, and the server's rate is shared among them.
"""

import math
from collections import Counter
from collections.abc import Sequence
from functools import cached_property, partial, reduce

import numpy as np

from qbdcore._engine.description import Description, EventChain
from qbdcore._engine.measures import ChainMeasures
from qbdcore._engine.model import Model
from qbdcore._engine.solutions import BASIC, JointSolution
from qbdcore._engine.steady import SteadyState, steady_state
from qbdcore._engine.waiting_line import WaitingLine
from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._numerics.accuracy import HIGHEST_LOAD, unstable
from qbdcore._solvers.birth_death import from_ratios
from qbdcore._solvers.separation.methods import SEPARATION_METHODS, Separation
from qbdcore._solvers.separation.servers import TwoPhaseServers
from qbdcore.distributions._absorbing_chain import AbsorbingChain
from qbdcore.distributions._duration import Duration
from qbdcore.distributions._families import Exponential
from qbdcore.distributions._phase_type import chain_of
from qbdcore.streams._families import IPP
from qbdcore.streams._process import ArrivalProcess


class OnOffQueue(Model):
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

    Raises
    ------
    ModelError
        If a source is not an `IPP`, or a number is not valid.

    References
    ----------
    Selen, Analysis of structured multi-dimensional Markov processes, remark 3.29.

    Examples
    --------
    >>> import qbdcore as qc
    >>> talker = qc.IPP(rate=2.0, on_rate=1.0, off_rate=3.0)
    >>> link = qc.OnOffQueue(sources=[talker], counts=[6], service_rate=4.0).solve()
    >>> round(link.utilization, 4)
    0.75
    """

    sources: tuple[IPP, ...]
    service_rate: float
    counts: tuple[int, ...]

    def __init__(
        self, *, sources: Sequence[IPP], service_rate: float, counts: Sequence[int] | None = None
    ) -> None:
        self._set(
            sources=checks.one_or_more("sources", sources, _source),
            service_rate=checks.positive("service_rate", service_rate),
        )
        self._set(counts=checks.counts_of(counts, "sources", len(self.sources)))

    def solve(self, method: str = "auto", tol: float = checks.DEFAULT_TOLERANCE) -> JointSolution:
        """The steady state; `method` and `tol` are as for `SeparableQueue.solve`.

        Returns
        -------
        Solution
            With `customers`, `waiting`, `wait`, `sojourn`, `service_level(t)`, `delay_probability`,
            `throughput` and `utilization`, as for a `Queue`; `joint` and `probability(state)`; and
            `product_forms`, as for a `SeparableQueue`.

        Raises
        ------
        UnstableError
            If the line would grow without end.
        """
        method, tol = checks.choice("method", method, SEPARATION_METHODS), checks.tolerance(tol)
        rate = math.fsum(n * source.rate for source, n in self._tally().items())
        if (load := rate / self.service_rate) > HIGHEST_LOAD:
            raise unstable(
                load,
                f"the sources send {rate:.6g} customers in a unit of time, and service_rate is "
                f"{self.service_rate:.6g}. Raise it, or use fewer sources.",
            )
        solver = Separation(self._as_servers(), load, method, tol)
        found = _SharedServer(
            steady_state(self._description(), tolerance=tol, solver=solver), solver
        )
        on = reduce(
            np.add.outer, (np.arange(count + 1) for count in self._tally().values())
        ).ravel()
        rows = partial(found.joint_rows, on)
        return JointSolution(
            found, BASIC, "sources on", rows, tol, product_forms=solver.product_forms
        )

    def _description(self) -> Description:
        service = chain_of(Exponential(rate=self.service_rate))
        return Description(
            partial(_chain, _merged(self._as_servers()), service), 1, service=service
        )

    def _tally(self) -> Counter[IPP]:
        tally: Counter[IPP] = Counter()
        for source, count in zip(self.sources, self.counts, strict=True):
            tally[source] += count
        return tally

    def _as_servers(self) -> TwoPhaseServers:
        tally = self._tally()
        sources = [
            {0: np.array([[0, x.on_rate], [x.off_rate, 0]]), 1: np.diag([0, x.peak_rate])}
            for x in tally
        ]
        return TwoPhaseServers.of(sources, list(tally.values()), {-1: self.service_rate})


def _source(name: str, value: object) -> IPP:
    if not isinstance(value, IPP):
        raise ModelError(
            f"{name} is {checks.shown(value)}, but must be an IPP. For other streams, give their "
            "superposition to a Queue."
        )
    return value


def _merged(sources: TwoPhaseServers) -> ArrivalProcess:
    """All as one stream, whose phase is the number on of each kind."""
    sources.require_room("sources")
    shares = np.ones(1)
    for count, (on_rate, off_rate) in zip(sources.counts, sources.switching, strict=True):
        on = np.arange(1.0, count + 1)
        with np.errstate(divide="ignore"):
            shares = np.outer(shares, from_ratios(on[::-1] * on_rate / (on * off_rate))).ravel()
    return ArrivalProcess(sources.blocks()[1:], shares, sparse=True)


def _chain(source: ArrivalProcess, service: AbsorbingChain, top: int) -> EventChain:
    return WaitingLine.of(service, 1, top, source).fed_by(source)


class _SharedServer(ChainMeasures):
    def __init__(self, state: SteadyState, solver: Separation) -> None:
        super().__init__(state)
        self._solver = solver

    @cached_property
    def wait(self) -> Duration:
        solver, service = self._solver, self.state.description.service
        if solver.product_forms is None or service is None:
            return self.tagged.wait()
        rates = -np.expm1(-solver.decays) * service.exits[0]  # (3.73)
        return solver.wait(rates, self.admitted, self.undelayed) or self.tagged.wait()
