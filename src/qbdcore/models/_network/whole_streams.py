"""Station by station, but exactly: where streams that meet are independent, and small enough."""

import dataclasses

from qbdcore._engine.flows import Flows
from qbdcore._numerics.accuracy import audited
from qbdcore.models._network.decomposition import Decomposition
from qbdcore.models._network.layout import Layout
from qbdcore.models._network.parts import DEPARTURE, OVERFLOW
from qbdcore.models._network.solution import NetworkResult
from qbdcore.streams._process import every_nth
from qbdcore.streams._stream import Stream, process_of

# Of a station that another feeds.
_WIDEST_LEVEL = 400


class _TooWideError(Exception):
    pass


def by_whole_streams(layout: Layout, tolerance: float) -> NetworkResult | None:
    """None where that is not exact, or not cheap."""
    method = _WholeStreams(layout, "lumped", None, tolerance)
    if not method.is_exact():
        return None
    try:
        found = method.solve()
    except _TooWideError:
        return None
    load = max(min(x.found.utilization, 1 - 1e-12) for x in found.stations.values())
    accuracy = audited("whole_streams", found.accuracy.residual, load)
    return found._replace(accuracy=dataclasses.replace(accuracy, truncated_mass=method.beyond))


class _WholeStreams(Decomposition):
    beyond = 0.0

    def is_exact(self) -> bool:
        """No two inlets of a station may share a past, nor new and old customers a capacity."""
        layout = self._layout
        if self._may_keep_step():
            return False
        pasts = {name: set() if self._splits_freely(name) else {name} for name in layout.sources}
        ages: dict[str, set[bool]] = {}
        for name, *others in self._groups():
            origins = [inlet.origin for inlet in self._inlets[name]]
            if others or any(source == name for source, _ in origins):
                return False
            pasts[name] = {name}.union(*(pasts[source] for source, _ in origins))
            if len(pasts[name]) <= sum(len(pasts[source]) for source, _ in origins):
                return False
            ages[name] = set().union(
                *(ages[x] if on == OVERFLOW else {x in layout.sources} for x, on in origins)
            )
            if len(ages[name]) > 1 and layout.stations[name].capacity:
                return False
        return True

    def _may_keep_step(self) -> bool:
        """Whether a turn may be tied to the state of something that comes before it."""
        layout, turns = self._layout, self._layout.turns()
        turning = {name for (name, _), _ in turns}
        return any(turning.intersection(layout.downstream(targets)) for _, targets in turns) or any(
            every_nth(process_of(source), n).phases < n * source.phases
            for n in {len(targets) for _, targets in turns}
            for source in layout.sources.values()
        )

    def _splits_freely(self, name: str) -> bool:
        """A Poisson stream split at random gives independent ones."""
        stream, branches = self._layout.sources[name], self._layout.outlet(name).branches
        return process_of(stream).is_poisson and max(map(len, branches)) == 1

    def _merged(self, name: str, parts: list[Stream]) -> Stream:
        whole, width = parts[0], self._server_states(name)
        is_fed = len(parts) > 1 or self._inlets[name][0].origin[0] in self._layout.stations
        for part in parts:
            if (
                is_fed
                and (width := width * part.phases * process_of(part).largest_batch) > _WIDEST_LEVEL
            ):
                raise _TooWideError
        for part in parts[1:]:
            whole = whole.superpose(part)
        return whole

    def _leaving(self, name: str, queue: Flows, on: str) -> Stream:
        line, cut = queue.description, queue.cut if on == DEPARTURE else None
        top = cut.customers if cut else line.last or 0
        if top * line.level_size > 2 * _WIDEST_LEVEL:
            raise _TooWideError
        self.beyond += cut.truncated_mass if cut else 0
        return queue.departures if on == DEPARTURE else queue.overflow
