"""A network station by station (Sommereder, 6.4 and 7.5).

Each station is a queue of its own, fed by stand-ins for what the others send it, which are taken
to be independent. The stations of a loop are solved again and again. Passing on their rates would
take as many rounds as a customer makes, so Newton's method finds those instead.
"""

from collections import defaultdict
from graphlib import TopologicalSorter
from typing import NamedTuple

import numpy as np

from qbdcore._engine.description import BLOCK, FINISH, Description
from qbdcore._engine.flows import Flows
from qbdcore._errors import ConvergenceError, ModelError
from qbdcore._numerics.accuracy import Accuracy, mismatch
from qbdcore._numerics.graphs import class_labels
from qbdcore._numerics.progress import Progress
from qbdcore._solvers.matching.stand_ins import DEFAULT_PHASES, stand_in
from qbdcore._solvers.server_pool import state_count
from qbdcore._types import Floats
from qbdcore._value import arguments_of
from qbdcore.models._network.layout import Layout, Origin
from qbdcore.models._network.parts import DEPARTURE, OVERFLOW
from qbdcore.models._network.solution import NetworkResult
from qbdcore.models._network.stations import StationResult, as_queue, unused
from qbdcore.models._queue import Queue
from qbdcore.streams._level_lumping import lumped_levels
from qbdcore.streams._lumping import dispersions, lumped
from qbdcore.streams._process import in_turn
from qbdcore.streams._stream import Poisson, Stream, at_rate, process_of, stream_of

# By default, a stream is given fewer phases where it would make a station's levels wider than this.
_WIDEST_LEVEL = 500
# A stream is read off a line that is cut at this mass, or else at about this many states.
_ROUGH_CUT, _MOST_STATES, _LEAST_HEIGHT = 1e-6, 20_000, 32
_FEW_STATES = 300  # are listed sooner than their levels are halved
# An overflow rarer than this is not passed on.
_NEGLIGIBLE = 1e-150
# Stand-ins change by jumps, so in a loop they are kept once they change little, or no longer less.
_SHAPES_SETTLED, _SHAPES_STALLED, _MOST_RESHAPINGS = 1e-4, 1e-2, 25
# Lumping a long line moves the next one's mean by about a per cent, as its groups fall. So such a
# stream is kept while its station and the arrivals there change by less, or no longer less.
_LUMPING_SETTLED, _LUMPING_STALLED = 5e-3, 5e-2
_RATES_SETTLED, _RATES_ACCEPTED, _MOST_ROUNDS = 1e-12, 1e-8, 200
_ROUNDING = 1e-14
_SECANT = 1e-10  # the least relative step to give a slope


class Inlet(NamedTuple):
    """A `share` of an origin's customers is picked, and of those, the `turns` that are true."""

    origin: Origin
    share: float
    turns: tuple[bool, ...]

    @property
    def mean_share(self) -> float:
        return self.share * sum(self.turns) / len(self.turns)


