"""Streams whose arrivals come in batches."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._errors import ModelError
from qbdcore._numerics import checks, rate_checks
from qbdcore._numerics.sparse_rates import SparseRates, shown_matrix
from qbdcore._types import Floats, MatrixLike
from qbdcore.distributions._phase_type import PhaseType
from qbdcore.streams._map import MAP, correlations_at
from qbdcore.streams._process import ArrivalProcess
from qbdcore.streams._stream import Stream


class BMAP(Stream):
    """A stream of batches whose rate, gaps and sizes depend on a hidden phase.

    Parameters
    ----------
    D0 : array_like or sparse matrix, shape (n, n)
        The rates of the moves without an arrival; its diagonal makes the sum of all a generator.
    batches : sequence of matrices
        The rates of the moves that bring 1, 2, ... customers.

    Attributes
    ----------
    rate : float
        Customers in a unit of time, in the long run.
    """

    _parameters: ClassVar[tuple[str, ...]] = ("D0", "batches")
    rate: float
    _epochs: MAP  # with one arrival for each batch
    _batches: tuple[SparseRates, ...]

    def __init__(self, D0: MatrixLike, batches: Sequence[MatrixLike]) -> None:
        if not isinstance(batches, Sequence | np.ndarray) or not len(batches):
            raise ModelError(f"batches is {checks.shown(batches)}, but must be a list of matrices.")
        silent = rate_checks.square_entries("D0", D0, free_diagonal=True)
        parts = [
            rate_checks.square_entries(f"batches[{k}]", batch, free_diagonal=False)
            for k, batch in enumerate(batches)
        ]
        for k, part in enumerate(parts):
            if part.moves.shape != silent.moves.shape:
                raise ModelError(
                    f"batches[{k}] has shape {part.moves.shape}, but must have "
                    f"{silent.moves.shape}, like D0."
                )
        name = "D0 and the batches"
        rate_checks.require_balanced_entries(name, [silent, *parts], discrete=False, other_time="")
        self._define(silent.moves, [part.whole() for part in parts], rate_checks.is_sparse(D0))

    def _define(
        self,
        silent: SparseRates,
        batches: list[SparseRates],
        sparse: bool = False,
        stationary: Floats | None = None,
    ) -> None:
        epochs = MAP._of(silent, SparseRates.total(batches), sparse, stationary)
        while not len(batches[-1].values):
            batches.pop()
        flows = [batch.flow_from(epochs._stationary).sum() for batch in batches]
        rate = float(np.arange(1, len(batches) + 1) @ flows)
        self._set(rate=rate, _epochs=epochs, _batches=tuple(batches))

    @property
    def phases(self) -> int:
        """How many phases there are."""
        return self._epochs.phases

    @property
    def D0(self) -> Any:
        """The rates without an arrival."""
        return self._epochs.D0

    @property
    def batches(self) -> tuple[Any, ...]:
        """The rates with 1, 2, ... arrivals."""
        return tuple(shown_matrix(batch, self._epochs._sparse) for batch in self._batches)

    @property
    def _events(self) -> ArrivalProcess:
        epochs = self._epochs
        return ArrivalProcess([epochs._silent, *self._batches], epochs._stationary, epochs._sparse)

    @cached_property
    def interarrival(self) -> PhaseType:
        """The gap between two successive customers, which is 0 within a batch."""
        gap, within = self._epochs.interarrival._chain, self._within_batches().sum()
        initial = gap.initial * (self._epochs.rate / self.rate)
        return PhaseType._of(gap._replace(initial=initial, atom=float(within)))

    def autocorrelation(self, lag: ArrayLike) -> Any:
        """The correlation between two gaps that are `lag` customers apart."""
        return correlations_at(lag, self._correlations)

    def _within_batches(self) -> Floats:
        """Row j: the share of customers with j + 1 more to come in their batch, by next phase."""
        flows = np.array([batch.flow_from(self._epochs._stationary) for batch in self._batches])
        return np.asarray(flows[:0:-1].cumsum(axis=0)[::-1] / self.rate)

    def _correlations(self, lags: list[int]) -> dict[int, float]:
        """Row j of the deviations is for a customer with j more to come in its batch."""
        gap, found = self._epochs.interarrival, {}
        shares = np.vstack([self.interarrival.initial, self._within_batches()])
        deviations = np.zeros_like(shares) - 1
        deviations[0] += gap._remaining * self.rate
        for lag in range(1, max(lags, default=0) + 1):
            shifted = deviations - deviations.min()  # the solvers take no negative numbers
            pairs = zip(self._batches, shifted, strict=True)
            after_gap = gap._occupancy.solve(
                np.sum([b.transposed().flow_from(row) for b, row in pairs], axis=0)
            )
            deviations = np.vstack([after_gap, shifted[:-1]])
            deviations -= (shares * deviations).sum()
            found[lag] = float((self._epochs._stationary * deviations[0]).sum())
            if not np.abs(deviations).max() > 1e-300:
                break
        return {lag: found.get(lag, 0) / self.interarrival.scv() for lag in lags}

    def _key(self) -> tuple[object, ...]:
        return BMAP, self._epochs._silent.key(), *(batch.key() for batch in self._batches)

    def __repr__(self) -> str:
        if type(self) is BMAP and (self.phases > 6 or self._epochs._sparse):
            return f"<BMAP of {self.phases} phases with rate {self.rate:.6g}>"
        return super().__repr__()


class BatchPoisson(BMAP):
    """Independent batches, of 1, 2, ... customers at these `rates`."""

    _parameters = ("rates",)
    rates: Floats

    def __init__(self, rates: ArrayLike) -> None:
        self._set(rates=checks.vector("rates", rates))
        self._define(
            SparseRates.diagonal(np.zeros(1)),
            [SparseRates.diagonal(rate) for rate in self.rates[:, None]],
        )
