"""Slow, obvious ways to the answers, which share no code with qbdcore."""

import itertools
from collections import defaultdict

import mpmath as mp
import numpy as np
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.linalg import splu

mp.mp.dps = 60


def close(found, expected, rtol=1e-11):
    """Entry by entry, by relative error alone: an expected 0 must be 0."""
    np.testing.assert_allclose(found, expected, rtol=rtol, atol=0, equal_nan=False)


def floats(matrix):
    return np.array(matrix.tolist(), float)


def exact_m_matrix(rates, slack):
    """In mpmath, with the diagonal from the row sums."""
    matrix = -mp.matrix(np.asarray(rates).tolist())
    for i, exit_rate in enumerate(slack):
        matrix[i, i] = 0
        matrix[i, i] = mp.mpf(float(exit_rate)) - sum(matrix[i, :])
    return matrix


def exact_g_and_r(down, local, up):
    """By textbook cyclic reduction in mpmath."""
    stay = exact_m_matrix(local, np.zeros(len(local)))
    first_down, first_up = mp.matrix(down.tolist()), mp.matrix(up.tolist())
    for i in range(len(local)):
        stay[i, i] += sum(first_down[i, :]) + sum(first_up[i, :])
    d, u, lowest = first_down, first_up, stay.copy()
    for _ in range(70):
        x, y = stay**-1 * d, stay**-1 * u
        lowest -= u * x
        d, stay, u = d * x, stay - d * y - u * x, u * y
    return lowest**-1 * first_down, first_up * lowest**-1


def gth(rates):
    """The stationary distribution, one state at a time. All states must lead to state 0."""
    a = np.array(rates, float)
    for k in range(len(a) - 1, 0, -1):
        rows, columns = np.flatnonzero(a[:k, k]), np.flatnonzero(a[k, :k])
        a[rows, k] /= a[k, :k].sum()
        a[np.ix_(rows, columns)] += np.outer(a[rows, k], a[k, columns])
    weights = np.ones(len(a))
    for k in range(1, len(a)):
        weights[k] = weights[:k] @ a[:k, k]
    return weights / weights.sum()


def explore(starts, rules):
    """The states that the rules reach, and the dense generator on them."""
    states, rates = list(starts), defaultdict(float)
    index = {state: i for i, state in enumerate(states)}
    for i, state in enumerate(states):
        for target, rate in rules(state):
            if rate > 0 and target != state:
                if index.setdefault(target, len(states)) == len(states):
                    states.append(target)
                rates[i, index[target]] += rate
    shape = len(states), len(states)
    matrix = sparse.coo_array((list(rates.values()), tuple(zip(*rates, strict=True))), shape)
    return states, matrix.toarray() - np.diag(matrix.sum(axis=1))


def steady_state(start, rules):
    states, generator = explore([start], rules)
    return dict(zip(states, gth(generator), strict=True))


def marginal(distribution, value):
    pmf = np.zeros(max(map(value, distribution)) + 1)
    for state, probability in distribution.items():
        pmf[value(state)] += probability
    return pmf


def cut_qbd(levels):
    """Each level's probabilities, from a (down, local, up) for each; the last has no moves up."""
    edges = np.cumsum([0] + [len(local) for _, local, _ in levels])
    rates = np.zeros((edges[-1], edges[-1]))
    for n, blocks in enumerate(levels):
        for target, block in zip((n - 1, n, n + 1), blocks, strict=True):
            if block is not None and 0 <= target < len(levels):
                rates[edges[n] : edges[n + 1], edges[target] : edges[target + 1]] = block
    return np.split(gth(rates), edges[1:-1])


def random_blocks(seed, phases, up_scale=0.6, density=1.0):
    rng = np.random.default_rng(seed)
    down, local, up = rng.random((3, phases, phases)) * (rng.random((3, phases, phases)) < density)
    return balanced(down, local + np.roll(np.eye(phases), 1, axis=1), up_scale * up)


def balanced(down, local, up):
    down, local, up = (np.array(block, float) for block in (down, local, up))
    np.fill_diagonal(local, 0)
    return {"down": down, "local": local - np.diag((down + local + up).sum(axis=1)), "up": up}


def erlang_c(servers, offered):
    blocking = mp.mpf(1)
    for n in range(1, servers + 1):
        blocking = offered * blocking / (n + offered * blocking)
    return float(blocking / (1 - mp.mpf(offered) / servers * (1 - blocking)))


