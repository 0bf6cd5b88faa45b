"""Two machines with a buffer between them (Gün and Makowski, 3.1)."""

import numpy as np

from qbdcore._engine.description import FINISH, Description
from qbdcore._engine.model import Model
from qbdcore._numerics import checks
from qbdcore._solution import Solution
from qbdcore._types import Indices
from qbdcore.distributions._phase_type import PhaseType, positive_duration
from qbdcore.models._two_nodes.buffer import (
    BUFFER_METHODS,
    Buffer,
    blocking_rule,
    repeat_probabilities,
)


class TransferLine(Model):
    """Two machines in a row. The first never lacks work, and stops when the second has no room.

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

    Raises
    ------
    ModelError
        If an argument is not valid.

    References
    ----------
    Gün and Makowski, Matrix-Geometric Solution for Finite Capacity Queues with Phase-Type
    Distributions, 1987, 3.1.

    Examples
    --------
    >>> import qbdcore as qc
    >>> step = qc.Exponential(mean=1)
    >>> round(qc.TransferLine(first=step, second=step, capacity=3).solve().throughput, 9)
    0.75
    """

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

    def solve(self, method: str = "auto", tol: float = checks.DEFAULT_TOLERANCE) -> Solution:
        """The steady state, by "level_reduction", "strip_doubling" or "explicit_r".

        Returns
        -------
        Solution
            With the second machine's `customers` and `utilization`, the `throughput`, and the
            `blocked_share` of the time that the first is stopped.
        """
        method, _ = checks.choice("method", method, BUFFER_METHODS), checks.tolerance(tol)
        state = self._buffer().solve(self._counts, method)
        measures = {
            "customers": state.count("customers"),
            "throughput": state.rate(FINISH),
            "utilization": min(1.0, state.mean(state.chain.levels > 0)),
            "blocked_share": float(state.levels.masses[-1]),
        }
        return Solution(measures, accuracy=state.accuracy)

    def _description(self) -> Description:
        return self._buffer().described(self._counts)

    def _buffer(self) -> Buffer:
        top = self.capacity + self._holds
        return Buffer.between(self.first, self.second, self.feedback, top, stops=True)

    def _counts(self, levels: Indices, top: int) -> dict[str, Indices]:
        return {"customers": np.minimum(levels, top - self._holds)}

    @property
    def _holds(self) -> bool:
        """A finished job that the first machine holds is one more level."""
        return self.blocking == "after_service"
