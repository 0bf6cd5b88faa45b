"""The M/Hypo/1 queue, changed so that a queue after it is independent of it."""

import math
from functools import partial

import numpy as np

from qbdcore._engine.description import FINISH, Description, EventChain
from qbdcore._engine.model import Model
from qbdcore._engine.state_space import StateSpace
from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._solution import Solution
from qbdcore._solvers.product_form import Perturbation, perturbed
from qbdcore._types import Floats
from qbdcore.distributions._phase_type import PhaseType, chain_of, positive_duration
from qbdcore.models._queue import Queue
from qbdcore.streams._stream import Poisson


class ProductFormQueue(Model):
    """An approximation of the M/Hypo/1 queue that has a product form with the queue after it.

    It keeps the probability of being empty and the rate at which long queues grow rarer.

    Parameters
    ----------
    arrival_rate : float
        The rate of the Poisson arrivals.
    service : PhaseType
        Stages in a row: `HypoExponential`, `Erlang` or `Exponential`.

    Raises
    ------
    ModelError
        If the service is not stages in a row.

    References
    ----------
    Marin and Rota Bulò, Explicit solutions for queues with Hypo-exponential service time and
    applications to product-form analysis, 2011, section 4.

    Examples
    --------
    >>> import qbdcore as qc
    >>> queue = qc.ProductFormQueue(arrival_rate=0.5, service=qc.Erlang(2, mean=1))
    >>> queue.solve().customers.pmf(0)
    0.5
    """

    arrival_rate: float
    service: PhaseType

    def __init__(self, *, arrival_rate: float, service: PhaseType) -> None:
        self._set(arrival_rate=checks.positive("arrival_rate", arrival_rate))
        self._set(service=positive_duration("service", service))
        if not chain_of(service).trimmed().is_hypoexponential():
            raise ModelError(
                f"service is {checks.shown(service)}, but must be stages in a row. "
                "Use HypoExponential or Erlang, or solve a Queue exactly."
            )

    def solve(
        self, method: str = "auto", tol: float = checks.DEFAULT_TOLERANCE
    ) -> "ProductFormSolution":
        """The steady state of the perturbed queue, whose `accuracy` is never exact.

        Returns
        -------
        Solution
            With the count `customers`, the `stage_ratios`, the changed rates, and
            `tandem(service)`.

        Raises
        ------
        UnstableError
            If the line would grow without end.
        """
        checks.choice("method", method, ("auto", "product_form"))
        checks.tolerance(tol)
        found = perturbed(self.arrival_rate, self._rates)._asdict()
        table = {x: found.pop(x) for x in ("customers", "reversed_rate", "empty_arrival_rate")}
        return ProductFormSolution(table, **found)

    @property
    def _rates(self) -> Floats:
        return chain_of(self.service).trimmed().total_rates

    def _description(self) -> Description:
        return Description(partial(self._chain, perturbed(self.arrival_rate, self._rates)), 2)

    def _chain(self, changed: Perturbation, top: int) -> EventChain:
        states, rates = (
            StateSpace("Use fewer stages, or an earlier time.", present=top + 1),
            self._rates,
        )
        states.extended("stage", np.where(states["present"], len(rates), 1))
        present, stage = states["present"], states["stage"]
        alone = np.append(changed.first_level_rates, rates[-1])
        ends = np.select([present == 1, present > 1], [alone[stage], rates[stage]])
        arrivals = np.where(present, self.arrival_rate, changed.empty_arrival_rate)
        events = {
            "arrive": states.event(arrivals, present=present + 1),
            "advance": states.event(ends, stage=stage + 1),
            FINISH: states.event(ends * (stage == len(rates) - 1), present=present - 1, stage=0),
        }
        return EventChain(present, events, {"customers": present})


class ProductFormSolution(Solution):
    """The steady state of a `ProductFormQueue`.

    Attributes
    ----------
    customers : count
        The number present.
    stage_ratios : ndarray
        The probability of each stage over that of the first, at every level.
    reversed_rate : float
        The rate at which the next queue sees arrivals. Self-loops are among them, so it is above
        the arrival rate, often by far.
    empty_arrival_rate : float
        The changed rate out of the empty state.
    first_level_rates : ndarray
        The changed rates of all stages but the last, with one customer present.
    accuracy
        Its `exact` is false, since the queue is not the one that was described.
    """

    def tandem(self, service: PhaseType) -> "ProductFormTandem":
        """This queue followed by one with this exponential service."""
        if positive_duration("service", service).phases > 1:
            raise ModelError(f"service has {service.phases} phases, but must be Exponential.")
        if self.empty_arrival_rate > self.reversed_rate * (1 + 1e-12):
            raise ModelError(
                f"the self-loop of the empty state would need the negative rate "
                f"{self.reversed_rate - self.empty_arrival_rate:.6g}. Solve the tandem as a CTMC."
            )
        second = Queue(arrivals=Poisson(self.reversed_rate), service=service).solve()
        return ProductFormTandem({"queues": (self, second)}, accuracy=self.accuracy)


class ProductFormTandem(Solution):
    """Two independent `queues`; the second is an M/M/1 queue fed at the reversed rate."""

    def probability(self, state: tuple[int, int]) -> float:
        """The probability of these numbers present at the two queues."""
        counts = checks.pair("state", state, lambda name, n: checks.whole_number(name, n, least=0))
        return float(
            math.prod(x.customers.pmf(n) for x, n in zip(self.queues, counts, strict=True))
        )
