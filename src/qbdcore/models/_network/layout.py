"""A network's routes in the form that its solvers take, and the rates that follow from them."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple, TypeAlias

import numpy as np

from qbdcore._errors import ModelError, UnstableError
from qbdcore._kernels.dense import MMatrix
from qbdcore._numerics import checks
from qbdcore._numerics.accuracy import HIGHEST_LOAD, require_stable
from qbdcore._numerics.graphs import reachable
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._numerics.sparse_solve import GeneralSolver
from qbdcore._types import Floats, Mask
from qbdcore.models._network.parts import DEPARTURE, OVERFLOW, Route, Station
from qbdcore.streams._stream import Stream, process_of

_MOST_DENSE_STATIONS = 500

# The name of a source or a station, and which of its customers.
Origin: TypeAlias = tuple[str, str]


class Outlet(NamedTuple):
    """The share of an origin's customers for each list of stations in turn, and that for none."""

    branches: dict[tuple[str, ...], float]
    leaving: float


_NOWHERE = Outlet({}, 1.0)


class Layout:
    """It holds only the sources that feed a station, and the stations that somebody can reach.

    Attributes
    ----------
    every_station
        Those that nobody reaches too.
    batch
        The most customers who arrive at once.
    external
        The rate at which the sources feed each station.
    """

    def __init__(
        self,
        sources: Mapping[str, Stream],
        stations: Mapping[str, Station],
        routes: Sequence[Route],
    ) -> None:
        for route in routes:
            _require_known(route, sources, stations)
        _require_no_overflow_loop(routes)
        self._outlets = _outlets(routes)
        self.sources = {name: x for name, x in sources.items() if self.outlet(name).branches}
        if not self.sources:
            raise ModelError(
                "no route leads from a source to a station, so nobody arrives. Add one, such as "
                f"Route({next(iter(sources))!r}, {next(iter(stations))!r})."
            )
        self.every_station, self.batch = (
            stations,
            max(process_of(x).largest_batch for x in self.sources.values()),
        )
        reached = set(self.downstream(self.sources))
        self.stations = {name: x for name, x in stations.items() if name in reached}
        self.numbers = {name: i for i, name in enumerate(self.stations)}
        self.external = np.zeros(len(self.stations))
        for name, stream in self.sources.items():
            for target, share in self._shares((name, DEPARTURE)):
                self.external[target] += stream.rate * share
        for name in self.stations:
            if self.outlet(name).branches.get((name,)) == 1:
                raise ModelError(
                    f"every customer of {name!r} goes straight back to it, so none ever leaves. "
                    "Give that route a probability below 1."
                )

    def outlet(self, name: str, on: str = DEPARTURE) -> Outlet:
        return self._outlets.get((name, on), _NOWHERE)

    def turns(self) -> list[tuple[Origin, tuple[str, ...]]]:
        """The round robins that somebody takes."""
        return [
            (origin, targets)
            for origin, outlet in self._outlets.items()
            for targets in outlet.branches
            if len(targets) > 1 and (origin[0] in self.sources or origin[0] in self.stations)
        ]

    def downstream(self, names: Iterable[str]) -> list[str]:
        """These, and then the stations that they lead to, the nearest first."""
        found = list(names)
        seen = set(found)
        for name in found:
            for on in (DEPARTURE, OVERFLOW):
                for targets in self.outlet(name, on).branches:
                    found += [target for target in dict.fromkeys(targets) if target not in seen]
                    seen.update(targets)
        return found

    def routing(self, on: str) -> SparseRates:
        """The share of each station's departures, or of its overflow, that goes to each."""
        entries = [
            (i, target, share)
            for name, i in self.numbers.items()
            for target, share in self._shares((name, on))
        ]
        table, size = np.array(entries).reshape(-1, 3), len(self.stations)
        rows, columns = table[:, :2].T.astype(np.intp, order="C")
        return SparseRates(rows, columns, table[:, 2].copy(), (size, size))

    def leaving(self, on: str) -> Floats:
        """And the share that goes to none."""
        return np.array([self.outlet(name, on).leaving for name in self.stations])

    @cached_property
    def sure_rates(self) -> Floats:
        """The least rate of arrivals at each station: that of customers who met no capacity."""
        unlimited: Mask = np.array([x.capacity is None for x in self.stations.values()])
        routing = self.routing(DEPARTURE).scaled_rows(unlimited.astype(float)).off_diagonal()
        slack = np.where(unlimited, self.leaving(DEPARTURE), 1)
        if not (leads_out := reachable(routing.transposed(), slack > 0)).all():
            raise UnstableError(
                f"no customer who reaches station {list(self.stations)[leads_out.argmin()]!r} "
                "ever leaves the network. Route less than all departures onwards.",
                math.inf,
            )
        return self.passed_round(routing, slack)

    def passed_round(self, routing: SparseRates, slack: Floats) -> Floats:
        """The rate into each station, if the sources' customers go on by these shares."""
        if routing.size <= _MOST_DENSE_STATIONS:
            return MMatrix(routing.dense(), slack).solve_left(self.external)
        return GeneralSolver(routing, slack).solve_left(self.external)

    def require_stable_at_best(self) -> None:
        for name, rate in zip(self.stations, self.sure_rates, strict=True):
            self.require_stable(name, rate)

    def is_overloaded(self, name: str, rate: float) -> bool:
        station = self.stations[name]
        load = rate * station.service.mean() / station.servers
        return station.capacity is None and load > HIGHEST_LOAD

    def require_stable(self, name: str, rate: float) -> None:
        station = self.stations[name]
        if station.capacity is None:
            offered, where = float(rate * station.service.mean()), f" at station {name!r}"
            require_stable(offered, station.servers, where=where, limits="a capacity")

    def _shares(self, origin: Origin) -> list[tuple[int, float]]:
        return [
            (self.numbers[target], share / len(targets))
            for targets, share in self.outlet(*origin).branches.items()
            for target in targets
        ]


