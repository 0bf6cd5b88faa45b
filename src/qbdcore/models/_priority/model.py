"""A queue whose classes of customers are served in order of priority."""

import math
from typing import Any

from numpy.typing import ArrayLike

from qbdcore._engine.model import Model
from qbdcore._engine.transient import one_or_all
from qbdcore._numerics import checks
from qbdcore._numerics.accuracy import HIGHEST_LOAD
from qbdcore._solvers.priority.classes import PriorityRates
from qbdcore._types import Floats
from qbdcore.models._priority.over_time import TIME_METHODS, PriorityAtTime, tables_at
from qbdcore.models._priority.solution import PRIORITY_METHODS, PrioritySolution

DEFAULT_OUTSIDE = 1e-12


class PriorityQueue(Model):
    """Classes with Poisson arrivals and exponential services. Each is served in order of arrival.

    Parameters
    ----------
    arrival_rates, service_rates : array_like
        One for each class, from the highest priority. An arrival rate may be 0.
    servers : int
        They are alike, and each serves one customer at a time.
    preemptive : bool
        Whether an arrival takes the server of a lower class, whose service resumes later.

    Raises
    ------
    ModelError
        If the lists differ in length, or a rate is not valid.

    References
    ----------
    Selen, Analysis of structured multi-dimensional Markov processes, chapters 4 and 5.

    Examples
    --------
    >>> import qbdcore as qc
    >>> queue = qc.PriorityQueue(arrival_rates=[0.3, 0.4], service_rates=[1.0, 0.8]).solve()
    >>> round(queue.classes[1].mean_sojourn, 4), round(queue.probability((1, 2)), 4)
    (8.3929, 0.0296)
    """

    arrival_rates: Floats
    service_rates: Floats
    servers: int
    preemptive: bool
    _classes: PriorityRates

    def __init__(
        self,
        *,
        arrival_rates: ArrayLike,
        service_rates: ArrayLike,
        servers: int = 1,
        preemptive: bool = True,
    ) -> None:
        arrivals = checks.vector("arrival_rates", arrival_rates)
        services = checks.positive_vector("service_rates", service_rates)
        checks.same_length("arrival_rates", len(arrivals), "service_rates", len(services))
        self._set(arrival_rates=arrivals, service_rates=services)
        self._set(servers=checks.size("servers", servers, least=1))
        self._set(preemptive=checks.flag("preemptive", preemptive))
        self._set(_classes=PriorityRates.of(arrivals, services, self.servers, self.preemptive))

    def solve(self, method: str = "auto", tol: float = DEFAULT_OUTSIDE) -> PrioritySolution:
        """The steady state, by "first_passage", "matrix_analytic" or "sparse".

        `tol` is the mass that may lie outside `joint`. Only "sparse" cuts the chain there.

        Returns
        -------
        Solution
            With the `utilization`, `joint` and `probability(state)`; and in `classes` each one's
            `customers`, `wait`, `sojourn`, `service_level(t)`, `mean_sojourn`, `delay_probability`,
            `throughput` and `utilization`. At several servers, a class's durations follow a
            customer through `joint`, so their probabilities may be off by `tol`.

        Raises
        ------
        UnstableError
            If all classes together offer too much work.
        """
        method, tol = checks.choice("method", method, PRIORITY_METHODS), checks.tolerance(tol)
        self._classes.require_stable(
            lambda offered: (
                f"the classes offer {offered:.6g} erlangs to {self.servers} "
                f"server{'s' * (self.servers > 1)}. Lower the arrival rates, or use at least "
                f"{math.floor(offered / HIGHEST_LOAD) + 1:.15g} servers."
            )
        )
        return PrioritySolution(self._classes, method, tol)

    def transient(self, t: ArrayLike, tol: float = DEFAULT_OUTSIDE, method: str = "auto") -> Any:
        """The counts at time t, or a list of them for several times.

        The queue starts empty, and need not be stable. The errors of the probabilities at one time
        sum to about `tol` at most. The methods are "uniformisation" and, for two classes under
        preemption, "euler_inversion", which aims no lower than 1e-9.
        """
        times, tol = checks.times("t", t), checks.tolerance(tol, least=1e-14)
        method = checks.choice("method", method, TIME_METHODS)
        tables = tables_at(self._classes, times.ravel(), method, tol)
        return one_or_all(times, list(map(PriorityAtTime, times.flat, tables)))
