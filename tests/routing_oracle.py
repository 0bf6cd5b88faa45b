"""Two routed queues as a chain that is written out state by state, and cut."""

import math
from fractions import Fraction

import numpy as np
from scipy import sparse, stats

import qbdcore as qc


class EnumeratedQueues:
    """Rates may be fractions, so that a tie is exact. An arrival beyond `shape` is lost."""

    def __init__(self, arrival_rate, service_rates, routing="shortest_delay", tie=0.5, shape=None):
        weights = service_rates if routing == "shortest_delay" else (1, 1)
        ratio = Fraction(weights[1]) / Fraction(weights[0])
        self.arrival_rate, self.rates = float(arrival_rate), [float(x) for x in service_rates]
        if shape is None:  # a mass of 1e-40 lies beyond
            steps = 10 - 92 / math.log(self.arrival_rate / sum(self.rates))
            shape = int(steps / (1 + ratio)) + 3, int(steps * ratio / (1 + ratio)) + 3
        self.shape = shape
        i, j = np.indices(shape)
        first = (i + 1).astype(object) * ratio.numerator
        second = (j + 1).astype(object) * ratio.denominator
        self.to_first = np.where(first == second, tie, first < second).astype(float)
        moves = [
            ((1, 0), self.arrival_rate * self.to_first * (i + 1 < shape[0])),
            ((0, 1), self.arrival_rate * (1 - self.to_first) * (j + 1 < shape[1])),
            ((-1, 0), self.rates[0] * (i > 0)),
            ((0, -1), self.rates[1] * (j > 0)),
        ]
        rates = sparse.csr_array((i.size, i.size))
        for (down, across), rate in moves:
            source = np.flatnonzero(rate)
            places = source, source + down * shape[1] + across
            rates = rates + sparse.csr_array((rate.ravel()[source], places), rates.shape)
        self.generator = (rates - sparse.diags_array(rates.sum(axis=1))).tocsr()

    def solve(self):
        self.joint = qc.CTMC(self.generator).stationary().reshape(self.shape)
        self.marginals = self.joint.sum(axis=1), self.joint.sum(axis=0)
        # The chance that an arrival joins each queue, by the length that it finds there.
        self.joining = (
            (self.joint * self.to_first).sum(axis=1),
            (self.joint * (1 - self.to_first)).sum(axis=0),
        )
        return self

    def sojourn(self, name, argument, queues=(0, 1)):
        """A method of SciPy's gamma distribution, averaged over what arrivals find."""
        total = 0
        for k in queues:
            stages = np.arange(1, self.shape[k] + 1)
            values = getattr(stats.gamma, name)(argument, stages, scale=1 / self.rates[k])
            total += self.joining[k] @ values
        return total / sum(self.joining[k].sum() for k in queues)
