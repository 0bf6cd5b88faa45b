"""The chance that a machine has enough of one kind of part."""

from typing import NamedTuple

import numpy as np

from qbdcore._solvers.birth_death import from_ratios
from qbdcore._types import Floats


class Redundancy(NamedTuple):
    """A machine has some `installed`, of which some are `needed`. The spares are in `stock`."""

    installed: int
    needed: int
    stock: int

    def fatal(self, machines: int) -> int:
        """With this many backorders no machine works."""
        return machines * self.installed - self.needed + 1

    def working(self, machines: int, length: int) -> Floats:
        """The chance that a machine has enough, for each number of backorders below `length`.

        The empty places are spread at random (4.28). That gives the chance for the most backorders.
        For fewer, add the chances that each further one is the one that stops the machine.
        """
        places, spare = float(machines * self.installed), self.installed - self.needed
        most, chances = min(length - 1, self.fatal(machines)), np.zeros(length)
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

    def covered(self, machines: int, length: int) -> Floats:
        """Likewise, for each number in repair."""
        if length <= self.stock:
            return np.ones(length)
        return np.append(np.ones(self.stock), self.working(machines, length - self.stock))
