"""Set up the evaluation of a time to absorption, and choose between stepping and squaring."""

from functools import partial

import numpy as np

from qbdcore._kernels.transient import AbsorptionTime, SlicedMatrix, Sweep
from qbdcore._numerics.memory import counted, fits, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._types import Floats

# Each step adds up to one rounding error, so squaring takes over here wherever it fits.
_MOST_ACCURATE_STEPS = 1e6
# Setting up the squares costs about as much as this many steps of a small chain.
_FEW_STEPS = 2000
# The Taylor sum and the squarings, as products of matrices; and those kept in memory.
_PRODUCTS, _SQUARES = 30, 24
# Multiplications in a product of matrices, in the time of one in a sparse step.
_DENSE_SPEEDUP = 5
# Multiplications: some minutes. A chain too large to square is refused beyond them.
_LONGEST_SWEEP = 2e11


class AbsorbingSteps:
    """A chain in discrete time that stays, moves or exits, ready to be stepped or squared."""

    def __init__(self, initial: Floats, moves: SparseRates, stays: Floats, exits: Floats) -> None:
        self._moves, self._stays, self._exits = moves, stays, exits
        phases = moves.size
        self.reserve = partial(
            require_memory,
            what=f"so far a tail of a distribution with {counted(phases)} phases",
            mend="Ask for its moments or for a nearer point, or use fewer phases.",
        )
        step_cost = phases + len(moves.values)
        self.reserve(48 * step_cost)
        matrix = SlicedMatrix(*moves.compressed, 1, stays)
        self.sweep = Sweep(initial, matrix, exits, self.reserve)

        if fits(_SQUARES * 8 * phases**2):
            break_even = _PRODUCTS * phases**3 / (_DENSE_SPEEDUP * step_cost)
            self.sweep_limit = 2 * phases + _FEW_STEPS + min(break_even, _MOST_ACCURATE_STEPS)
        else:
            self.sweep_limit = max(4 * phases, min(_LONGEST_SWEEP / step_cost, 1e8))

    def dense(self) -> Floats:
        """The stochastic matrix, with the absorbing state last."""
        self.reserve(_SQUARES * 8 * self._moves.size**2)
        step = self._moves.placed(0, 0, self._moves.size + 1).dense()
        np.fill_diagonal(step, np.append(self._stays, 1))
        step[:-1, -1] = self._exits
        return step


def absorption_time(
    initial: Floats, moves: SparseRates, exits: Floats
) -> tuple[AbsorptionTime, float]:
    """The kernel for a distribution without mass at zero, and its steps in a unit of time."""
    totals = moves.row_sums() + exits
    rate = float(totals.max())
    steps = AbsorbingSteps(initial, moves * (1 / rate), 1 - totals / rate, exits / rate)
    kernel = AbsorptionTime(initial, steps.sweep, steps.sweep_limit, steps.dense, steps.reserve)
    return kernel, rate
