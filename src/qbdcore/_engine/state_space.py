"""States that are tuples of whole numbers, and events that change some of those."""

from __future__ import annotations

import math
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._types import Indices

_BYTES_A_STATE = 400


class StateSpace:
    """Each variable is an array of its value in every state. They are in lexicographic order.

    `StateSpace(n=4).extended("on", ...)` lets the range of each further variable depend on those
    before it.
    """

    def __init__(self, mend: str = "Use fewer servers, or an earlier time.", **stops: int) -> None:
        self.size, self._mend = 1, mend
        self._values: dict[str, Indices] = {}
        self._ranges: list[tuple[Indices, Indices, Indices]] = []
        self._require_room(math.prod(stops.values()))
        for name, stop in stops.items():
            self.extended(name, stop)

    def extended(self, name: str, stop: Indices | int, start: Indices | int = 0) -> Self:
        """Each state becomes one for every value of a new variable in range(start, stop)."""
        starts, stops = (np.broadcast_to(x, self.size) for x in (start, stop))
        self._require_room(float((sizes := stops - starts).sum(dtype=float)))
        offsets, self.size = sizes.cumsum() - stops, int(sizes.sum())
        self._values = {key: values.repeat(sizes) for key, values in self._values.items()}
        self._values[name] = np.arange(self.size) - offsets.repeat(sizes)
        self._ranges.append((starts, stops, offsets))
        return self

    def __getitem__(self, name: str) -> Indices:
        return self._values[name]

    def event(self, rates: ArrayLike, **changed: Indices | int) -> SparseRates:
        """From each state, at its rate, to that with these new values; if there is such a state."""
        rates = np.broadcast_to(np.asarray(rates, float), self.size)
        sources = np.flatnonzero(rates)
        targets, exists = np.zeros_like(sources), np.ones(len(sources), bool)
        for name, (starts, stops, offsets) in zip(self._values, self._ranges, strict=True):
            values = np.broadcast_to(changed.get(name, self[name]), self.size)[sources]
            exists &= (starts[targets] <= values) & (values < stops[targets])
            targets = np.where(exists, offsets[targets] + values, 0)
        return SparseRates(sources, targets, rates[sources], (self.size, self.size)).where(exists)

    def _require_room(self, states: float) -> None:
        require_memory(_BYTES_A_STATE * states, f"listing {counted(states)} states", self._mend)
