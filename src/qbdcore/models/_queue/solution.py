"""The measures of a queue in its steady state, however it was solved."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

from qbdcore._numerics.accuracy import Accuracy
from qbdcore._solution import Solution
from qbdcore.distributions._count import Count


class QueueSolution(Solution, ABC):
    """The steady state of a `Queue`.

    Attributes
    ----------
    customers : count
        The number present at a random time, those in service included.
    blocking_probability : float
        The share of arrivals who are turned away, by capacity or by admission.
    abandonment_probability : float
        The share of admitted customers who give up.
    throughput : float
        Served customers leaving in a unit of time.
    utilization : float
        The share of the time that a server is busy.
    accuracy
        The method, its measured residual, and any mass beyond a cut.
    """

    _measures = (
        "customers",
        "waiting",
        "wait",
        "sojourn",
        "delay_probability",
        "blocking_probability",
        "abandonment_probability",
        "throughput",
        "utilization",
    )
    customers: Count
    blocking_probability: float
    abandonment_probability: float
    throughput: float
    utilization: float
    accuracy: Accuracy
    _admitted: float  # in a unit of time

    @property
    @abstractmethod
    def waiting(self) -> Count:
        """The number present at a random time who are not in service."""

    @property
    @abstractmethod
    def delay_probability(self) -> float:
        """The share of admitted customers who find every server busy."""

    @property
    @abstractmethod
    def wait(self) -> Any:
        """An admitted customer's time in the line, ended by service or by giving up."""

    @property
    @abstractmethod
    def sojourn(self) -> Any:
        """An admitted customer's whole time present."""

    @cached_property
    def mean_sojourn(self) -> float:
        """The mean of `sojourn`, by Little's law."""
        return self.customers.mean() / self._admitted
