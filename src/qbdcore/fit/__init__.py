"""Phase-type distributions and Markovian arrival processes that stand in for measured ones."""

from qbdcore._solvers.matching.moments import moments
from qbdcore._solvers.matching.stand_ins import stand_in
from qbdcore.fit._arrivals import arrivals
from qbdcore.fit._censored import censored
from qbdcore.fit._counts import counts
from qbdcore.fit._durations import distribution, samples
from qbdcore.fit._marked import marked_arrivals
from qbdcore.fit._quality import FittedDuration, FittedStream, Quality
from qbdcore.fit._queue import queue

__all__ = [
    "FittedDuration",
    "FittedStream",
    "Quality",
    "arrivals",
    "censored",
    "counts",
    "distribution",
    "marked_arrivals",
    "moments",
    "queue",
    "samples",
    "stand_in",
]
