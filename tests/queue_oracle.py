"""A queue with every option, enumerated from its description in words, one customer at a time."""

from collections import defaultdict

import numpy as np
from oracles import explore, marginal, steady_state

ME = "me"


def by_number(given):
    if callable(given):
        return given
    listed = np.atleast_1d(given)
    return lambda n: listed[min(n, len(listed) - 1)]


class DescribedQueue:
    """A state is (stream's phase, busy servers' phases, number ahead, me, number behind).

    `me` is None without a tagged customer, ME while it waits, and its phase in service.
    """

    def __init__(self, queue, room):
        self.d0 = queue.arrivals.D0
        self.batches = getattr(queue.arrivals, "batches", None) or [queue.arrivals.D1]
        self.initial, self.generator = queue.service.initial, queue.service.generator
        self.instant = max(0, round(1 - self.initial.sum(), 12))
        self.servers, self.room, self.feedback = (
            queue.servers,
            queue.capacity or room,
            queue.feedback,
        )
        self.patience = 1 / queue.patience.mean() if queue.patience else 0
        self.admission, self.speed = by_number(queue.admission), by_number(queue.speed)
        self.steady = steady_state((0, (), 0, None, 0), self.rules)
        self.customers = marginal(self.steady, self.present)
        self.waiting = marginal(self.steady, lambda state: state[2])
        self.offered, self.admitted = 0, defaultdict(float)
        for state, probability in self.steady.items():
            for size, phase, rate in self.arrivals(state[0]):
                self.offered += probability * rate * size
                for place in range(size):
                    for before, p in self.after_arrivals((phase, *state[1:]), place):
                        for tagged, q in self.settled((*before[:3], ME, 0)):
                            flow = probability * rate * p * q * self.admits(before)
                            for end, r in self.after_arrivals(tagged, size - 1 - place):
                                self.admitted[len(before[1]) == self.servers, end] += flow * r

    @staticmethod
    def present(state):
        return len(state[1]) + state[2] + (state[3] is not None) + state[4]

    def admits(self, state):
        return self.admission(self.present(state)) if self.present(state) < self.room else 0

    def arrivals(self, phase):
        for size, batch in enumerate(self.batches, 1):
            yield from ((size, new, rate) for new, rate in enumerate(batch[phase]) if rate)

    def service_starts(self):
        """The first phase, or None for a customer who is done at once, repeats and all."""
        again = self.feedback * self.instant
        yield from ((phase, p / (1 - again)) for phase, p in enumerate(self.initial) if p)
        if self.instant:
            yield None, (self.instant - again) / (1 - again)

    def settled(self, state):
        """What can become of a state once idle servers have taken customers."""
        stream, busy, ahead, me, behind = state
        if me != ME:
            ahead, behind = ahead + behind, 0
        if len(busy) + (me not in (None, ME)) == self.servers or not (ahead or me == ME):
            yield (stream, tuple(sorted(busy)), ahead, me, behind), 1
            return
        for phase, p in self.service_starts():
            if ahead:
                after = stream, busy + (phase,) * (phase is not None), ahead - 1, me, behind
            elif phase is None:
                yield "gone", p
                continue
            else:
                after = stream, busy, 0, phase, behind
            yield from ((end, p * q) for end, q in self.settled(after))

    def after_arrivals(self, state, count):
        if count == 0 or state == "gone":
            yield state, 1
            return
        admitted = self.admits(state)
        outcomes = [(state, 1 - admitted)]
        outcomes += [(end, admitted * p) for end, p in self.settled((*state[:4], state[4] + 1))]
        for middle, p in outcomes:
            if p:
                yield from ((end, p * q) for end, q in self.after_arrivals(middle, count - 1))

    def service_moves(self, phase):
        """The next phase, or None for leaving, and its rate at full speed."""
        yield from ((new, rate) for new, rate in enumerate(self.generator[phase]) if new != phase)
        ending = -self.generator[phase].sum()
        yield None, ending * (1 - self.feedback)
        yield from ((new, ending * self.feedback * p) for new, p in self.service_starts())

    def rules(self, state):
        if state == "gone":
            return
        stream, busy, ahead, me, behind = state
        moves = [((new, *state[1:]), rate) for new, rate in enumerate(self.d0[stream])]
        for server, phase in enumerate(busy):
            others = busy[:server] + busy[server + 1 :]
            for new, rate in self.service_moves(phase):
                after = stream, others + (new,) * (new is not None), ahead, me, behind
                moves.append((after, rate * self.speed(self.present(state))))
        if me == ME:
            yield "gone", self.patience
        elif me is not None:
            for new, rate in self.service_moves(me):
                after = "gone" if new is None else (stream, busy, ahead, new, behind)
                yield after, rate * self.speed(self.present(state))
        moves.append(((stream, busy, ahead - 1, me, behind), ahead * self.patience))
        moves.append(((stream, busy, ahead, me, behind - 1), behind * self.patience))
        for after, rate in moves:
            if rate > 0:
                yield from ((end, rate * p) for end, p in self.settled(after))
        for size, phase, rate in self.arrivals(stream):
            yield from (
                (end, rate * p) for end, p in self.after_arrivals((phase, *state[1:]), size)
            )

    def journey(self, only_waiting):
        """The initial vector and the generator of the wait or of the sojourn."""

        def seen(state):
            return "gone" if state == "gone" or (only_waiting and state[3] != ME) else state

        starts = defaultdict(float)
        for (_, state), flow in self.admitted.items():
            starts[seen(state)] += flow / sum(self.admitted.values())
        order = ["gone", *(state for state, share in starts.items() if share and state != "gone")]
        states, generator = explore(order, lambda s: [(seen(t), rate) for t, rate in self.rules(s)])
        return np.array([starts[state] for state in states[1:]]), generator[1:, 1:]
