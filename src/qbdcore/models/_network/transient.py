"""A network that starts empty, at later times."""

import math

import numpy as np

from qbdcore._numerics.accuracy import Accuracy
from qbdcore._types import Floats
from qbdcore.models._network.joint import JointChain, chain_of
from qbdcore.models._network.layout import Layout
from qbdcore.models._network.solution import ByStation
from qbdcore.models._over_time import Counts, counts_of, in_line

_FIRST_HEIGHT = 8


class NetworkAtTime(ByStation[Counts]):
    """The counts of a `Network` at the time `t`. `found[name]` holds those of one station.

    Attributes
    ----------
    mean_customers : float
        The mean number present at all stations.
    accuracy
        Its `truncated_mass` bounds the chance that some station has met its cut.
    """

    _measures = ("mean_customers", "stations")
    t: float
    mean_customers: float
    accuracy: Accuracy

    def __init__(self, t: float, stations: dict[str, Counts], accuracy: Accuracy) -> None:
        present = sum(each.customers.mean() for each in stations.values())
        self._set(t=t, mean_customers=present, accuracy=accuracy, _stations=stations)


def network_at(layout: Layout, times: Floats, tolerance: float) -> list[NetworkAtTime]:
    """The chain stops where a station nears its cut, and cuts rise until that is unlikely."""
    heights = dict.fromkeys(layout.stations, _FIRST_HEIGHT + layout.batch)
    while True:
        tops = {
            name: int(min(station.servers + heights[name], station.capacity or math.inf))
            for name, station in layout.stations.items()
        }
        joint = JointChain(layout, tops, "Use fewer stations, places or phases, or earlier times.")
        near_cut = {
            name: joint.present(name) > top - layout.batch
            for name, top in tops.items()
            if top != layout.stations[name].capacity
        }
        moves, stopped = joint.moves(), np.any([np.zeros(joint.size), *near_cut.values()], axis=0)
        shares = chain_of(moves.where(~stopped[moves.rows])).transient(
            times, initial=joint.start(), tol=max(tolerance / 100, 1e-15)
        )
        too_low = [
            name
            for name, near in near_cut.items()
            if shares[:, near].sum(axis=1).max(initial=0) > tolerance / 2 / len(near_cut)
        ]
        if not too_low:
            break
        heights |= {name: heights[name] * 3 // 2 for name in too_low}

    found = []
    for t, row in zip(times.tolist(), shares, strict=True):
        accuracy = Accuracy("uniformisation", abs(float(row.sum()) - 1), float(row[stopped].sum()))
        unused = Counts(counts_of(in_line(np.zeros(1, np.intp), 1), np.ones(1)))
        stations = dict.fromkeys(layout.every_station, unused)
        for name, station in layout.stations.items():
            stations[name] = Counts(counts_of(in_line(joint.present(name), station.servers), row))
        found.append(NetworkAtTime(t, stations, accuracy))
    return found
