"""Queues and networks enumerated one customer at a time, with each move's events in their order."""

from collections import Counter, defaultdict

import numpy as np
from oracles import gth, marginal
from queue_oracle import by_number

ADMITTED, LOST, SERVED = "admitted", "lost", "served"


class EventChain:
    """`rules(state)` yields (next, rate, events)."""

    def __init__(self, start, rules):
        self.states, index, self.moves = [start], {start: 0}, []
        for i, state in enumerate(self.states):
            for target, rate, events in rules(state):
                if rate > 0:
                    if index.setdefault(target, len(index)) == len(self.states):
                        self.states.append(target)
                    self.moves.append((i, index[target], rate, events))
        self.shares = gth(self.rates(lambda events: True))

    def rates(self, weight):
        matrix = np.zeros((len(self.states), len(self.states)))
        for i, j, rate, events in self.moves:
            matrix[i, j] += rate * weight(events)
        return matrix

    def rate(self, event):
        return self.shares @ self.rates(lambda events: events.count(event)).sum(axis=1)

    def count(self, value):
        return marginal(dict(zip(self.states, self.shares, strict=True)), value)

    def stream(self, event):
        """D0, and a matrix for each size of batch."""
        most = max(events.count(event) for *_, events in self.moves)
        parts = [self.rates(lambda events, k=k: events.count(event) == k) for k in range(most + 1)]
        return parts[0] - np.diag(sum(parts).sum(axis=1)), parts[1:]

    def stay(self, inside):
        """The initial vector and the generator."""
        inside, rates = np.array([inside(x) for x in self.states]), self.rates(lambda events: True)
        entries = self.shares[~inside] @ rates[np.ix_(~inside, inside)]
        generator = rates - np.diag(rates.sum(axis=1))
        return entries / entries.sum(), generator[np.ix_(inside, inside)]

    def pmf(self, starts, step, most):
        """`starts` holds flows by (state, count); `step(move)` gives its count, and if it ends."""
        size = len(self.states)
        onward, ending = np.zeros((most, size, size)), np.zeros((most, size))
        leaving = self.rates(lambda events: True).sum(axis=1)
        for move in self.moves:
            count, ends = step(move)
            if count < most:
                (ending[count] if ends else onward[count, :, move[1]])[move[0]] += move[2]
        until = np.linalg.inv(np.diag(leaving) - onward[0])
        times, found = [], []
        for n in range(most):
            entries = np.array([starts.get((i, n), 0) for i in range(size)], float)
            times.append((entries + sum(times[k] @ onward[n - k] for k in range(n))) @ until)
            found.append(sum(times[k] @ ending[n - k] for k in range(n + 1)))
        return np.array(found) / sum(starts.values())


def stream_moves(stream, phase):
    """The next phase, the rate, and the number of arrivals."""
    for size, rates in enumerate([stream.D0, *(getattr(stream, "batches", 0) or [stream.D1])]):
        yield from ((new, rate, size) for new, rate in enumerate(rates[phase]) if rate > 0)


def then(outcomes, step):
    """Outcomes are (state, weight, events)."""
    merged = defaultdict(float)
    for state, weight, events in outcomes:
        for later, chance, more in step(state):
            merged[later, events + more] += weight * chance
    return [(state, weight, events) for (state, events), weight in merged.items() if weight > 0]


def started(place, station):
    """A place is (waiting, busy servers' phases). Idle servers take customers."""
    (waiting, busy), initial = place, station.service.initial
    if not waiting or len(busy) == station.servers:
        return [((waiting, tuple(sorted(busy))), 1, ())]
    first = [((waiting - 1, (*busy, phase)), p, ()) for phase, p in enumerate(initial)]
    first.append(((waiting - 1, busy), round(1 - initial.sum(), 12), (SERVED,)))
    return then(first, lambda place: started(place, station))


def serving(place, station):
    (waiting, busy), generator = place, station.service.generator
    for server, phase in enumerate(busy):
        others = busy[:server] + busy[server + 1 :]
        for new, rate in enumerate(generator[phase]):
            yield (waiting, tuple(sorted((*others, new)))), max(rate, 0), ()
        ending = -generator[phase].sum()
        ended = [
            ((waiting, others), ending * (ending > -1e-14 * generator[phase, phase]), (SERVED,))
        ]
        yield from then(ended, lambda place: started(place, station))


def present(place):
    return place[0] + len(place[1])


