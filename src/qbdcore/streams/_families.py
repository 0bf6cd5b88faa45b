"""The named families of Markovian arrival processes."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._errors import ModelError
from qbdcore._numerics import checks, rate_checks
from qbdcore._numerics.moves import Moves, shown_matrix
from qbdcore._types import Floats, MatrixLike
from qbdcore.distributions import _phase_type
from qbdcore.distributions._phase_type import PhaseType
from qbdcore.distributions._phases import require_room
from qbdcore.streams._batches import BMAP
from qbdcore.streams._map import MAP


class Poisson(MAP):
    """Independent arrivals at a constant `rate`."""

    _parameters = ("rate",)

    def __init__(self, rate: float) -> None:
        arriving = Moves.identity(1) * checks.positive("rate", rate)
        self._define(arriving.off_diagonal(), arriving, stationary=np.ones(1))


class Renewal(MAP):
    """Arrivals whose gaps are independent, each distributed as `duration`."""

    _parameters = ("duration",)
    duration: PhaseType

    def __init__(self, duration: PhaseType) -> None:
        gap = _phase_type.duration("duration", duration)._chain.trimmed()
        if gap.atom:
            raise ModelError(
                f"a gap is 0 with probability {gap.atom:.6g}, so arrivals would come in batches, "
                "which a MAP cannot hold. Use BMAP, or make the initial probabilities sum to 1."
            )
        require_room(
            len(gap.exits), int(np.count_nonzero(gap.exits)) * int(np.count_nonzero(gap.initial))
        )
        self._define(gap.moves, Moves.outer(gap.exits, gap.initial), gap.sparse)
        self._set(duration=duration, interarrival=duration)

    def _correlations(self, lags: list[int]) -> Iterator[tuple[int, float]]:
        return ((lag, 0.0) for lag in lags)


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
        self._define(switching.moves, Moves.diagonal(rates), rate_checks.is_sparse(generator))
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
        switching = Moves.from_dense(np.array([[0, off_rate], [on_rate, 0]]))
        self._define(switching, Moves.diagonal(np.array([rate, 0])))
        self._set(peak_rate=rate, on_rate=on_rate, off_rate=off_rate)

    def _arguments(self) -> dict[str, float]:
        return {"rate": self.peak_rate, "on_rate": self.on_rate, "off_rate": self.off_rate}

    def _correlations(self, lags: list[int]) -> Iterator[tuple[int, float]]:
        return ((lag, 0.0) for lag in lags)  # every arrival leaves it on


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
