"""Two processor-sharing servers of different speeds behind a dispatcher (Selen, 7).

With exponential job sizes the numbers of jobs are those of `ParallelQueues` (theorem 7.4). They
hardly depend on the distribution beyond its mean (7.3), so other sizes get the same answer, marked
as an approximation.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._engine.model import Model
from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._solvers.routing.methods import ROUTING_METHODS, RoutedQueues, RoutingRates
from qbdcore._solvers.routing.single_queue import single_queues
from qbdcore.distributions._general import GeneralDuration, is_general
from qbdcore.distributions._phase_type import PhaseType, chain_of, duration
from qbdcore.models._routing.solution import OneQueue, TwoQueues, two_rates
from qbdcore.models._routing.transient import queues_at, shared_servers_at


class ServerFarm(Model):
    """Two processor-sharing servers behind a dispatcher.

    Each job joins the server with the least (jobs + 1) / speed, and a tie either at random.

    Parameters
    ----------
    arrival_rate : float
        Of a Poisson stream of jobs.
    speeds : pair of float
        The work that each server does in a unit of time, shared equally among its jobs.
    job_size : PhaseType, Deterministic or a frozen SciPy distribution
        The work that a job needs.

    Raises
    ------
    ModelError
        If an argument is not valid.

    References
    ----------
    Selen, Analysis of structured multi-dimensional Markov processes, chapter 7.

    Examples
    --------
    >>> import qbdcore as qc
    >>> farm = qc.ServerFarm(arrival_rate=2, speeds=(1, 2), job_size=qc.Erlang(2, mean=1))
    >>> farm.solve().accuracy.exact
    False
    """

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

        Returns
        -------
        Solution
            As for `ParallelQueues`, but with only the mean of any sojourn. Its `accuracy` is exact
            only for exponential job sizes, and never for "single_queue".

        Raises
        ------
        UnstableError
            If the work is too much for both servers.
        """
        method = checks.choice("method", method, (*ROUTING_METHODS, "single_queue"))
        return ServerFarmSolution(self, method, checks.tolerance(tol, least=1e-300))

    def transient(self, t: ArrayLike, tol: float = 1e-12) -> Any:
        """The counts at time t from an empty start, as for `ParallelQueues`.

        It is exact for any phase-type job size, to which only the steady state is nearly blind.
        """
        if _is_exponential(self.job_size):
            return queues_at(self._rates(), t, tol)
        return shared_servers_at(self._rates(), duration("job_size", self.job_size), t, tol)

    def _rates(self) -> RoutingRates:
        mean = _mean(self.job_size)
        services = self.speeds[0] / mean, self.speeds[1] / mean
        return RoutingRates(self.arrival_rate, services, self.speeds, 0.5).checked()


class ServerFarmSolution(TwoQueues[OneQueue]):
    """The steady state of a `ServerFarm`."""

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
        chain = chain_of(job_size).trimmed()
        return not chain.atom and bool(
            np.ptp(chain.exits) <= 4 * checks.EPSILON * chain.exits.max()
        )
    family = getattr(getattr(job_size, "dist", None), "name", None)
    return family == "expon" and bool(job_size.support()[0] == 0)
