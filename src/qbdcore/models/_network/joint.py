"""A network as one chain (Sommereder, 6.3 and 7.4).

A state has a digit for each source's phase, each round robin's turn and each station's line. An
event is followed in all states at once: its moves are split by route and by whether the next
station is full, and each part changes one more digit. Following the stationary flows the same way
shows what each station's arrivals find.
"""

import copy
import dataclasses
import math
from collections import defaultdict
from collections.abc import Hashable, Iterator

import numpy as np

from qbdcore._engine.description import EventChain
from qbdcore._engine.truncation import mass_beyond
from qbdcore._engine.waiting_line import WaitingLine
from qbdcore._numerics.accuracy import audited
from qbdcore._numerics.graphs import reachable
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._numerics.sparse_stationary import absorbed, class_distributions
from qbdcore._solvers.boundary import balance_error
from qbdcore._solvers.server_pool import state_count
from qbdcore._types import Floats, Indices
from qbdcore.distributions._phase_type import chain_of
from qbdcore.models._network.layout import Layout, Origin
from qbdcore.models._network.parts import DEPARTURE, OVERFLOW, Station
from qbdcore.models._network.solution import NetworkResult
from qbdcore.models._network.stations import StationResult, from_shares
from qbdcore.streams._stream import process_of

_FIRST_HEIGHT, _SLIGHT = 8, 1e-4
# These take about a second. A narrow chain has few states for each place of its longest station.
_CHEAP_STATES, _CHEAP_NARROW_STATES, _NARROW = 60_000, 300_000, 600
# Of a move, until the chain is solved.
_BYTES = 200
_MEND = 'Use fewer places or phases, or method="decomposition".'


def by_joint_chain(layout: Layout, tolerance: float, *, if_cheap: bool) -> NetworkResult | None:
    """A station without a capacity is cut, higher and higher until that will do."""
    tops = {
        name: station.capacity or _first_cut(station, rate, tolerance) + layout.batch
        for (name, station), rate in zip(layout.stations.items(), layout.sure_rates, strict=True)
    }
    while not if_cheap or _is_cheap(layout, tops):
        found, offered = JointChain(layout, tops, _MEND).solve()
        overloaded = [name for name in tops if layout.is_overloaded(name, offered[name])]
        beyond, earlier = 0.0, dict(tops)
        for name, station in layout.stations.items():
            if station.capacity is None and name not in overloaded:
                masses = found.stations[name].found.customers.pmf(np.arange(tops[name] + 1))
                mass, more = mass_beyond(
                    masses, tops[name] - station.servers, tolerance * masses[1:].sum()
                )
                tops[name], beyond = tops[name] + more, beyond + mass
        # While cuts turn many away, a station may only seem overloaded.
        for name in overloaded if beyond < _SLIGHT or tops == earlier else ():
            layout.require_stable(name, offered[name])
        if tops == earlier:
            accuracy = dataclasses.replace(found.accuracy, truncated_mass=beyond)
            return found._replace(accuracy=accuracy)
    return None


def _is_cheap(layout: Layout, tops: dict[str, int]) -> bool:
    states = math.prod(_digits(layout, tops).values())
    is_narrow = states <= _NARROW * max(tops.values())
    return states <= (_CHEAP_NARROW_STATES if is_narrow else _CHEAP_STATES)


def _first_cut(station: Station, rate: float, tolerance: float) -> int:
    """Half of what the steadiest queue with this load and these phases would need."""
    load = rate * station.service.mean() / station.servers
    height = -math.log(tolerance) * load / (1 - load) / (4 * station.service.phases)
    return station.servers + max(_FIRST_HEIGHT, int(height))


def _digits(layout: Layout, tops: dict[str, int]) -> dict[Hashable, int]:
    """How many values each digit has."""
    digits: dict[Hashable, int] = {name: x.phases for name, x in layout.sources.items()}
    digits |= {key: len(key[1]) for key in layout.turns()}
    for name, station in layout.stations.items():
        phases, servers = chain_of(station.service).trimmed().size, station.servers
        waiting = state_count(phases, servers) * (tops[name] - servers)
        digits[name] = state_count(phases + 1, servers) + waiting
    return digits


