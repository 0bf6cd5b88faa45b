"""Markovian arrival processes.

A Markov chain moves between phases at the rates D0 + D1, and each move by D1 is an arrival. With
N = inverse(-D0), the phases just after successive arrivals form a chain with the matrix N D1.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._errors import ModelError
from qbdcore._kernels.dense import MMatrix, matmul
from qbdcore._numerics import checks, rate_checks
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates, shown_matrix
from qbdcore._numerics.sparse_stationary import class_distributions
from qbdcore._types import Floats, MatrixLike
from qbdcore.distributions._absorbing_chain import AbsorbingChain
from qbdcore.distributions._phase_type import PhaseType
from qbdcore.distributions._pointwise import shaped_like
from qbdcore.streams._process import ArrivalProcess
from qbdcore.streams._stream import Stream

# A correlation that never dies out gathers a rounding error for each arrival of the lag.
_LONGEST_LAG = 10**9


def correlations_at(lag: ArrayLike, correlations: Callable[[list[int]], dict[int, float]]) -> Any:
    """Check the lags, and ask for those from 1 in ascending order."""
    lags = checks.points("lag", lag)
    whole_lags = [checks.whole_number("lag", each, least=0) for each in lags.ravel()]
    if max(whole_lags, default=0) > _LONGEST_LAG:
        raise ModelError(f"lag is {max(whole_lags)}, but must be at most {_LONGEST_LAG:,}.")
    found = correlations(sorted(set(whole_lags) - {0})) | {0: 1.0}
    return shaped_like(lags, np.array([found[each] for each in whole_lags]))


class MAP(Stream):
    """A stream of single arrivals whose rate and gaps depend on a hidden phase.

    Parameters
    ----------
    D0 : array_like or sparse matrix, shape (n, n)
        The rates of the moves without an arrival; its diagonal makes D0 + D1 a generator.
    D1 : array_like or sparse matrix, shape (n, n)
        The rates of the moves with an arrival.

    Attributes
    ----------
    rate : float
        Arrivals in a unit of time, in the long run.
    """

    _parameters: ClassVar[tuple[str, ...]] = ("D0", "D1")
    rate: float
    _silent: SparseRates  # D0 without its diagonal
    _arriving: SparseRates
    _arrival_rates: Floats
    _stationary: Floats
    _sparse: bool

    def __init__(self, D0: MatrixLike, D1: MatrixLike) -> None:
        silent = rate_checks.square_entries("D0", D0, free_diagonal=True)
        arriving = rate_checks.square_entries("D1", D1, free_diagonal=False)
        if arriving.moves.shape != silent.moves.shape:
            raise ModelError(
                f"D1 has shape {arriving.moves.shape}, but must have {silent.moves.shape}, like D0."
            )
        parts = silent, arriving
        rate_checks.require_balanced_entries("D0 + D1", parts, discrete=False, other_time="")
        sparse = rate_checks.is_sparse(D0) or rate_checks.is_sparse(D1)
        self._define(silent.moves, arriving.whole(), sparse)

    @staticmethod
    def _of(
        silent: SparseRates, arriving: SparseRates, sparse: bool, stationary: Floats | None = None
    ) -> MAP:
        """From rates that are known to be valid, and the phases' distribution if it is known."""
        stream = object.__new__(MAP)
        stream._define(silent, arriving, sparse, stationary)
        return stream

    def _define(
        self,
        silent: SparseRates,
        arriving: SparseRates,
        sparse: bool = False,
        stationary: Floats | None = None,
    ) -> None:
        if stationary is None:
            labels, stationary = class_distributions((silent + arriving).off_diagonal())
            if labels.max() > 0:
                raise ModelError(
                    f"phases {(labels == 0).argmax()} and {(labels == 1).argmax()} of the stream "
                    "never lead to each other, so it has no one long-run rate. Join them by a move."
                )
        arrival_rates = arriving.row_sums()
        rate = float((stationary * arrival_rates).sum())
        if rate == 0:
            raise ModelError(
                f"the stream settles in phase {stationary.argmax()} and has no arrivals from then "
                "on. Give a rate of arrival above 0 to a phase that recurs."
            )
        self._set(rate=rate, _silent=silent, _arriving=arriving, _arrival_rates=arrival_rates)
        self._set(_stationary=stationary, _sparse=sparse)

    @property
    def phases(self) -> int:
        """How many phases there are."""
        return self._silent.size

    @property
    def D0(self) -> Any:
        """The rates without an arrival: a sparse array if it was built from one, or else dense."""
        diagonal = -(self._silent.row_sums() + self._arrival_rates)
        return shown_matrix(self._silent.with_diagonal(diagonal), self._sparse)

    @property
    def D1(self) -> Any:
        """The rates with an arrival."""
        return shown_matrix(self._arriving, self._sparse)

    @property
    def _epochs(self) -> MAP:
        """As of a `BMAP`, whose batches are here all of 1."""
        return self

    @property
    def _batches(self) -> tuple[SparseRates, ...]:
        return (self._arriving,)

    @property
    def _events(self) -> ArrivalProcess:
        return ArrivalProcess([self._silent, self._arriving], self._stationary, self._sparse)

    @cached_property
    def interarrival(self) -> PhaseType:
        """The gap between two successive arrivals, in the long run."""
        after_arrival = self._arriving.flow_from(self._stationary) / self.rate
        chain = AbsorbingChain(after_arrival, 0.0, self._silent, self._arrival_rates, self._sparse)
        return PhaseType._of(chain)

    def autocorrelation(self, lag: ArrayLike) -> Any:
        """The correlation between two gaps that are `lag` arrivals apart."""
        return correlations_at(lag, lambda lags: dict(self._correlations(lags)))

    def _correlations(self, lags: list[int]) -> Iterator[tuple[int, float]]:
        """For ascending lags from 1.

        The limit is taken out at each step, so that a small correlation is not the difference of
        two large numbers.
        """
        gap, reached = self.interarrival, 0
        deviations, scv = gap._remaining * self.rate - 1, gap.scv()
        for lag in lags:
            steps, reached = lag - reached, lag
            if steps > self.phases:
                deviations = self._after_many_arrivals(deviations, steps)
            else:
                for _ in range(steps):
                    deviations = self._after_an_arrival(deviations)
            yield lag, float((self._stationary * deviations).sum()) / scv

    def _after_an_arrival(self, deviations: Floats) -> Floats:
        gap, lowest = self.interarrival, deviations.min()
        # Shifted, since the solvers take no negative numbers.
        after = gap._occupancy.solve(self._arriving.transposed().flow_from(deviations - lowest))
        return after - float((gap.initial * after).sum())

    def _after_many_arrivals(self, deviations: Floats, steps: int) -> Floats:
        what = f"so long a lag of a stream with {counted(self.phases)} phases"
        require_memory(40 * self.phases**2, what, "Ask for a shorter one.")
        step = MMatrix(self._silent.dense(), self._arrival_rates).solve(self._arriving.dense())
        square = step - self.interarrival.initial
        while steps:
            if steps % 2:
                deviations = matmul(square, deviations)
            if steps := steps // 2:
                square = matmul(square, square)
        return deviations

    def _thinned(self, kept: float, lost: float) -> MAP:
        """Each arrival is kept or lost with these probabilities, which sum to 1."""
        silent = self._silent + self._arriving.off_diagonal() * lost
        return MAP._of(silent, self._arriving * kept, self._sparse, self._stationary)

    def _key(self) -> tuple[object, ...]:
        return MAP, self._silent.key(), self._arriving.key()

    def __repr__(self) -> str:
        if type(self) is MAP and (self.phases > 6 or self._sparse):
            return f"<MAP of {self.phases} phases with rate {self.rate:.6g}>"
        return super().__repr__()
