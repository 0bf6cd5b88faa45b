"""The time for a server to clear some work while higher classes add to it, and who comes meanwhile.

That is an excursion of a fluid (Horváth, European Journal of Operational Research 246, 2015). It
rises by the work, and by each higher customer's service, with the clock stopped. It falls while
the server works, in the phase of the stream.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qbdcore._errors import TooLargeError
from qbdcore._kernels.dense import MMatrix, matmul
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._solvers.fluid.excursion import Excursion, ExcursionTime
from qbdcore._solvers.fluid.riccati import Returns, require_fluid_room
from qbdcore._types import Floats
from qbdcore.distributions._absorbing_chain import AbsorbingChain, no_time
from qbdcore.distributions._count import Count
from qbdcore.distributions._duration import Duration
from qbdcore.distributions._parts import InfinitePart
from qbdcore.distributions._phase_type import dense_phase_type, phase_type

_SHORTEST_SERIES = 16
_MOST_MULTIPLICATIONS = 2e11


def kron(a: Floats, b: Floats) -> Floats:
    """Of two matrices. NumPy's own takes longer than a small solve."""
    return (a[:, None, :, None] * b[:, None]).reshape(len(a) * len(b), -1)


class Work(NamedTuple):
    """A phase-type amount, with the stream's phase that goes with it."""

    initial: Floats  # a row for each way to start, which is a phase of the stream if it has several
    moves: Floats
    exits: Floats  # a column for each phase of the stream

    @classmethod
    def of(cls, service: AbsorbingChain, phases: int) -> Work:
        """One service, which leaves the stream's phase as it is."""
        parts = service.initial[None], service.moves.dense(), service.exits[:, None]
        same = np.eye(phases)
        return cls(*(parts if phases == 1 else (kron(same, x) for x in parts)))

    def then(self, atom: Floats, service: Work) -> Work:
        """With a service after it, or alone from the phases in which there is no work."""
        size, more = len(self.moves), len(service.moves)
        moves, exits = np.zeros((size + more, size + more)), np.zeros((size + more, len(atom)))
        moves[:size, :size], moves[size:, size:] = self.moves, service.moves
        moves[:size, size:], exits[size:] = matmul(self.exits, service.initial), service.exits
        return Work(np.append(self.initial, matmul(atom, service.initial))[None], moves, exits)


def fluid_of(silent: Floats, works: Sequence[Work], arrivals: Sequence[Floats]) -> Floats:
    """Its moves: the stream's phases fall, and the works rise. The first works have arrivals."""
    phases = first = len(silent)
    require_fluid_room(size := phases + sum(len(work.moves) for work in works))
    moves = np.zeros((size, size))
    moves[:phases, :phases] = silent
    for k, work in enumerate(works):
        own = slice(first, first := first + len(work.moves))
        moves[own, own], moves[own, :phases] = work.moves, work.exits
        if k < len(arrivals):
            moves[:phases, own] = matmul(arrivals[k], work.initial)
    moves.flat[:: size + 1] = 0
    return moves


def returns_of(moves: Floats, phases: int, kills: Floats | None = None) -> Returns:
    """With the time spent falling as the reward."""
    clock = np.zeros(len(moves))
    clock[:phases] = 1
    return Returns(moves, phases, clock, kills)


