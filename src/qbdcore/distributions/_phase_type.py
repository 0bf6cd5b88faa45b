"""Phase-type distributions: the time until a Markov chain is absorbed.

With initial vector a and generator T, P(X > x) = a exp(T x) 1. The diagonal of T is not stored.
The moves between phases and the rates of exit are, and everything is computed from them without
subtraction, so a phase may be left twelve orders faster than the chain is absorbed.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._errors import ModelError
from qbdcore._kernels.transient import AbsorptionTime
from qbdcore._numerics import checks, rate_checks
from qbdcore._numerics.absorption import absorption_time
from qbdcore._numerics.sparse_rates import SparseRates, shown_matrix
from qbdcore._numerics.sparse_solve import Solver, m_matrix_solver
from qbdcore._types import Floats, MatrixLike
from qbdcore._value import Value, array_key
from qbdcore.distributions._absorbing_chain import AbsorbingChain, in_sequence, require_absorption
from qbdcore.distributions._pointwise import (
    at_points,
    at_probabilities,
    shaped_like,
    transform_points,
    uniform_sample,
)
from qbdcore.distributions._transform import laplace_transform


class PhaseType(Value):
    """The time that a Markov chain spends in some phases before it leaves them for good.

    `a + b` is the sum of independent durations, and `a * 2.0` lasts twice as long.

    Parameters
    ----------
    initial : array_like, shape (n,)
        The probability of starting in each phase. What it lacks of 1 is mass at zero.
    generator : array_like or sparse matrix, shape (n, n)
        The rates between phases. What a row lacks of summing to 0 is its rate of exit.
    """

    _parameters: ClassVar[tuple[str, ...]] = ("initial", "generator")
    __array_ufunc__ = None  # so that a NumPy number times a duration comes to `__rmul__`
    _chain: AbsorbingChain

    def __init__(self, initial: ArrayLike, generator: MatrixLike) -> None:
        start, atom = checks.defective_distribution("initial", initial)
        entries = rate_checks.square_entries("generator", generator, free_diagonal=True)
        checks.same_length("initial", len(start), "each row of generator", entries.moves.size)
        exits = rate_checks.exit_rates("generator", entries, discrete=False)
        moves = entries.moves
        require_absorption(moves, exits, "generator", total=0)
        self._set(
            _chain=AbsorbingChain(start, atom, moves, exits, rate_checks.is_sparse(generator))
        )

    @staticmethod
    def _of(chain: AbsorbingChain) -> PhaseType:
        """From phases that are known to be valid."""
        duration = object.__new__(PhaseType)
        duration._set(_chain=chain)
        return duration

    @property
    def phases(self) -> int:
        """How many phases there are."""
        return len(self._chain.exits)

    @property
    def initial(self) -> Floats:
        """The probability of starting in each phase."""
        view = self._chain.initial.view()
        view.flags.writeable = False
        return view

    @property
    def generator(self) -> Any:
        """The rates between phases: a sparse array if it was built from one, or else dense."""
        moves = self._chain.moves
        entries = moves.with_diagonal(-(moves.row_sums() + self._chain.exits))
        return shown_matrix(entries, self._chain.sparse)

    @at_points
    def pdf(self, x: Floats) -> Floats:
        """The density, which leaves out any mass at zero."""
        return np.where(x < 0, 0, self._evaluate(x)[:, 2] * self._kernel[1])

    @at_points
    def cdf(self, x: Floats) -> Floats:
        """P(X <= x), accurate however small."""
        return np.where(x < 0, 0, np.minimum(self._chain.atom + self._evaluate(x)[:, 0], 1))

    @at_points
    def sf(self, x: Floats) -> Floats:
        """P(X > x), accurate however small."""
        return np.where(x < 0, 1, self._evaluate(x)[:, 1])

    @at_probabilities
    def ppf(self, q: Floats) -> Floats:
        """The least x with `cdf(x) >= q`."""
        atom = self._chain.atom
        return self._quantiles(q - atom if atom < 0.5 else self._mass - (1 - q), 1 - q)

    @at_probabilities
    def isf(self, q: Floats) -> Floats:
        """The least x with `sf(x) <= q`."""
        atom = self._chain.atom
        return self._quantiles((1 - q) - atom if atom < 0.5 else self._mass - q, q)

    def mean(self) -> float:
        """The mean."""
        visited = self._visited
        return float((visited._chain.initial * visited._remaining).sum())

    def var(self) -> float:
        """The variance."""
        return self.std() * self.std()

    def std(self) -> float:
        """The standard deviation."""
        if self.mean() == 0:
            return 0.0
        (initial, atom, moves, exits, _), solver = self._visited._chain, self._visited._occupancy
        # In units of the longest mean, so that no square overflows.
        unit = float(self._visited._remaining.max())
        mean, remaining = self.mean() / unit, self._visited._remaining / unit
        variance = 2 * (initial * solver.solve(remaining)).sum() / unit - mean**2
        if variance < mean**2 / 100:
            # That cancelled. Add up instead how much each move changes the expected end.
            jumps = (moves * (remaining[moves.columns] - remaining[moves.rows]) ** 2).row_sums()
            by_phase = solver.solve(jumps + exits * remaining**2) + (remaining - mean) ** 2
            variance = (initial * by_phase).sum() + atom * mean**2
        return unit * math.sqrt(variance)

    def scv(self) -> float:
        """The squared coefficient of variation: the variance over the square of the mean."""
        if self.mean() == 0:
            raise ModelError("this duration is 0 as far as doubles can tell, so it has no scv.")
        ratio = self.std() / self.mean()
        return ratio * ratio

    def moment(self, k: int) -> float:
        """The raw moment E[X ** k]."""
        order = checks.whole_number("k", k, least=0)
        if order == 0:
            return 1.0
        visited = self._visited
        moments, exponent = np.ones(visited.phases), 0
        for power in range(1, order + 1):
            moments = power * visited._occupancy.solve(moments)
            shift = math.frexp(moments.max())[1]
            moments, exponent = np.ldexp(moments, -shift), exponent + shift
        with np.errstate(over="ignore"):
            return float(np.ldexp((visited._chain.initial * moments).sum(), exponent))

    def lst(self, s: ArrayLike) -> Any:
        """The Laplace-Stieltjes transform E[exp(-s X)], at real or complex s."""
        points = transform_points(s)
        chain = self._visited._chain
        values = [laplace_transform(chain, point) for point in points.ravel().tolist()]
        return shaped_like(points, np.array(values, points.dtype))

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> Any:
        """Random durations; `random_state` is a seed or a NumPy generator."""
        return self.ppf(uniform_sample(size, random_state))

    def __add__(self, other: PhaseType) -> PhaseType:
        return PhaseType._of(in_sequence(self._chain, duration("a term", other)._chain))

    def __radd__(self, other: PhaseType) -> PhaseType:
        # `sum` starts from 0, which is the same duration in every unit.
        return self if np.isscalar(other) and other == 0 else duration("a term", other) + self

    def __mul__(self, factor: float) -> PhaseType:
        speed = 1 / checks.positive("the factor", factor)
        chain = self._chain
        totals = chain.moves.row_sums() + chain.exits
        for rate in (totals.min(), totals.max()):
            checks.positive("a rate of the scaled duration", float(rate) * speed)
        return PhaseType._of(chain._replace(moves=chain.moves * speed, exits=chain.exits * speed))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> PhaseType:
        return self * (1 / checks.positive("the divisor", divisor))

    @cached_property
    def _mass(self) -> float:
        """The probability of a duration above zero."""
        return 1 - self._chain.atom if self._chain.atom < 0.5 else float(self._chain.initial.sum())

    @cached_property
    def _trimmed(self) -> PhaseType | None:
        chain = self._chain.trimmed()
        return None if chain is self._chain else PhaseType._of(chain)

    @property
    def _visited(self) -> PhaseType:
        """Without the phases that are never visited, whose scale could swamp the others'."""
        return self._trimmed or self

    @cached_property
    def _occupancy(self) -> Solver:
        return m_matrix_solver(self._chain.moves, self._chain.exits)

    @cached_property
    def _remaining(self) -> Floats:
        """The mean time to absorption from each phase."""
        return self._occupancy.solve(np.ones(self.phases))

    @cached_property
    def _kernel(self) -> tuple[AbsorptionTime, float]:
        chain = self._chain.positive_part()
        return absorption_time(chain.initial, chain.moves, chain.exits)

    def _evaluate(self, x: Floats) -> Floats:
        kernel, step_rate = self._kernel
        with np.errstate(over="ignore"):
            return self._mass * kernel.evaluate(np.maximum(x, 0) * step_rate)

    def _quantiles(self, below: Floats, above: Floats) -> Floats:
        """The times with this much of the mass above zero on either side."""
        times = np.where((above == 0) & (self._mass > 0), np.inf, 0.0)
        inside = np.flatnonzero((below > 0) & (above > 0))
        if len(inside):
            inside = inside[np.argsort(below[inside])]
            kernel, step_rate = self._kernel
            guess = self.mean() / self._mass * step_rate
            found = kernel.quantiles(below[inside] / self._mass, above[inside] / self._mass, guess)
            times[inside] = found / step_rate
        return times

    def _key(self) -> tuple[object, ...]:
        initial, atom, moves, exits, _ = self._chain
        return PhaseType, atom, array_key(initial), array_key(exits), moves.key()

    def __repr__(self) -> str:
        if type(self) is PhaseType and (self.phases > 6 or self._chain.sparse):
            return f"<PhaseType of {self.phases} phases>"
        return super().__repr__()

    def __reduce__(self) -> tuple[Any, ...]:
        if type(self) is not PhaseType:
            return super().__reduce__()
        # The generator's diagonal would round small exits away.
        initial, atom, moves, exits, sparse = self._chain
        return object.__new__, (PhaseType,), (initial, atom, moves.parts(), exits, sparse)

    def __setstate__(self, parts: tuple[Any, ...]) -> None:
        initial, atom, moves, exits, sparse = parts
        self._set(_chain=AbsorbingChain(initial, atom, SparseRates(*moves), exits, sparse))


def duration(name: str, value: object) -> PhaseType:
    """Check that an argument is a phase-type distribution."""
    if isinstance(value, PhaseType):
        return value
    shown = checks.shown(value)
    if isinstance(value, int | float | np.number):
        raise ModelError(
            f"{name} is the bare number {shown}, which could be a rate or a mean. "
            f"Give a distribution, such as Exponential(rate={shown}) or Exponential(mean={shown})."
        )
    raise ModelError(
        f"{name} is {shown}, but must be a phase-type distribution. "
        "qc.fit makes one from moments, samples or a SciPy distribution."
    )


def positive_duration(name: str, value: object) -> PhaseType:
    """Check that an argument is a phase-type distribution without mass at zero."""
    checked = duration(name, value)
    if atom := checked._chain.atom:
        raise ModelError(
            f"{name} is 0 with probability {atom:.6g}, but must always take some time. "
            "Make its initial probabilities sum to 1."
        )
    return checked
