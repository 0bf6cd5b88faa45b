"""Iteration for an M-matrix that is too large to eliminate, with a proof of its accuracy.

A small residual alone proves nothing about a chain that mixes slowly. But the inverse of M is
non-negative. So if the residual of x is at most e D s entry by entry, with D the diagonal, and some
z has M z >= D s / 2, then the error of x is at most 2 e z. Such a z is a second, rough solve.

Each pass corrects x by a Krylov method on the entries scaled by x itself, so the smallest entries
gain digits as the largest do.
"""

import numpy as np

from qbdcore._errors import ConvergenceError
from qbdcore._kernels.sparse import Krylov, Relaxation
from qbdcore._kernels.threads import serial_blas
from qbdcore._numerics.checks import EPSILON
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._types import Floats

PROVEN_ERROR = 1e-7
# Entries below this share of the largest are taken as accurate only to within it.
_FLOOR = 1e-250
_MAX_PASSES, _MAX_STALLS, _MAX_ITERATIONS = 80, 3, 1500
# By how much a pass tries to shrink the residual.
_GAIN = 1e-11


class IterativeSolver:
    """For M = diag(diagonal) - rates. To solve, no rate may lie on the diagonal."""

    def __init__(self, rates: SparseRates, diagonal: Floats) -> None:
        what = f"iterating on {counted(rates.size)} states"
        require_memory(44 * len(rates.values) + 200 * rates.size, what, "Use fewer states.")
        self._rates, self._diagonal = rates.to_scipy(), diagonal
        self._relaxation = Relaxation(
            self._rates.indptr, self._rates.indices, self._rates.data, diagonal
        )

    def solve(self, b: Floats) -> Floats:
        """inverse(M) @ b, where b is not negative; or ConvergenceError."""
        if not b.any():
            return np.zeros(len(b))
        with serial_blas, np.errstate(all="ignore"):
            x, residual = self._refined(b)
            error = (residual + 2 * EPSILON) * self._amplification(_scale(x))
        if not error <= PROVEN_ERROR:
            raise ConvergenceError(
                f"this chain of {counted(len(b))} states is too large to eliminate, and mixes too "
                f"slowly for iteration, whose relative error may be {min(error, np.inf):.1g}. "
                "Use fewer states, or a machine with more memory.",
                residual,
            )
        return x

    def swept(self, b: Floats, x: Floats, sweeps: int) -> Floats:
        x = x.copy()
        for _ in range(sweeps):
            self._relaxation.sweep(b, x)
        return x

    def _residual(self, b: Floats, x: Floats) -> Floats:
        """Over the diagonal, so in the units of x."""
        return np.asarray((b + self._rates @ x) / self._diagonal - x)

    def _refined(self, b: Floats) -> tuple[Floats, float]:
        x = self.swept(b, np.zeros(len(b)), 1)
        scale, stalls, best = np.full(len(b), x.max()), 0, np.inf
        for _ in range(_MAX_PASSES):
            x = self.swept(b, np.maximum(self._corrected(b, x, scale, _GAIN), 0), 2)
            errors, own = np.abs(self._residual(b, x)), _scale(x)
            if (relative := float((errors / own).max())) <= 8 * EPSILON:
                break
            # An entry far below its scale is noise, and is looked at again on a finer one.
            finer = np.maximum(own, 1000 * _GAIN * scale)
            residual, on_scale = float((errors / finer).max()), (finer == own).all()
            stalls = 0 if residual < best / 2 or (not on_scale and residual < 1) else stalls + 1
            scale, best = finer, min(best, residual) if on_scale else np.inf
            if stalls == _MAX_STALLS:
                break
        return x, relative

    def _amplification(self, scale: Floats) -> float:
        """The most by which a relative residual can grow into a relative error."""
        b, z = self._diagonal * scale, scale
        for _ in range(_MAX_STALLS + 1):
            z = self.swept(b, self._corrected(b, z, scale, 1e-3), 1)
            if (shortfall := (self._residual(b, z) / scale).max()) <= 0.5 and z.min() > 0:
                return float((z / scale).max() / (1 - shortfall))
        return np.inf

    def _corrected(self, b: Floats, x: Floats, scale: Floats, gain: float) -> Floats:
        wanted = self._residual(b, x) / scale
        size = np.abs(wanted).max()
        if not 0 < size < np.inf:
            return x
        krylov = Krylov(self._relaxation, scale, wanted / size)
        start = krylov.largest
        # What lies far below rounding need not be found.
        goal = start * min(0.01, max(gain, 1e-3 * EPSILON / size))
        for _ in range(_MAX_ITERATIONS):
            if not (krylov.step() and krylov.largest > goal):
                break
        change = krylov.answer()
        # The method's own residual can drift from the true one, so it is found again.
        left = wanted / size + self._residual(0 * b, change * scale) / scale
        improves = np.linalg.norm(left) < np.linalg.norm(wanted / size)
        return np.asarray(x + change * size * scale) if improves else x


def _scale(x: Floats) -> Floats:
    return np.maximum(x, _FLOOR * float(x.max()))
