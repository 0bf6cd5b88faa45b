"""What a fit says about itself, and the durations and streams that carry it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from qbdcore._types import Floats
from qbdcore.distributions._phase_type import PhaseType, chain_of, phase_type
from qbdcore.streams._stream import MAP, as_map, process_of

PERCENTILES = {"p50": 0.5, "p95": 0.95, "p99": 0.99, "p99.9": 0.999}


@dataclass(frozen=True)
class Quality:
    """Comparison of a fit with its data, which prints as a table.

    Attributes
    ----------
    log_likelihood : float
        The mean logarithm of the fitted density at the data, in the data's unit of time.
    data, fit : mapping of str to float
        The same figures of each, by name: moments, percentiles and, of a stream, autocorrelations
        and the mean wait at one exponential server, in service times.
    notes : tuple of str
        What was done to the data, and any reason to doubt the fit.

    Examples
    --------
    >>> import qbdcore as qc
    >>> quality = qc.fit.samples([0, 1, 1, 10], phases=2).quality
    >>> round(quality.data["scv"], 3), round(quality.fit["scv"], 3)
    (1.833, 1.833)
    >>> quality.notes[0]
    'A share of 0.25 of the samples is 0, and became mass at zero.'
    """

    log_likelihood: float
    data: Mapping[str, float]
    fit: Mapping[str, float]
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        width = max(map(len, self.data))
        lines = [f"{'':{width}} {'data':>12} {'fit':>12}"]
        lines += [f"{k:{width}} {x:12.5g} {self.fit[k]:12.5g}" for k, x in self.data.items()]
        return "\n".join([*lines, f"mean log-likelihood {self.log_likelihood:.6g}", *self.notes])


class FittedDuration(PhaseType):
    """Phase-type distribution that `fit.samples` or `fit.distribution` returns.

    Parameters
    ----------
    duration : PhaseType
        The result of the fit, which this stands for in any model.
    quality : Quality
        How near it is to the data; kept as the attribute `quality`.

    Examples
    --------
    >>> import qbdcore as qc
    >>> service = qc.fit.samples([1, 2, 9], phases=2)
    >>> isinstance(service, qc.PhaseType), round(service.quality.fit["mean"], 6)
    (True, 4.0)
    """

    quality: Quality

    def __init__(self, duration: PhaseType, quality: Quality) -> None:
        self._set(_chain=chain_of(duration), quality=quality)

    def __repr__(self) -> str:
        return repr(phase_type(self._chain))

    def __reduce__(self) -> tuple[Any, ...]:
        return FittedDuration, (phase_type(self._chain), self.quality)


class FittedStream(MAP):
    """Markovian arrival process that `fit.arrivals` returns.

    Parameters
    ----------
    stream : MAP
        The result of the fit, which this stands for in any model.
    quality : Quality
        How near it is to the data; kept as the attribute `quality`.

    Examples
    --------
    >>> import qbdcore as qc
    >>> stream = qc.fit.arrivals([0, 1, 5, 6, 8], phases=1)
    >>> isinstance(stream, qc.MAP), round(stream.quality.fit["mean"], 6)
    (True, 2.0)
    """

    quality: Quality

    def __init__(self, stream: MAP, quality: Quality) -> None:
        self._define(process_of(stream))
        self._set(quality=quality)

    def _plain(self) -> MAP:
        return as_map(self._process)

    def __repr__(self) -> str:
        return repr(self._plain())

    def __reduce__(self) -> tuple[Any, ...]:
        return FittedStream, (self._plain(), self.quality)


# Pickles then name them by the path that lasts.
for _kind in (Quality, FittedDuration, FittedStream):
    _kind.__module__ = "qbdcore.fit"


def sample_figures(scaled: Floats, weights: Floats | None, mean: float) -> dict[str, float]:
    """Of samples that have been divided by their `mean`."""
    shares = list(PERCENTILES.values())
    tail = np.quantile(scaled, shares, weights=weights, method="inverted_cdf") * mean
    scv = float(np.average((scaled - 1) ** 2, weights=weights))
    third = float(np.average(scaled * scaled * scaled, weights=weights))
    return figures(mean, scv, third, tail)


def duration_figures(duration: PhaseType) -> dict[str, float]:
    mean, tail = duration.mean(), duration.ppf(list(PERCENTILES.values()))
    return figures(mean, duration.scv(), (duration / mean).moment(3), tail)


def figures(mean: float, scv: float, third: float, tail: Floats) -> dict[str, float]:
    moments = {"mean": mean, "scv": scv, "third moment / mean^3": third}
    return moments | dict(zip(PERCENTILES, tail.tolist(), strict=True))
