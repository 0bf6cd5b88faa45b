"""Servers that switch off when idle, and start one at a time."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._engine.description import FINISH, Description, EventChain
from qbdcore._engine.model import Model
from qbdcore._engine.solutions import BASIC, JointSolution
from qbdcore._engine.state_space import StateSpace
from qbdcore._engine.transient import transient
from qbdcore._numerics import checks
from qbdcore._solvers.setup_times import SetupMeasures
from qbdcore.distributions._families import Exponential
from qbdcore.distributions._phase_type import chain_of
from qbdcore.streams._process import ArrivalProcess


class SetupQueue(Model):
    """An M/M/c queue whose servers switch off as soon as they have no work.

    While a customer waits and a server is off, one server is starting. A start that is no longer
    needed is dropped. A state is (customers present, servers on).

    Parameters
    ----------
    arrival_rate, service_rate : float
        The rate of the Poisson arrivals, and of one server's exponential service.
    setup_rate : float
        One over the mean of the exponential time that a start takes.
    servers : int
        How many can be on.

    Raises
    ------
    ModelError
        If an argument is not valid.

    References
    ----------
    Selen, Analysis of structured multi-dimensional Markov processes, 1.1 and remark 3.30.

    Examples
    --------
    >>> import qbdcore as qc
    >>> farm = qc.SetupQueue(arrival_rate=3, service_rate=1, setup_rate=0.75, servers=5)
    >>> round(farm.solve().wait.mean(), 4)
    1.4514
    """

    arrival_rate: float
    service_rate: float
    setup_rate: float
    servers: int

    def __init__(
        self, *, arrival_rate: float, service_rate: float, setup_rate: float, servers: int = 1
    ) -> None:
        self._set(
            arrival_rate=checks.positive("arrival_rate", arrival_rate),
            service_rate=checks.positive("service_rate", service_rate),
            setup_rate=checks.positive("setup_rate", setup_rate),
            servers=checks.whole_number("servers", servers, least=1),
        )

    def solve(self, method: str = "auto", tol: float = checks.DEFAULT_TOLERANCE) -> JointSolution:
        """The steady state, by "product_form". `tol` is the mass left outside `joint`.

        Returns
        -------
        Solution
            With `customers`, `waiting`, `wait`, `sojourn`, `service_level(t)`, `delay_probability`,
            `throughput` and `utilization`, as for a `Queue`; the counts `servers_on` and
            `servers_starting`; and `joint` and `probability(state)`.

        Raises
        ------
        UnstableError
            If the line would grow without end.
        """
        checks.choice("method", method, ("auto", "product_form"))
        tol = checks.tolerance(tol)
        found = SetupMeasures(self.arrival_rate, self.service_rate, self.setup_rate, self.servers)
        counts = {"servers_on": found.servers_on, "servers_starting": found.servers_starting}
        return JointSolution(
            found, (*BASIC, *counts), "servers on", found.joint_rows, tol, None, **counts
        )

    def transient(self, t: ArrayLike, tol: float = 1e-12) -> Any:
        """The counts at time t after an empty start, as from `Queue.transient`."""
        return transient(self._description()._replace(least_top=0), t, tol)

    def _description(self) -> Description:
        service = chain_of(Exponential(rate=self.service_rate))
        return Description(self._chain, self.servers + 1, servers=self.servers, service=service)

    def _chain(self, top: int) -> EventChain:
        states = StateSpace(present=top + 1)
        states.extended("on", np.minimum(states["present"], self.servers) + 1)
        present, on = states["present"], states["on"]
        starting = (on < np.minimum(present, self.servers)).astype(np.intp)
        events = {
            "start": states.event(self.setup_rate * starting, on=on + 1),
            FINISH: states.event(
                self.service_rate * on, present=present - 1, on=np.minimum(on, present - 1)
            ),
        }
        counts = {
            "customers": present,
            "waiting": present - on,
            "servers_on": on,
            "servers_starting": starting,
        }
        source, join = (
            ArrivalProcess.poisson(self.arrival_rate),
            states.event(1, present=present + 1),
        )
        return EventChain(present, events, counts, source, join)
