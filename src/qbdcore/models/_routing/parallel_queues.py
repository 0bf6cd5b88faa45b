"""Two exponential servers with a queue each, and arrivals that choose (Selen, 1.3 and 6)."""

from functools import cached_property
from typing import Any

from numpy.typing import ArrayLike

from qbdcore._engine.model import Model
from qbdcore._numerics import checks
from qbdcore._solvers.routing.methods import ROUTING_METHODS, RoutedQueues, RoutingRates
from qbdcore._solvers.routing.sojourn import ErlangMixture, QueueSojourn
from qbdcore.models._routing.solution import OneQueue, TwoQueues, two_rates
from qbdcore.models._routing.transient import queues_at

_RULES = ("shortest_delay", "shortest_queue")


class ParallelQueues(Model):
    """Poisson arrivals each join one of two queues for good, and are served in order.

    Parameters
    ----------
    arrival_rate : float
    service_rates : pair of float
        Of the first and the second server.
    routing : str
        "shortest_delay": to the queue with the least expected time until the arrival's own service
        ends. "shortest_queue": to the one with the fewest customers, those in service included.
    tie : float
        The probability of joining the first queue when the rule sees no difference.

    Raises
    ------
    ModelError
        If an argument is not valid.

    References
    ----------
    Selen, Analysis of structured multi-dimensional Markov processes, 1.3 and chapter 6.

    Examples
    --------
    >>> import qbdcore as qc
    >>> tills = qc.ParallelQueues(arrival_rate=1.8, service_rates=(1, 1)).solve()
    >>> round(tills.queues[0].utilization, 9)
    0.9
    """

    arrival_rate: float
    service_rates: tuple[float, float]
    routing: str
    tie: float

    def __init__(
        self,
        *,
        arrival_rate: float,
        service_rates: tuple[float, float],
        routing: str = "shortest_delay",
        tie: float = 0.5,
    ) -> None:
        self._set(
            arrival_rate=checks.positive("arrival_rate", arrival_rate),
            service_rates=two_rates("service_rates", service_rates),
            routing=checks.choice("routing", routing, _RULES),
            tie=checks.probability("tie", tie),
        )
        self._rates()

    def solve(
        self, method: str = "auto", tol: float = checks.DEFAULT_TOLERANCE
    ) -> "ParallelQueuesSolution":
        """The steady state, by "compensation" or "peeling".

        `tol` is the mass that may lie outside `joint`, and beyond the cut if there is one.

        Returns
        -------
        Solution
            With the `sojourn`, `mean_sojourn` and `throughput`; `joint` and `probability(state)`;
            and in `queues` each one's `customers`, `sojourn`, `throughput`, `utilization`,
            `conditional_arrival_rate(n)` and `limiting_arrival_rates`.

        Raises
        ------
        UnstableError
            If the arrivals are too many for both servers.
        """
        method, tol = (
            checks.choice("method", method, ROUTING_METHODS),
            checks.tolerance(tol, least=1e-300),
        )
        return ParallelQueuesSolution(RoutedQueues(self._rates(), method, tol))

    def transient(self, t: ArrayLike, tol: float = 1e-12) -> Any:
        """The counts at time t, or a list of them for several times.

        Both queues start empty, and need not be stable. The errors of the probabilities at one time
        sum to at most `tol`.
        """
        return queues_at(self._rates(), t, tol)

    def _rates(self) -> RoutingRates:
        weights = self.service_rates if self.routing == "shortest_delay" else (1.0, 1.0)
        return RoutingRates(self.arrival_rate, self.service_rates, weights, self.tie).checked()


class OrderedQueue(OneQueue):
    """One of the two queues. Beside the measures of `OneQueue`, it has a `sojourn`."""

    _measures = ("customers", "sojourn", "throughput", "utilization")

    @cached_property
    def sojourn(self) -> ErlangMixture:
        """Of the customers who join it."""
        return ErlangMixture([QueueSojourn(1.0, self._rate, self._marginal)])


class ParallelQueuesSolution(TwoQueues[OrderedQueue]):
    """The steady state of `ParallelQueues`."""

    _measures = ("queues", "sojourn", "mean_sojourn", "throughput")

    def __init__(self, routed: RoutedQueues) -> None:
        marginals, rates = routed.state.marginals, routed.rates
        queues = tuple(OrderedQueue(marginals[k], rates.services[k], k, routed) for k in (0, 1))
        self._set(queues=queues, throughput=rates.arrival, accuracy=routed.accuracy)

    @cached_property
    def sojourn(self) -> ErlangMixture:
        total = sum(queue.throughput for queue in self.queues)
        return ErlangMixture(
            [QueueSojourn(q.throughput / total, q._rate, q._marginal) for q in self.queues]
        )
