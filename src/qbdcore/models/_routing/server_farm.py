"""Two processor-sharing servers of different speeds behind a dispatcher (Selen, 7).

With exponential job sizes the numbers of jobs are those of `ParallelQueues` (theorem 7.4). They
hardly depend on the distribution beyond its mean (7.3), so other sizes get the same answer, marked
as an approximation.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._solvers.routing.methods import METHODS, RoutedQueues, RoutingRates
from qbdcore._solvers.routing.single_queue import single_queues
from qbdcore._value import Value
from qbdcore.distributions._general import GeneralDuration, is_general
from qbdcore.distributions._phase_type import PhaseType, duration
from qbdcore.models._routing.solution import OneQueue, TwoQueues, two_rates
from qbdcore.models._routing.transient import queues_at


class ServerFarm(Value):
    """Each job joins the server with the least (jobs + 1) / speed, and a tie either at random.

    Parameters
    ----------
    arrival_rate : float
        Of a Poisson stream of jobs.
    speeds : pair of float
        The work that each server does in a unit of time, shared equally among its jobs.
    job_size : PhaseType, Deterministic or a frozen SciPy distribution
        The work that a job needs.
    """

    _parameters = ("arrival_rate", "speeds", "job_size")
    arrival_rate: float
    speeds: tuple[float, float]
    job_size: Any

    def __init__(self, *, arrival_rate: float, speeds: tuple[float, float], job_size: Any) -> None:
        self._set(
            arrival_rate=checks.positive("arrival_rate", arrival_rate),
            speeds=two_rates("speeds", speeds),
            job_size=job_size if is_general(job_size) else duration("job_size", job_size),
        )
        self._rates()

    def solve(
        self, method: str = "auto", tol: float = checks.DEFAULT_TOLERANCE
    ) -> "ServerFarmSolution":
        """The steady state, by a method of `ParallelQueues` or by "single_queue".

        That is the published approximation, for speeds in the ratio 1, 2, 3 or 4.
        """
        method = checks.choice("method", method, (*METHODS, "single_queue"))
        return ServerFarmSolution(self, method, checks.tolerance(tol, least=1e-300))

    def transient(self, t: ArrayLike, tol: float = 1e-12) -> Any:
        """The counts at time t from an empty start, as for `ParallelQueues`.

        Only the steady state is nearly insensitive to the job sizes, so they must be exponential.
        """
        if not _is_exponential(self.job_size):
            raise ModelError(
                f"job_size is {checks.shown(self.job_size)}, but transient needs it exponential. "
                f"Use Exponential(mean={_mean(self.job_size):.6g}) for a rough answer."
            )
        return queues_at(self._rates(), t, tol)

    def _rates(self) -> RoutingRates:
        mean = _mean(self.job_size)
        services = self.speeds[0] / mean, self.speeds[1] / mean
        return RoutingRates(self.arrival_rate, services, self.speeds, 0.5).checked()


class ServerFarmSolution(TwoQueues[OneQueue]):
    """The steady state of a `ServerFarm`.

    Attributes
    ----------
    queues : pair
        Each server's `customers`, `throughput`, `utilization`, `mean_sojourn`,
        `conditional_arrival_rate(n)` and `limiting_arrival_rates`.
    mean_sojourn : float
        The mean time that a job is present.
    throughput : float
        Jobs leaving in a unit of time.
    accuracy
        `exact` is false for "single_queue", and unless the job sizes are exponential.
    """

    _measures = ("queues", "mean_sojourn", "throughput")

    def __init__(self, farm: ServerFarm, method: str, tolerance: float) -> None:
        rates = farm._rates()
        if method == "single_queue":
            routed, (marginals, accuracy) = None, single_queues(rates)
        else:
            routed = RoutedQueues(rates, method, tolerance)
            marginals, accuracy = list(routed.state.marginals), routed.accuracy
        self._set(
            queues=tuple(OneQueue(marginals[k], rates.services[k], k, routed) for k in (0, 1)),
            throughput=rates.arrival,
            accuracy=replace(accuracy, exact=accuracy.exact and _is_exponential(farm.job_size)),
        )


def _mean(job_size: Any) -> float:
    if isinstance(job_size, PhaseType):
        if not job_size.initial.any():
            raise ModelError("job_size is always 0. Give it an initial probability above 0.")
        return job_size.mean()
    try:
        return GeneralDuration(job_size, speed=1).mean
    except ModelError as error:
        raise ModelError(str(error).replace("service", "job_size", 1)) from None


def _is_exponential(job_size: Any) -> bool:
    if isinstance(job_size, PhaseType):
        # It ends at one rate, whichever phase it is in.
        chain = job_size._visited._chain
        return not chain.atom and bool(
            np.ptp(chain.exits) <= 4 * checks.EPSILON * chain.exits.max()
        )
    family = getattr(getattr(job_size, "dist", None), "name", None)
    return family == "expon" and bool(job_size.support()[0] == 0)
