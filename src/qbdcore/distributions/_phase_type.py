"""Phase-type distributions: the time until a Markov chain is absorbed.

With initial vector a and generator T, P(X > x) = a exp(T x) 1. The diagonal of T is not stored.
The moves between phases and the rates of exit are, and everything is computed from them without
subtraction, so a phase may be left twelve orders faster than the chain is absorbed.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, overload

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._errors import ModelError
from qbdcore._kernels.dense import MMatrix
from qbdcore._kernels.transient import AbsorptionTime
from qbdcore._numerics import checks, rate_checks
from qbdcore._numerics.absorption import absorption_time
from qbdcore._numerics.sparse_rates import SparseRates, shown_matrix
from qbdcore._numerics.sparse_solve import Solver, m_matrix_solver
from qbdcore._types import Floats, MatrixLike
from qbdcore._value import Value, array_key
from qbdcore.distributions._absorbing_chain import AbsorbingChain, in_sequence, require_absorption
from qbdcore.distributions._duration import Duration, not_a_duration
from qbdcore.distributions._moments import beyond_doubles, scaled_solution, scaled_up
from qbdcore.distributions._transform import laplace_transform

_MOST_STEPS = 1e307


class PhaseType(Value, Duration):
    """A phase-type distribution: the time until a Markov chain leaves some phases for good.

    It has the methods of every `Duration`. Sums and multiples of such distributions are phase-type.

    Parameters
    ----------
    initial : array_like, shape (n,)
        The probability of starting in each phase. What it lacks of 1 is mass at zero.
    generator : array_like or sparse matrix, shape (n, n)
        The rates between phases. What a row lacks of summing to 0 is its rate of exit.

    Raises
    ------
    ModelError
        If a rate is negative, a sum is too large, or some phase never leads to an exit.

    References
    ----------
    Neuts, Matrix-Geometric Solutions in Stochastic Models, 1981, chapter 2.

    Examples
    --------
    >>> import qbdcore as qc
    >>> qc.PhaseType([1, 0], [[-2, 1], [0, -4]]).mean()
    0.625
    """

    _parameters: ClassVar[tuple[str, ...]] = ("initial", "generator")
    _rank = 1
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

    if TYPE_CHECKING:

        @overload
        def __add__(self, other: PhaseType) -> PhaseType: ...
        @overload
        def __add__(self, other: Duration) -> Duration: ...
        def __add__(self, other: Duration) -> Duration: ...
        def __mul__(self, factor: float) -> PhaseType: ...
        def __truediv__(self, divisor: float) -> PhaseType: ...

    def _pdf(self, x: Floats) -> Floats:
        return self._evaluate(x)[:, 2] * self._kernel[1]

    def _cdf(self, x: Floats) -> Floats:
        return self._chain.atom + self._evaluate(x)[:, 0]

    def _sf(self, x: Floats) -> Floats:
        return self._evaluate(x)[:, 1]

    def _moment(self, order: int) -> float:
        moments, exponent = self._remaining
        for power in range(2, order + 1):
            moments, shift = self._times(power * moments)
            exponent += shift
        return scaled_up(float((self._visited.initial * moments).sum()), exponent)

    def _std(self) -> float:
        # In units of the longest mean, so that no square overflows.
        (initial, atom, moves, exits, _), (remaining, unit) = self._visited, self._remaining
        mean, (squares, shift) = (initial * remaining).sum(), self._times(remaining)
        variance = 2 * math.ldexp((initial * squares).sum(), shift - unit) - mean**2
        if variance < mean**2 / 100:
            # That cancelled. Add up instead how much each move changes the expected end.
            jumps = (moves * (remaining[moves.columns] - remaining[moves.rows]) ** 2).row_sums()
            by_phase = np.ldexp(*self._times(jumps + exits * remaining**2))
            variance = (initial * (by_phase + (remaining - mean) ** 2)).sum() + atom * mean**2
        return scaled_up(math.sqrt(variance), unit)

    def _transform(self, s: complex) -> complex:
        return laplace_transform(self._visited, s)

    def _added_to(self, other: Duration) -> Duration:
        if isinstance(other, PhaseType):
            return phase_type(in_sequence(other._chain, self._chain))
        return super()._added_to(other)

    def _scaled(self, factor: float) -> PhaseType:
        chain, speed = self._chain, 1 / factor
        for rate in (chain.total_rates.min(), chain.total_rates.max()):
            checks.positive("a rate of the scaled duration", float(rate) * speed)
        return phase_type(chain._replace(moves=chain.moves * speed, exits=chain.exits * speed))

    @cached_property
    def _split(self) -> tuple[float, float]:
        return self._chain.atom, self._chain.mass

    @cached_property
    def _visited(self) -> AbsorbingChain:
        """Without the phases that are never visited, whose scale could swamp the others'."""
        return self._chain.trimmed()

    @cached_property
    def _occupancy(self) -> Solver:
        return m_matrix_solver(self._visited.moves, self._visited.exits)

    def _times(self, rewards: Floats) -> tuple[Floats, int]:
        return scaled_solution(lambda b: self._occupancy.solve(b), rewards)

    @cached_property
    def _remaining(self) -> tuple[Floats, int]:
        """The mean time to absorption from each phase, in a power of two."""
        return self._times(np.ones(len(self._visited.exits)))

    @cached_property
    def _kernel(self) -> tuple[AbsorptionTime, float]:
        chain = self._visited.positive_part()
        return absorption_time(chain.initial, chain.moves, chain.exits)

    def _evaluate(self, x: Floats) -> Floats:
        kernel, step_rate = self._kernel
        with np.errstate(over="ignore"):
            steps = x * step_rate
        if steps.max() > _MOST_STEPS:
            self._require_ended()
        return self._split[1] * kernel.evaluate(steps)

    def _require_ended(self) -> None:
        """The kernel takes the chain to be absorbed after more steps than doubles can count."""
        if self._kernel[0].evaluate(np.array([_MOST_STEPS]))[0, 1] > 0:
            raise beyond_doubles("so late a time, counted in the fastest moves of this chain,")

    def _search(self, below: Floats, above: Floats, tails: object = None) -> Floats:
        (kernel, step_rate), (atom, mass) = self._kernel, self._split
        order, found = np.argsort(below), np.empty(len(below))
        below = below - atom if atom < 0.5 else mass - above
        guess = min(self._scale * step_rate, _MOST_STEPS)
        found[order] = kernel.quantiles(below[order] / mass, above[order] / mass, guess)
        if not found.max() <= _MOST_STEPS:
            raise beyond_doubles("so far a quantile, counted in the fastest moves of this chain,")
        with np.errstate(over="ignore"):
            return found / step_rate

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


