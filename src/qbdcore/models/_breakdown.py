"""Alike servers that fail and are repaired (Selen, example 3.2)."""

from functools import partial

import numpy as np

from qbdcore._engine.description import FINISH, Description, EventChain
from qbdcore._engine.measures import ChainMeasures
from qbdcore._engine.model import Model
from qbdcore._engine.solutions import BASIC, JointSolution, without_durations
from qbdcore._engine.state_space import StateSpace
from qbdcore._engine.steady import steady_state
from qbdcore._numerics import checks
from qbdcore._numerics.accuracy import require_stable
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._solvers.separation.methods import SEPARATION_METHODS, Separation, batch_rates
from qbdcore._solvers.separation.servers import TwoPhaseServers
from qbdcore.distributions._phase_type import PhaseType
from qbdcore.streams._families import stream
from qbdcore.streams._stream import Stream, process_of

# A sojourn with more phases than the first of these is followed step by step. The table leaves it
# out if its phases times its mean number of steps exceed the second.
_MOST_SQUARED, _LONGEST_PRINTED = 800, 1e8


class BreakdownQueue(Model):
    """Alike exponential servers that fail, busy or idle, and are each repaired at once.

    The working servers always serve the customers who came first, so a job whose server fails moves
    to a working one. A state is (customers present, servers working).

    Parameters
    ----------
    arrivals : MAP, BMAP or PhaseType
        The stream of customers, or the distribution of independent gaps between them.
    servers : int
        How many there are, working or not.
    service_rate : float
        The rate of one server's service while it works.
    failure_rate, repair_rate : float
        One over a server's mean time working, which may be 0, and over its mean time in repair.

    Raises
    ------
    ModelError
        If an argument is not valid.

    References
    ----------
    Selen, Analysis of structured multi-dimensional Markov processes, example 3.2.

    Examples
    --------
    >>> import qbdcore as qc
    >>> orders = qc.BatchPoisson([0.5, 0.25, 0.25])
    >>> shop = qc.BreakdownQueue(
    ...     arrivals=orders, servers=4, service_rate=1, failure_rate=0.125, repair_rate=0.5
    ... )
    >>> round(shop.solve().customers.mean(), 4)
    2.83
    """

    arrivals: Stream
    servers: int
    service_rate: float
    failure_rate: float
    repair_rate: float

    def __init__(
        self,
        *,
        arrivals: Stream | PhaseType,
        servers: int,
        service_rate: float,
        failure_rate: float,
        repair_rate: float,
    ) -> None:
        self._set(
            arrivals=stream("arrivals", arrivals),
            servers=checks.whole_number("servers", servers, least=1),
            service_rate=checks.positive("service_rate", service_rate),
            failure_rate=checks.rate_or_zero("failure_rate", failure_rate),
            repair_rate=checks.positive("repair_rate", repair_rate),
        )

    def solve(self, method: str = "auto", tol: float = checks.DEFAULT_TOLERANCE) -> JointSolution:
        """The steady state; `method` and `tol` are as for `SeparableQueue.solve`.

        Returns
        -------
        Solution
            With `customers`, `waiting`, `wait`, `sojourn`, `service_level(t)`, `delay_probability`,
            `throughput` and `utilization`, as for a `Queue`, where an interrupted customer is
            waiting but its `wait` ends at its first start; the count `servers_working`; `joint` and
            `probability(state)`; and `product_forms`, as for a `SeparableQueue`.

        Raises
        ------
        UnstableError
            If the line would grow without end.
        """
        method, tol = checks.choice("method", method, SEPARATION_METHODS), checks.tolerance(tol)
        source, servers = process_of(self.arrivals), self.servers
        offered = (
            self.arrivals.rate / self.service_rate * (1 + self.failure_rate / self.repair_rate)
        )
        load = require_stable(offered, servers, where=", with the time lost to repairs")
        require_memory(
            2000 * (servers + 1) ** 2, f"{counted(servers)} servers", "Use fewer servers."
        )
        # One server's blocks by jump. It works in phase 1.
        one = {
            0: np.array([[0, self.repair_rate], [self.failure_rate, 0]]),
            -1: np.diag([0, self.service_rate]),
        }
        batches = batch_rates(source)
        pool = (
            "the arrivals are not Poisson"
            if batches is None
            else TwoPhaseServers.of([one], [servers], batches)
        )
        solver = Separation(pool, load, method, tol)
        found = _FailingServers(steady_state(self._description(), tolerance=tol, solver=solver))

        table: tuple[str, ...] = *BASIC, "servers_working"
        states, fastest = (servers + 1) ** 2, servers * (self.service_rate + one[0].max())
        if states > _MOST_SQUARED and states * fastest * found.mean_sojourn > _LONGEST_PRINTED:
            table = without_durations(table)
        rows = partial(found.joint_rows, np.arange(servers + 1).repeat(source.phases))
        more = {
            "servers_working": found.state.count("servers_working"),
            "product_forms": solver.product_forms,
        }
        return JointSolution(found, table, "servers working", rows, tol, None, **more)

    def _description(self) -> Description:
        jump = process_of(self.arrivals).largest_batch
        return Description(self._chain, self.servers, jump=jump, servers=self.servers)

    def _chain(self, top: int) -> EventChain:
        """Every server starts out working."""
        states = StateSpace(present=top + 1, working=self.servers + 1)
        present, working = states["present"], states["working"]
        busy = np.minimum(present, working)
        events = {
            "fail": states.event(self.failure_rate * working, working=working - 1),
            "repair": states.event(
                self.repair_rate * (self.servers - working), working=working + 1
            ),
            FINISH: states.event(self.service_rate * busy, present=present - 1),
        }
        counts = {"customers": present, "waiting": present - busy, "servers_working": working}
        join, initial = (
            states.event(1, present=present + 1),
            np.eye(1, self.servers + 1, self.servers)[0],
        )
        return EventChain(present, events, counts, process_of(self.arrivals), join, initial=initial)


class _FailingServers(ChainMeasures):
    def _sojourn(self) -> PhaseType:
        """The customer stays the last present, and is served only while all the others are."""
        present, waiting = (self.state.chain.counts[x] for x in ("customers", "waiting"))
        return self.drained(
            present > 0, {FINISH: (waiting == 0) / np.maximum(present, 1)}
        ).tagged.wait()
