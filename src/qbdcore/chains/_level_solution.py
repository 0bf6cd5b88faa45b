"""The steady state of a finite, level-dependent or jumping chain of levels."""

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._numerics.accuracy import Accuracy
from qbdcore._solution import Solution
from qbdcore._solvers.levels import LevelDistribution
from qbdcore._types import Floats
from qbdcore.distributions._count import Count


class LevelSolution(Solution):
    """The steady state of a chain of levels.

    Attributes
    ----------
    level : count
        The distribution of the level.
    accuracy
        The method, its measured residual, and any mass beyond a cut.
    """

    _measures = ("level",)
    level: Count
    accuracy: Accuracy
    _levels: LevelDistribution

    def __init__(self, levels: LevelDistribution) -> None:
        self._set(level=levels.count(), accuracy=levels.accuracy, _levels=levels)

    def probabilities(self, n: int) -> Floats:
        """The probability of each phase of level n."""
        if (n := checks.whole_number("n", n, least=0)) >= self._levels.length:
            raise ModelError(
                f"n is {n}, but the last level that was solved is {self._levels.length - 1:.0f}."
            )
        return self._levels.probabilities(n)
