"""Chains whose answers are known, for several test modules."""

from functools import reduce

import numpy as np
from scipy import sparse

import qbdcore as qc


def tandem_rules(places):
    return lambda q: [
        ((min(q[0] + 1, places), q[1]), 0.9, "in" if q[0] < places else "lost"),
        ((q[0] - 1, min(q[1] + 1, places)), 1.0 * (q[0] > 0)),
        ((q[0], q[1] - 1), 1.1 * (q[1] > 0), "out"),
    ]


def generator_of(rates):
    rates = sparse.csr_array(rates)
    return rates - sparse.diags_array(rates.sum(axis=1))


def line(size, up, down=1.0):
    """The generator of a birth-death chain; the rates are numbers, or one for each gap."""
    return generator_of(
        sparse.diags_array([down, up], offsets=[-1, 1], shape=(size, size), dtype=float)
    )


def birth_death(size, up):
    return qc.CTMC(line(size, up))


def independent(*generators):
    """Chains side by side: every distribution is the Kronecker product of theirs."""
    return reduce(lambda a, b: sparse.kronsum(b, a, format="csr"), generators)


def geometric(size, ratio):
    weights = min(ratio, 1 / ratio) ** np.arange(size)
    return (weights / weights.sum())[:: 1 if ratio < 1 else -1]
