"""Iteration for an M-matrix that is too large to eliminate, with a proof of its accuracy.

A small residual alone proves nothing about a chain that mixes slowly. But the inverse of M is
non-negative. So if the residual of x is at most e D s entry by entry, with D the diagonal, and some
z has M z >= D s / 2, then the error of x is at most 2 e z. Such a z is a second, rough solve.

Each pass corrects x by a Krylov method on the entries scaled by x itself, so the smallest entries
gain digits as the largest do.

The balance equations of a chain are singular, and are iterated as they are, which takes fewer steps
than with one state held fixed. The proof is for M without that state, the anchor.
"""

import numpy as np

from qbdcore._errors import ConvergenceError
from qbdcore._kernels.sparse import IncompleteFactors, Krylov, Relaxation
from qbdcore._kernels.threads import serial_blas
from qbdcore._numerics.checks import EPSILON
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._types import Floats

PROVEN_ERROR = 1e-7
# Residuals are measured against no less than the first share of the largest entry, and errors
# against the second, which leaves room for the residuals of many negligible entries to add up.
_FLOOR, _ERROR_FLOOR = 1e-250, 1e-230
_MAX_PASSES, _MAX_STALLS, _MAX_ITERATIONS = 80, 3, 1500
# A pass that reaches its goal within this many steps is not checked by itself.
_SHORT_PASS = 25
# By how much a pass tries to shrink the residual.
_GAIN = 1e-11
# The share of `tol` that the residual is first brought to, which suits chains that mix well.
_FIRST_GOAL = 2e-3
# A residual this far below rounding need not be found.
_NEGLIGIBLE = 0.05 * EPSILON


