"""Two routed queues as general chains: cut and written out state by state, or as a QBD."""

import math
from fractions import Fraction

import numpy as np
from oracles import by_sparse_lu, first_passage_matrix, gth
from scipy import sparse, stats


def exact_ratio(model):
    """The second queue's weight over the first's."""
    first, second = model.service_rates if model.routing == "shortest_delay" else (1, 1)
    return Fraction(second) / Fraction(first)


def chance_of_first(model, i, j):
    ratio = exact_ratio(model)
    first = np.asarray(i + 1, object) * ratio.numerator
    second = np.asarray(j + 1, object) * ratio.denominator
    return np.where(first == second, model.tie, first < second).astype(float)


def generator_within(model, shape):
    """An arrival beyond `shape` is lost."""
    i, j = np.indices(shape)
    to_first = chance_of_first(model, i, j)
    moves = [
        (shape[1], model.arrival_rate * to_first * (i + 1 < shape[0])),
        (1, model.arrival_rate * (1 - to_first) * (j + 1 < shape[1])),
        (-shape[1], model.service_rates[0] * (i > 0)),
        (-1, model.service_rates[1] * (j > 0)),
    ]
    rates = sparse.csr_array((i.size, i.size))
    for offset, rate in moves:
        source = np.flatnonzero(rate)
        rates += sparse.csr_array((rate.ravel()[source], (source, source + offset)), rates.shape)
    return (rates - sparse.diags_array(rates.sum(axis=1))).tocsr()


class EnumeratedQueues:
    """The steady state. The cut lies so far beyond the lengths `trusted` that they are exact."""

    def __init__(self, model):
        self.model, ratio = model, exact_ratio(model)
        customers = -35 / math.log(model.arrival_rate / sum(model.service_rates))
        self.trusted = tuple(int(customers / (1 + x)) + 2 for x in (ratio, 1 / ratio))
        rows = max(self.trusted[0], self.trusted[1] / ratio)
        shape = int(2.5 * rows) + 4, int(2.5 * rows * ratio) + 4
        self.joint = by_sparse_lu(generator_within(model, shape)).reshape(shape)
        self.marginals = self.joint.sum(axis=1), self.joint.sum(axis=0)
        # The chance that an arrival joins each queue, by the length that it finds there.
        to_first = chance_of_first(model, *np.indices(shape))
        self.joining = (self.joint * to_first).sum(1), (self.joint * (1 - to_first)).sum(0)

    def sojourn(self, of_erlang, queues=(0, 1)):
        """`of_erlang(stages, rate)`, averaged over what arrivals find."""
        total = 0
        for k in queues:
            stages = np.arange(1, len(self.joining[k]) + 1)
            total += self.joining[k] @ of_erlang(stages, self.model.service_rates[k])
        return total / sum(self.joining[k].sum() for k in queues)


def erlang(name, time):
    """A method of SciPy's gamma distribution, by the stages and their rate."""
    return lambda stages, rate: getattr(stats.gamma, name)(time, stages, scale=1 / rate)


class QueuesAsQBD:
    """For whole weights (a, b): a level is how often both queues hold a and b customers.

    The levels are not cut, so any load will do. The excess of either queue is cut at `widths`.
    """

    def __init__(self, model, widths):
        ratio = exact_ratio(model)
        self.weights = a, b = ratio.denominator, ratio.numerator
        self.phases = [(i, j) for i, j in np.ndindex(widths) if i < a or j < b]
        self.place = {phase: n for n, phase in enumerate(self.phases)}
        blocks = np.zeros((3, len(self.phases), len(self.phases)))
        for (i, j), source in self.place.items():
            to_first = chance_of_first(model, i, j)
            rates = *(model.arrival_rate * np.array([to_first, 1 - to_first])), *model.service_rates
            targets = (i + 1, j), (i, j + 1), (i - 1, j), (i, j - 1)
            for target, rate in zip(targets, rates, strict=True):
                level, phase = self.split(target)
                if phase in self.place:
                    blocks[level + 1, source, self.place[phase]] += rate
        down, local, up = blocks
        returns = local + up @ first_passage_matrix(down, local, up)
        np.fill_diagonal(returns, 0)
        self.ratio = up @ np.linalg.inv(np.diag((returns + down).sum(axis=1)) - returns)
        self.sums, lowest = np.linalg.inv(np.eye(len(up)) - self.ratio), gth(returns)
        self.lowest = lowest / (lowest @ self.sums).sum()

    def split(self, state):
        level = min(state[0] // self.weights[0], state[1] // self.weights[1])
        return level, (state[0] - level * self.weights[0], state[1] - level * self.weights[1])

    def probability(self, state):
        level, phase = self.split(state)
        return (self.lowest @ np.linalg.matrix_power(self.ratio, level))[self.place[phase]]

    def means(self):
        shares = self.lowest @ self.sums
        level = (shares @ self.ratio @ self.sums).sum()
        return level * np.array(self.weights) + shares @ self.phases
