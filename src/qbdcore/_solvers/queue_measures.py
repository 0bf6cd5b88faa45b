"""What every route to the steady state of a queue yields, the general one or a fast path."""

from abc import ABC, abstractmethod
from functools import cached_property

from qbdcore._numerics.accuracy import Accuracy
from qbdcore._solvers.tagged import TaggedCustomerChain
from qbdcore.distributions._count import Count
from qbdcore.distributions._duration import Duration
from qbdcore.distributions._integrated import MixedDuration


class QueueMeasures(ABC):
    """The measures of `QueueSolution`. `admitted` is a rate."""

    accuracy: Accuracy
    customers: Count
    admitted: float
    delay_probability: float
    blocking_probability = abandonment_probability = 0.0
    throughput: float
    utilization: float

    @property
    @abstractmethod
    def waiting(self) -> Count: ...

    @property
    @abstractmethod
    def wait(self) -> Duration: ...

    @property
    @abstractmethod
    def sojourn(self) -> Duration: ...

    @property
    def served_wait(self) -> tuple[Duration, float]:
        """That of the admitted customers who are served, and their share."""
        return self.wait, 1.0

    @property
    def abandoned_wait(self) -> Duration:
        """That of those who give up, if any do."""
        raise NotImplementedError

    @property
    def admitted_share(self) -> float:
        """One less the `blocking_probability`, with all its digits."""
        return 1 - self.blocking_probability

    @property
    def mean_sojourn(self) -> float:
        return self.customers.mean() / self.admitted


class TaggedMeasures(QueueMeasures):
    """Those whose durations come from following one customer."""

    @property
    @abstractmethod
    def tagged(self) -> TaggedCustomerChain: ...

    @cached_property
    def wait(self) -> Duration:
        return self.tagged.wait()

    @cached_property
    def served_wait(self) -> tuple[Duration, float]:
        return self.tagged.served_wait() if self.abandonment_probability else (self.wait, 1.0)

    @cached_property
    def abandoned_wait(self) -> Duration:
        return self.tagged.abandoned_wait()


def sojourn_of(found: QueueMeasures, service: Duration) -> Duration:
    """Where a customer's service does not depend on its wait."""
    wait, served = found.served_wait
    whole = wait + service if found.delay_probability else service
    if not (lost := found.abandonment_probability):
        return whole
    return MixedDuration([served, lost], [whole, found.abandoned_wait])
