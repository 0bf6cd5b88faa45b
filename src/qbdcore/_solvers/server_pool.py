"""The states of alike servers: how many are in each phase of service, not which.

States are numbered by the number busy first. With k phases, and s_j servers in phase j or later,
a state's number is the sum over j of C(s_j + k - 1 - j, k - j). A server that moves to a later
phase raises that number, so service without cycles gives a triangular matrix.
"""

import math

import numpy as np

from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._types import Indices
from qbdcore.distributions._absorbing_chain import AbsorbingChain


def state_count(phases: int, busy: int) -> int:
    """How many states have this many servers busy."""
    return math.comb(busy + phases - 1, phases - 1)


class ServerPool:
    """The moves between all states from no server busy to every one.

    Attributes
    ----------
    edges
        The states with n busy are those from `edges[n]` to `edges[n + 1]`.
    advance, finish
        The rates at which a service changes phase, and ends.
    start
        The probabilities of the state after one more service starts.
    """

    def __init__(self, service: AbsorbingChain, servers: int) -> None:
        phases = len(service.exits)
        # Row j holds C(s + k - 1 - j, k - j) for s from 0; each row sums the one below.
        binomials = np.empty((phases, servers + 2), np.intp)
        binomials[-1] = np.arange(servers + 2)
        for j in range(phases - 2, -1, -1):
            binomials[j + 1].cumsum(out=binomials[j])
        self.edges: Indices = binomials[0]
        shape = int(self.edges[-1]), int(self.edges[-1])

        # Every move is that of one server, beside a state of the others.
        others = np.arange(self.edges[-2])
        from_phase_on = _decoded(others, binomials)
        steps = np.take_along_axis(np.diff(binomials), from_phase_on, axis=1)
        with_one_in = others + steps.cumsum(axis=0)
        alike = 1 - np.diff(from_phase_on, axis=0, append=0)  # in that phase, itself included

        moves = service.moves
        self.advance = SparseRates(
            with_one_in[moves.rows].ravel(),
            with_one_in[moves.columns].ravel(),
            (alike[moves.rows] * moves.values[:, None]).ravel(),
            shape,
        )
        last = np.flatnonzero(service.exits)
        rates = (alike[last] * service.exits[last, None]).ravel()
        self.finish = SparseRates(
            with_one_in[last].ravel(), np.tile(others, len(last)), rates, shape
        )
        first = np.flatnonzero(service.initial)
        chances = np.repeat(service.initial[first], len(others))
        self.start = SparseRates(
            np.tile(others, len(first)), with_one_in[first].ravel(), chances, shape
        )

        self.some_idle = range(self.edges[-2])
        self.one_idle = range(self.edges[-3], self.edges[-2])
        self.all_busy = range(self.edges[-2], self.edges[-1])


def _decoded(states: Indices, binomials: Indices) -> Indices:
    """For each phase j, a row with the s_j of each state."""
    counts = np.empty((len(binomials), len(states)), np.intp)
    for j, table in enumerate(binomials):
        counts[j] = np.searchsorted(table, states, side="right") - 1
        states = states - table[counts[j]]
    return counts
