"""Phase-type distributions and Markovian arrival processes that stand in for measured ones."""

from qbdcore._solvers.matching.moments import moments
from qbdcore._solvers.matching.stand_ins import stand_in
from qbdcore.fit._arrivals import arrivals
from qbdcore.fit._censored import censored
from qbdcore.fit._durations import distribution, samples
from qbdcore.fit._marked import marked_arrivals
from qbdcore.fit._quality import FittedDuration, FittedStream, Quality

__all__ = [
    "FittedDuration",
    "FittedStream",
    "Quality",
    "arrivals",
    "censored",
    "distribution",
    "marked_arrivals",
    "moments",
    "samples",
    "stand_in",
]
