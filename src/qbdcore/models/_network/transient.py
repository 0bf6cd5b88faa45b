"""A network that starts empty, at later times."""

import math
from typing import Any

import numpy as np

from qbdcore._engine.description import EventChain
from qbdcore._engine.transient import counts_in, follow
from qbdcore._solution import Solution
from qbdcore._types import Floats, Mask
from qbdcore.models._network.joint import JointChain
from qbdcore.models._network.layout import Layout
from qbdcore.models._network.solution import ByStation

_FIRST_HEIGHT = 8


def network_at(layout: Layout, times: Floats, tolerance: float) -> list[ByStation]:
    """Each has the `mean_customers` at all stations, and the counts of each."""

    def within(heights: dict[Any, int]) -> tuple[EventChain, dict[Any, Mask]]:
        stations = layout.stations.items()
        tops = {
            name: int(min(x.servers + heights[name], x.capacity or math.inf))
            for name, x in stations
        }
        chain = JointChain(
            layout, tops, "Use fewer stations, places or phases, or earlier times."
        ).listed()
        cut = (name for name, x in stations if tops[name] != x.capacity)
        return chain, {name: chain.counts[name] > tops[name] - layout.batch for name in cut}

    heights = dict.fromkeys(layout.stations, _FIRST_HEIGHT + layout.batch)
    chain, snapshots = follow(within, heights, times, tolerance, growth=1.5)
    found = []
    for t, shares, accuracy in snapshots:
        stations = {}
        for name, station in layout.every_station.items():
            present = chain.counts.get(name, chain.levels)  # nobody, if it is never reached
            counts = {"customers": present, "waiting": np.maximum(present - station.servers, 0)}
            stations[name] = Solution(counts_in(counts, shares))
        total = sum(each.customers.mean() for each in stations.values())
        found.append(ByStation({"mean_customers": total}, stations, t=t, accuracy=accuracy))
    return found
