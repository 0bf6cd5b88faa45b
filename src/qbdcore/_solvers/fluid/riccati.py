"""The return of a fluid to its level, whose distribution Psi solves a Riccati equation.

T holds the rates between phases by the unit of level, with the falling phases first:

    T+- + T++ Psi + Psi T-- + Psi T-+ Psi = 0.

The Cayley transform of T is a stochastic matrix that leads from the ways into a thin strip of
levels to the ways out, and has the same Psi. So the doubling of the QBDs applies, and subtracts
nothing (Nguyen and Poloni, Numerische Mathematik 130, 2015). K = T++ + Psi T-+ counts the crossings
of higher levels, and U = T-- + T-+ Psi moves the phase as the level reaches new lows.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from qbdcore._kernels.dense import MMatrix, matmul
from qbdcore._kernels.fluid import after_returns, cayley
from qbdcore._numerics.accuracy import not_converged
from qbdcore._numerics.checks import DEFAULT_TOLERANCE
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._solvers.passage.low_rank import LevelVisit, excursions
from qbdcore._types import Floats

# The share of a phase's total rate that one step may take, so that what is left keeps its digits.
_STEP = 0.9
_NEGLIGIBLE, _MOST_SQUARINGS = 1e-20, 45


def require_fluid_room(phases: int) -> None:
    require_memory(200 * phases**2, f"a fluid of {counted(phases)} phases", "Use fewer phases.")


def strip(moves: Floats, falls: int, rewards: Floats, width: float = 0) -> LevelVisit:
    """By the trapezoidal rule, as wide as may be by default. `rewards` are by the unit of level."""
    return LevelVisit(*cayley(moves, rewards, width, _STEP), falls)


class Returns:
    """Of a fluid that surely returns, unless it is killed in a falling phase at the rates `kills`.

    Attributes
    ----------
    psi, lost
        From each rising phase: the probability of returning in each falling one, and of none.
    times
        From each rising phase, the mean reward until then.
    descent, climb
        U and K, without their diagonals.
    """

    def __init__(
        self, moves: Floats, falls: int, rewards: Floats, kills: Floats | None = None
    ) -> None:
        self.moves, self.falls, self.rewards = moves, falls, rewards
        self.turning, self._kills = moves[:falls, falls:], kills
        if kills is None:
            visit = strip(moves, falls, rewards)
        else:  # a further phase, which falls for ever
            wider = np.zeros((len(moves) + 1,) * 2)
            wider[1:, 1:], wider[1 : falls + 1, 0] = moves, kills
            visit = strip(wider, falls + 1, np.append(0, rewards))
        returns, _, self.times = excursions(visit, DEFAULT_TOLERANCE)
        self.psi, self.lost = np.ascontiguousarray(returns[:, -falls:]), returns[:, 0]
        self.descent, self.climb = after_returns(moves, self.psi)

    @cached_property
    def ascent(self) -> tuple[Floats, Floats]:
        """The moves and the exits of K, which scaling by the `times` turns into a generator."""
        falls, times = self.falls, self.times
        earned = self.rewards[falls:] + matmul(self.psi, self.rewards[:falls])
        return self.climb * times / times[:, None], earned / times

    @cached_property
    def _occupancy(self) -> MMatrix:
        return MMatrix(*self.ascent)

    def __getstate__(self) -> dict[str, object]:
        return {name: x for name, x in vars(self).items() if name != "_occupancy"}

    def crossings(self, starts: Floats) -> Floats:
        """starts inverse(-K): the crossings up in each phase, summed over all levels."""
        return self._occupancy.solve_left(starts * self.times) / self.times

    def summed(self, values: Floats) -> Floats:
        """inverse(-K) values."""
        return self._occupancy.solve(values / self.times) * self.times

    def sylvester(self, right: Floats) -> Floats:
        """The X with K X + X U + right = 0, by Smith's doubling."""
        (before, after), *powers = self._squares
        found = matmul(matmul(before, right / self.times[:, None]), after)
        for left_power, right_power in powers:
            found += matmul(left_power, matmul(found, right_power))
        return found * self.times[:, None]

    @cached_property
    def _squares(self) -> list[tuple[Floats, Floats]]:
        """The factors of the first term, and then the repeated squares of the Cayley transforms."""
        kills = np.zeros(self.falls)
        if self._kills is not None:
            kills = self._kills + matmul(self.turning, self.lost)
        sides = self.ascent, (self.descent, kills)
        totals = [moves.sum(axis=1) + exits for moves, exits in sides]
        shift, inverses, powers = max(x.max() for x in totals) / _STEP, [], []
        for (moves, exits), total in zip(sides, totals, strict=True):
            inverses.append(MMatrix(moves, exits + shift).solve(np.eye(len(exits))))
            powers.append(matmul(inverses[-1], moves + np.diag(shift - total)))
        left, right = powers
        found = [(2 * shift * inverses[0], inverses[1])]
        while left.max() > _NEGLIGIBLE:
            if len(found) > _MOST_SQUARINGS:
                raise not_converged("doubling", "the excursions of its fluid are too long")
            found.append((left, right))
            left, right = matmul(left, left), matmul(right, right)
        return found

    def series(self, start: Floats, marks: Floats, length: int) -> tuple[Floats, Floats]:
        """The coefficients in x when T-- gains x times the `marks`, for an excursion from `start`.

        They are those of the phase of return, and of the time spent falling.
        """
        rises, n = self.psi.shape
        psi = np.empty((length, rises, n))
        # Side by side and in reverse, so that each convolution is one product.
        in_row, turned = np.empty((rises, length * n)), np.empty((length, n, n))
        crossings, times = np.empty((length, rises)), np.empty(length)
        psi[0], crossings[-1] = self.psi, self.crossings(start)
        for i in range(1, length):
            in_row[:, (i - 1) * n : i * n] = psi[i - 1]
            right = matmul(psi[i - 1], marks)
            if i > 1:
                right += in_row[:, n : i * n] @ turned[length - i : -1].reshape(-1, n)
            psi[i] = self.sylvester(right)
            turned[-1 - i] = matmul(self.turning, psi[i])
            falling = crossings[-i:].ravel() @ psi[1 : i + 1].reshape(-1, n)
            crossings[-1 - i] = self.crossings(matmul(falling, self.turning))
            times[i] = falling.sum()
        times[0] = 0
        return start @ psi, times + crossings[::-1] @ self.psi.sum(axis=1)
