"""What streams of single arrivals and of batches can both do."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._value import Value
from qbdcore.distributions._phase_type import PhaseType
from qbdcore.distributions._pointwise import shaped_like
from qbdcore.streams._process import ArrivalProcess, every_nth, superposed, thinned

if TYPE_CHECKING:
    from qbdcore.streams._batches import BMAP
    from qbdcore.streams._map import MAP


class Stream(Value):
    rate: float

    def superpose(self, other: MAP | BMAP | PhaseType) -> MAP | BMAP:
        """The arrivals of this stream and of an independent one. Their phases multiply."""
        from qbdcore.streams._families import stream

        return _stream_of(superposed(self._events, stream("other", other)._events))

    def thin(self, p: float) -> MAP | BMAP:
        """Each arrival is kept with this probability, also within a batch."""
        if checks.probability("p", p) == 0:
            raise ModelError("p is 0, which leaves no arrivals. Keep a share above 0.")
        return self._kept_at_random(float(p))

    def round_robin(self, n: int) -> MAP | BMAP:
        """Every n-th arrival: what one of n receivers gets when they take turns."""
        return self._kept_in_turn(checks.whole_number("n", n, least=1))

    def index_of_dispersion(self, t: ArrayLike = math.inf) -> Any:
        """The variance of the number of arrivals in a span t, over its mean; 1 for Poisson."""
        from qbdcore.streams._dispersion import dispersion

        spans = checks.points("t", t)
        if (negative := spans < 0).any():
            raise ModelError(f"{checks.first_entry('t', spans, negative)}, but must be at least 0.")
        distinct, places = np.unique(spans.ravel(), return_inverse=True)
        return shaped_like(spans, dispersion(self._events, distinct)[places])

    @property
    def _events(self) -> ArrivalProcess:
        raise NotImplementedError

    def _kept_at_random(self, p: float) -> MAP | BMAP:
        return _stream_of(thinned(self._events, p, 1 - p))

    def _kept_in_turn(self, n: int) -> MAP | BMAP:
        return _stream_of(every_nth(self._events, n))

    def _at_rate(self, rate: float) -> MAP | BMAP:
        """The same stream in another unit of time."""
        return _stream_of(self._events.faster(rate / self.rate))


def _stream_of(events: ArrivalProcess) -> MAP | BMAP:
    from qbdcore.streams._families import stream_of  # which is built on this module

    return stream_of(events)
