"""A small queue's timeline, with each server listed by itself and dense matrix exponentials."""

import itertools
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

GAVE_UP = "gave up"


class Interval(NamedTuple):
    length: float
    batches: list  # the rates of batches of 1, 2, ...
    servers: int
    capacity: int
    initial: list  # of the service; what it lacks of 1 is a service of no time
    generator: np.ndarray
    patience_rate: float


def settled(x, busy, waiting):
    """The states, with their chances, once idle servers have taken whom they can."""
    if not waiting or len(busy) == x.servers:
        yield (tuple(sorted(busy)), waiting), 1.0
        return
    options = [((*busy, phase), p) for phase, p in enumerate(x.initial)]
    for more, p in [*options, (busy, 1 - sum(x.initial))]:
        for state, q in settled(x, more, waiting - 1):
            yield state, p * q


def serving(x, busy, waiting):
    for i, phase in enumerate(busy):
        others = busy[:i] + busy[i + 1 :]
        for new, rate in enumerate(x.generator[phase]):
            if new != phase:
                yield (tuple(sorted((*others, new))), waiting), rate
        for state, p in settled(x, others, waiting):
            yield state, -p * x.generator[phase].sum()


def changed(old, new, shift_end, busy, waiting):
    if new.servers >= old.servers:
        yield from settled(new, busy, waiting)
        return
    pool = [*busy, *[None] * (old.servers - len(busy))] if shift_end == "finish" else busy
    choices = list(itertools.combinations(pool, min(new.servers, len(pool))))
    for kept in choices:
        kept = tuple(phase for phase in kept if phase is not None)
        back = (len(busy) - len(kept)) * (shift_end == "requeue")
        yield (kept, waiting + back), 1 / len(choices)


class Oracle:
    def __init__(self, intervals, shift_end):
        self.intervals, self.shift_end = intervals, shift_end
        self.most = max(x.capacity for x in intervals)
        self.edges = np.append(0, np.cumsum([x.length for x in intervals]))
        self.states = list(map(self.states_of, intervals))
        parts = map(self.matrices, range(len(intervals)))
        self.generators, self.lines, self.joins, self.changes = zip(*parts, strict=True)
        self.starts = [np.eye(len(self.states[0]))[0]]
        for i, x in enumerate(intervals):
            self.starts.append(self.present(i, x.length) @ self.changes[i])

    def states_of(self, x):
        pools = (
            itertools.combinations_with_replacement(range(len(x.initial)), n)
            for n in range(x.servers + 1)
        )
        return [
            (busy, waiting)
            for busy in itertools.chain(*pools)
            for waiting in range(self.most - x.servers + 1 if len(busy) == x.servers else 1)
        ] + [((), GAVE_UP)]

    def matrices(self, i):
        x, states, j = self.intervals[i], self.states[i], min(i + 1, len(self.intervals) - 1)
        whole, line, join = (np.zeros((len(states), len(states))) for _ in range(3))
        change = np.zeros((len(states), len(self.states[j])))
        change[-1, -1] = 1
        for row, (busy, waiting) in enumerate(states[:-1]):
            for state, rate in serving(x, busy, waiting):
                whole[row, states.index(state)] += rate
                line[row, states.index(state)] += rate * (waiting > 0)
            if waiting:
                whole[row, row - 1] += waiting * x.patience_rate
                line[row, row - 1] += (waiting - 1) * x.patience_rate
                line[row, -1] += x.patience_rate
            found = {(busy, waiting): 1.0}
            for size, rate in enumerate(x.batches):
                before, found = found, defaultdict(float)
                for (b, w), p in before.items():
                    is_admitted = len(b) + w < x.capacity
                    for state, q in settled(x, b, w + is_admitted):
                        found[state] += p * q
                        join[row, states.index(state)] += (
                            p * q * is_admitted * sum(x.batches[size:])
                        )
                for state, p in found.items():
                    whole[row, states.index(state)] += rate * p
            for state, p in changed(x, self.intervals[j], self.shift_end, busy, waiting):
                change[row, self.states[j].index(state)] += p
        return *(m - np.diag(m.sum(axis=1)) for m in (whole, line)), join, change

    def waits(self, i):
        return np.array([w != GAVE_UP and w > 0 for _, w in self.states[i]])

    def present(self, i, time):
        return self.starts[i] @ expm(self.generators[i] * time)

    def fate(self, i, u, t):
        """The rates at u of those who are in line, and have given up, a time t later."""
        x = self.present(i, u - self.edges[i]) @ self.joins[i]
        now, end = u, u + t
        while i + 1 < len(self.intervals) and self.edges[i + 1] < end:
            x = x @ expm(self.lines[i] * (self.edges[i + 1] - now))
            x = (x * np.append(self.waits(i)[:-1], 1)) @ self.changes[i]
            i, now = i + 1, self.edges[i + 1]
        x = x @ expm(self.lines[i] * (end - now))
        return np.array([x @ self.waits(i), x[-1]])

    def over_arrivals(self, i, function, t=0.0):
        low, high = self.edges[i : i + 2]
        cuts = np.unique(np.clip([low, high, *(self.edges - t)], low, high))
        nodes, weights = np.polynomial.legendre.leggauss(20)
        return sum(
            w * (b - a) / 2 * function(a + (b - a) * (x + 1) / 2)
            for a, b in itertools.pairwise(cuts)
            for x, w in zip(nodes, weights, strict=True)
        )

    def admitted(self, i):
        rates = self.joins[i].sum(axis=1)
        return self.over_arrivals(i, lambda u: self.present(i, u - self.edges[i]) @ rates)

    def after(self, i, t):
        return self.over_arrivals(i, lambda u: self.fate(i, u, t), t)
