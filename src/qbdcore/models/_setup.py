"""Servers that switch off when idle, and start one at a time (Selen, 1.1 and remark 3.30).

Let a be the offered load, b = arrival_rate / (arrival_rate + setup_rate), and c the number of
servers. With r servers on and q customers waiting, the balance equations are solved by

    p(r, q) = K a^r / r! b^q                               for r < c,
    p(c, q) = K a^c / c! (b^q + b^(q-1) a/c + ... + (a/c)^q).

So the servers on are distributed as the busy ones of M/M/c, the line is that of M/M/c plus an
independent geometric number, and the wait is that of M/M/c plus one setup time. Unlike the sum of
exponentials of (3.75), this form holds when b equals a/c too.
"""

import math
from functools import cached_property, partial
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._numerics import checks
from qbdcore._numerics.accuracy import audited, mismatch
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._solvers.birth_death import birth_death_shares
from qbdcore._types import Floats
from qbdcore._value import Value
from qbdcore.distributions._absorbing_chain import stages
from qbdcore.distributions._count import Count
from qbdcore.distributions._families import Exponential
from qbdcore.distributions._parts import FinitePart
from qbdcore.distributions._phase_type import PhaseType
from qbdcore.distributions._tails import DenseTail
from qbdcore.models._many_servers.arguments import stable_load, state_pair
from qbdcore.models._many_servers.solution import ServersSolution
from qbdcore.models._many_servers.triangle import Triangle
from qbdcore.models._over_time import Listing, counts_at


