"""A queue of several classes, enumerated customer by customer."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply, spsolve

WAITING = -1  # the phase of a customer who has not begun


def explored(starts, moves_from):
    """The states that these lead to, and their generator. A move to None leaves them."""
    states, entries = list(starts), []
    number = {state: i for i, state in enumerate(states)}
    for i, state in enumerate(states):
        for rate, target in moves_from(state):
            if rate > 0:
                entries.append((-rate, i, i))
                if target is not None:
                    if target not in number:
                        number[target] = len(states)
                        states.append(target)
                    entries.append((rate, i, number[target]))
    rates, rows, columns = zip(*entries, strict=True)
    return states, sparse.csc_array((rates, (rows, columns)), shape=(len(states),) * 2)


class Enumerated:
    """A state is the stream's phase and a tuple of customers: (class, phase, is tagged)."""

    def __init__(self, stream, services, servers, capacity, patience, discipline):
        self.silent, self.marks = stream.D0, stream.arrivals
        self.services = [(x.initial, np.array(x.generator)) for x in services]
        self.servers, self.capacity, self.discipline = servers, capacity, discipline
        self.patience = patience
        self.states, generator = explored([(0, ())], self.moves)
        rest = spsolve(generator[1:, 1:].T, -generator[[0], 1:].toarray()[0])
        self.shares = np.append(1, rest) / (1 + rest.sum())

    def settled(self, people):
        """In their order of service, with each chance of the phases of those who now begin."""
        if self.discipline == "preemptive":
            people = sorted(people, key=lambda x: x[0])
        elif self.discipline == "priority":
            people = sorted(people, key=lambda x: (x[1] == WAITING, x[0]))
        for i, (k, phase, tag) in enumerate(people[: self.servers]):
            if phase == WAITING:
                for first, chance in enumerate(self.services[k][0]):
                    begun = [*people[:i], (k, first, tag), *people[i + 1 :]]
                    yield from ((chance * p, x) for p, x in self.settled(begun) if chance)
                return
        if self.discipline != "preemptive":
            people = sorted(people[: self.servers]) + list(people[self.servers :])
        yield 1, tuple(people)

    def arrivals(self, state, k, tag=False):
        phase, people = state
        joined = people if len(people) == self.capacity else [*people, (k, WAITING, tag)]
        for to, rate in enumerate(self.marks[k][phase]):
            yield from ((rate * p, (to, x)) for p, x in self.settled(joined) if rate)

    def moves(self, state):
        phase, people = state
        yield from ((rate, (to, people)) for to, rate in enumerate(self.silent[phase]))
        for k in range(len(self.marks)):
            yield from self.arrivals(state, k)
        for i, (k, own, tag) in enumerate(people):
            leaving, before, after = self.patience[k], people[:i], people[i + 1 :]
            if i < self.servers:
                leaving = -self.services[k][1][own].sum()
                for to, rate in enumerate(self.services[k][1][own]):
                    changed = [*before, (k, to, tag), *after]
                    yield from ((rate * p, (phase, x)) for p, x in self.settled(changed))
            yield from ((leaving * p, (phase, x)) for p, x in self.settled(before + after))

    def pmf(self, k, first=0):
        counts = [sum(x[0] == k for x in people[first:]) for _, people in self.states]
        return np.bincount(counts, self.shares)

    def durations(self, k, t):
        """The means and tails of the wait and the sojourn, the service level, and the blocking."""
        entries, offered = {}, 0
        for state, share in zip(self.states, self.shares, strict=True):
            for rate, target in self.arrivals(state, k, tag=True):
                offered += share * rate
                if len(state[1]) < self.capacity:
                    entries[target] = entries.get(target, 0) + share * rate

        def phase_of_tagged(state):
            return next((phase for _, phase, tag in state[1] if tag), None)

        def moves(state):
            return [(r, None if phase_of_tagged(x) is None else x) for r, x in self.moves(state)]

        states, generator = explored(entries, moves)
        admitted = sum(entries.values())
        start = np.array([entries.get(state, 0) for state in states]) / admitted
        waits = np.array([phase_of_tagged(state) == WAITING for state in states])
        found = []
        for inside in (waits, np.ones_like(waits)):
            own, ones = generator[inside][:, inside], np.ones(inside.sum())
            for values in (spsolve(-own, ones), expm_multiply(own * t, ones)) * bool(len(ones)):
                found.append(start[inside] @ values)
            found += [0, 0] * (not len(ones))
        begun = expm_multiply(sparse.diags_array(waits * t) @ generator, 1.0 - waits)
        return *found, start @ begun * admitted / offered, 1 - admitted / offered
