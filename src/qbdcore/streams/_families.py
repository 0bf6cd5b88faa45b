"""The named families of Markovian arrival processes."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._errors import ModelError
from qbdcore._numerics import checks, rate_checks
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates, shown_matrix
from qbdcore._types import Floats, MatrixLike
from qbdcore.distributions import _phase_type
from qbdcore.distributions._absorbing_chain import AbsorbingChain, require_room, side_by_side
from qbdcore.distributions._families import Exponential
from qbdcore.distributions._phase_type import PhaseType
from qbdcore.streams._batches import BMAP
from qbdcore.streams._map import MAP
from qbdcore.streams._process import ArrivalProcess

# A stream that is made from others shows sparse matrices beyond this size.
_MOST_DENSE_PHASES = 500
# Geometric batches are listed up to the size that this share of them exceeds.
_RAREST_BATCH = 1e-18
# How much faster than any other a phase must be to take no time that doubles can tell.
_INSTANT = 1e40


class Poisson(MAP):
    """Independent arrivals at a constant `rate`."""

    _parameters = ("rate",)

    def __init__(self, rate: float) -> None:
        arriving = SparseRates.identity(1) * checks.positive("rate", rate)
        self._define(arriving.off_diagonal(), arriving, stationary=np.ones(1))


class Renewal(MAP):
    """Arrivals whose gaps are independent, each distributed as `duration`.

    Gaps of 0 make batches, so a duration with mass at zero gives a `BMAP`.
    """

    _parameters = ("duration",)
    duration: PhaseType

    def __new__(cls, duration: PhaseType) -> Any:
        has_batches = _phase_type.duration("duration", duration)._chain.atom > 0
        return BatchRenewal(duration) if has_batches else super().__new__(cls)

    def __init__(self, duration: PhaseType) -> None:
        gap = duration._chain.trimmed()
        require_room(
            len(gap.exits), int(np.count_nonzero(gap.exits)) * int(np.count_nonzero(gap.initial))
        )
        self._define(gap.moves, SparseRates.outer(gap.exits, gap.initial), gap.sparse)
        self._set(duration=duration, interarrival=duration)

    def _correlations(self, lags: list[int]) -> Iterator[tuple[int, float]]:
        return ((lag, 0.0) for lag in lags)


class BatchRenewal(BMAP):
    """What `Renewal` makes of a duration with mass at zero: batches of a geometric size."""

    _parameters = ("duration",)
    duration: PhaseType

    def __init__(self, duration: PhaseType) -> None:
        if not duration.initial.any():
            raise ModelError("every gap is 0. Give the duration an initial probability above 0.")
        epochs = Renewal(PhaseType._of(duration._chain.positive_part()))
        self._set(duration=duration, interarrival=duration, _epochs=epochs)
        self._set(rate=epochs.rate / duration._mass)

    @cached_property
    def _batches(self) -> tuple[SparseRates, ...]:  # type: ignore[override]
        """The last size stands for all larger ones."""
        more, last = self.duration._chain.atom, self.duration._mass
        decay = math.log(more) if more < 0.5 else math.log1p(-last)
        sizes, arriving = math.ceil(math.log(_RAREST_BATCH) / decay) + 1, self._epochs._arriving
        require_memory(
            sizes * (1000 + 24 * len(arriving.values)),
            f"batches of up to {counted(sizes)} customers",
            "Put less mass at zero.",
        )
        shares = np.exp(decay * np.arange(sizes))
        shares[:-1] *= last
        return tuple(arriving * share for share in shares)

    def _one_by_one(self) -> MAP:
        """With gaps of 0 made too short for doubles to notice, and so without a largest batch."""
        gap = self.duration._chain
        instant = Exponential(rate=_INSTANT * float((gap.moves.row_sums() + gap.exits).max()))
        chains = [gap._replace(atom=0.0), instant._chain]
        return Renewal(PhaseType._of(side_by_side([1, gap.atom], chains)))

    def _kept_at_random(self, p: float) -> MAP | BMAP:
        gap = self.duration._chain
        # Gaps of 0 before arrivals that are dropped are passed over.
        going_on = self.duration._mass + p * gap.atom
        initial, ends = gap.initial / going_on, p / going_on
        moves = gap.moves + SparseRates.outer((1 - p) * gap.exits, initial).off_diagonal()
        longer = AbsorbingChain(initial, gap.atom * ends, moves, gap.exits * ends, gap.sparse)
        return Renewal(PhaseType._of(longer))

    def _kept_in_turn(self, n: int) -> MAP | BMAP:
        if n == 1:
            return self
        phases, passed = n * self.duration.phases, 745 / self.duration._mass
        require_room(phases, phases * self.duration.phases * min(n, math.ceil(passed)))
        half = Renewal(self.duration + self.duration).round_robin(n // 2).interarrival
        return Renewal(half + self.duration if n % 2 else half)

    def _at_rate(self, rate: float) -> MAP | BMAP:
        return Renewal(self.duration * (self.rate / rate))

    def _correlations(self, lags: list[int]) -> dict[int, float]:
        return dict.fromkeys(lags, 0.0)

    def _key(self) -> tuple[object, ...]:
        return Renewal, self.duration._key()

    def __repr__(self) -> str:
        return f"Renewal(duration={self.duration!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        return Renewal, (self.duration,)


class MMPP(MAP):
    """A Poisson stream whose rate follows the phase of a Markov chain.

    Parameters
    ----------
    generator : array_like, shape (n, n)
        The rates at which the phase changes; each row sums to 0.
    rates : array_like, shape (n,)
        The rate of arrivals in each phase.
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
        self._define(switching.moves, SparseRates.diagonal(rates), rate_checks.is_sparse(generator))
        self._set(rates=rates)

    @property
    def generator(self) -> Any:
        """The rates at which the phase changes."""
        return shown_matrix(self._silent.with_diagonal(-self._silent.row_sums()), self._sparse)