class JointChain:
    def __init__(self, layout: Layout, tops: dict[str, int], mend: str) -> None:
        self._layout, self._digits, self._mend = layout, _digits(layout, tops), mend
        self.size, self._strides = 1, {}
        for key in reversed(self._digits):
            self._strides[key], self.size = self.size, self.size * self._digits[key]
        self._require_room(self.size * self._moves_a_state())
        self._lines = {
            name: WaitingLine.of(chain_of(station.service), station.servers, tops[name])
            for name, station in layout.stations.items()
        }
        self._losing = set(layout.stations)  # at any other, a move that finds it full is left out

    def moves(self) -> SparseRates:
        parts = [self._everywhere(name, line.advance) for name, line in self._lines.items()]
        for name, stream in self._layout.sources.items():
            parts.append(self._everywhere(name, process_of(stream).D0))
        return SparseRates.total([part.off_diagonal() for part in (*parts, *self._events(None))])

    def start(self) -> Floats:
        """Nobody is present, each turn is the first, and the sources are in their steady state."""
        phases, shares = np.ones(1), np.zeros(self.size)
        for source in self._layout.sources.values():
            phases = np.outer(phases, process_of(source).stationary).ravel()
        shares[:: self.size // len(phases)] = phases
        return shares

    def listed(self) -> EventChain:
        """With the number present at each station as its counts."""
        states = np.arange(self.size)
        counts = {name: x.present[self._digit(name, states)] for name, x in self._lines.items()}
        return EventChain(0 * states, {"move": self.moves()}, counts, initial=self.start())

    def solve(self) -> tuple[NetworkResult, dict[str, float]]:
        """Also the rate of arrivals at each station."""
        weights, residual = self._stationary(self.moves())
        tally = _Tally(weights)
        for _ in self._events(tally):
            pass
        stations: dict[str, StationResult] = {}
        for name, station in self._layout.stations.items():
            line = self._lines[name]
            shares = weights.reshape(-1, line.size, self._strides[name]).sum(axis=(0, 2))
            arrivals, full = tally.arrivals[name] + np.zeros(line.size), line.edges[-2]
            # What a cut turns away is not a loss of the model.
            lost = float(arrivals[full:].sum()) if station.capacity else 0.0
            arrivals[full:] = 0
            stations[name] = from_shares(station, line, shares, arrivals, lost)
        offered = {name: float(np.sum(tally.arrivals[name])) for name in stations}
        return NetworkResult(stations, tally.admitted, audited("exact", residual)), offered

    def _stationary(self, moves: SparseRates) -> tuple[Floats, float]:
        """Turns can stay in step with a source or with each other, and then the start matters."""
        if self._layout.turns():
            # A customer who is lost at a cut must not put them out of step.
            uncut = copy.copy(self)
            uncut._losing = {name for name, x in self._layout.stations.items() if x.capacity}
            in_step = reachable(uncut.moves(), self.start() > 0)
            moves = moves.where(in_step[moves.columns])
        labels, weights = class_distributions(moves)
        if labels.max() > 0:
            weights *= absorbed(moves, self.start())[labels]
        return weights, balance_error(moves, weights)

    def _events(self, tally: "_Tally | None") -> Iterator[SparseRates]:
        """The moves that each end of a service and each arrival make; with a tally, their flows."""

        def fired(name: str, local: SparseRates) -> SparseRates:
            moves = self._everywhere(name, local)
            return moves if tally is None else moves * tally.weights[moves.rows]

        for name, line in self._lines.items():
            yield from self._routed(fired(name, line.finish), (name, DEPARTURE), tally, False)
        for name, stream in self._layout.sources.items():
            # One customer at a time, so that all batches share their last steps.
            parts: list[SparseRates] = []
            for batch in reversed(process_of(stream).batches):
                moves = fired(name, batch)
                if parts:
                    self._require_room(4 * sum(len(part.values) for part in parts))
                    moves = SparseRates.total([moves, *parts]).merged()
                parts = list(self._routed(moves, (name, DEPARTURE), tally, True))
            yield from parts

    def _routed(
        self, moves: SparseRates, origin: Origin, tally: "_Tally | None", is_new: bool
    ) -> Iterator[SparseRates]:
        outlet = self._layout.outlet(*origin)
        if outlet.leaving:
            yield moves * outlet.leaving
        for targets, share in outlet.branches.items():
            if len(targets) == 1:
                yield from self._arrived(moves * share, targets[0], tally, is_new)
                continue
            key = origin, targets
            turns = self._digit(key, moves.columns)
            turned = self._changed(moves * share, key, (turns + 1) % len(targets) - turns)
            for turn, target in enumerate(targets):
                yield from self._arrived(turned.where(turns == turn), target, tally, is_new)

    def _arrived(
        self, moves: SparseRates, name: str, tally: "_Tally | None", is_new: bool
    ) -> Iterator[SparseRates]:
        line, found = self._lines[name], self._digit(name, moves.columns)
        is_full = found >= line.edges[-2]
        if tally is not None:
            tally.arrivals[name] += np.bincount(found, moves.values, line.size).astype(float)
            tally.admitted += float(moves.values[~is_full].sum()) if is_new else 0
        # Each move becomes one for every phase in which a service may start.
        starts, landings, chances = line.join.compressed
        ways = np.diff(starts)[found]
        copies = np.repeat(np.arange(len(found)), ways)
        entries = np.arange(len(copies)) + (starts[found] + ways - ways.cumsum())[copies]
        joined = moves.where(copies) * chances[entries]
        yield self._changed(joined, name, landings[entries] - found[copies])
        if is_full.any() and name in self._losing:
            yield from self._routed(moves.where(is_full), (name, OVERFLOW), tally, is_new)

    def _everywhere(self, name: str, local: SparseRates) -> SparseRates:
        """The moves of one digit, whatever the others are."""
        after = self._strides[name]
        return (
            SparseRates.identity(self.size // after // local.size)
            .kron(local)
            .kron(SparseRates.identity(after))
        )

    def _digit(self, key: Hashable, states: Indices) -> Indices:
        return states // self._strides[key] % self._digits[key]

    def _changed(self, moves: SparseRates, key: Hashable, by: Indices) -> SparseRates:
        return SparseRates(
            moves.rows, moves.columns + by * self._strides[key], moves.values, moves.shape
        )

    def _moves_a_state(self) -> int:
        """Roughly, and without those that batches add."""
        layout = self._layout

        def ways_on(name: str) -> int:
            return len(layout.outlet(name).branches) + bool(layout.outlet(name).leaving)

        def serving(station: Station) -> int:
            chain = chain_of(station.service).trimmed()
            ends = np.count_nonzero(chain.exits) * np.count_nonzero(chain.initial)
            phases = len(chain.exits)
            return math.ceil((len(chain.moves.values) + ends) * min(station.servers / phases, 1))

        return sum(serving(x) * ways_on(name) for name, x in layout.stations.items()) + sum(
            math.ceil(process_of(x).entries / x.phases) * ways_on(name)
            for name, x in layout.sources.items()
        )

    def _require_room(self, moves: int) -> None:
        what = f"the joint chain of this network, with {counted(self.size)} states,"
        require_memory(_BYTES * moves, what, self._mend)


class _Tally:
    """The stationary rates of each station's arrivals by the state found, and of entries."""

    def __init__(self, weights: Floats) -> None:
        self.weights, self.admitted = weights, 0.0
        self.arrivals: dict[str, Floats | float] = defaultdict(float)