class SetupQueue(Value):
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

    Examples
    --------
    >>> import qbdcore as qc
    >>> farm = qc.SetupQueue(arrival_rate=3, service_rate=1, setup_rate=0.75, servers=5)
    >>> round(farm.solve().wait.mean(), 4)
    1.4514
    """

    _parameters = ("arrival_rate", "service_rate", "setup_rate", "servers")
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

    def solve(self, method: str = "auto", tol: float = checks.DEFAULT_TOLERANCE) -> "SetupSolution":
        """The steady state, by "product_form". `tol` is the mass left outside `joint`."""
        checks.choice("method", method, ("auto", "product_form"))
        return SetupSolution(self, checks.tolerance(tol))

    def transient(self, t: ArrayLike, tol: float = 1e-12) -> Any:
        """The counts at time t after an empty start, as from `Queue.transient`."""
        # Servers start one at a time, so more than these are on with a chance below 1e-30.
        starts = self.setup_rate * float(checks.times("t", t).max(initial=0))
        servers = int(min(self.servers, starts + 12 * math.sqrt(starts) + 50))
        return counts_at(t, tol, partial(self._listed, servers), servers)

    def _listed(self, servers: int, top: int) -> Listing:
        states = Triangle(servers, top)
        present, on = states.present, states.phase
        starting = (on < np.minimum(present, servers)).astype(np.intp)
        moves = [
            states.moves(self.arrival_rate * (present < top), 1, on),
            states.moves(self.setup_rate * starting, 0, on + 1),
            states.moves(self.service_rate * on, -1, np.minimum(on, present - 1)),
        ]
        counts = {"customers": present, "waiting": present - on, "servers_on": on}
        return Listing(
            SparseRates.total(moves), np.ones(1), counts | {"servers_starting": starting}
        )


class SetupSolution(ServersSolution):
    """The steady state of a `SetupQueue`.

    Attributes
    ----------
    customers, waiting : count
        The number present, and the number not in service.
    servers_on, servers_starting : count
        The servers that are serving, and those being set up, which are 0 or 1.
    wait, sojourn : PhaseType
        A customer's time in the line, and whole time present.
    delay_probability : float
        1, since no server is ever on and idle.
    throughput, utilization : float
        Customers leaving in a unit of time, and the share of the time that a server serves.
    accuracy
        The method and its measured residual.
    """

    _measures = (*ServersSolution._measures, "servers_on", "servers_starting")
    waiting: Count
    servers_on: Count
    servers_starting: Count
    _model: SetupQueue
    _on: Floats  # the probability of each number on
    _line: DenseTail  # the number waiting, in the phases "all on" and "not all on"

    def __init__(self, model: SetupQueue, tolerance: float) -> None:
        offered, servers = model.arrival_rate / model.service_rate, model.servers
        load = stable_load(offered, servers)
        require_memory(400 * servers, f"{counted(servers)} servers", "Use fewer servers.")
        spare = (servers - offered) / servers
        either = model.arrival_rate + model.setup_rate
        longer, ended = model.arrival_rate / either, model.setup_rate / either

        on = birth_death_shares(np.full(servers, offered), np.arange(1.0, servers + 1))
        on[-1] /= spare
        on /= on.sum()
        all_on, some_off = on[-1], on[:-1].sum()
        step = np.array([[load, spare * longer], [0, longer]])
        exits = np.array([spare * ended, ended])
        # The probability of each number on or waiting, up to one less than the servers, or more.
        reached = np.array(list(accumulate(on[:-1].tolist(), lambda past, p: longer * past + p)))
        beyond = DenseTail(np.array([all_on, reached[-1] * longer]), step, exits)
        line = DenseTail(np.array([all_on, some_off]), step, exits)

        self._set(_model=model, _admitted=model.arrival_rate, _tolerance=tolerance)
        self._set(_on=on, _line=line)
        self._set(
            customers=Count([FinitePart(reached * ended), beyond]),
            waiting=Count([line]),
            servers_on=Count([FinitePart(on)]),
            servers_starting=Count(
                [FinitePart(np.array([all_on + some_off * ended, some_off * longer]))]
            ),
            delay_probability=1.0,
            throughput=model.arrival_rate,
            utilization=load,
        )
        self._set(accuracy=audited("product_form", self._imbalance(), load))

    @cached_property
    def wait(self) -> PhaseType:
        model = self._model
        draining = model.servers * model.service_rate - model.arrival_rate
        chain = stages(np.array([draining, model.setup_rate]), np.ones(1), self._line.start)
        return PhaseType._of(chain)

    @cached_property
    def sojourn(self) -> PhaseType:
        return self.wait + Exponential(rate=self._model.service_rate)

    @cached_property
    def joint(self) -> Floats:
        """`joint[n, r]` is the probability of n present and r servers on."""
        rows, columns = self._joint_rows(len(self._on)), len(self._on)
        by_line, joint = self._by_line(np.arange(rows, dtype=float)), np.zeros((rows, columns))
        for on in range(min(rows, columns)):
            joint[on:, on] = by_line[: rows - on, on]
        joint.flags.writeable = False
        return joint

    def probability(self, state: tuple[int, int]) -> float:
        """The probability of one state, `(present, servers on)`."""
        present, on = state_pair(state, "servers on")
        if on > min(present, self._model.servers):
            return 0.0
        return float(self._by_line(np.array([present - on], float))[0, on])

    def _by_line(self, lengths: Floats) -> Floats:
        """For each of some ascending numbers waiting, the probability of each number on."""
        step, exits = self._line.step, self._line.exits
        given_all_on, given_some_off = (
            DenseTail(start, step, exits).table(lengths)[:, 0] for start in np.eye(2)
        )
        return np.column_stack(
            [np.outer(given_some_off, self._on[:-1]), given_all_on * self._on[-1]]
        )

    def _imbalance(self) -> float:
        """Of the states with up to two waiting, and of the total probability."""
        model, on = self._model, np.arange(len(self._on))
        p = self._by_line(np.arange(4.0))
        serving, starting = on * (model.service_rate / model.arrival_rate), np.zeros(p.shape)
        starting[1:, :-1] = model.setup_rate / model.arrival_rate
        inflow = p[1:] * serving
        inflow[1:] += p[:-2]
        inflow[0, :-1] += (p[0] * serving)[1:]
        inflow[:, 1:] += (p * starting)[1:, :-1]
        outflow = (p * (1 + serving + starting))[:-1]
        return max(mismatch(inflow, outflow), abs(sum(x.mass for x in self.customers._parts) - 1))
