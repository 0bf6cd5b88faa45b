"""Markovian arrival processes, with single arrivals or with batches."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._errors import ModelError
from qbdcore._numerics import checks, rate_checks
from qbdcore._numerics.sparse_rates import shown_matrix
from qbdcore._types import MatrixLike
from qbdcore._value import Value
from qbdcore.distributions._phase_type import PhaseType, chain_of, phase_type
from qbdcore.distributions._pointwise import shaped_like
from qbdcore.streams._correlation import gap_covariances
from qbdcore.streams._dispersion import dispersion
from qbdcore.streams._process import ArrivalProcess, every_nth, renewal_process, superposed, thinned

# A correlation that never dies out gathers a rounding error for each arrival of the lag.
_LONGEST_LAG = 10**9
# A stream that is made from others shows sparse matrices beyond this size.
_MOST_DENSE_PHASES = 500


class Stream(Value):
    """A stream of arrivals that a hidden Markov chain drives: a `MAP`, or a `BMAP` of batches.

    The `departures` and the `overflow` of a queue are streams, and can feed another model.

    Attributes
    ----------
    rate : float
        Customers in a unit of time, in the long run.

    Examples
    --------
    >>> import qbdcore as qc
    >>> calls = qc.Poisson(3).superpose(qc.Poisson(1)).thin(0.5)
    >>> isinstance(calls, qc.Stream), calls.rate
    (True, 2.0)
    """

    rate: float
    _process: ArrivalProcess
    _has_independent_gaps: ClassVar[bool] = False

    def _define(self, process: ArrivalProcess) -> None:
        self._set(_process=process, rate=process.rate)

    @property
    def phases(self) -> int:
        """How many phases there are."""
        return self._process.phases

    @property
    def D0(self) -> Any:
        """The rates without an arrival: a sparse array if it was built from one, or else dense."""
        process = self._process
        diagonal = -(process.D0.row_sums() + process.D1.row_sums())
        return shown_matrix(process.D0.with_diagonal(diagonal), process.sparse)

    @cached_property
    def interarrival(self) -> PhaseType:
        """The gap between two successive customers in the long run, which is 0 within a batch."""
        return phase_type(self._process.gap())

    def autocorrelation(self, lag: ArrayLike) -> Any:
        """The correlation between two gaps that are `lag` customers apart."""
        given = checks.points("lag", lag)
        lags = [checks.whole_number("lag", each, least=0) for each in given.ravel()]
        if max(lags, default=0) > _LONGEST_LAG:
            raise ModelError(f"lag is {max(lags)}, but must be at most {_LONGEST_LAG:,}.")
        found = dict.fromkeys(sorted(set(lags) - {0}), 0.0)
        if not self._has_independent_gaps:
            covariances, scv = gap_covariances(self._process, list(found)), self.interarrival.scv()
            found = {each: next(covariances) / scv for each in found}
        return shaped_like(given, np.array([found.get(each, 1.0) for each in lags]))

    def index_of_dispersion(self, t: ArrayLike = math.inf) -> Any:
        """The variance of the number of arrivals in a span t, over its mean; 1 for Poisson."""
        spans = checks.points("t", t)
        if (negative := spans < 0).any():
            raise ModelError(f"{checks.first_entry('t', spans, negative)}, but must be at least 0.")
        distinct, places = np.unique(spans.ravel(), return_inverse=True)
        return shaped_like(spans, dispersion(self._process, distinct)[places])

    def superpose(self, other: Stream | PhaseType) -> Stream:
        """The arrivals of this stream and of an independent one. Their phases multiply."""
        if isinstance(other, PhaseType):
            return stream_of(superposed(self._process, renewal_process(chain_of(other))))
        return stream_of(superposed(self._process, require_stream("other", other)._process))

    def thin(self, p: float) -> Stream:
        """Each arrival is kept with this probability, also within a batch."""
        if checks.probability("p", p) == 0:
            raise ModelError("p is 0, which leaves no arrivals. Keep a share above 0.")
        return self._kept_at_random(float(p))

    def round_robin(self, n: int) -> Stream:
        """Every n-th arrival: what one of n receivers gets when they take turns."""
        return self._kept_in_turn(checks.whole_number("n", n, least=1))

    def _kept_at_random(self, p: float) -> Stream:
        return stream_of(thinned(self._process, p, 1 - p))

    def _kept_in_turn(self, n: int) -> Stream:
        return stream_of(every_nth(self._process, n))

    def _at_rate(self, rate: float) -> Stream:
        return stream_of(self._process.faster(rate / self.rate))

    def _key(self) -> tuple[object, ...]:
        return isinstance(self, BMAP), *(moves.key() for moves in self._process.by_count)

    def __repr__(self) -> str:
        if type(self) in (MAP, BMAP) and (self.phases > 6 or self._process.sparse):
            return f"<{type(self).__name__} of {self.phases} phases with rate {self.rate:.6g}>"
        return super().__repr__()


class MAP(Stream):
    """A Markovian arrival process: single arrivals whose rate and gaps depend on a hidden phase.

    It has the methods of every `Stream`.

    Parameters
    ----------
    D0 : array_like or sparse matrix, shape (n, n)
        The rates of the moves without an arrival; its diagonal makes D0 + D1 a generator.
    D1 : array_like or sparse matrix, shape (n, n)
        The rates of the moves with an arrival.

    Raises
    ------
    ModelError
        If D0 + D1 is not a generator, or the stream has no one long-run rate above 0.

    References
    ----------
    Neuts, "A versatile Markovian point process", Journal of Applied Probability 16, 1979.

    Examples
    --------
    >>> import qbdcore as qc
    >>> qc.MAP([[-2, 2], [0, -2]], [[0, 0], [2, 0]]).rate
    1.0
    """

    _parameters: ClassVar[tuple[str, ...]] = ("D0", "D1")

    def __init__(self, D0: MatrixLike, D1: MatrixLike) -> None:
        sparse = rate_checks.is_sparse(D0) or rate_checks.is_sparse(D1)
        self._define(_checked(D0, {"D1": D1}, "D0 + D1", sparse))

    @property
    def D1(self) -> Any:
        """The rates with an arrival."""
        return shown_matrix(self._process.D1, self._process.sparse)


class BMAP(Stream):
    """A batch Markovian arrival process: batches whose gaps and sizes depend on a hidden phase.

    It has the methods of every `Stream`.

    Parameters
    ----------
    D0 : array_like or sparse matrix, shape (n, n)
        The rates of the moves without an arrival; its diagonal makes the sum of all a generator.
    batches : sequence of matrices
        The rates of the moves that bring 1, 2, ... customers.

    Raises
    ------
    ModelError
        If the sum is not a generator, or the stream has no one long-run rate above 0.

    References
    ----------
    Lucantoni, "New results on the single server queue with a batch Markovian arrival process",
    Stochastic Models 7, 1991.

    Examples
    --------
    >>> import qbdcore as qc
    >>> qc.BMAP([[-3]], [[[1]], [[2]]]).rate
    5.0
    """

    _parameters: ClassVar[tuple[str, ...]] = ("D0", "batches")

    def __init__(self, D0: MatrixLike, batches: Sequence[MatrixLike]) -> None:
        if not isinstance(batches, Sequence | np.ndarray) or not len(batches):
            raise ModelError(f"batches is {checks.shown(batches)}, but must be a list of matrices.")
        named = {f"batches[{k}]": batch for k, batch in enumerate(batches)}
        self._define(_checked(D0, named, "D0 and the batches", rate_checks.is_sparse(D0)))

    @property
    def batches(self) -> tuple[Any, ...]:
        """The rates with 1, 2, ... arrivals."""
        return tuple(shown_matrix(x, self._process.sparse) for x in self._process.batches)


class Poisson(MAP):
    """A Poisson process: independent arrivals at a constant rate.

    Parameters
    ----------
    rate : float
        Arrivals in a unit of time.

    Raises
    ------
    ModelError
        If that is not above 0.

    Examples
    --------
    >>> import qbdcore as qc
    >>> qc.Poisson(4).interarrival.mean()
    0.25
    """

    _parameters = ("rate",)

    def __init__(self, rate: float) -> None:
        rate = checks.positive("rate", rate)
        self._set(_process=ArrivalProcess.poisson(rate), rate=rate)


def _checked(D0: MatrixLike, batches: dict[str, Any], name: str, sparse: bool) -> ArrivalProcess:
    parts = [rate_checks.square_entries("D0", D0, free_diagonal=True)]
    for key, batch in batches.items():
        parts.append(rate_checks.square_entries(key, batch, free_diagonal=False))
        if (shape := parts[-1].moves.shape) != (wanted := parts[0].moves.shape):
            raise ModelError(f"{key} has shape {shape}, but must have {wanted}, like D0.")
    rate_checks.require_balanced_entries(name, parts, discrete=False, other_time="")
    return ArrivalProcess.solved([parts[0].moves, *(part.whole() for part in parts[1:])], sparse)


def process_of(stream: Stream) -> ArrivalProcess:
    """The bare rates of a stream."""
    return stream._process


def at_rate(stream: Stream, rate: float) -> Stream:
    """The same stream in another unit of time."""
    return stream._at_rate(rate)


def as_map(process: ArrivalProcess) -> MAP:
    """From rates without batches that are known to be valid."""
    stream = object.__new__(MAP)
    stream._define(process)
    return stream


def stream_of(process: ArrivalProcess) -> Stream:
    """The simplest kind of stream that holds these arrivals."""
    process = process.without_empty_batches()
    if not (rate := process.rate) >= 1e-300:
        raise ModelError(
            f"this stream would have a rate of {rate:.3g}, too small for doubles. "
            "Leave it out of the model."
        )
    if process.is_poisson:
        return Poisson(rate)
    stream: Stream = object.__new__(BMAP if process.largest_batch > 1 else MAP)
    stream._define(process._replace(sparse=process.sparse or process.phases > _MOST_DENSE_PHASES))
    return stream


def require_stream(name: str, value: object) -> Stream:
    if isinstance(value, Stream):
        return value
    shown = checks.shown(value)
    if isinstance(value, int | float | np.number):
        raise ModelError(
            f"{name} is the bare number {shown}, which could be a rate or a mean gap. "
            f"Give a stream, such as Poisson(rate={shown})."
        )
    raise ModelError(
        f"{name} is {shown}, but must be a stream, such as Poisson or MMPP, "
        "or the phase-type distribution of the gaps."
    )
