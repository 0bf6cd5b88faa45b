"""Phase-type distributions and Markovian arrival processes that stand in for measured ones."""

from qbdcore.fit._arrivals import arrivals
from qbdcore.fit._durations import distribution, samples
from qbdcore.fit._moments import moments
from qbdcore.fit._quality import FittedDuration, FittedStream, Quality

__all__ = [
    "FittedDuration",
    "FittedStream",
    "Quality",
    "arrivals",
    "distribution",
    "moments",
    "samples",
]
