"""A fixed number of jobs that circle between two nodes (Gün and Makowski, 3.2; Luh and Chuan)."""

from typing import Any

from numpy.typing import ArrayLike

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._numerics.accuracy import Accuracy
from qbdcore._solution import Solution
from qbdcore._solvers.kronecker import solve_by_product_forms
from qbdcore._value import Value
from qbdcore.distributions._count import Count
from qbdcore.distributions._phase_type import PhaseType, positive_duration
from qbdcore.models._over_time import Counts
from qbdcore.models._two_nodes.buffer import METHODS, Buffer, blocking_rule, repeat_probabilities


class ClosedTandem(Value):
    """Two single servers, each of which sends its jobs to the other.

    Parameters
    ----------
    first, second : PhaseType
        The service times. `with_breakdowns` makes one for an unreliable server.
    population : int
        How many jobs there are.
    capacities : pair of int or None
        The places at each node, that in service included; None for no limit.
    feedback, blocking
        As for `TransferLine`.
    """

    _parameters = ("first", "second", "population", "capacities", "feedback", "blocking")
    first: PhaseType
    second: PhaseType
    population: int
    capacities: tuple[int | None, int | None]
    feedback: tuple[float, float]
    blocking: str

    def __init__(
        self,
        *,
        first: PhaseType,
        second: PhaseType,
        population: int,
        capacities: tuple[int | None, int | None] = (None, None),
        feedback: tuple[float, float] = (0.0, 0.0),
        blocking: str = "before_service",
    ) -> None:
        self._set(
            first=positive_duration("first", first),
            second=positive_duration("second", second),
            population=checks.size("population", population, least=1),
            capacities=checks.pair("capacities", capacities, checks.limit),
            feedback=repeat_probabilities("feedback", feedback),
            blocking=blocking_rule(blocking),
        )
        fewest, most = self._range_at_second()
        if fewest >= most:
            raise ModelError(
                f"a population of {self.population} does not fit the capacities {self.capacities} "
                f"with a place free to move to. Use at most {self.population + most - fewest - 1}."
            )

    def solve(
        self, method: str = "auto", tol: float = checks.DEFAULT_TOLERANCE
    ) -> "ClosedTandemSolution":
        """The steady state, by "level_reduction", "strip_doubling", "explicit_r" or "kronecker"."""
        method, _ = checks.choice("method", method, (*METHODS, "kronecker")), checks.tolerance(tol)
        return ClosedTandemSolution(self, method)

    def transient(self, t: ArrayLike, tol: float = 1e-12) -> Any:
        """The `customers` of both `queues` at time t, or a list for several times.

        All the jobs that fit start at the first node.
        """

        def measures(level: Count) -> dict[str, Any]:
            return {"queues": tuple(Counts({"customers": x}) for x in self._customers(level))}

        start = self._range_at_second()[0] - self._range_of_levels()[0]
        return self._buffer().at(t, tol, start, measures)

    def _buffer(self) -> Buffer:
        lowest, highest = self._range_of_levels()
        return Buffer.between(self.first, self.second, self.feedback, highest - lowest, stops=True)

    def _customers(self, level: Count) -> tuple[Count, Count]:
        fewest, most = self._range_at_second()
        at_second = level._shifted(self._range_of_levels()[0])._at_least(fewest)._at_most(most)
        return at_second._subtracted_from(self.population), at_second

    def _range_of_levels(self) -> tuple[int, int]:
        """A finished job that a blocked server holds is one more level at that end."""
        (fewest, most), holds = self._range_at_second(), self.blocking == "after_service"
        return fewest - (holds and fewest > 0), most + (holds and most < self.population)

    def _range_at_second(self) -> tuple[int, int]:
        first, second = (
            min(places or self.population, self.population) for places in self.capacities
        )
        return self.population - first, second


class Node(Solution):
    """The measures of one node; `utilization` is the share of the time that it serves."""

    _measures = ("customers", "utilization", "mean_sojourn")
    customers: Count
    throughput: float
    utilization: float

    def __init__(self, customers: Count, throughput: float, utilization: float) -> None:
        self._set(customers=customers, throughput=throughput, utilization=utilization)

    @property
    def mean_sojourn(self) -> float:
        """A job's mean time at the node, by Little's law."""
        return self.customers.mean() / self.throughput


class ClosedTandemSolution(Solution):
    """The steady state of a `ClosedTandem`.

    Attributes
    ----------
    queues : pair
        Each node's `customers`, `throughput`, `utilization` and `mean_sojourn`.
    throughput : float
        Jobs passing from one node to the other in a unit of time.
    accuracy
        The method and its measured residual.
    """

    _measures = ("queues", "throughput")
    queues: tuple[Node, Node]
    throughput: float
    accuracy: Accuracy

    def __init__(self, model: ClosedTandem, method: str) -> None:
        buffer = model._buffer()
        levels = solve_by_product_forms(buffer) if method == "kronecker" else buffer.solve(method)
        at_first, at_second = model._customers(levels.count())
        throughput = buffer.throughput(levels)
        queues = (
            Node(at_first, throughput, levels.mass_without(-1)),
            Node(at_second, throughput, levels.mass_without(0)),
        )
        self._set(queues=queues, throughput=throughput, accuracy=levels.accuracy)