class Decomposition:
    """A route from a station straight back to it is no inlet, but a part of its service."""

    def __init__(self, layout: Layout, kind: str, phases: int | None, tolerance: float) -> None:
        self._layout, self._kind, self._phases, self._tolerance = layout, kind, phases, tolerance
        self._again = {
            name: layout.outlet(name).branches.get((name,), 0.0) for name in layout.stations
        }
        self._inlets: dict[str, list[Inlet]] = defaultdict(list)
        for name in [*layout.sources, *layout.stations]:
            for on in (DEPARTURE, OVERFLOW):
                going_on = 1 - self._again.get(name, 0) if on == DEPARTURE else 1
                for targets, share in layout.outlet(name, on).branches.items():
                    for target in dict.fromkeys(targets) if targets != (name,) else ():
                        turns = tuple(each == target for each in targets)
                        self._inlets[target].append(Inlet((name, on), share / going_on, turns))
        self._passed = {inlet.origin for inlets in self._inlets.values() for inlet in inlets}
        self._streams = {(name, DEPARTURE): x for name, x in layout.sources.items()}
        self._rates = defaultdict(float, {origin: x.rate for origin, x in self._streams.items()})
        self._queues: dict[str, Flows] = {}
        self._stations: dict[str, StationResult] = {}
        self._imbalance = 0.0
        # For each long line of a loop, its figures when it was last lumped, and their last change.
        self._lumped_at: dict[str, tuple[Floats, float]] = {}

    def solve(self) -> NetworkResult:
        with Progress("solving station by station", len(self._layout.stations)) as progress:
            for names in self._groups():
                if len(names) > 1 or any(x.origin[0] == names[0] for x in self._inlets[names[0]]):
                    self._solve_loop(names, progress)
                    continue
                arrivals = self._arrivals(names[0])
                self._require_stable(names[0], self._offered(names[0]))
                self._solve_station(names[0], arrivals)
                self._pass_on(names[0])
                progress.advance()
        residual = max(
            [self._imbalance, *(x.found.accuracy.residual for x in self._queues.values())]
        )
        accuracy = Accuracy("decomposition", residual, exact=False)
        return NetworkResult(self._stations, self._admitted(), accuracy)

    def _groups(self) -> list[list[str]]:
        """The stations that lead to each other, after all that feed them."""
        layout = self._layout
        labels = class_labels(layout.routing(DEPARTURE) + layout.routing(OVERFLOW)).tolist()
        label = dict(zip(layout.stations, labels, strict=True))
        members: dict[int, list[str]] = defaultdict(list)
        order: TopologicalSorter[int] = TopologicalSorter()
        for name in layout.downstream(layout.sources)[len(layout.sources) :]:
            members[label[name]].append(name)
            feeding = {label.get(inlet.origin[0], label[name]) for inlet in self._inlets[name]}
            order.add(label[name], *feeding - {label[name]})
        return [members[each] for each in order.static_order()]

    def _offered(self, name: str) -> float:
        return sum(self._rates[x.origin] * x.mean_share for x in self._inlets[name])

    def _require_stable(self, name: str, rate: float) -> None:
        self._layout.require_stable(name, rate / (1 - self._again[name]))

    def _arrivals(self, name: str) -> Stream | None:
        parts = []
        for inlet in self._inlets[name]:
            stream, rate = self._streams.get(inlet.origin), self._rates[inlet.origin]
            if stream is None or rate * inlet.mean_share < 1e-290:
                continue
            stream = stream if stream.rate == rate else at_rate(stream, rate)
            stream = stream if inlet.share >= 1 else stream.thin(inlet.share)
            parts.append(
                stream if all(inlet.turns) else stream_of(in_turn(process_of(stream), inlet.turns))
            )
        return self._merged(name, parts) if parts else None

    def _merged(self, name: str, parts: list[Stream]) -> Stream:
        inlets = self._inlets[name]
        if len(inlets) == 1 and inlets[0].origin[0] in self._layout.sources:
            return parts[0]
        most = self._phases or min(
            DEFAULT_PHASES, max(2, _WIDEST_LEVEL // self._server_states(name))
        )
        # Turns are worth their phases.
        most *= min(4, max(len(inlet.turns) for inlet in inlets))
        whole = lumped(parts[0], most)
        for part in parts[1:]:
            whole = lumped(whole.superpose(lumped(part, most)), most)
        return whole

    def _server_states(self, name: str) -> int:
        station = self._layout.stations[name]
        return state_count(station.service.phases, station.servers)

    def _solve_station(self, name: str, arrivals: Stream | None) -> None:
        station, again = self._layout.stations[name], self._again[name]
        served = lost = 0.0
        if arrivals is None:
            self._stations[name] = unused(station)
            self._queues.pop(name, None)
        else:
            queue = Queue(arrivals=arrivals, feedback=again, **arguments_of(station))
            solved = self._queues[name] = queue._flows("auto", self._tolerance)
            self._stations[name] = as_queue(station, solved, arrivals.rate, again)
            served, lost = solved.found.admitted, self._stations[name].lost
        self._rates[name, DEPARTURE], self._rates[name, OVERFLOW] = served, lost

    def _pass_on(self, name: str) -> None:
        queue = self._queues.get(name)
        for on in (DEPARTURE, OVERFLOW):
            self._streams.pop((name, on), None)
            if queue is None or (name, on) not in self._passed:
                continue
            if self._rates[name, on] > 1e-290 and (
                on == DEPARTURE or queue.found.blocking_probability > _NEGLIGIBLE
            ):
                self._streams[name, on] = self._leaving(name, queue, on)

    def _leaving(self, name: str, queue: Flows, on: str) -> Stream:
        line = queue.description
        highest = line.servers + line.jump + max(_LEAST_HEIGHT, _MOST_STATES // line.level_size)
        if on == DEPARTURE:
            label, top = FINISH, queue.top(_ROUGH_CUT * queue.found.customers.sf(0))
        else:
            label, top = BLOCK, line.last or 0
        top, most = min(top, highest), self._phases or DEFAULT_PHASES
        if self._kind == "lumped" and (short := _lumped_unlisted(line, label, top, most)):
            return short
        if on == DEPARTURE:
            stream = queue.departures_within(_ROUGH_CUT, top)
        else:
            stream = queue.stream(BLOCK, top)
        try:
            return stand_in(stream, self._kind, phases=self._phases)
        except ModelError:
            if self._kind not in ("five_moments", "correlated"):
                raise
            return stand_in(stream, "three_moments")

    def _solve_loop(self, names: list[str], progress: Progress) -> None:
        loop = _Loop(self._layout, names, self._inlets, self._again)
        arrivals: dict[str, Stream | None] = {}
        rates = self._layout.sure_rates[[self._layout.numbers[name] for name in names]]
        means, change, reshaping = np.zeros(len(names)), np.inf, True
        for count in range(_MOST_ROUNDS):
            reshaped = False
            for i, name in enumerate(names):
                if reshaping:
                    arrivals[name] = self._arrivals(name)
                rates[i] = rates[i] or self._offered(name)
                is_solved = self._solve_at_rate(name, arrivals[name], rates[i])
                if reshaping and is_solved and self._has_changed(name, arrivals[name]):
                    self._pass_on(name)
                    reshaped = True
                progress.advance(0.5 ** (count + 1))  # however many rounds it takes
            offered = np.array([self._offered(name) for name in names])
            imbalance, earlier = mismatch(offered, rates), means
            if not reshaped and imbalance <= _RATES_SETTLED:
                break
            means = np.array([self._variability(name) for name in names])
            last_change, change = change, max(imbalance, mismatch(means, earlier))
            settled = change <= (_SHAPES_SETTLED if change < last_change else _SHAPES_STALLED)
            reshaping = reshaping and not settled and count < _MOST_RESHAPINGS
            slopes = np.array([self._lost_of_the_next(name) for name in names])
            lost = np.array([self._rates[name, OVERFLOW] for name in names])
            is_smooth = not reshaped and all(name in self._queues for name in names)
            loop.take_slopes(slopes, rates, lost, is_smooth)
            rates = loop.improved(rates, offered) if imbalance > _ROUNDING else rates
        if not imbalance <= _RATES_ACCEPTED:
            raise ConvergenceError(
                f"the flows round the loop through {names[0]!r} still differ by a share of "
                f'{imbalance:.2g}. Use another stand_in, or method="exact".',
                imbalance,
            )
        for name, rate in zip(names, rates.tolist(), strict=True):
            self._require_stable(name, rate)
        self._imbalance = max(self._imbalance, imbalance)

    def _solve_at_rate(self, name: str, arrivals: Stream | None, rate: float) -> bool:
        """False if the station is overloaded, perhaps for now only: it passes on all it can."""
        if self._layout.is_overloaded(name, rate / (1 - self._again[name])):
            most = self._rates[name, DEPARTURE] = _most_served(self._layout, name, self._again)
            self._streams.setdefault((name, DEPARTURE), Poisson(most))
            self._queues.pop(name, None)
            return False
        self._solve_station(name, at_rate(arrivals or Poisson(1), rate) if rate > 1e-290 else None)
        return True

    def _has_changed(self, name: str, arrivals: Stream | None) -> bool:
        """Whether the station's streams are worth making again."""
        queue = self._queues.get(name)
        if queue is None or self._kind != "lumped" or _has_few_states(queue.description):
            self._lumped_at.pop(name, None)
            return True
        figures = np.append(dispersions(arrivals or Poisson(1)), queue.found.customers.mean())
        earlier, last_change = self._lumped_at.get(name, (0 * figures, np.inf))
        change = mismatch(figures, earlier)
        if change <= (_LUMPING_SETTLED if change < last_change else _LUMPING_STALLED):
            return False
        self._lumped_at[name] = figures, change
        return True

    def _variability(self, name: str) -> float:
        """A measure that follows the shape of the arrivals, but is not upset by a load near 1."""
        queue = self._queues.get(name)
        return (
            0.0
            if queue is None
            else queue.found.customers.mean() * (1 - queue.found.utilization + 1e-3)
        )

    def _lost_of_the_next(self, name: str) -> float:
        """The share of a few more arrivals that would not be served, were the queue M/M/c/K."""
        queue, capacity = self._queues.get(name), self._layout.stations[name].capacity
        if queue is None:
            return float(self._rates[name, DEPARTURE] > 0)
        if capacity is None:
            return 0.0
        return min(
            1.0, queue.found.blocking_probability * (1 + capacity - queue.found.customers.mean())
        )

    def _admitted(self) -> float:
        """A customer from a source is taken to be blocked as often as any other."""
        layout = self._layout
        served, lost = (
            np.array([self._rates[name, on] for name in layout.stations])
            for on in (DEPARTURE, OVERFLOW)
        )
        served[served + lost == 0] = 1
        admitted, blocked = served / (served + lost), lost / (served + lost)
        slack = admitted + blocked * layout.leaving(OVERFLOW)
        arriving = layout.passed_round(layout.routing(OVERFLOW).scaled_rows(blocked), slack)
        return float((arriving * admitted).sum())


def _has_few_states(line: Description) -> bool:
    return (line.last or np.inf) * line.level_size <= _FEW_STATES


def _lumped_unlisted(line: Description, label: str, top: int, most: int) -> Stream | None:
    """None unless most of the line's levels are alike, and have many states between them."""
    copies = top - line.servers - 1
    is_long = copies > line.servers and copies * line.level_size > max(most, _FEW_STATES)
    if not is_long or line.jump > 1 or line.level_size == 1:
        return None
    chain = line.chain(line.servers + 2)
    return lumped_levels(*chain.counted(label), chain.edges, copies, most)


def _most_served(layout: Layout, name: str, again: dict[str, float]) -> float:
    station = layout.stations[name]
    return station.servers * (1 - again[name]) / station.service.mean()


class _Loop:
    """Newton's method on the rates of arrivals, with Aitken's correction of its rough slopes."""

    def __init__(
        self,
        layout: Layout,
        names: list[str],
        inlets: dict[str, list[Inlet]],
        again: dict[str, float],
    ) -> None:
        numbers = {name: i for i, name in enumerate(names)}
        self._into = {on: np.zeros((len(names), len(names))) for on in (DEPARTURE, OVERFLOW)}
        for name, i in numbers.items():
            for inlet in inlets[name]:
                if (source := numbers.get(inlet.origin[0])) is not None:
                    self._into[inlet.origin[1]][i, source] += inlet.mean_share
        # No rate needs to rise by more than all the servers together can send round.
        self._furthest = sum(_most_served(layout, name, again) for name in names)
        self._last_step: Floats | None = None
        self._relaxation = 1.0
        self._last_point: tuple[Floats, Floats] | None = None
        self._slopes = np.zeros(len(names))

    def take_slopes(self, rough: Floats, rates: Floats, lost: Floats, is_smooth: bool) -> None:
        """Those of the losses by the rates: secants, once the streams keep their shapes."""
        last, self._last_point = self._last_point, (rates.copy(), lost) if is_smooth else None
        if last is None or not is_smooth:
            self._slopes = rough
            return
        moved = np.abs(rates - last[0]) > _SECANT * rates
        self._slopes[moved] = np.clip((lost - last[1])[moved] / (rates - last[0])[moved], 0, 1)
        self._last_step, self._relaxation = None, 1.0

    def improved(self, rates: Floats, offered: Floats) -> Floats:
        slopes = self._into[DEPARTURE] * (1 - self._slopes) + self._into[OVERFLOW] * self._slopes
        change = np.linalg.solve(np.eye(len(rates)) - slopes * (1 - 1e-13), offered - rates)
        change *= min(
            1.0,
            (self._furthest + np.abs(offered - rates).sum()) / max(np.abs(change).max(), 1e-300),
        )
        aim = np.maximum(rates + change, np.minimum(rates, offered) / 10)
        step = (aim - rates) / np.maximum(np.maximum(aim, rates), 1e-300)
        if self._last_step is not None and (turn := step - self._last_step).any():
            relaxation = -self._relaxation * float((self._last_step @ turn) / (turn @ turn))
            self._relaxation = min(max(relaxation, 0.1), 1.0 if np.abs(step).max() > 1e-3 else 10)
        self._last_step = step
        return np.asarray(rates + self._relaxation * (aim - rates))
