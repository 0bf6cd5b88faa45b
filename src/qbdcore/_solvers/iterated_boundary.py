"""The listed states, once each excursion above the cut counts as one move.

Unlike servers have far more states with a server idle than with all busy: ten of two phases have
58,025 and 1,024. Eliminating them fills in nearly everything, but they mix quickly, so a few dozen
Gauss-Seidel sweeps under a Krylov method solve them.
"""

from collections.abc import Callable

import numpy as np

from qbdcore._kernels.dense import matmul
from qbdcore._kernels.sparse import HalfSweeps
from qbdcore._kernels.threads import serial_blas
from qbdcore._numerics.checks import EPSILON
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._solvers.boundary import one_class_weights, with_excursions
from qbdcore._types import Floats

# With fewer states, elimination is about as fast.
_FEWEST_ITERATED = 600
# A residual at the level of rounding leaves an error of up to the stiffness times that.
_MOST_STIFFNESS, _SETTLED = 1e4, 32 * EPSILON
_FIRST_SWEEPS, _MOST_STALLS = 3, 8
# A round of the Krylov method ends after this many steps, or with this share of its residual.
_STEPS, _MOST_GAIN = 30, 1e-8


def sparse_weights(moves: SparseRates, through: Floats, stiffness: float) -> tuple[Floats, float]:
    """A multiple of the stationary distribution, and its residual. `through` is a censored part.

    `stiffness` is about how many moves the chain takes to forget its state, if that is known.
    """
    worth_it = moves.size >= _FEWEST_ITERATED and stiffness <= _MOST_STIFFNESS
    if worth_it and (found := _iterated(moves, through)) is not None:
        return found
    what = f"{counted(moves.size)} states, with {counted(through.size)} rates through the line,"
    require_memory(80 * (through.size + len(moves.values)), what, "Use fewer servers or phases.")
    return one_class_weights(
        with_excursions(moves * (unit := 1 / moves.values.max()), through * unit)
    )


def _iterated(moves: SparseRates, through: Floats) -> tuple[Floats, float] | None:
    """None unless every state's balance comes to hold within rounding."""
    size, (sources, targets) = moves.size, through.shape
    outflow = moves.row_sums()
    outflow[-sources:] += through.sum(axis=1)
    halves = HalfSweeps(moves.rows, moves.columns, moves.values, outflow)
    weights, from_later, forward = np.empty((3, size))

    def swept(from_earlier: Floats) -> Floats:
        """It leaves in `weights` those that go with its argument. Excursions count as earlier."""
        halves.fill(from_earlier, from_later, weights, False)
        returning = matmul(weights[-sources:], through) / outflow[-targets:]
        from_later[-targets:] += returning
        halves.fill(from_later, renewed := np.empty(size), forward, True)
        renewed[-targets:] += returning
        return renewed

    halves.fill(np.eye(1, size)[0], part := np.empty(size), forward, True)
    for _ in range(_FIRST_SWEEPS):
        part = swept(part)
    best, stalls = np.inf, 0
    with serial_blas, np.errstate(all="ignore"):
        while stalls < _MOST_STALLS:
            # Relative changes are sought, so the smallest weights gain digits as the largest do.
            change, scale = (swept(part) - part) / weights, weights.copy()
            if not (largest := np.abs(change).max()) > _SETTLED:
                return (scale, float(largest)) if largest <= _SETTLED else None
            best, stalls = (largest, 0) if largest < best / 2 else (best, stalls + 1)
            gain = max(_MOST_GAIN, _SETTLED / 4 / largest)
            part = swept(np.abs(part + scale * _correction(swept, scale, change, gain)))
    return None


def _correction(
    swept: Callable[[Floats], Floats], scale: Floats, change: Floats, gain: float
) -> Floats:
    """The relative error that a sweep changes by this much."""
    from scipy.sparse.linalg import LinearOperator, bicgstab

    def removed(error: Floats) -> Floats:
        found = swept(error * scale)
        found /= scale
        return np.subtract(error, found, out=found)

    operator, size = LinearOperator((len(scale),) * 2, removed, dtype=np.float64), abs(change).max()
    return np.asarray(size * bicgstab(operator, change / size, rtol=gain, maxiter=_STEPS)[0])
