"""A queue with a Markovian stream of arrivals and alike servers."""

from qbdcore.models._queue.model import Queue

__all__ = ["Queue"]
