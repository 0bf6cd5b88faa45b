"""The measures of a whole network."""

from typing import Generic, NamedTuple, TypeVar

import numpy as np

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._numerics.accuracy import Accuracy
from qbdcore._solution import Solution
from qbdcore.models._network.layout import Layout
from qbdcore.models._network.parts import DEPARTURE, OVERFLOW
from qbdcore.models._network.stations import FromShares, StationSolution

_Measures = TypeVar("_Measures")


class Found(NamedTuple):
    """What every method yields."""

    stations: dict[str, StationSolution]
    admitted: float  # the rate of customers from the sources who get into some station
    accuracy: Accuracy


class ByStation(Solution, Generic[_Measures]):
    _stations: dict[str, _Measures]

    @property
    def stations(self) -> dict[str, _Measures]:
        """Each station's measures, by its name."""
        return dict(self._stations)

    def __getitem__(self, name: str) -> _Measures:
        return self._stations[checks.choice("station", name, self._stations)]

    __iter__ = None  # or Python would try the numbers from 0 as names


class NetworkSolution(ByStation[StationSolution]):
    """The steady state of a `Network`. `solution[name]` is that of one station.

    Attributes
    ----------
    throughput : float
        Customers leaving the network after a service, in a unit of time.
    loss_probability : float
        The share of the customers sent to a station who, there or later, find one full and have
        no overflow route.
    mean_customers : float
        The mean number present at all stations.
    mean_sojourn : float
        The mean time in the network of a customer who gets into it, however it leaves.
    accuracy
        The method, its measured residual, and whether it is exact.
    """

    _measures = ("throughput", "loss_probability", "mean_customers", "mean_sojourn", "stations")
    throughput: float
    loss_probability: float
    mean_customers: float
    mean_sojourn: float
    accuracy: Accuracy

    def __init__(self, layout: Layout, found: Found) -> None:
        if not found.admitted > 0:
            raise ModelError(
                "in the long run nobody gets into the network, as those inside never leave. "
                "Route less than all departures onwards."
            )
        reached = [found.stations[name] for name in layout.stations]
        served, lost = np.array([(each.throughput, each._lost) for each in reached]).T
        present = sum(each.customers.mean() for each in reached)
        losses = float((lost * layout.leaving(OVERFLOW)).sum() / layout.external.sum())
        solved = {
            name: found.stations.get(name) or FromShares.unused(station)
            for name, station in layout.every_station.items()
        }
        for each in solved.values():
            each._set(accuracy=found.accuracy)  # however well its own chain was solved
        self._set(
            throughput=float((served * layout.leaving(DEPARTURE)).sum()),
            loss_probability=min(1.0, losses),
            mean_customers=present,
            mean_sojourn=present / found.admitted,
            accuracy=found.accuracy,
            _stations=solved,
        )
