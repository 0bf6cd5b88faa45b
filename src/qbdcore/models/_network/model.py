"""An open network of queues."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from types import MappingProxyType
from typing import Any

from numpy.typing import ArrayLike

from qbdcore._engine.model import Model
from qbdcore._engine.transient import one_or_all
from qbdcore._errors import ConvergenceError, ModelError, TooLargeError
from qbdcore._numerics import checks
from qbdcore._solvers.matching.stand_ins import kind_and_phases
from qbdcore.distributions._phase_type import PhaseType
from qbdcore.models._network.decomposition import Decomposition
from qbdcore.models._network.jackson import by_product_form, is_jackson
from qbdcore.models._network.joint import by_joint_chain
from qbdcore.models._network.layout import Layout
from qbdcore.models._network.parts import Route, Station, checked_name
from qbdcore.models._network.solution import ByStation, NetworkResult, network_solution
from qbdcore.models._network.transient import network_at
from qbdcore.models._network.whole_streams import by_whole_streams
from qbdcore.streams._families import stream
from qbdcore.streams._stream import Stream


class Network(Model):
    """Customers come from sources and go from station to station. What is not routed leaves.

    Nobody is held back: a customer who finds a station full takes an overflow route, or is lost.

    Parameters
    ----------
    sources : mapping of str to MAP, BMAP or PhaseType
        Independent streams of customers, by name.
    stations : mapping of str to Station
        The stations, by name.
    routes : sequence of Route
        Where the customers go.

    Raises
    ------
    ModelError
        If a route names an unknown place, or the routes from one sum to over 1.

    References
    ----------
    Sommereder, Advanced Markov Chain Techniques in Queueing Networks, 2009, chapters 6 to 9.

    Examples
    --------
    >>> import qbdcore as qc
    >>> desk = qc.Station(qc.Exponential(rate=1), capacity=3)
    >>> office = qc.Network(
    ...     sources={"calls": qc.Poisson(1.5)},
    ...     stations={"front": desk, "back": desk},
    ...     routes=[qc.Route("calls", "front"), qc.Route("front", "back", on="overflow")],
    ... )
    >>> round(office.solve().loss_probability, 4)
    0.0885
    """

    sources: Mapping[str, Stream]
    stations: Mapping[str, Station]
    routes: tuple[Route, ...]
    _layout: Layout

    def __init__(
        self,
        *,
        sources: Mapping[str, Stream | PhaseType],
        stations: Mapping[str, Station],
        routes: Sequence[Route],
    ) -> None:
        streams = {name: stream(f"sources[{name!r}]", x) for name, x in _named("sources", sources)}
        stations = {
            name: _part(f"stations[{name!r}]", x, Station)
            for name, x in _named("stations", stations)
        }
        if shared := streams.keys() & stations.keys():
            raise ModelError(f"{min(shared)!r} names both a source and a station. Rename one.")
        if not isinstance(routes, list | tuple):
            raise ModelError(f"routes is {checks.shown(routes)}, but must be a list of Route.")
        routes = tuple(_part(f"routes[{i}]", x, Route) for i, x in enumerate(routes))
        self._set(sources=MappingProxyType(streams), stations=MappingProxyType(stations))
        self._set(routes=routes, _layout=Layout(streams, stations, routes))

    def solve(
        self,
        method: str = "auto",
        tol: float = checks.DEFAULT_TOLERANCE,
        *,
        stand_in: str = "lumped",
        phases: int | None = None,
    ) -> ByStation:
        """The steady state.

        Parameters
        ----------
        method : str
            "exact"; "decomposition", an approximation that solves station by station; or "auto",
            which is exact where that is cheap.
        tol : float
            The mass that may lie beyond the cut of a station without a capacity.
        stand_in, phases
            For a decomposition, the `kind` and `phases` of `fit.stand_in`.

        Returns
        -------
        Solution
            With the `throughput` of customers leaving served; the `loss_probability` of those who,
            at once or later, find a station full and have no overflow route; `mean_customers` at
            all stations; and the `mean_sojourn` of one who gets in. `solution[name]` has one
            station's measures, as for a `Queue`.

        Raises
        ------
        UnstableError
            If a station without a capacity is offered too much.
        """
        method = checks.choice("method", method, ("auto", "exact", "decomposition"))
        tol, (kind, phases) = checks.tolerance(tol), kind_and_phases("stand_in", stand_in, phases)
        layout, found = self._layout, None
        layout.require_stable_at_best()
        if method == "exact":
            found = _exactly(layout, tol, if_cheap=False)
        elif method == "auto":
            with suppress(TooLargeError, ConvergenceError):
                found = _exactly(layout, tol, if_cheap=True)
        found = found or Decomposition(layout, kind, phases, tol).solve()
        return network_solution(layout, found)

    def transient(self, t: ArrayLike, tol: float = 1e-12) -> Any:
        """Each station's counts at time t, or a list of them for several times.

        The network starts empty, with the sources in their steady state, and need not be stable.
        The errors of the probabilities at one time sum to at most `tol`.
        """
        times, tol = checks.times("t", t), checks.tolerance(tol, least=1e-14)
        return one_or_all(times, network_at(self._layout, times.ravel(), tol))

    def _arguments(self) -> dict[str, Any]:
        return {
            "sources": dict(self.sources),
            "stations": dict(self.stations),
            "routes": list(self.routes),
        }

    def _key(self) -> tuple[object, ...]:
        return (
            Network,
            frozenset(self.sources.items()),
            frozenset(self.stations.items()),
            self.routes,
        )


def _exactly(layout: Layout, tolerance: float, *, if_cheap: bool) -> NetworkResult | None:
    """Whole streams come before a joint chain that is large, or that needs a cut."""
    if is_jackson(layout):
        return by_product_form(layout, tolerance)
    is_finite = all(station.capacity for station in layout.stations.values())
    return (
        (by_joint_chain(layout, tolerance, if_cheap=True) if is_finite else None)
        or by_whole_streams(layout, tolerance)
        or (
            None if is_finite and if_cheap else by_joint_chain(layout, tolerance, if_cheap=if_cheap)
        )
    )


def _named(what: str, given: object) -> list[tuple[str, Any]]:
    if not isinstance(given, Mapping) or not given:
        raise ModelError(
            f"{what} is {checks.shown(given)}, but must be a dict of one or more, by their names."
        )
    return [(checked_name(f"a key of {what}", name), value) for name, value in given.items()]


def _part(what: str, given: Any, kind: type) -> Any:
    if not isinstance(given, kind):
        raise ModelError(f"{what} is {checks.shown(given)}, but must be a {kind.__name__}.")
    return given
