"""The states of the slowdown and the setup queue, listed to follow them over time."""

import numpy as np
from numpy.typing import NDArray

from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._types import Indices


class Triangle:
    """The states (present, phase) whose phase is at most the number present and of servers."""

    def __init__(self, servers: int, top: int) -> None:
        states = (servers + 1) * (2 * top + 2 - servers) // 2
        what = f"following {counted(states)} states over time"
        require_memory(400 * states, what, "Use fewer servers or an earlier time.")
        sizes = np.minimum(np.arange(top + 1), servers) + 1
        self._firsts, self.present = sizes.cumsum() - sizes, np.repeat(np.arange(top + 1), sizes)
        self.phase = np.arange(states) - self._firsts[self.present]

    def moves(self, rates: NDArray[np.floating], rise: int, phase: Indices) -> SparseRates:
        """From each state with a rate above 0, to this phase of the level `rise` higher."""
        sources, size = np.flatnonzero(rates), len(self.present)
        targets = self._firsts[self.present[sources] + rise] + phase[sources]
        return SparseRates(sources, targets, rates[sources].astype(float), (size, size))
