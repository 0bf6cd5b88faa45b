"""What a fit says about itself, and the durations and streams that carry it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from qbdcore._types import Floats
from qbdcore.distributions._phase_type import PhaseType
from qbdcore.streams._map import MAP

PERCENTILES = {"p50": 0.5, "p95": 0.95, "p99": 0.99, "p99.9": 0.999}


@dataclass(frozen=True)
class Quality:
    """How near a fit is to its data. It prints as a table.

    Attributes
    ----------
    log_likelihood
        The mean logarithm of the fitted density at the data, in the data's unit of time.
    data, fit
        The same figures of each, by name: moments, percentiles and, of a stream, autocorrelations
        and the mean wait at one exponential server, in service times.
    notes
        What was done to the data, and any reason to doubt the fit.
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
    """A `PhaseType`, and the `quality` of the fit that gave it."""

    quality: Quality

    def __init__(self, duration: PhaseType, quality: Quality) -> None:
        self._set(_chain=duration._chain, quality=quality)

    def __repr__(self) -> str:
        return repr(PhaseType._of(self._chain))

    def __reduce__(self) -> tuple[Any, ...]:
        return FittedDuration, (PhaseType._of(self._chain), self.quality)


class FittedStream(MAP):
    """A `MAP`, and the `quality` of the fit that gave it."""

    quality: Quality

    def __init__(self, stream: MAP, quality: Quality) -> None:
        self._define(stream._silent, stream._arriving, stream._sparse, stream._stationary)
        self._set(quality=quality)

    def _plain(self) -> MAP:
        return MAP._of(self._silent, self._arriving, self._sparse, self._stationary)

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