class IterativeSolver:
    """For M = diag(diagonal) - rates, or its transpose. Rates on the diagonal are ignored.

    Each entry is proved right to a relative `error`, or ConvergenceError is raised. That is half
    of `tol`, since dividing by the sum may double it. Without a `tol`, iteration goes on to
    rounding, and the error is at most PROVEN_ERROR.
    """

    def __init__(
        self,
        rates: SparseRates,
        diagonal: Floats,
        tol: float | None = None,
        *,
        transposed: bool = False,
    ) -> None:
        what = f"iterating on {counted(rates.size)} states"
        require_memory(28 * len(rates.values) + 200 * rates.size, what, "Use fewer states.")
        by_columns = rates if transposed else rates.transposed()
        self._relaxation = Relaxation(*by_columns.compressed, diagonal)
        self._diagonal, self._tol, self.error = diagonal, tol, np.inf
        self._factors: IncompleteFactors | None = None

    def solve(self, b: Floats) -> Floats:
        """inverse(M) @ b, where b is not negative."""
        if not b.any():
            return np.zeros(len(b))
        with serial_blas, np.errstate(all="ignore"):
            b = b / self._diagonal
            unit = b.max()
            return np.asarray(unit * self._proved(b / unit, b / unit))

    def null_vector(self, start: int, factors: IncompleteFactors | None = None) -> Floats:
        """A positive x with M x = 0, where the columns of M sum to 0, from mass at `start`.

        Incomplete `factors`, whose last state is `start`, take the place of the Krylov method.
        """
        self._factors = factors
        zeros, x = np.zeros((2, len(self._diagonal)))
        x[start] = 1
        with serial_blas, np.errstate(all="ignore"):
            if factors:
                x += self._by_factors(factors, self._relaxation.residual(zeros, x))
            return self._proved(zeros, x if factors else self.swept(x, zeros, 1))

    def swept(self, b: Floats, x: Floats, sweeps: int) -> Floats:
        """Here and below, b and the residual are over the diagonal, so in the units of x."""
        x = x.copy()
        for _ in range(sweeps):
            self._relaxation.sweep(b, x)
        return x

    def _proved(self, b: Floats, x: Floats) -> Floats:
        allowed = self._tol / (2 + self._tol) if self._tol else PROVEN_ERROR
        # How small the residual must be is known only from z, which needs the first digits of x.
        goal = _FIRST_GOAL * self._tol if self._tol else 0
        x = self.swept(b, x, 1)
        x, residual = self._refined(b, x, np.full(len(b), x.max()), goal)
        scale = _scale(x)
        z = self._error_bound(scale, singular=not b.any())
        growth = (z / _scale(x, _ERROR_FLOOR)).max()
        if self._tol and allowed < (residual + 2 * EPSILON) * growth < np.inf:
            x, _ = self._refined(b, x, scale, allowed / growth / 2)
            residual = float(np.abs(self._relaxation.residual(b, x) / scale).max())
            growth = (z / _scale(x, _ERROR_FLOOR)).max()
        self.error = float((residual + 2 * EPSILON) * growth)
        if not self.error <= allowed:
            raise self._refusal(residual)
        return x

    def _refusal(self, residual: float) -> ConvergenceError:
        chain = f"this chain of {counted(len(self._diagonal))} states is too large to eliminate"
        if self.error <= PROVEN_ERROR:
            return ConvergenceError(
                f"tol is {self._tol}, but {chain}, and rounding keeps iteration from proving so "
                f"much. Use a tol of {10 * self.error:.0e} or more, or none for the best there is.",
                residual,
            )
        return ConvergenceError(
            f"{chain}, and mixes too slowly for iteration, whose relative error may be "
            f"{min(np.inf, self.error):.1g}. Use fewer states, or a machine with more memory.",
            residual,
        )

    def _refined(self, b: Floats, x: Floats, scale: Floats, goal: float) -> tuple[Floats, float]:
        """And its relative residual, which is the `goal` or rounding unless iteration stalls."""
        residual, stalls, best = self._relaxation.residual(b, x), 0, np.inf
        singular = not b.any()
        for _ in range(_MAX_PASSES):
            if singular:  # the residual's flows must sum to 0, which rounding upsets
                residual -= (residual @ self._diagonal) / (x @ self._diagonal) * x
            change = self._correction(residual, scale, max(goal / 2, _NEGLIGIBLE))
            x = self.swept(b, np.maximum(x + change, 0), 1)
            residual, own = self._relaxation.residual(b, x), _scale(x)
            if (relative := float(np.abs(residual / own).max())) <= max(goal, 8 * EPSILON):
                break
            # An entry far below its scale is noise, and is looked at again on a finer one.
            finer = np.maximum(own, 1000 * _GAIN * scale)
            largest, on_scale = float(np.abs(residual / finer).max()), (finer == own).all()
            stalls = 0 if largest < best / 2 or (not on_scale and largest < 1) else stalls + 1
            scale, best = finer, min(best, largest) if on_scale else np.inf
            if stalls == (1 if relative < 100 * EPSILON else _MAX_STALLS):
                break
        return x, relative

    def _error_bound(self, scale: Floats, singular: bool) -> Floats:
        """The error that a residual as large as the scale can cause; infinite if unproved."""
        b, z, rows = scale.copy(), np.zeros(len(scale)), np.ones(len(scale), bool)
        if singular:
            anchor = (flows := scale * self._diagonal).argmax()
            b[anchor] -= flows.sum() / self._diagonal[anchor]  # so that there is a solution
            rows[anchor] = False
        residual = b
        for _ in range(_MAX_STALLS + 1):
            if not (change := self._correction(residual, scale, 0.4)).any():
                break
            z += change
            if singular:
                z -= z[anchor] / scale[anchor] * scale
            residual = self._relaxation.residual(b, z)
            shortfall = ((residual + 2 * EPSILON * z) / scale).max(where=rows, initial=0)
            if shortfall <= 0.5 and z.min(where=rows, initial=1) > 0:
                return np.asarray(z / (1 - shortfall))
        return np.full(len(scale), np.inf)

    def _correction(self, residual: Floats, scale: Floats, enough: float) -> Floats:
        """What shrinks the residual to `enough` times the scale, or by _GAIN; 0 if none does."""
        if self._factors:
            return self._by_factors(self._factors, residual)
        size = np.abs(residual / scale).max()
        if not 0 < size < np.inf:
            return np.zeros(len(scale))
        wanted = residual / size
        krylov = Krylov(self._relaxation, scale, wanted)
        goal = min(0.1 * krylov.largest, max(_GAIN * krylov.largest, enough / size))
        steps = 1
        while krylov.step() and krylov.largest > goal and steps < _MAX_ITERATIONS:
            steps += 1
        change = krylov.answer()
        if steps > _SHORT_PASS or not krylov.largest <= goal:
            # The method's own residual can drift from the true one, so it is found again.
            left = self._relaxation.residual(wanted, change)
            if not np.linalg.norm(left / scale) < np.linalg.norm(wanted / scale):
                return np.zeros(len(scale))
        return np.asarray(change * size)

    def _by_factors(self, factors: IncompleteFactors, residual: Floats) -> Floats:
        """Two steps of iterative refinement."""
        change = factors.solve_left(residual * self._diagonal)
        left = self._relaxation.residual(residual, change)
        return change + factors.solve_left(left * self._diagonal)


def _scale(x: Floats, floor: float = _FLOOR) -> Floats:
    return np.maximum(x, floor * float(x.max()))
