"""The measures that both models read off the two marginals and the joint distribution."""

from abc import ABC, abstractmethod
from functools import cached_property, partial
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._numerics.accuracy import Accuracy
from qbdcore._solution import Solution
from qbdcore._solvers.routing.marginal import Marginal
from qbdcore._solvers.routing.methods import RoutedQueues
from qbdcore._types import Floats
from qbdcore.distributions._count import Count
from qbdcore.distributions._pointwise import shaped_like


class OneQueue(Solution):
    """One of the two queues.

    Attributes
    ----------
    customers : count
        The number present, that in service included.
    throughput, utilization : float
        Its customers in a unit of time, and the share of the time that its server is busy.
    mean_sojourn : float
        Of the customers who join it.
    """

    _measures = ("customers", "throughput", "utilization", "mean_sojourn")
    _marginal: Marginal
    _rate: float
    _routed: RoutedQueues | None  # None if the marginal is all there is
    _number: int

    def __init__(
        self, marginal: Marginal, rate: float, number: int, routed: RoutedQueues | None
    ) -> None:
        self._set(_marginal=marginal, _rate=rate, _number=number, _routed=routed)

    @property
    def customers(self) -> Count:
        return self._marginal.count

    @property
    def throughput(self) -> float:
        return self._rate * self._marginal.busy

    @property
    def utilization(self) -> float:
        return self._marginal.busy

    @cached_property
    def mean_sojourn(self) -> float:
        return self._marginal.busy_count.mean() / self._rate

    def conditional_arrival_rate(self, n: ArrayLike) -> Any:
        """The rate at which customers join while it holds n, for one n or an array of them."""
        lengths = checks.real_array("n", n)
        if not (valid := (lengths >= 0) & (lengths <= 1e15) & (lengths == np.floor(lengths))).all():
            raise ModelError(
                f"{checks.first_entry('n', lengths, ~valid)}, but must be a whole number from 0 "
                "to 1e15."
            )
        marginal = self._marginal
        if self._routed is not None:
            state = self._routed.reaching(self._number, int(lengths.max(initial=0)))
            marginal = state.marginals[self._number]
        return shaped_like(lengths, self._rate * marginal.growth(lengths.ravel().astype(np.intp)))

    @property
    def limiting_arrival_rates(self) -> Floats:
        """The cycle in which those rates end: for large n, the entry at n modulo its length."""
        if self._routed is None:
            return self._rate * self._marginal.limiting_growth()
        if (state := self._routed.repeating) is None:
            first, second = self._routed.rates.weights
            raise ModelError(
                f"with rates in the ratio {second / first!r}, the arrival rates do not repeat. "
                "Use conditional_arrival_rate, or round the rates to fewer digits."
            )
        return self._rate * state.marginals[self._number].limiting_growth()


_Queue = TypeVar("_Queue", bound=OneQueue)


class JointLengths(Protocol):
    """The distribution of the two lengths, at some time or in the steady state."""

    counts: tuple[Count, ...]
    accuracy: Accuracy

    def probability(self, state: tuple[int, int]) -> float: ...

    def joint(self) -> Floats: ...


class JointMeasures(Solution, ABC):
    @abstractmethod
    def _lengths(self) -> JointLengths: ...

    def probability(self, state: tuple[int, int]) -> float:
        """That of these lengths of the first and the second queue."""
        lengths = checks.pair("state", state, partial(checks.size, least=0))
        return self._lengths().probability(lengths)

    @cached_property
    def joint(self) -> Floats:
        """The probabilities by the two lengths, up to where the mass outside is at most `tol`."""
        joint = self._lengths().joint()
        joint.flags.writeable = False
        return joint


class TwoQueues(JointMeasures, Generic[_Queue]):
    queues: tuple[_Queue, _Queue]
    throughput: float
    accuracy: Accuracy

    @property
    def mean_sojourn(self) -> float:
        """By Little's law."""
        return sum(queue.customers.mean() for queue in self.queues) / self.throughput

    def _lengths(self) -> RoutedQueues:
        if (routed := self.queues[0]._routed) is None:
            raise ModelError(
                "single_queue treats each queue alone, so it has no joint distribution. "
                'Use method="auto".'
            )
        return routed


def two_rates(name: str, value: object) -> tuple[float, float]:
    if np.shape(np.array(value, object)) != (2,):
        raise ModelError(
            f"{name} is {checks.shown(value)}, but must be two numbers, one for each server. "
            "For more servers, build a chain with CTMC.from_rules."
        )
    return checks.pair(name, value, checks.positive)
