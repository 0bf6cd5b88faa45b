"""The measures of a whole network."""

from typing import Any, NamedTuple

import numpy as np

from qbdcore._engine.solutions import WITH_LOSSES, QueueSolution
from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._numerics.accuracy import Accuracy
from qbdcore._solution import Solution
from qbdcore.models._network.layout import Layout
from qbdcore.models._network.parts import DEPARTURE, OVERFLOW
from qbdcore.models._network.stations import StationResult, unused


class NetworkResult(NamedTuple):
    """What every method yields."""

    stations: dict[str, StationResult]
    admitted: float  # the rate of customers from the sources who get into some station
    accuracy: Accuracy


class ByStation(Solution):
    """`solution[name]` holds the measures of one station."""

    _stations: dict[str, Any]

    def __init__(self, measures: dict[str, float], stations: dict[str, Any], **others: Any) -> None:
        super().__init__(measures, _stations=stations, **others)
        self._set(_measures=(*measures, "stations"))

    @property
    def stations(self) -> dict[str, Any]:
        """Each station's measures, by its name."""
        return dict(self._stations)

    def __getitem__(self, name: str) -> Any:
        return self._stations[checks.choice("station", name, self._stations)]

    __iter__ = None  # or Python would try the numbers from 0 as names


def network_solution(layout: Layout, found: NetworkResult) -> ByStation:
    if not found.admitted > 0:
        raise ModelError(
            "in the long run nobody gets into the network, as those inside never leave. "
            "Route less than all departures onwards."
        )
    reached = [found.stations[name] for name in layout.stations]
    served, lost = np.array([(each.found.throughput, each.lost) for each in reached]).T
    present = sum(each.found.customers.mean() for each in reached)
    losses = float((lost * layout.leaving(OVERFLOW)).sum() / layout.external.sum())
    # A station has the network's accuracy, however well its own chain was solved.
    table = [name for name in WITH_LOSSES if name != "abandonment_probability"]
    solved = {
        name: QueueSolution(
            (found.stations.get(name) or unused(station)).found, table, accuracy=found.accuracy
        )
        for name, station in layout.every_station.items()
    }
    measures = {
        "throughput": float((served * layout.leaving(DEPARTURE)).sum()),
        "loss_probability": min(1.0, losses),
        "mean_customers": present,
        "mean_sojourn": present / found.admitted,
    }
    return ByStation(measures, solved, accuracy=found.accuracy)
