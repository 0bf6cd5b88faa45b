"""Jackson networks, whose stations are independent M/M/c queues at any one time."""

import numpy as np

from qbdcore._numerics.accuracy import audited, mismatch
from qbdcore._solvers.map_ph_c import MapPhC
from qbdcore.models._network.layout import Layout
from qbdcore.models._network.parts import DEPARTURE
from qbdcore.models._network.solution import NetworkResult
from qbdcore.models._network.stations import StationResult, unused
from qbdcore.streams._process import ArrivalProcess
from qbdcore.streams._stream import process_of


def is_jackson(layout: Layout) -> bool:
    names = [*layout.sources, *layout.stations]
    return (
        all(process_of(x).is_poisson for x in layout.sources.values())
        and all(x.capacity is None and x.service.phases == 1 for x in layout.stations.values())
        and all(len(targets) == 1 for name in names for targets in layout.outlet(name).branches)
    )


def by_product_form(layout: Layout, tolerance: float) -> NetworkResult:
    rates = layout.sure_rates
    residuals = [mismatch(layout.external + layout.routing(DEPARTURE).flow_from(rates), rates)]
    stations: dict[str, StationResult] = {}
    for (name, station), rate in zip(layout.stations.items(), rates.tolist(), strict=True):
        if rate < 1e-300:
            stations[name] = unused(station)
            continue
        arrivals = ArrivalProcess.poisson(rate)
        found = MapPhC(arrivals, station.service, station.servers, tolerance=tolerance)
        stations[name] = StationResult(found, 0.0)
        residuals.append(found.accuracy.residual)
    load = max(each.found.utilization for each in stations.values())
    accuracy = audited("jackson", float(np.max(residuals)), load)
    return NetworkResult(stations, float(layout.external.sum()), accuracy)
