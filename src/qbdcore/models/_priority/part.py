"""One kind of spare part, and the chance that a machine has enough of it."""

import numpy as np

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._solvers.priority.classes import from_ratios
from qbdcore._types import Floats
from qbdcore._value import Value


class Part(Value):
    """One kind of part, of which every machine has some.

    Parameters
    ----------
    failure_rate : float
        Of the whole fleet, however many machines are working. It may be 0.
    repair_rate : float
        Of the shop, while it works on such a part.
    installed, needed : int
        How many a machine has, and how many of them it needs to work.
    stock : int
        The spares on the shelf while none is in repair.
    """

    _parameters = ("failure_rate", "repair_rate", "installed", "needed", "stock")
    failure_rate: float
    repair_rate: float
    installed: int
    needed: int
    stock: int

    def __init__(
        self,
        failure_rate: float,
        repair_rate: float,
        installed: int = 1,
        needed: int = 1,
        stock: int = 0,
    ) -> None:
        if (failures := checks.number("failure_rate", failure_rate)) < 0:
            raise ModelError(
                f"failure_rate is {checks.shown(failure_rate)}, but must be at least 0."
            )
        self._set(failure_rate=failures, repair_rate=checks.positive("repair_rate", repair_rate))
        self._set(installed=checks.size("installed", installed, least=1))
        self._set(needed=checks.size("needed", needed, least=1))
        self._set(stock=checks.size("stock", stock, least=0))
        if self.needed > self.installed:
            raise ModelError(
                f"needed is {self.needed}, above the {self.installed} installed, so no machine "
                "ever works. Raise installed."
            )

    def _fatal(self, machines: int) -> int:
        """With this many backorders no machine works."""
        return machines * self.installed - self.needed + 1

    def _working(self, machines: int, length: int) -> Floats:
        """The chance that a machine has enough, for each number of backorders below `length`.

        The empty places are spread at random (4.28). That gives the chance for the most backorders.
        For fewer, add the chances that each further one is the one that stops the machine.
        """
        places, spare = float(machines * self.installed), self.installed - self.needed
        most, chances = min(length - 1, self._fatal(machines)), np.zeros(length)
        if most <= spare:
            chances[: most + 1] = 1
            return chances
        others = places - self.installed
        empty = np.arange(max(0, most - others), min(self.installed, most))
        ratios = (
            (self.installed - empty) / (empty + 1) * (most - empty) / (others - most + empty + 1)
        )
        enough, too_few = np.split(from_ratios(ratios), [int(spare + 1 - max(0, most - others))])
        j = np.arange(spare + 1.0, most)
        stops = from_ratios(j / (j - spare) * (others + spare + 1 - j) / (places - j))
        chances[spare : spare + len(stops)] = too_few.sum() * stops[::-1].cumsum()[::-1]
        chances[: most + 1] += enough.sum()
        chances[: spare + 1] = 1
        return np.minimum(chances, 1)

    def _covered(self, machines: int, length: int) -> Floats:
        """Likewise, for each number in repair."""
        if length <= self.stock:
            return np.ones(length)
        return np.append(np.ones(self.stock), self._working(machines, length - self.stock))