class EnumeratedQueue:
    """MAP/PH/c, cut at `room` waiting. A state is (waiting, stream's phase, servers' phases)."""

    def __init__(self, stream, service, servers, room):
        self.stream, self.servers, self.room = stream, servers, room
        self.initial, self.generator = service.initial, service.generator
        self.instant = max(0, round(1 - self.initial.sum(), 12))
        self.steady = steady_state((0, stream.phases - 1, ()), self.rules)
        self.customers = marginal(self.steady, lambda state: state[0] + len(state[2]))
        self.waiting = marginal(self.steady, lambda state: state[0])

    def filled(self, waiting, busy):
        """What can become of the line and the servers once idle servers take customers."""
        if waiting == 0 or len(busy) == self.servers:
            yield waiting, tuple(sorted(busy)), 1.0
            return
        for phase, chance in enumerate(self.initial):
            yield waiting - 1, tuple(sorted((*busy, phase))), chance
        if self.instant:
            for left, now_busy, chance in self.filled(waiting - 1, busy):
                yield left, now_busy, self.instant * chance

    def serving(self, waiting, busy):
        for server, phase in enumerate(busy):
            others = busy[:server] + busy[server + 1 :]
            for new, rate in enumerate(self.generator[phase]):
                yield waiting, tuple(sorted((*others, new))), rate
            for left, now_busy, chance in self.filled(waiting, others):
                yield left, now_busy, -self.generator[phase].sum() * chance

    def rules(self, state):
        waiting, phase, busy = state
        for left, now_busy, rate in self.serving(waiting, busy):
            yield (left, phase, now_busy), rate
        for new in range(self.stream.phases):
            yield (waiting, new, busy), self.stream.D0[phase, new]
            for left, now_busy, chance in self.filled(min(waiting + 1, self.room), busy):
                yield (left, new, now_busy), self.stream.D1[phase, new] * chance

    def wait(self):
        """The initial vector and generator of a tagged customer's time in the line."""
        found = defaultdict(float)
        for (waiting, phase, busy), probability in self.steady.items():
            if len(busy) == self.servers:
                found[waiting + 1, busy] += probability * self.stream.D1[phase].sum()

        def rules(state):
            moves = self.serving(*state) if state != "served" else ()
            return [((left, busy) if left else "served", rate) for left, busy, rate in moves]

        states, generator = explore(["served", *found], rules)
        initial = np.array([found[state] for state in states[1:]]) / self.stream.rate
        return initial, generator[1:, 1:]


def survival(initial, generator, times):
    return [(initial @ expm(generator * time)).sum() for time in times]


def raw_moments(initial, generator, count):
    vectors = itertools.accumulate(
        range(1, count + 1),
        lambda vector, k: k * np.linalg.solve(-generator, vector),
        initial=np.ones(len(initial)),
    )
    return [initial @ vector for vector in vectors][1:]


def banded_gth(start, rules):
    """As `steady_state`, for chains too large to hold as dense matrices."""
    states, moves = [start], []
    index = {start: 0}
    for i, state in enumerate(states):
        for target, rate in rules(state):
            if rate > 0 and target != state:
                if index.setdefault(target, len(states)) == len(states):
                    states.append(target)
                moves.append((i, index[target], rate))
    rows, columns, rates = map(np.array, zip(*moves, strict=True))
    size, width = len(states), np.abs(rows - columns).max()
    # Rows overlap in memory, but not within the band.
    storage = np.zeros(size * (2 * width + 2))
    a = np.lib.stride_tricks.as_strided(storage, (size, size), (8 * (2 * width + 1), 8))
    np.add.at(storage, rows * (2 * width + 1) + columns, rates)
    for k in range(size - 1, 0, -1):
        near = slice(max(k - width, 0), k)
        a[near, k] /= a[k, near].sum()
        sources = near.start + np.flatnonzero(a[near, k])
        a[sources, near] += np.outer(a[sources, k], a[k, near])
    weights = np.ones(size, np.longdouble)
    for k in range(1, size):
        weights[k] = weights[max(k - width, 0) : k] @ a[max(k - width, 0) : k, k]
    return dict(zip(states, (weights / weights.sum()).astype(float), strict=True))


def by_sparse_lu(generator):
    """The stationary distribution, if the first state is a likely one. No pivot changes a sign."""
    generator = sparse.csc_array(generator)
    factors = splu(sparse.csc_array(-generator[1:, 1:].T), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
    weights = np.append(1, factors.solve(generator[[0], 1:].toarray().ravel()))
    return weights / weights.sum()


def first_passage_matrix(down, local, up):
    """G by cyclic reduction in doubles, with each diagonal from the row sums."""

    def leaving(within, *others):
        within = within - np.diag(within.diagonal())
        return np.diag(sum([within, *others]).sum(axis=1)) - within

    first, lowest = down, local
    while up.max() > 1e-40:
        fall, rise = np.hsplit(np.linalg.solve(leaving(local, down, up), np.hstack([down, up])), 2)
        lowest, local = lowest + up @ fall, local + up @ fall + down @ rise
        down, up = down @ fall, up @ rise
    passage = np.linalg.solve(leaving(lowest, first), first)
    return passage / passage.sum(axis=1)[:, None]