class IPP(MAP):
    """A Poisson stream that is switched on and off.

    Parameters
    ----------
    rate : float
        The rate of arrivals while it is on. It is kept as `peak_rate`, since the attribute `rate`
        of every stream is its long-run rate.
    on_rate : float
        The rate of switching on: one over the mean time off.
    off_rate : float
        The rate of switching off: one over the mean time on.
    """

    peak_rate: float
    on_rate: float
    off_rate: float

    def __init__(self, rate: float, on_rate: float, off_rate: float) -> None:
        rate, on_rate = checks.positive("rate", rate), checks.positive("on_rate", on_rate)
        never_off = checks.number("off_rate", off_rate) == 0
        off_rate = 0.0 if never_off else checks.positive("off_rate", off_rate)
        switching = SparseRates.from_dense(np.array([[0, off_rate], [on_rate, 0]]))
        self._define(switching, SparseRates.diagonal(np.array([rate, 0])))
        self._set(peak_rate=rate, on_rate=on_rate, off_rate=off_rate)

    def _arguments(self) -> dict[str, float]:
        return {"rate": self.peak_rate, "on_rate": self.on_rate, "off_rate": self.off_rate}

    def _correlations(self, lags: list[int]) -> Iterator[tuple[int, float]]:
        return ((lag, 0.0) for lag in lags)  # every arrival leaves it on


def stream_of(events: ArrivalProcess) -> MAP | BMAP:
    """The simplest kind of stream that holds these events."""
    silent, *batches = events.by_count
    while len(batches) > 1 and not batches[-1].values.any():
        batches.pop()
    rate = float((events.stationary * events.event_rates()).sum())
    if not rate >= 1e-300:
        raise ModelError(
            f"this stream would have a rate of {rate:.3g}, too small for doubles. "
            "Leave it out of the model."
        )
    sparse = events.sparse or events.phases > _MOST_DENSE_PHASES
    if len(batches) == 1 and events.phases == 1:
        return Poisson(rate)
    if len(batches) == 1:
        return MAP._of(silent.off_diagonal(), batches[0], sparse, events.stationary)
    with_batches = object.__new__(BMAP)
    with_batches._define(silent.off_diagonal(), batches, sparse, events.stationary)
    return with_batches


def stream(name: str, value: object) -> MAP | BMAP:
    """Check that an argument is a stream; a duration means its renewal stream."""
    if isinstance(value, MAP | BMAP):
        return value
    if isinstance(value, PhaseType):
        return Renewal(value)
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
