"""Two streams whose customers leave in pairs (Gün and Makowski, 3.4)."""

from typing import Any

from numpy.typing import ArrayLike

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._numerics.accuracy import Accuracy
from qbdcore._solution import Solution
from qbdcore._value import Value
from qbdcore.distributions._count import Count
from qbdcore.distributions._phase_type import PhaseType, positive_duration
from qbdcore.models._two_nodes.buffer import METHODS, Buffer, repeat_probabilities


class PairedQueue(Value):
    """A customer of one kind waits for one of the other, as a taxi does for a passenger.

    Parameters
    ----------
    first, second : PhaseType
        The gaps between the arrivals of each kind.
    max_excess : pair of int
        By how many each kind may lead; any further arrival of it is lost.
    rejection : pair of float
        For each kind, the probability that an arrival is lost anyway.
    """

    _parameters = ("first", "second", "max_excess", "rejection")
    first: PhaseType
    second: PhaseType
    max_excess: tuple[int, int]
    rejection: tuple[float, float]

    def __init__(
        self,
        *,
        first: PhaseType,
        second: PhaseType,
        max_excess: tuple[int, int],
        rejection: tuple[float, float] = (0.0, 0.0),
    ) -> None:
        self._set(
            first=positive_duration("first", first),
            second=positive_duration("second", second),
            max_excess=checks.pair(
                "max_excess", max_excess, lambda name, x: checks.size(name, x, 0)
            ),
            rejection=repeat_probabilities("rejection", rejection),
        )
        if not any(self.max_excess):
            raise ModelError("max_excess is (0, 0), so nobody may wait for a partner. Raise one.")

    def solve(
        self, method: str = "auto", tol: float = checks.DEFAULT_TOLERANCE
    ) -> "PairedQueueSolution":
        """The steady state, by "level_reduction", "strip_doubling" or "explicit_r"."""
        method, _ = checks.choice("method", method, METHODS), checks.tolerance(tol)
        return PairedQueueSolution(self, method)

    def transient(self, t: ArrayLike, tol: float = 1e-12) -> Any:
        """The `excess` at time t, or a list for several times. A pair has just left at time 0."""
        even = self.max_excess[1]
        return self._buffer().at(t, tol, even, lambda level: {"excess": level._shifted(-even)})

    def _buffer(self) -> Buffer:
        top = sum(self.max_excess)
        return Buffer.between(self.first, self.second, self.rejection, top, stops=False)


class PairedQueueSolution(Solution):
    """The steady state of a `PairedQueue`.

    Attributes
    ----------
    excess : count
        The number of the first kind waiting, minus that of the second.
    throughput : float
        Pairs formed in a unit of time.
    accuracy
        The method and its measured residual.
    """

    _measures = ("excess", "throughput")
    excess: Count
    throughput: float
    accuracy: Accuracy

    def __init__(self, model: PairedQueue, method: str) -> None:
        buffer = model._buffer()
        levels = buffer.solve(method)
        self._set(excess=levels.count()._shifted(-model.max_excess[1]), accuracy=levels.accuracy)
        self._set(throughput=buffer.throughput(levels))