class QueueEvents(EventChain):
    """A state is (stream's phase, place). An arrival to an empty queue leaves a mark."""

    def __init__(self, queue, room=None):
        self.queue, self.room = queue, queue.capacity or room
        super().__init__((0, (0, ())), self.rules)

    def arrival(self, place):
        n = present(place)
        admitted = by_number(self.queue.admission)(n) if n < self.room else 0
        joined = [((place[0] + 1, place[1]), admitted, (ADMITTED,) + ("empty",) * (n == 0))]
        return [(place, 1 - admitted, (LOST,)), *then(joined, lambda x: started(x, self.queue))]

    def rules(self, state):
        (phase, place), queue = state, self.queue
        for new, rate, events in serving(place, queue):
            yield (phase, new), rate * by_number(queue.speed)(present(place)), events
        if queue.patience:
            yield (phase, (place[0] - 1, place[1])), place[0] / queue.patience.mean(), ()
        for new, rate, size in stream_moves(queue.arrivals, phase):
            outcomes = [(place, rate, ())]
            for _ in range(size):
                outcomes = then(outcomes, self.arrival)
            yield from (((new, end), weight, events) for end, weight, events in outcomes)

    def served_per_busy_period(self, most):
        is_empty, starts = [present(place) == 0 for _, place in self.states], defaultdict(float)
        for i, j, rate, events in self.moves:
            if is_empty[i] and not is_empty[j]:
                since = events[::-1][: events[::-1].index("empty")]
                starts[j, since.count(SERVED)] += self.shares[i] * rate
        return self.pmf(starts, lambda move: (move[3].count(SERVED), is_empty[move[1]]), most)

    def admitted_between_overflows(self, most):
        starts, within = defaultdict(float), np.zeros(most + 100)
        for i, j, rate, events in self.moves:
            runs = " ".join(events).split(LOST)
            if len(runs) > 1:
                starts[j, runs[-1].count(ADMITTED)] += self.shares[i] * rate
                for run in runs[1:-1]:
                    within[run.count(ADMITTED)] += self.shares[i] * rate

        def step(move):
            return " ".join(move[3]).split(LOST)[0].count(ADMITTED), LOST in move[3]

        across = self.pmf(starts, step, most) * sum(starts.values())
        return (across + within[:most]) / self.rate(LOST)


class NetworkEvents(EventChain):
    """A state is a tuple of pairs: a source and its phase, a route and its turn, or a station and
    its place. An event is (what, where)."""

    def __init__(self, network):
        self.network = network
        start = dict.fromkeys([*network.sources, *range(len(network.routes))], 0)
        super().__init__(
            tuple((start | dict.fromkeys(network.stations, (0, ()))).items()), self.rules
        )

    @staticmethod
    def changed(state, key, value):
        return tuple((dict(state) | {key: value}).items())

    def routed(self, state, name, on, is_new):
        outcomes, rest = [], 1
        for number, route in enumerate(self.network.routes):
            if (route.source, route.on) == (name, on):
                targets = [route.target] if isinstance(route.target, str) else route.target
                turn, rest = dict(state)[number], rest - route.probability
                turned = self.changed(state, number, (turn + 1) % len(targets))
                sent = self.arrived(turned, targets[turn], is_new)
                outcomes += [(end, route.probability * p, events) for end, p, events in sent]
        left = ("left", on if name in self.network.stations else "unsent")
        return [*outcomes, (state, round(rest, 12), (left,))]

    def arrived(self, state, name, is_new):
        station, place = self.network.stations[name], dict(state)[name]
        if present(place) == station.capacity:
            lost = [(state, 1, ((LOST, name),))]
            return then(lost, lambda x: self.routed(x, name, "overflow", is_new))
        events = (ADMITTED, name), ("found", name, place), *["entered"] * is_new
        joined = started((place[0] + 1, place[1]), station)
        return [(self.changed(state, name, new), p, events) for new, p, _ in joined]

    def rules(self, state):
        for name, station in self.network.stations.items():
            for new, rate, events in serving(dict(state)[name], station):
                moved = [(self.changed(state, name, new), rate, ())]
                yield from (
                    then(moved, lambda x, n=name: self.routed(x, n, "departure", False))
                    if events
                    else moved
                )
        for name, stream in self.network.sources.items():
            for new, rate, size in stream_moves(stream, dict(state)[name]):
                outcomes = [(self.changed(state, name, new), rate, ())]
                for _ in range(size):
                    outcomes = then(
                        outcomes, lambda x, n=name: self.routed(x, n, "departure", True)
                    )
                yield from outcomes

    def measures(self):
        """As `measures_of` lists them."""
        flows = Counter()
        for i, _, rate, events in self.moves:
            for event in events:
                flows[event] += self.shares[i] * rate
        found, everyone = [], 0
        for name, station in self.network.stations.items():
            pmf = self.count(lambda state, name=name: present(dict(state)[name]))
            numbers = np.arange(len(pmf))
            admitted, lost = flows[ADMITTED, name], flows[LOST, name]
            delayed = sum(
                rate
                for event, rate in flows.items()
                if event[:2] == ("found", name) and len(event[2][1]) == station.servers
            )
            waiting, mean = pmf @ np.maximum(numbers - station.servers, 0), pmf @ numbers
            everyone += mean
            found += [pmf[0], mean, pmf @ numbers**2, waiting, admitted]
            found.append(pmf @ np.minimum(numbers, station.servers) / station.servers)
            if admitted:
                found += [lost / (lost + admitted), delayed / admitted]
                found += [waiting / admitted, mean / admitted, mean / admitted]
        served, lost = flows["left", "departure"], flows["left", "overflow"]
        return [*found, served, lost / (served + lost), everyone / flows["entered"]]


def measures_of(solution):
    found = []
    for each in solution.stations.values():
        count = each.customers
        found += [count.pmf(0), count.mean(), count.moment(2), each.waiting.mean()]
        found += [each.throughput, each.utilization]
        if each.throughput:
            found += [each.blocking_probability, each.delay_probability]
            found += [each.wait.mean(), each.sojourn.mean(), each.mean_sojourn]
    return [*found, solution.throughput, solution.loss_probability, solution.mean_sojourn]
