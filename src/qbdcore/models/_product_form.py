"""The product-form perturbation of the M/Hypo/1 queue (Marin and Rota Bulò, section 4).

The rate out of the empty state and the stage rates with one customer present are changed, so that
every level holds its stages in the same ratios. Departures then have one reversed rate in every
state, and once self-loops are added, a queue that follows is independent of this one.
"""

import math

import numpy as np

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._numerics.accuracy import HIGHEST_LOAD, Accuracy, audited, mismatch, unstable
from qbdcore._solution import Solution
from qbdcore._types import Floats
from qbdcore._value import Value
from qbdcore.distributions._count import Count
from qbdcore.distributions._parts import FinitePart
from qbdcore.distributions._phase_type import PhaseType, positive_duration
from qbdcore.distributions._tails import DenseTail
from qbdcore.models._queue.model import Queue
from qbdcore.models._queue.solution import QueueSolution
from qbdcore.streams._families import Poisson


class ProductFormQueue(Value):
    """An approximation of the M/Hypo/1 queue that has a product form with the queue after it.

    It keeps the probability of being empty and the rate at which long queues grow rarer.

    Parameters
    ----------
    arrival_rate : float
        The rate of the Poisson arrivals.
    service : PhaseType
        Stages in a row: `HypoExponential`, `Erlang` or `Exponential`.
    """

    _parameters = ("arrival_rate", "service")
    arrival_rate: float
    service: PhaseType

    def __init__(self, *, arrival_rate: float, service: PhaseType) -> None:
        self._set(arrival_rate=checks.positive("arrival_rate", arrival_rate))
        self._set(service=positive_duration("service", service))
        if not service._chain.trimmed().is_hypoexponential():
            raise ModelError(
                f"service is {checks.shown(service)}, but must be stages in a row. "
                "Use HypoExponential or Erlang, or solve a Queue exactly."
            )

    def solve(
        self, method: str = "auto", tol: float = checks.DEFAULT_TOLERANCE
    ) -> "ProductFormSolution":
        """The steady state of the perturbed queue."""
        checks.choice("method", method, ("auto", "product_form"))
        checks.tolerance(tol)
        if (load := self.arrival_rate * self.service.mean()) > HIGHEST_LOAD:
            raise unstable(load, f"lower arrival_rate below {1 / self.service.mean():.6g}.")
        chain = self.service._chain.trimmed()
        return ProductFormSolution(self.arrival_rate, chain.moves.row_sums() + chain.exits)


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

    _measures = ("customers", "reversed_rate", "empty_arrival_rate")
    customers: Count
    stage_ratios: Floats
    reversed_rate: float
    empty_arrival_rate: float
    first_level_rates: Floats
    accuracy: Accuracy

    def __init__(self, arrival_rate: float, rates: Floats) -> None:
        stages = rates / arrival_rate  # in units of the arrival rate
        gap = _root(stages)
        ratios, load = _ratios(stages, gap), float((1 / stages).sum())
        spare = stages.min() - gap  # 1 / decay - 1
        decay, total = 1 / (1 + spare), float(ratios.sum())
        leaving, later = ratios[-1] * stages[-1], ratios[:0:-1].cumsum()[::-1]
        tail = DenseTail(np.array([load]), np.array([[decay]]), np.array([spare * decay]))
        residual = mismatch(np.array([leaving * decay]), np.array([total]))  # (21) against (19)
        self._set(
            customers=Count([FinitePart(np.array([1 - load])), tail]),
            stage_ratios=ratios,
            reversed_rate=arrival_rate * total,
            empty_arrival_rate=float(arrival_rate * spare * load / (1 - load)),
            first_level_rates=arrival_rate * (leaving + later) / ratios[:-1],
            accuracy=Accuracy(
                "product_form", audited("product_form", residual, load).residual, exact=False
            ),
        )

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
        return ProductFormTandem(self, second)


class ProductFormTandem(Solution):
    """Two independent `queues`; the second is an M/M/1 queue fed at the reversed rate."""

    _measures = ("queues",)
    queues: tuple[ProductFormSolution, QueueSolution]
    accuracy: Accuracy

    def __init__(self, first: ProductFormSolution, second: QueueSolution) -> None:
        self._set(queues=(first, second), accuracy=first.accuracy)

    def probability(self, state: tuple[int, int]) -> float:
        """The probability of these numbers present at the two queues."""
        counts = checks.pair("state", state, lambda name, n: checks.whole_number(name, n, least=0))
        return self.queues[0].customers.pmf(counts[0]) * self.queues[1].customers.pmf(counts[1])


def _log_ratios(stages: Floats, gap: float) -> Floats:
    """(18), where `gap` is t - t0: the least denominator, which thus has all its digits."""
    return np.append(0, np.log(stages[:-1] / (gap + (stages[1:] - stages.min()))).cumsum())


def _ratios(stages: Floats, gap: float) -> Floats:
    return np.exp(_log_ratios(stages, gap))


def _root(stages: Floats) -> float:
    """The one zero of (17) beyond its poles (lemma 2)."""
    from scipy.optimize import brentq
    from scipy.special import logsumexp

    def miss(log_gap: float) -> float:
        gap = math.exp(log_gap)
        return float(logsumexp(_log_ratios(stages, gap))) - math.log(
            gap + (stages[0] - stages.min())
        )

    return math.exp(
        brentq(miss, -300, math.log(stages.min()) + 1, xtol=1e-16, rtol=4 * checks.EPSILON)
    )
