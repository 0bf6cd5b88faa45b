"""Markovian arrival processes.

A Markov chain moves between phases at the rates D0 + D1, and each move by D1 is an arrival. With
N = inverse(-D0), the phases just after successive arrivals form a chain with the matrix N D1.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._errors import ModelError
from qbdcore._kernels.dense import product
from qbdcore._kernels.mmatrix import MMatrix
from qbdcore._numerics import checks, rate_checks
from qbdcore._numerics.moves import Moves, off_diagonal
from qbdcore._numerics.stationary import stationary_distributions
from qbdcore._types import Floats, MatrixLike
from qbdcore._value import Value, array_key
from qbdcore.distributions._phase_type import PhaseType
from qbdcore.distributions._phases import Phases
from qbdcore.distributions._pointwise import shaped_like


class MAP(Value):
    """A stream of single arrivals whose rate and gaps depend on a hidden phase.

    Parameters
    ----------
    D0 : array_like, shape (n, n)
        The rates of the moves without an arrival; its diagonal makes D0 + D1 a generator.
    D1 : array_like, shape (n, n)
        The rates of the moves with an arrival.

    Attributes
    ----------
    rate : float
        Arrivals in a unit of time, in the long run.
    """

    _parameters: ClassVar[tuple[str, ...]] = ("D0", "D1")
    D0: Floats
    D1: Floats
    rate: float
    _silent: Floats  # D0 without its diagonal
    _stationary: Floats

    def __init__(self, D0: MatrixLike, D1: MatrixLike) -> None:
        silent, arriving = rate_checks.matrix("D0", D0), rate_checks.matrix("D1", D1)
        rate_checks.require_square("D0", silent.shape)
        rate_checks.require_shape("D1", arriving, silent.shape, "like D0")
        rate_checks.require_rates("D0", silent, free_diagonal=True)
        rate_checks.require_rates("D1", arriving)
        rate_checks.require_balance({"D0": silent, "D1": arriving}, discrete=False)
        self._define(silent, arriving.copy())

    def _define(self, silent: Floats, arriving: Floats) -> None:
        """From valid rates; the diagonal of `silent` is ignored."""
        silent = off_diagonal(silent)
        stationary, *others = stationary_distributions(silent + arriving)
        if others:
            raise ModelError(
                f"phases {stationary.argmax()} and {others[0].argmax()} of the stream never lead "
                "to each other, so it has no one long-run rate. Join them by a move."
            )
        arrival_rates = arriving.sum(axis=1)
        rate = float((stationary * arrival_rates).sum())
        if rate == 0:
            raise ModelError(
                f"the stream settles in phase {stationary.argmax()} and has no arrivals from then "
                "on. Give a rate of arrival above 0 to a phase that recurs."
            )
        d0 = silent - np.diag(silent.sum(axis=1) + arrival_rates)
        self._set(D0=d0, D1=arriving, rate=rate, _silent=silent, _stationary=stationary)

    @property
    def phases(self) -> int:
        """How many phases there are."""
        return len(self.D1)

    @cached_property
    def interarrival(self) -> PhaseType:
        """The gap between two successive arrivals, in the long run."""
        after_arrival = product(self._stationary, self.D1) / self.rate
        moves = Moves.from_dense(self._silent)
        return PhaseType._of(Phases(after_arrival, 0.0, moves, self.D1.sum(axis=1)))

    def autocorrelation(self, lag: ArrayLike) -> Any:
        """The correlation between two gaps that are `lag` arrivals apart."""
        lags = checks.points("lag", lag)
        whole_lags = [checks.whole_number("lag", each, least=0) for each in lags.ravel()]
        return shaped_like(lags, np.array([self._correlation(each) for each in whole_lags]))

    def _correlation(self, lag: int) -> float:
        if lag == 0:
            return 1.0
        gap = self.interarrival
        until_arrival = MMatrix(self._silent, self.D1.sum(axis=1))
        step = until_arrival.solve(self.D1)
        # Both the deviations and the matrix have the limit taken out, so that a small correlation
        # is not the difference of two large numbers.
        deviations = gap._remaining * self.rate - 1
        square = step - gap.initial
        while lag:
            if lag % 2:
                deviations = product(square, deviations)
            if lag := lag // 2:
                square = product(square, square)
        return float((self._stationary * deviations).sum()) / gap.scv()

    def _key(self) -> tuple[object, ...]:
        return MAP, array_key(self._silent), array_key(self.D1)
