"""The many-server models, state by state. Each server and source is told apart from the others."""

from collections import defaultdict
from functools import cached_property

import numpy as np
from oracles import banded_gth, close, explore, marginal, steady_state
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply, splu

OVER = "over"


class Enumerated:
    """A state is (present, the servers' state, the stream's phase), up to `top` present.

    A model gives `serving`, for its moves without an arrival; `joined`, for what one arrival does;
    `in_service`; and `service_starts` and `service_moves`, for one customer's own service.
    """

    empty, leaving = (), 0.0

    def __init__(self, stream, top):
        self.silent, self.top = np.array(stream.D0), top
        self.batches = stream.batches if hasattr(stream, "batches") else [stream.D1]
        self.start = (0, self.empty, 0)

    def after(self, arrivals, present, servers):
        if not arrivals or present == self.top:
            yield present, servers, 1.0
            return
        for joined, chance in self.joined(present, servers):
            for n, state, rest in self.after(arrivals - 1, present + 1, joined):
                yield n, state, chance * rest

    def rules(self, state):
        present, servers, phase = state
        for n, changed, rate in self.serving(present, servers):
            yield (n, changed, phase), rate
        for new, rate in enumerate(self.silent[phase]):
            yield (present, servers, new), rate
            for size, batch in enumerate(self.batches, 1):
                for n, changed, chance in self.after(size, present, servers):
                    yield (n, changed, new), batch[phase, new] * chance

    @cached_property
    def steady(self):
        return steady_state(self.start, self.rules)

    def by_elimination(self):
        """As `steady`, for chains too large to hold as dense matrices."""
        return banded_gth(self.start, self.rules)

    def counts(self, distribution):
        waiting = marginal(distribution, lambda x: x[0] - self.in_service(*x[:2]))
        return marginal(distribution, lambda x: x[0]), waiting

    def at(self, time):
        """For a stream of one phase."""
        states, generator = explore([self.start], self.rules)
        return self.counts(dict(zip(states, expm(generator * time)[0], strict=True)))

    @cached_property
    def found(self):
        """The rate of admitted customers, by the state that they find."""
        found = defaultdict(float)
        for (present, servers, phase), share in self.steady.items():
            for size, batch in enumerate(self.batches, 1):
                for ahead in range(size):
                    for n, state, chance in self.after(ahead, present, servers):
                        found[n, state] += share * batch[phase].sum() * chance * (n < self.top)
        return found

    def duration(self, with_service):
        """The initial vector and generator of the wait, or of the sojourn."""
        initial, total = defaultdict(float), sum(self.found.values())

        def entered(present, servers, starts=self.service_starts):
            if self.holds(present, servers):
                return [(("line", present, servers), 1.0)]
            return starts(present, servers) if with_service else [(OVER, 1.0)]

        def rules(state):
            if state == OVER or state[0] != "line":
                return () if state == OVER else self.service_moves(state)
            ahead = self.ahead(*state[1:])
            moves = [(x, rate * p) for n, s, rate in ahead if rate > 0 for x, p in entered(n, s)]
            return [*moves, (OVER, self.leaving)]

        for found, flow in self.found.items():
            for state, chance in entered(*found, self.starts_at_once):
                initial[state] += flow * chance / total
        states, generator = explore([OVER, *(x for x in initial if x != OVER)], rules)
        return np.array([initial[x] for x in states[1:]]), sparse.csc_array(generator[1:, 1:])

    def holds(self, present, servers):
        return self.in_service(present + 1, servers) <= present

    def ahead(self, present, servers):
        """The moves of those in front of a waiting customer."""
        return self.serving(present, servers)

    def starts_at_once(self, present, servers):
        return self.service_starts(present, servers)

    def service_moves(self, state):
        return [(OVER, state[1])]

    def check(self, solution, rtol=1e-10):
        """Every measure that all the models share."""
        for count, pmf in zip(
            (solution.customers, solution.waiting), self.counts(self.steady), strict=True
        ):
            n, near = np.arange(len(pmf)), np.arange(len(pmf) // 3 + 1)
            close(count.pmf(near), pmf[near], rtol)
            close(count.cdf(near), pmf.cumsum()[near], rtol)
            close(count.sf(near), np.append(pmf[:0:-1].cumsum()[::-1], 0)[near], rtol)
            close([count.mean(), count.moment(2)], [pmf @ n, pmf @ n**2], rtol)
        delayed = sum(flow for state, flow in self.found.items() if self.holds(*state))
        close(solution.delay_probability, delayed / sum(self.found.values()), rtol)
        for found, with_service in ((solution.wait, False), (solution.sojourn, True)):
            if delayed or with_service:
                check_duration(found, *self.duration(with_service), rtol)
        close(solution.mean_sojourn, solution.sojourn.mean(), rtol)


def check_balance(chain, solution, levels, rtol=1e-10):
    """Of the states (present, a number of servers) of the lowest levels, under a Poisson stream."""
    inflow, outflow = np.zeros((2, levels + 1, chain.model.servers + 1))
    for state in np.ndindex(inflow.shape):
        if share := solution.probability(state):
            for (*target, _), rate in chain.rules((*state, 0)):
                if rate > 0 and tuple(target) != state:
                    outflow[state] += share * rate
                    if target[0] <= levels:
                        inflow[tuple(target)] += share * rate
    seen = np.maximum(inflow, outflow)[:-1] > 1e-250 * outflow.max()
    close(inflow[:-1][seen], outflow[:-1][seen], rtol)


def check_duration(found, initial, generator, rtol):
    solver, ones = splu(-generator), np.ones(len(initial))
    remaining = solver.solve(ones)
    close(found.mean(), initial @ remaining, rtol)
    close(found.moment(2), 2 * initial @ solver.solve(remaining), rtol)
    time = min(initial @ remaining / initial.sum(), 50 / abs(generator).max())
    alive = expm_multiply(generator.T * time, initial)
    close([found.sf(0), found.sf(time)], [initial.sum(), alive.sum()], rtol)
    close(found.pdf(time), -alive @ (generator @ ones), 1000 * rtol)


class Slowdown(Enumerated):
    """The servers' state is the number of fast customers."""

    empty = 0

    def __init__(self, model, stream, top):
        super().__init__(stream, model.capacity or top)
        self.model, self.leaving = model, model.abandonment_rate

    def in_service(self, present, fast):
        return min(present, self.model.servers)

    def serving(self, present, fast):
        busy = self.in_service(present, fast)
        yield present - 1, fast - 1, fast * self.model.fast_rate
        yield present - 1, fast, (busy - fast) * self.model.slow_rate
        yield present - 1, fast, (present - busy) * self.leaving

    def joined(self, present, fast):
        yield fast + (present < self.model.servers), 1.0

    def service_starts(self, present, fast):
        return [(("service", self.model.slow_rate), 1.0)]

    def starts_at_once(self, present, fast):
        return [(("service", self.model.fast_rate), 1.0)]


class Setup(Enumerated):
    """The servers' state is the number on. A waiting customer keeps a server starting."""

    empty = 0

    def __init__(self, model, stream, top):
        super().__init__(stream, top)
        self.model = model

    def in_service(self, present, on):
        return on

    def serving(self, present, on):
        yield present - 1, min(on, present - 1), on * self.model.service_rate
        yield present, on + 1, self.model.setup_rate * (on < min(present, self.model.servers))

    def ahead(self, present, on):
        return [(n - 1, now, rate) for n, now, rate in self.serving(present + 1, on)]

    def holds(self, present, on):
        return on <= present

    def joined(self, present, on):
        yield on, 1.0

    def service_starts(self, present, on):
        return [(("service", self.model.service_rate), 1.0)]


class Heterogeneous(Enumerated):
    """The servers' state holds each one's phase, or None."""

    def __init__(self, model, top):
        self.services = [(x.initial, x.generator) for x in model.services]
        self.empty = (None,) * len(self.services)
        super().__init__(model.arrivals, top)

    def in_service(self, present, phases):
        return min(present, len(phases))

    def serving(self, present, phases):
        for i, (phase, (initial, generator)) in enumerate(zip(phases, self.services, strict=True)):
            if phase is not None:
                for new, rate in enumerate(generator[phase]):
                    yield present, replaced(phases, i, new), rate
                for new, p in enumerate(initial) if present > len(phases) else [(None, 1)]:
                    yield present - 1, replaced(phases, i, new), -generator[phase].sum() * p

    def joined(self, present, phases):
        starts = self.service_starts(present, phases)
        return [(replaced(phases, i, new), p) for (_, i, new), p in starts] or [(phases, 1.0)]

    def service_starts(self, present, phases):
        idle = [i for i, phase in enumerate(phases) if phase is None]
        starts = [(i, new, p) for i in idle for new, p in enumerate(self.services[i][0]) if p]
        return [(("service", i, new), p / len(idle)) for i, new, p in starts]

    def service_moves(self, state):
        _, i, phase = state
        rates = self.services[i][1][phase]
        return [(OVER, -rates.sum()), *((("service", i, new), x) for new, x in enumerate(rates))]


class Breakdown(Enumerated):
    """The servers' state is the number working."""

    def __init__(self, model, top):
        self.model, self.empty = model, model.servers
        super().__init__(model.arrivals, top)

    def in_service(self, present, working):
        return min(present, working)

    def serving(self, present, working):
        yield present - 1, working, min(present, working) * self.model.service_rate
        yield present, working - 1, working * self.model.failure_rate
        yield present, working + 1, (self.model.servers - working) * self.model.repair_rate

    def joined(self, present, working):
        yield working, 1.0

    def service_starts(self, ahead, working):
        return [(("started", ahead, working), 1.0)]

    def service_moves(self, state):
        _, ahead, working = state
        moves = [(("started", n, now), rate) for n, now, rate in self.serving(ahead, working)]
        return [*moves, (OVER, self.model.service_rate * (ahead < working))]


class OneServer(Enumerated):
    def __init__(self, stream, service_rate, top):
        super().__init__(stream, top)
        self.service_rate = service_rate

    def in_service(self, present, _):
        return min(present, 1)

    def serving(self, present, _):
        yield present - 1, (), self.service_rate * (present > 0)

    def joined(self, present, _):
        yield (), 1.0

    def service_starts(self, present, _):
        return [(("service", self.service_rate), 1.0)]


def replaced(items, i, new):
    return (*items[:i], new, *items[i + 1 :])
