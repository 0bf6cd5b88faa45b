"""Set up the evaluation of a time to absorption, and choose between stepping and squaring."""

from functools import partial

import numpy as np

from qbdcore._kernels.absorption import AbsorptionTime
from qbdcore._kernels.uniformisation import Sweep
from qbdcore._numerics.memory import counted, fits, require_memory
from qbdcore._numerics.moves import Moves
from qbdcore._types import Floats

# Each step adds up to one rounding error, so squaring takes over here wherever it fits.
_MOST_ACCURATE_STEPS = 1e6
# Setting up the squares costs about as much as this many steps of a small chain.
_FEW_STEPS = 2000
# The Taylor sum and the squarings, as products of matrices; and those kept in memory.
_PRODUCTS, _SQUARES = 30, 24
# Multiplications in a product of matrices, in the time of one in a sparse step.
_DENSE_SPEEDUP = 16


def absorption_time(initial: Floats, moves: Moves, exits: Floats) -> tuple[AbsorptionTime, float]:
    """The kernel for a distribution without mass at zero, and its steps in a unit of time."""
    phases = moves.size
    totals = moves.row_sums() + exits
    step_rate = float(totals.max())
    moves, exits, stays = moves * (1 / step_rate), exits / step_rate, 1 - totals / step_rate
    reserve = partial(
        require_memory,
        what=f"a distribution of {counted(phases)} phases, this long after its fastest one,",
        mend="Use fewer phases, or rates that are closer together.",
    )

    def dense_step() -> Floats:
        reserve(5 * 8 * phases**2)
        step = moves.placed(0, 0, phases + 1).dense()
        np.fill_diagonal(step, np.append(stays, 1))
        step[:-1, -1] = exits
        return step

    dense = moves.dense() if len(moves.values) > phases**2 / 5 and phases > 8 else None
    step_cost = phases + (len(moves.values) if dense is None else phases**2 / 5)
    break_even = _PRODUCTS * phases**3 / (_DENSE_SPEEDUP * step_cost)
    if fits(_SQUARES * 8 * phases**2):
        sweep_limit = 2 * phases + _FEW_STEPS + min(break_even, _MOST_ACCURATE_STEPS)
    else:
        sweep_limit = 100 * _MOST_ACCURATE_STEPS
    sweep = Sweep(initial, *moves.compressed, dense, stays, exits, reserve)
    return AbsorptionTime(initial, sweep, sweep_limit, dense_step, reserve), step_rate