def phase_type(chain: AbsorbingChain) -> PhaseType:
    """The time to absorption of a chain that is known to be valid."""
    duration = object.__new__(PhaseType)
    duration._set(_chain=chain)
    return duration


def dense_phase_type(initial: Floats, atom: float, moves: Floats, exits: Floats) -> PhaseType:
    """Likewise from dense moves, with no phases to trim. Its moments come sooner."""
    duration = phase_type(AbsorbingChain(initial, atom, SparseRates.from_dense(moves), exits))
    duration._set(_visited=duration._chain, _occupancy=MMatrix(moves, exits))
    return duration


def chain_of(duration: PhaseType) -> AbsorbingChain:
    """The chain behind a phase-type distribution, with all its phases."""
    return duration._chain


def duration(name: str, value: object) -> PhaseType:
    """Check that an argument is a phase-type distribution."""
    if not isinstance(value, PhaseType):
        raise not_a_duration(name, value, "a phase-type distribution")
    return value


def positive_duration(name: str, value: object) -> PhaseType:
    """Check that an argument is a phase-type distribution without mass at zero."""
    checked = duration(name, value)
    if atom := checked._chain.atom:
        raise ModelError(
            f"{name} is 0 with probability {atom:.6g}, but must always take some time. "
            "Make its initial probabilities sum to 1."
        )
    return checked
