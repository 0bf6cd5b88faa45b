"""The named families of Markovian arrival processes."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._errors import ModelError
from qbdcore._numerics import checks, rate_checks
from qbdcore._numerics.sparse_rates import SparseRates, shown_matrix
from qbdcore._types import Floats, MatrixLike
from qbdcore.distributions import _phase_type
from qbdcore.distributions._absorbing_chain import (
    AbsorbingChain,
    require_room,
    side_by_side,
    stages,
)
from qbdcore.distributions._phase_type import PhaseType, chain_of, phase_type
from qbdcore.streams._process import ArrivalProcess, renewal_process
from qbdcore.streams._stream import BMAP, MAP, Stream, process_of, require_stream

# How much faster than any other a phase must be to take no time that doubles can tell.
_INSTANT = 1e40


class Renewal(MAP):
    """A renewal process: arrivals whose gaps are independent and alike.

    Gaps of 0 make batches, so a duration with mass at zero gives a `BMAP`.

    Parameters
    ----------
    duration : PhaseType
        The distribution of a gap.

    Raises
    ------
    ModelError
        If that is not phase-type, or is always 0.

    Examples
    --------
    >>> import qbdcore as qc
    >>> qc.Renewal(qc.Erlang(2, mean=0.5)).rate
    2.0
    """

    _parameters, _has_independent_gaps = ("duration",), True
    duration: PhaseType

    def __new__(cls, duration: PhaseType) -> Any:
        has_batches = chain_of(_phase_type.duration("duration", duration)).atom > 0
        return BatchRenewal(duration) if has_batches else super().__new__(cls)

    def __init__(self, duration: PhaseType) -> None:
        self._define(ArrivalProcess.renewal(chain_of(duration)))
        self._set(duration=duration, interarrival=duration)


class BatchRenewal(BMAP):
    """What `Renewal` makes of a duration with mass at zero: batches of a geometric size."""

    _parameters, _has_independent_gaps = ("duration",), True
    duration: PhaseType

    def __init__(self, duration: PhaseType) -> None:
        if not duration.initial.any():
            raise ModelError("every gap is 0. Give the duration an initial probability above 0.")
        self._set(duration=duration, interarrival=duration, rate=1 / duration.mean())

    @cached_property
    def _process(self) -> ArrivalProcess:  # type: ignore[override]
        return renewal_process(chain_of(self.duration))

    @property
    def phases(self) -> int:
        """How many phases there are."""
        return chain_of(self.duration).trimmed().size

    def _kept_at_random(self, p: float) -> Stream:
        gap = chain_of(self.duration)
        # Gaps of 0 before arrivals that are dropped are passed over.
        going_on = chain_of(self.duration).mass + p * gap.atom
        initial, ends = gap.initial / going_on, p / going_on
        moves = gap.moves + SparseRates.outer((1 - p) * gap.exits, initial).off_diagonal()
        longer = AbsorbingChain(initial, gap.atom * ends, moves, gap.exits * ends, gap.sparse)
        return Renewal(phase_type(longer))

    def _kept_in_turn(self, n: int) -> Stream:
        if n == 1:
            return self
        phases, passed = n * self.duration.phases, 745 / chain_of(self.duration).mass
        require_room(phases, phases * self.duration.phases * min(n, math.ceil(passed)))
        half = Renewal(self.duration + self.duration).round_robin(n // 2).interarrival
        return Renewal(half + self.duration if n % 2 else half)

    def _at_rate(self, rate: float) -> Stream:
        return Renewal(self.duration * (self.rate / rate))

    def _key(self) -> tuple[object, ...]:
        return Renewal, self.duration

    def __repr__(self) -> str:
        return f"Renewal(duration={self.duration!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        return Renewal, (self.duration,)


class MMPP(MAP):
    """A Markov-modulated Poisson process: its rate follows the phase of a Markov chain.

    Parameters
    ----------
    generator : array_like, shape (n, n)
        The rates at which the phase changes; each row sums to 0.
    rates : array_like, shape (n,)
        The rate of arrivals in each phase.

    Raises
    ------
    ModelError
        If a row does not sum to 0, or the stream has no one long-run rate above 0.

    Examples
    --------
    >>> import qbdcore as qc
    >>> qc.MMPP([[-1, 1], [1, -1]], rates=[1, 5]).rate
    3.0
    """

    _parameters = ("generator", "rates")
    rates: Floats

    def __init__(self, generator: MatrixLike, rates: ArrayLike) -> None:
        switching = rate_checks.square_entries("generator", generator, free_diagonal=True)
        rate_checks.require_balanced_entries(
            "generator", [switching], discrete=False, other_time=""
        )
        rates = checks.vector("rates", rates)
        checks.same_length("rates", len(rates), "each row of generator", switching.moves.size)
        by_count = [switching.moves, SparseRates.diagonal(rates)]
        self._define(ArrivalProcess.solved(by_count, rate_checks.is_sparse(generator)))
        self._set(rates=rates)

    @property
    def generator(self) -> Any:
        """The rates at which the phase changes."""
        moves = self._process.D0
        return shown_matrix(moves.with_diagonal(-moves.row_sums()), self._process.sparse)


class IPP(MAP):
    """An interrupted Poisson process: a Poisson stream that is switched on and off.

    Parameters
    ----------
    rate : float
        The rate of arrivals while it is on. It is kept as `peak_rate`, since the attribute `rate`
        of every stream is its long-run rate.
    on_rate : float
        The rate of switching on: one over the mean time off.
    off_rate : float
        The rate of switching off: one over the mean time on.

    Raises
    ------
    ModelError
        If a rate is negative, or one of the first two is 0.

    Examples
    --------
    >>> import qbdcore as qc
    >>> qc.IPP(rate=8, on_rate=1, off_rate=3).rate
    2.0
    """

    _has_independent_gaps = True  # every arrival leaves it on
    peak_rate: float
    on_rate: float
    off_rate: float

    def __init__(self, rate: float, on_rate: float, off_rate: float) -> None:
        rate, on_rate = checks.positive("rate", rate), checks.positive("on_rate", on_rate)
        never_off = checks.number("off_rate", off_rate) == 0
        off_rate = 0.0 if never_off else checks.positive("off_rate", off_rate)
        switching = SparseRates.from_dense(np.array([[0, off_rate], [on_rate, 0]]))
        self._define(ArrivalProcess.solved([switching, SparseRates.diagonal(np.array([rate, 0]))]))
        self._set(peak_rate=rate, on_rate=on_rate, off_rate=off_rate)

    def _arguments(self) -> dict[str, float]:
        return {"rate": self.peak_rate, "on_rate": self.on_rate, "off_rate": self.off_rate}


class BatchPoisson(BMAP):
    """A compound Poisson process: independent batches of customers.

    Parameters
    ----------
    rates : array_like
        Of the batches of 1, 2, ... customers.

    Raises
    ------
    ModelError
        If a rate is negative, or all are 0.

    Examples
    --------
    >>> import qbdcore as qc
    >>> qc.BatchPoisson([1, 0, 2]).rate
    7.0
    """

    _parameters = ("rates",)
    rates: Floats

    def __init__(self, rates: ArrayLike) -> None:
        self._set(rates=checks.vector("rates", rates))
        by_count = map(SparseRates.diagonal, np.append(0, self.rates)[:, None])
        self._define(ArrivalProcess.solved(list(by_count)))


def stream(name: str, value: object) -> Stream:
    """Check that an argument is a stream; a duration means its renewal stream."""
    return Renewal(value) if isinstance(value, PhaseType) else require_stream(name, value)


def one_by_one(arrivals: Stream) -> ArrivalProcess:
    """With any gaps of 0 made too short for doubles to notice, and so without a largest batch."""
    if not isinstance(arrivals, BatchRenewal):
        return process_of(arrivals)
    gap = chain_of(arrivals.duration)
    instant = stages(_INSTANT * gap.total_rates.max(keepdims=True), np.zeros(0))
    return ArrivalProcess.renewal(side_by_side([1, gap.atom], [gap._replace(atom=0.0), instant]))