class Clearing(NamedTuple):
    """Of the `work`, or of none with the probabilities `atom`, by the phase of the stream."""

    work: Work
    atom: Floats
    others: Floats  # the stream's moves that bring nobody of this class or a higher one
    own: Floats
    higher: list[Floats]
    higher_services: list[Work]

    def fluid(self, silent: Floats) -> tuple[Floats, Floats]:
        """Its moves, and its start among the rising phases."""
        moves = fluid_of(silent, [*self.higher_services, self.work], self.higher)
        start = np.zeros(len(moves) - len(silent))
        start[-len(self.work.moves) :] = self.work.initial[0]
        return moves, start

    def duration(self, name: str) -> Duration:
        (initial,), moves, exits = self.work
        if not initial.any():
            return phase_type(no_time())
        if self.higher:
            return ClearingTime(name, self)
        return dense_phase_type(initial, float(self.atom.sum()), moves, exits.sum(axis=1))

    def later_arrivals(self, service: Work | None, about_one: bool, length: int) -> Floats:
        """The mean time with each number of later arrivals of the class, until a `service` after
        this ends. `about_one`, its binomial moments instead."""
        phases, size = len(self.own), len(self.work.moves) + len(self.own) * (1 + len(self.higher))
        what, mend = f"a count as far as {counted(length)}", "Ask for a smaller one, or a moment."
        require_memory(24 * length * size * phases, what, mend)
        if length**2 * size * phases**2 + 1e6 * length > _MOST_MULTIPLICATIONS:
            raise TooLargeError(f"{what} would take too long. {mend}")
        silent = self.others + self.own if about_one else self.others
        kills = None if about_one else self.own.sum(axis=1)
        moves, start = self.fluid(silent)
        ends, times = returns_of(moves, phases, kills).series(start, self.own, length)
        if service is None:
            return times
        ends[0] += self.atom
        same = np.eye(len(service.moves) // phases)
        slack = service.exits.sum(axis=1) + (0 if kills is None else kills.repeat(len(same)))
        serving = MMatrix(service.moves + kron(sum(self.higher, silent), same), slack)
        arriving, stay = kron(self.own, same), np.zeros(len(slack))
        for n, started in enumerate(matmul(ends, service.initial)):
            stay = serving.solve_left(started + matmul(stay, arriving))
            times[n] += stay.sum()
        return times


class ClearingTime(ExcursionTime):
    """`ends` holds the probability of each phase of the stream at its end."""

    ends: Floats
    _returns: Returns

    def __init__(self, name: str, clearing: Clearing) -> None:
        phases, (moves, start) = len(clearing.own), clearing.fluid(clearing.others + clearing.own)
        returns = returns_of(moves, phases)
        excursion = Excursion(moves, 1 - 2 * returns.rewards, returns.rewards, start)
        super().__init__(name, excursion, float(start @ returns.times), float(clearing.atom.sum()))
        self._set(_returns=returns, ends=clearing.atom + matmul(start, returns.psi))

    @cached_property
    def _known(self) -> dict[int, float]:
        return {}

    def _coefficient(self, order: int) -> float:
        if order not in self._known:
            marks = np.eye(len(self.ends)) / self._scale
            require_memory(24 * order * self._returns.psi.size, "so high a moment", "Lower it.")
            with np.errstate(over="ignore", invalid="ignore"):
                times = self._returns.series(self._excursion.start, marks, order)[1]
            self._known.update(enumerate((times / self._scale).tolist(), 1))
        return self._known[order]


class LaterArrivals(InfinitePart):
    """The number present of a class that leaves in order.

    It is above n while some customer has exactly n later arrivals behind it. So that chance is the
    `rate` of the class times the mean time for which one has, as `times(about_one, length)` lists.
    """

    def __init__(self, rate: float, mean: float, times: Callable[[bool, int], Floats]) -> None:
        self._rate, self._times, self.mass = rate, times, 1.0
        self._tail, self._moments = np.empty(0), [1.0, rate * mean]

    def table(self, steps: Floats) -> Floats:
        if len(tail := self._tail) <= steps[-1] + 1:
            length = max(_SHORTEST_SERIES, 1 << math.frexp(steps[-1])[1])
            tail = self._tail = np.append(1, self._rate * self._times(False, length))
        before, after = tail[steps.astype(np.intp)], tail[steps.astype(np.intp) + 1]
        return np.column_stack([before - after, 1 - after, after])

    def moment(self, order: int, origin: float, unit: float) -> float:
        if order == 1:
            return (origin + self._moments[1]) / unit
        return super().moment(order, origin, unit)

    def binomial_moments(self, order: int) -> list[float]:
        if len(moments := self._moments) <= order:
            with np.errstate(over="ignore", invalid="ignore"):
                higher = self._rate * self._times(True, order)[1:]
            moments = self._moments = moments[:2] + higher.tolist()
        return moments[: order + 1]

    def is_unbounded(self) -> bool:
        return True


def count_in_order(rate: float, stay: Duration, times: Callable[[bool, int], Floats]) -> Count:
    return Count([LaterArrivals(rate, stay.mean(), times)])