def _require_known(
    route: Route, sources: Mapping[str, object], stations: Mapping[str, Station]
) -> None:
    if route.source not in sources and route.source not in stations:
        known = checks.suggestion(route.source, [*sources, *stations])
        raise ModelError(f"{route} starts at the unknown name {route.source!r}. {known}")
    for target in route._targets:
        if target not in stations:
            kind = "source" if target in sources else "unknown station"
            known = checks.suggestion(target, stations)
            raise ModelError(f"{route} leads to the {kind} {target!r}. {known}")
    if route.on == OVERFLOW and route.source in sources:
        raise ModelError(f"{route} starts at a source, which has no overflow. Leave out its 'on'.")
    if route.on == OVERFLOW and stations[route.source].capacity is None:
        raise ModelError(
            f"{route} starts at a station that loses nobody. Give {route.source!r} a capacity."
        )


def _require_no_overflow_loop(routes: Sequence[Route]) -> None:
    order: TopologicalSorter[str] = TopologicalSorter()
    for route in routes:
        for target in route._targets if route.on == OVERFLOW and route.probability else ():
            order.add(target, route.source)
    try:
        order.prepare()
    except CycleError as error:
        raise ModelError(
            f"the overflow routes form the loop {' -> '.join(map(repr, error.args[1]))}, where a "
            "customer could circle for ever in no time. Remove one of them."
        ) from None


def _outlets(routes: Sequence[Route]) -> dict[Origin, Outlet]:
    shares: dict[Origin, dict[tuple[str, ...], float]] = defaultdict(lambda: defaultdict(float))
    for route in routes:
        if route.probability:
            targets = route._targets if len(set(route._targets)) > 1 else route._targets[:1]
            shares[route.source, route.on][targets] += route.probability
    outlets = {}
    for (name, on), branches in shares.items():
        leaving = math.fsum([1, *(-share for share in branches.values())])
        coarse = checks.apparent_rounding(np.array(list(branches.values())))
        if leaving < -max(checks.SUM_TOLERANCE, coarse):
            raise ModelError(
                f"the {on} routes out of {name!r} have probabilities that sum to "
                f"{1 - leaving:.12g}, above 1. Lower them; a route without one has 1."
            )
        if leaving <= 4 * checks.EPSILON:
            branches, leaving = {key: x / (1 - leaving) for key, x in branches.items()}, 0.0
        outlets[name, on] = Outlet(dict(branches), leaving)
    return outlets
