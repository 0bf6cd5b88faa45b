"""A fixed number of jobs that circle between two nodes (Gün and Makowski, 3.2; Luh and Chuan)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._engine.description import FINISH, Description
from qbdcore._engine.model import Model
from qbdcore._engine.transient import transient
from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._solution import Solution
from qbdcore._types import Floats, Indices
from qbdcore.distributions._count import count_of
from qbdcore.distributions._phase_type import PhaseType, positive_duration
from qbdcore.models._two_nodes.buffer import (
    BUFFER_METHODS,
    Buffer,
    blocking_rule,
    repeat_probabilities,
)


class ClosedTandem(Model):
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

    Raises
    ------
    ModelError
        If an argument is not valid, or the population does not fit the capacities.

    References
    ----------
    Gün and Makowski, Matrix-Geometric Solution for Finite Capacity Queues with Phase-Type
    Distributions, 1987, 3.2; Luh and Chuan, A New Approach Solving a Two-Node Closed Queueing
    Network.

    Examples
    --------
    >>> import qbdcore as qc
    >>> step = qc.Exponential(mean=1)
    >>> loop = qc.ClosedTandem(first=step, second=step, population=20)
    >>> loop.solve().queues[0].customers.ppf(0.5)
    10.0
    """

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

    def solve(self, method: str = "auto", tol: float = checks.DEFAULT_TOLERANCE) -> Solution:
        """The steady state, by "level_reduction", "strip_doubling", "explicit_r" or "kronecker".

        Returns
        -------
        Solution
            With the `throughput`, and in `queues` each node's `customers`, `utilization` and
            `mean_sojourn`.
        """
        method = checks.choice("method", method, (*BUFFER_METHODS, "kronecker"))
        checks.tolerance(tol)
        state = self._buffer().solve(self._counts, method)
        levels, throughput, queues = state.chain.levels, state.rate(FINISH), []
        for node, is_serving in (("first", levels < levels[-1]), ("second", levels > 0)):
            customers, busy = state.count(node), min(1.0, state.mean(is_serving))
            measures = {
                "customers": customers,
                "utilization": busy,
                "mean_sojourn": customers.mean() / throughput,
            }
            queues.append(Solution(measures, throughput=throughput))
        return Solution(
            {"queues": tuple(queues), "throughput": throughput}, accuracy=state.accuracy
        )

    def transient(self, t: ArrayLike, tol: float = 1e-12) -> Any:
        """The `customers` of both `queues` at time t, or a list for several times.

        All the jobs that fit start at the first node.
        """

        def measures(counts: Mapping[str, Indices], shares: Floats) -> dict[str, Any]:
            return {
                "queues": tuple(
                    Solution({"customers": count_of(x, shares)}) for x in counts.values()
                )
            }

        return transient(self._description(), t, tol, measures)

    def _description(self) -> Description:
        return self._buffer().described(self._counts)

    def _buffer(self) -> Buffer:
        lowest, highest = self._range_of_levels()
        top, start = highest - lowest, self._range_at_second()[0] - lowest
        return Buffer.between(self.first, self.second, self.feedback, top, stops=True, start=start)

    def _counts(self, levels: Indices, top: int) -> dict[str, Indices]:
        (fewest, most), (lowest, highest) = self._range_at_second(), self._range_of_levels()
        at_second = np.clip(lowest + levels, fewest, lowest + top - (highest - most))
        return {"first": self.population - at_second, "second": at_second}

    def _range_of_levels(self) -> tuple[int, int]:
        """A finished job that a blocked server holds is one more level at that end."""
        (fewest, most), holds = self._range_at_second(), self.blocking == "after_service"
        return fewest - (holds and fewest > 0), most + (holds and most < self.population)

    def _range_at_second(self) -> tuple[int, int]:
        first, second = (
            min(places or self.population, self.population) for places in self.capacities
        )
        return self.population - first, second
