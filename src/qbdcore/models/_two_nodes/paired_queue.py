"""Two streams whose customers leave in pairs (Gün and Makowski, 3.4)."""

from qbdcore._engine.description import FINISH, Description
from qbdcore._engine.model import Model
from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._solution import Solution
from qbdcore._types import Indices
from qbdcore.distributions._phase_type import PhaseType, positive_duration
from qbdcore.models._two_nodes.buffer import BUFFER_METHODS, Buffer, repeat_probabilities


class PairedQueue(Model):
    """A customer of one kind waits for one of the other, as a taxi does for a passenger.

    Parameters
    ----------
    first, second : PhaseType
        The gaps between the arrivals of each kind.
    max_excess : pair of int
        By how many each kind may lead; any further arrival of it is lost.
    rejection : pair of float
        For each kind, the probability that an arrival is lost anyway.

    Raises
    ------
    ModelError
        If an argument is not valid.

    References
    ----------
    Gün and Makowski, Matrix-Geometric Solution for Finite Capacity Queues with Phase-Type
    Distributions, 1987, 3.4.

    Examples
    --------
    >>> import qbdcore as qc
    >>> gap = qc.Exponential(mean=1)
    >>> rank = qc.PairedQueue(first=gap, second=gap, max_excess=(3, 1))
    >>> round(rank.solve().excess.mean(), 9)
    1.0
    """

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

    def solve(self, method: str = "auto", tol: float = checks.DEFAULT_TOLERANCE) -> Solution:
        """The steady state, by "level_reduction", "strip_doubling" or "explicit_r".

        Returns
        -------
        Solution
            With the count `excess`, of the first kind waiting minus the second, and the
            `throughput` of pairs.
        """
        method, _ = checks.choice("method", method, BUFFER_METHODS), checks.tolerance(tol)
        state = self._buffer().solve(self._counts, method)
        measures = {"excess": state.count("excess"), "throughput": state.rate(FINISH)}
        return Solution(measures, accuracy=state.accuracy)

    def _description(self) -> Description:
        return self._buffer().described(self._counts)

    def _buffer(self) -> Buffer:
        """A pair has just left at time 0."""
        top, even = sum(self.max_excess), self.max_excess[1]
        return Buffer.between(self.first, self.second, self.rejection, top, stops=False, start=even)

    def _counts(self, levels: Indices, top: int) -> dict[str, Indices]:
        return {"excess": levels - self.max_excess[1]}
