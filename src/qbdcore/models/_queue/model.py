"""A queue with a Markovian stream of arrivals and alike servers: MAP/PH/c."""

import math

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._numerics.accuracy import HIGHEST_LOAD, unstable
from qbdcore._numerics.passage.methods import METHODS
from qbdcore._value import Value
from qbdcore.distributions._phase_type import PhaseType, duration
from qbdcore.models._queue.solution import QueueSolution
from qbdcore.streams._families import stream
from qbdcore.streams._map import MAP


class Queue(Value):
    """Customers wait in one line, without limit, and are served in the order of arrival.

    Parameters
    ----------
    arrivals : MAP or PhaseType
        The stream of customers, or the distribution of independent gaps between them.
    service : PhaseType
        The time that a server spends on a customer.
    servers : int
        How many customers can be served at once.

    Examples
    --------
    >>> import qbdcore as qc
    >>> desk = qc.Queue(arrivals=qc.Poisson(6.5), service=qc.Erlang(3, mean=1.0), servers=8)
    >>> round(desk.solve().wait.ppf(0.95), 3)
    1.02
    """

    _parameters = ("arrivals", "service", "servers")
    arrivals: MAP
    service: PhaseType
    servers: int

    def __init__(self, *, arrivals: MAP | PhaseType, service: PhaseType, servers: int = 1) -> None:
        self._set(
            arrivals=stream("arrivals", arrivals),
            service=duration("service", service),
            servers=checks.whole_number("servers", servers, least=1),
        )
        if not self.service.initial.any():
            raise ModelError("service always takes 0. Give it an initial probability above 0.")

    def solve(self, method: str = "auto", tol: float = checks.DEFAULT_TOLERANCE) -> QueueSolution:
        """The steady state; `method` and `tol` are as for `QBD.solve`."""
        method, tol = checks.choice("method", method, METHODS), checks.tolerance(tol)
        offered = self.arrivals.rate * self.service.mean()
        if (load := offered / self.servers) > HIGHEST_LOAD:
            needed = math.floor(min(offered, 1e300) / HIGHEST_LOAD) + 1
            raise unstable(
                load,
                f"{offered:.6g} erlang{' is' if offered == 1 else 's are'} offered "
                f"to {self.servers} "
                f"server{'s' * (self.servers > 1)}. Use at least {needed:.15g} servers.",
            )
        return QueueSolution(self.arrivals, self.service, self.servers, method, tol)
