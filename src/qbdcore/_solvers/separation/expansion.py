"""The levels above the cut as a sum of product forms (Selen's theorems 3.12, 3.22 and 3.23).

There are as many forms as states that reach above the cut, so the probabilities of those states
fix the coefficients. The terms have both signs, and each step measures what that has cost.
"""

from typing import Any

import numpy as np
from scipy.linalg import lapack, lu_solve

from qbdcore._kernels.threads import serial_blas
from qbdcore._numerics.interruptible import interruptible
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._solvers.infinite_levels import Censoring
from qbdcore._solvers.level_chain import RepeatingBlocks
from qbdcore._solvers.separation.roots import Forms, NotSeparable
from qbdcore._solvers.tails import Tail
from qbdcore._types import Floats, Indices
from qbdcore._value import Frozen
from qbdcore.distributions._exponential_sums import GeometricSum, Numbers

SEPARATION = "separation_of_variables"
# Levels at which the terms are checked for cancelling; by the last, one root outweighs the rest.
_PROBES = np.append(np.arange(4), 4.0 ** np.arange(1, 16))
# LAPACK does not return for Ctrl-C, so it gets the right-hand sides in pieces.
_COLUMNS_AT_ONCE = 256


class ProductForms(Frozen):
    """From `first_level` on, the probabilities of the phases of level n are

        (coefficients * roots ** (n - first_level)) @ vectors.

    Attributes
    ----------
    roots, coefficients : ndarray, shape (forms,)
        Selen's alpha and xi. With batches they are complex.
    vectors : ndarray, shape (forms, phases)
        Products of one factor for each server in phase 1, summed over alike servers.
    factors : ndarray, shape (forms, kinds, 2)
        Selen's beta for each kind of server, with the sign x = 1 and with x = -1.
    minus : ndarray, shape (forms, kinds)
        How many servers of each kind have the sign x = -1.
    first_level : int
        The lowest level at which the sum holds.
    """

    roots: Numbers
    coefficients: Numbers
    vectors: Numbers
    factors: Numbers
    minus: Indices
    first_level: int

    def __init__(self, forms: Forms, coefficients: Numbers, first_level: int) -> None:
        self._set(roots=np.exp(-forms.decays), coefficients=coefficients, vectors=forms.vectors)
        self._set(factors=forms.factors, minus=forms.minus, first_level=first_level)

    def __repr__(self) -> str:
        return f"<{len(self.roots)} product forms, from level {self.first_level}>"


class FormTail(Tail):
    def __init__(self, forms: Forms, coefficients: Numbers) -> None:
        self.forms, self.coefficients = forms, coefficients
        self.mass = self.part().mass

    def rows(self, levels: range) -> Floats:
        """The forms also hold for some levels below 0."""
        terms = self.coefficients * np.exp(-np.outer(np.array(levels, float), self.forms.decays))
        return self._combined(terms).clip(0)  # only terms that underflow can leave it below 0

    def phase_totals(self) -> Floats:
        return self._combined(self.coefficients / -np.expm1(-self.forms.decays))

    def part(self, offsets: Indices | None = None) -> GeometricSum:
        decays, vectors = self.forms.decays, self.forms.vectors
        if offsets is not None:
            vectors = vectors * np.exp(-np.outer(decays, offsets))
        return GeometricSum(self.coefficients * vectors.sum(axis=1), decays)

    def cancellation(self, first: int = 0) -> float:
        """By how much the terms of a probability, from this level on, can exceed their sum."""
        decays = self.forms.decays - self.forms.decays.real.min()
        terms = self.coefficients * np.exp(-np.outer(first + _PROBES, decays))
        with serial_blas:
            sizes = abs(terms) @ abs(self.forms.vectors)
        sums = self._combined(terms)
        return float((sizes / sums).max()) if (sums > 0).all() else np.inf

    def _combined(self, terms: Numbers) -> Floats:
        with serial_blas:
            return np.asarray((terms @ self.forms.vectors).real)


class FormCensoring(Censoring):
    method = SEPARATION

    def __init__(self, blocks: RepeatingBlocks, forms: Forms) -> None:
        rates = blocks.rising()
        self._forms, self._rising = forms, np.flatnonzero(rates)
        if len(forms.decays) != len(self._rising):
            raise NotSeparable(
                f"it finds {len(forms.decays)} product forms where {len(self._rising)} are needed"
            )
        # Column j holds form j in the levels that reach above the cut, and its flows back down.
        below = _in_levels(forms, range(-len(blocks.ups), 0))
        self._below = below if rates.all() else below[self._rising]
        # Pivots are chosen among the forms, so each is measured against the one that decays least.
        scaled = self._below / self._below[:, [forms.decays.real.argmin()]]
        self._scales = 1 / abs(scaled).max(axis=0)
        landing: Any = blocks.landing().transposed().to_scipy()
        falls = landing @ _in_levels(forms, range(len(blocks.downs)), self._scales)

        self.through = np.zeros((len(rates), len(falls)))
        np.multiply(self._below, self._scales, out=scaled)
        # Unlike lu_factor, this does not warn of dependent forms, which the residual shows.
        getrf: Any = lapack.zgetrf if np.iscomplexobj(scaled) else lapack.dgetrf
        with serial_blas:
            self._factors = interruptible(getrf, scaled.T, overwrite_a=True)[:2]
            for first in range(0, len(falls), _COLUMNS_AT_ONCE):
                some = slice(first, first + _COLUMNS_AT_ONCE)
                found = lu_solve(self._factors, falls[some].T, overwrite_b=True, check_finite=False)
                # Rounding leaves a tiny rate on either side of 0. The residual counts that.
                self.through[self._rising, some] = np.maximum(found.real, 0)
        returning = self.through.sum(axis=1)[self._rising]
        self.residual = float(abs(returning / rates[self._rising] - 1).max())

    def tail(self, below: Floats) -> FormTail:
        wanted, coefficients = below[self._rising], np.zeros(len(self._rising), self._below.dtype)
        with serial_blas:
            for _ in range(2):  # the second pass refines the first
                missing = wanted - self._below @ coefficients
                coefficients += (
                    lu_solve(self._factors, missing, 1, check_finite=False) * self._scales
                )
        return FormTail(self._forms, coefficients)


def _in_levels(forms: Forms, levels: range, scales: Floats | float = 1.0) -> Numbers:
    powers = np.exp(-np.outer(levels, forms.decays)) * scales
    return np.asarray(powers[:, None] * forms.vectors.T).reshape(-1, len(forms.decays))


def require_room_for_forms(blocks: RepeatingBlocks) -> None:
    size, bytes_each = blocks.depth * blocks.phases, 8 if len(blocks.ups) == 1 else 16
    what = f"{counted(len(blocks.ups) * blocks.phases)} product forms"
    require_memory(8 * bytes_each * size**2, what, "Use fewer unlike servers, or smaller jumps.")
