"""The M/G/1 queue by the regenerative method (Sommereder, 4.1 and 4.4).

Within a busy cycle, the level crosses each cut as often down as up. That gives each probability
from the lower ones as a sum of positive terms. Time is counted in mean services, so the arrival
rate is the load.
"""

import math
from functools import cached_property

import numpy as np

from qbdcore._errors import TooLargeError
from qbdcore._kernels.regeneration import poisson_mixture, regenerate
from qbdcore._numerics.accuracy import Accuracy
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._solvers.mg1.pollaczek import Sojourn, Wait
from qbdcore._solvers.mg1.takacs import BusyPeriod, ConstantBusyPeriod, Served
from qbdcore._solvers.queue_measures import QueueMeasures
from qbdcore._types import Floats
from qbdcore.distributions._count import Count
from qbdcore.distributions._duration import Duration
from qbdcore.distributions._families import Exponential
from qbdcore.distributions._general import GeneralDuration, needs_a_fit
from qbdcore.distributions._parts import InfinitePart
from qbdcore.distributions._phase_type import PhaseType
from qbdcore.streams._stream import Stream

_FIRST_SIZE = 64
_MOST_MULTIPLICATIONS = 2e11


class MG1(QueueMeasures):
    """It has the periods of a queue too."""

    cut = None

    def __init__(self, arrival_rate: float, admission: float, service: GeneralDuration) -> None:
        self.admitted = self.throughput = arrival_rate * admission
        self.utilization = self.delay_probability = self.admitted * service.mean
        self.blocking_probability, self._admission = 1 - admission, admission
        self._recursion = _Recursion(self.utilization, service)
        self.customers = Count([_Present(self._recursion, self.sojourn, in_service=0)])
        self.accuracy = Accuracy("regenerative", service.residual)

    @property
    def admitted_share(self) -> float:
        return self._admission

    @cached_property
    def waiting(self) -> Count:
        return Count([_Present(self._recursion, self.wait, in_service=1)])

    @cached_property
    def wait(self) -> Wait:
        return Wait(self.utilization, self._recursion.service)

    @cached_property
    def sojourn(self) -> Sojourn:
        return Sojourn(self.wait)

    @property
    def idle_period(self) -> PhaseType:
        return Exponential(rate=self.admitted * float(self._recursion.service.sf(0.0)))

    @cached_property
    def busy_period(self) -> Duration:
        load, service = self.utilization, self._timed_service()
        if service.is_constant:
            return ConstantBusyPeriod(load, service, self.served_per_busy_period)
        return BusyPeriod(load, service)

    @cached_property
    def served_per_busy_period(self) -> Count:
        served = Served(self.utilization, self._timed_service(), self._recursion.more_than)
        return Count([served], first=1)

    @property
    def departures(self) -> Stream:
        raise needs_a_fit("Markovian stream of departures")

    def _timed_service(self) -> GeneralDuration:
        if self._recursion.service.cdf(0.0) > 0:
            raise needs_a_fit("busy periods if it may be 0")
        return self._recursion.service


class _Recursion:
    """The probabilities of the number present, extended on demand."""

    def __init__(self, load: float, service: GeneralDuration) -> None:
        self.load, self.service = load, service
        self._table = np.ones((0, 3))

    def table(self, values: Floats) -> Floats:
        table = self._table
        while len(table) <= values.max() and (not len(table) or table[-1, 2] > 0):
            table = self._table = self._first(max(_FIRST_SIZE, 4 * len(table)), values.max())
        found: Floats = table[np.minimum(values, len(table) - 1).astype(np.intp)]
        found[values >= len(table), 0] = 0
        return found

    def _first(self, size: int, wanted: float) -> Floats:
        what, mend = f"P(N = {counted(wanted)})", "Ask for a smaller number."
        require_memory(80 * size, what, mend)
        load, stop = self.load, self._stop(size)
        if (
            size * min(size, load * stop + 40 * math.sqrt(load * stop) + 200)
            > _MOST_MULTIPLICATIONS
        ):
            raise TooLargeError(
                f"{what} would take too long with so long a tail of service. {mend}"
            )
        more_than = self.more_than(size)
        excess = more_than[::-1].cumsum()[::-1].copy()
        # P(A = 0) is at least exp(-load), so this difference loses nothing.
        pmf, sf = regenerate(more_than[:-1], excess[:-1], 1 - more_than[0], 1 - load)
        sf[sf < 1e-305] = 0  # subnormal numbers might never reach it
        return np.column_stack([pmf, pmf.cumsum(), sf])

    def more_than(self, size: int) -> Floats:
        """The chances of more than 0, 1, ... arrivals in a service; the last sums all the rest."""
        load, service, stop = self.load, self.service, self._stop(size)
        # The Poisson kernel is smooth over two of its deviations.
        nodes, weights = service.rule(0, stop, np.arange(math.sqrt(load * stop)) ** 2 / load)
        more_than = poisson_mixture(load * nodes, load * weights, size)  # (4.63)
        more_than[-1] += load * service.excess(stop)
        return more_than

    def _stop(self, size: int) -> float:
        """A longer service is sure to see more arrivals than this."""
        return min((size + 40 * math.sqrt(size) + 1500) / self.load, self.service.reach)


class _Present(InfinitePart):
    """The arrivals during a customer's sojourn, or with `in_service` = 1 during its wait."""

    def __init__(self, recursion: _Recursion, time: Wait | Sojourn, in_service: int) -> None:
        self._recursion, self._time, self._in_service, self.mass = recursion, time, in_service, 1.0

    def table(self, steps: Floats) -> Floats:
        table = self._recursion.table(steps + self._in_service)
        table[steps == 0, 0] = table[steps == 0, 1]
        return table

    def binomial_moments(self, order: int) -> list[float]:
        terms = self._time.series(order)
        return [term * self._recursion.load**i for i, term in enumerate(terms)]

    def is_unbounded(self) -> bool:
        return True
