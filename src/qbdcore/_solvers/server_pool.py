"""The states of alike servers: how many are in each phase of service, not which.

States are numbered by the number busy first. With k phases, and s_j servers in phase j or later,
a state's number is the sum over j of C(s_j + k - 1 - j, k - j). A server that moves to a later
phase raises that number, so service without cycles gives a triangular matrix.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._types import Floats, Indices
from qbdcore.distributions._absorbing_chain import AbsorbingChain
from qbdcore.streams._process import ArrivalProcess


def state_count(phases: int, busy: int) -> int:
    """How many states have this many servers busy."""
    return math.comb(busy + phases - 1, phases - 1)


class ServerPool(NamedTuple):
    """The moves between all states from no server busy to every one."""

    edges: Indices  # the states with n busy are those from `edges[n]` to `edges[n + 1]`
    advance: SparseRates  # the rates at which a service changes phase
    finish: SparseRates  # and at which one ends
    start: SparseRates  # the probabilities of the state after one more service starts

    @classmethod
    def alike(cls, service: AbsorbingChain, servers: int) -> ServerPool:
        phases = len(service.exits)
        # Row j holds C(s + k - 1 - j, k - j) for s from 0; each row sums the one below.
        binomials = np.empty((phases, servers + 2), np.intp)
        binomials[-1] = np.arange(servers + 2)
        for j in range(phases - 2, -1, -1):
            binomials[j + 1].cumsum(out=binomials[j])
        edges = binomials[0]
        shape = int(edges[-1]), int(edges[-1])

        # Every move is that of one server, beside a state of the others.
        others = np.arange(edges[-2])
        from_phase_on = _decoded(others, binomials)
        steps = np.take_along_axis(np.diff(binomials), from_phase_on, axis=1)
        with_one_in = others + steps.cumsum(axis=0)
        alike = 1 - np.diff(from_phase_on, axis=0, append=0)  # in that phase, itself included

        moves = service.moves
        advance = SparseRates(
            with_one_in[moves.rows].ravel(),
            with_one_in[moves.columns].ravel(),
            (alike[moves.rows] * moves.values[:, None]).ravel(),
            shape,
        )
        last = np.flatnonzero(service.exits)
        rates = (alike[last] * service.exits[last, None]).ravel()
        finish = SparseRates(with_one_in[last].ravel(), np.tile(others, len(last)), rates, shape)
        first = np.flatnonzero(service.initial)
        chances = np.repeat(service.initial[first], len(others))
        start = SparseRates(np.tile(others, len(first)), with_one_in[first].ravel(), chances, shape)

        return cls(edges, advance, finish, start)

    @classmethod
    def windowed(cls, service: AbsorbingChain, least: Indices, most: Indices) -> ServerPool:
        """For two phases. With n busy, from `least[n]` to `most[n]` of them are in the second.

        A move that would leave that window ends in its nearest state with the right number busy.
        """
        edges = np.append(0, (most + 1 - least).cumsum())
        busy, size = np.repeat(np.arange(len(least)), np.diff(edges)), int(edges[-1])
        second = np.arange(size) - edges[busy] + least[busy]

        def moves(rates: Floats, more_busy: int, more_in_second: int) -> SparseRates:
            states = np.flatnonzero((rates > 0) & (busy + more_busy < len(least)))
            n = busy[states] + more_busy
            place = (second[states] + more_in_second).clip(least[n], most[n]) - least[n]
            return SparseRates(states, edges[n] + place, rates[states], (size, size))

        first, changes, chances = busy - second, service.moves.row_sums(), service.initial
        advance = moves(first * changes[0], 0, 1) + moves(second * changes[1], 0, -1)
        finish = moves(first * service.exits[0], -1, 0) + moves(second * service.exits[1], -1, -1)
        start = moves(np.full(size, chances[0]), 1, 0) + moves(np.full(size, chances[1]), 1, 1)
        return cls(edges, advance.off_diagonal(), finish, start)

    @classmethod
    def correlated(cls, services: ArrivalProcess) -> ServerPool:
        """One server whose services are the gaps of a stream, which stands still while it idles."""
        m = services.phases
        return cls(
            np.array([0, m, 2 * m]),
            services.D0.placed(m, m, 2 * m),
            services.D1.placed(m, 0, 2 * m),
            SparseRates.identity(m).placed(0, m, 2 * m),
        )

    @property
    def servers(self) -> int:
        return len(self.edges) - 2

    @property
    def busy(self) -> Indices:
        """The number in each state."""
        return np.repeat(np.arange(self.servers + 1), np.diff(self.edges))

    @property
    def all_busy(self) -> range:
        return range(*self.edges[-2:])

    @property
    def one_idle(self) -> range:
        return range(*self.edges[-3:-1]) if self.servers else range(0)

    def refill(self) -> SparseRates:
        """With all busy, the rates at which a service ends and the next one starts."""
        busy, freed = self.all_busy, self.one_idle
        return self.finish.block(busy, freed) @ self.start.block(freed, busy)

    def without_one(self) -> ServerPool:
        kept = range(self.edges[-2])
        return ServerPool(self.edges[:-1], *(moves.block(kept, kept) for moves in self[1:]))


def _decoded(states: Indices, binomials: Indices) -> Indices:
    """For each phase j, a row with the s_j of each state."""
    counts = np.empty((len(binomials), len(states)), np.intp)
    for j, table in enumerate(binomials):
        counts[j] = np.searchsorted(table, states, side="right") - 1
        states = states - table[counts[j]]
    return counts
