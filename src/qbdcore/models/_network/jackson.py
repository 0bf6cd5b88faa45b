"""Jackson networks, whose stations are independent M/M/c queues at any one time."""

import numpy as np

from qbdcore._numerics.accuracy import audited, mismatch
from qbdcore.models._network.layout import Layout
from qbdcore.models._network.parts import DEPARTURE
from qbdcore.models._network.solution import Found
from qbdcore.models._network.stations import AsQueue, FromShares, StationSolution
from qbdcore.models._queue.model import Queue
from qbdcore.streams._families import Poisson


def is_jackson(layout: Layout) -> bool:
    names = [*layout.sources, *layout.stations]
    return (
        all(x.phases == len(x._batches) == 1 for x in layout.sources.values())
        and all(x.capacity is None and x.service.phases == 1 for x in layout.stations.values())
        and all(len(targets) == 1 for name in names for targets in layout.outlet(name).branches)
    )


def by_product_form(layout: Layout, tolerance: float) -> Found:
    rates = layout.sure_rates
    residuals = [mismatch(layout.external + layout.routing(DEPARTURE).flow_from(rates), rates)]
    stations: dict[str, StationSolution] = {}
    for (name, station), rate in zip(layout.stations.items(), rates.tolist(), strict=True):
        if rate < 1e-300:
            stations[name] = FromShares.unused(station)
            continue
        queue = Queue(arrivals=Poisson(rate), service=station.service, servers=station.servers)
        stations[name] = AsQueue(station, queue.solve(tol=tolerance), rate)
        residuals.append(stations[name].accuracy.residual)
    load = max(each.utilization for each in stations.values())
    accuracy = audited("jackson", float(np.max(residuals)), load)
    return Found(stations, float(layout.external.sum()), accuracy)
