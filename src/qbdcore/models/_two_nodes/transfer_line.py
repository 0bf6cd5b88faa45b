"""Two machines with a buffer between them (Gün and Makowski, 3.1)."""

from typing import Any

from numpy.typing import ArrayLike

from qbdcore._numerics import checks
from qbdcore._numerics.accuracy import Accuracy
from qbdcore._solution import Solution
from qbdcore._value import Value
from qbdcore.distributions._count import Count
from qbdcore.distributions._phase_type import PhaseType, positive_duration
from qbdcore.models._two_nodes.buffer import METHODS, Buffer, blocking_rule, repeat_probabilities


class TransferLine(Value):
    """The first machine never lacks work, and stops when the second has no room.

    Parameters
    ----------
    first, second : PhaseType
        The service times. `with_breakdowns` makes one for an unreliable machine.
    capacity : int
        The places at the second machine, that in service included.
    feedback : pair of float
        For each machine, the probability that a job is served again at once.
    blocking : str
        "before_service": the first does not start a job while the second is full.
        "after_service": it finishes one more job, and holds it until there is room.
    """

    _parameters = ("first", "second", "capacity", "feedback", "blocking")
    first: PhaseType
    second: PhaseType
    capacity: int
    feedback: tuple[float, float]
    blocking: str

    def __init__(
        self,
        *,
        first: PhaseType,
        second: PhaseType,
        capacity: int,
        feedback: tuple[float, float] = (0.0, 0.0),
        blocking: str = "before_service",
    ) -> None:
        self._set(
            first=positive_duration("first", first),
            second=positive_duration("second", second),
            capacity=checks.size("capacity", capacity, least=1),
            feedback=repeat_probabilities("feedback", feedback),
            blocking=blocking_rule(blocking),
        )

    def solve(
        self, method: str = "auto", tol: float = checks.DEFAULT_TOLERANCE
    ) -> "TransferLineSolution":
        """The steady state, by "level_reduction", "strip_doubling" or "explicit_r"."""
        method, _ = checks.choice("method", method, METHODS), checks.tolerance(tol)
        return TransferLineSolution(self, method)

    def transient(self, t: ArrayLike, tol: float = 1e-12) -> Any:
        """The `customers` at time t from an empty start, or a list for several times."""
        return self._buffer().at(t, tol, 0, lambda x: {"customers": x._at_most(self.capacity)})

    def _buffer(self) -> Buffer:
        # A finished job that the first machine holds is one more level.
        top = self.capacity + (self.blocking == "after_service")
        return Buffer.between(self.first, self.second, self.feedback, top, stops=True)


class TransferLineSolution(Solution):
    """The steady state of a `TransferLine`.

    Attributes
    ----------
    customers : count
        The jobs at the second machine.
    throughput : float
        Jobs leaving in a unit of time.
    utilization : float
        The share of the time that the second machine is busy.
    blocked_share : float
        The share of the time that the first machine is stopped.
    accuracy
        The method and its measured residual.
    """

    _measures = ("customers", "throughput", "utilization", "blocked_share")
    customers: Count
    throughput: float
    utilization: float
    blocked_share: float
    accuracy: Accuracy

    def __init__(self, line: TransferLine, method: str) -> None:
        buffer = line._buffer()
        levels = buffer.solve(method)
        self._set(
            customers=levels.count()._at_most(line.capacity),
            throughput=buffer.throughput(levels),
            utilization=levels.mass_without(0),
            blocked_share=float(levels.masses[-1]),
            accuracy=levels.accuracy,
        )
