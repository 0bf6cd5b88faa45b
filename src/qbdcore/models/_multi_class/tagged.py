"""One customer of a class, followed through the chain by its place in its line."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from qbdcore._engine.description import ABANDON
from qbdcore._engine.tagged import drained
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._solvers.classes.system import FCFS, PREEMPTIVE
from qbdcore._solvers.tagged import TaggedCustomerChain
from qbdcore._types import Floats, Indices, Mask
from qbdcore.models._multi_class.chain import MEND, ClassChain, PoolChain


class FollowedCustomer:
    """A node is a state and a place; one more stands for having left the line.

    Those who come later and rank no higher matter only by filling a capacity. Otherwise they are
    left out, and the customer stays the last of its line.
    """

    def __init__(self, chain: ClassChain, k: int) -> None:
        system = chain.system
        self.chain, self._k, self._length = chain, k, chain.lengths[chain.line_of(k)]
        is_passed = system.discipline != FCFS and k > 0
        self._sees_all = is_passed and system.capacity is not None
        self.phases = system.source.phases if is_passed else 1
        self._places = self._length if self._sees_all else np.minimum(self._length, 1)
        self._stops = self._places.cumsum()
        self.gone = int(self._stops[-1])
        size = self.gone * self.phases
        require_memory(2000 * size, f"following a customer through {counted(size)} states", MEND)

    def _node(self, states: Indices, places: Indices) -> Indices:
        return np.asarray(self._stops[states] - self._length[states] + places)

    def _by_place(self, rates: SparseRates) -> tuple[SparseRates, Indices]:
        """Each move once for every place that the customer may have, and those places."""
        copies = self._places[rates.rows]
        each = rates.where(np.arange(len(copies)).repeat(copies))
        return each, np.arange(copies.sum()) - copies.cumsum().repeat(copies) + self._length[
            each.rows
        ]

    def _among(self, rates: SparseRates, places: Indices, targets: Indices) -> SparseRates:
        shape = (self.gone + 1,) * 2
        moves = SparseRates(self._node(rates.rows, places), targets, rates.values, shape)
        return moves.where(rates.values > 0)

    def _in_place(self, rates: SparseRates) -> SparseRates:
        each, places = self._by_place(rates)
        return self._among(each, places, self._node(each.columns, places))

    @cached_property
    def nodes(self) -> tuple[Indices, Indices]:
        """The state and the place of each."""
        each, places = self._by_place(SparseRates.identity(len(self._length)))
        return each.rows, places

    @cached_property
    def events(self) -> dict[str, SparseRates]:
        """With the phase of the stream, if that matters. The customer's own giving up is apart."""
        chain, system, k, parts = self.chain, self.chain.system, self._k, []
        for rates, line, outcome, first, count in chain.moves:
            if line != chain.line_of(k):
                parts.append(self._in_place(rates))
                continue
            each, places = self._by_place(rates)
            first, count = (np.broadcast_to(x, rates.size)[each.rows] for x in (first, count))
            ahead = np.clip(places - first, 0, count)
            own = (first <= places) & (places < first + count)
            outcomes = [
                (ahead, self._node(each.columns, places - 1)),
                (count - ahead - own, self._node(each.columns, places)),
                (own * (outcome != ABANDON), np.full(len(places), self.gone)),
            ]
            parts += [self._among(each * (n / count), places, to) for n, to in outcomes]
        moves = SparseRates.total(parts)
        if system.discipline != FCFS and k:
            seen = system.size if self._sees_all else k
            source = system.source.grouped([[j] for j in range(seen)])
            arrivals = map(self._in_place, chain.arrivals)
            moves = SparseRates.total(
                [moves.kron_sum(source.D0), *map(SparseRates.kron, arrivals, source.marks)]
            )
        giving_up = SparseRates.diagonal(system.patience[k] * self.is_waiting)
        return {"move": moves, ABANDON: giving_up}

    @cached_property
    def is_waiting(self) -> Mask:
        states, places = self.nodes
        served = 0
        if self.chain.system.discipline == PREEMPTIVE and self.chain.serving is not None:
            served = self.chain.serving[self._k][states]
        return np.append(places >= served, False).repeat(self.phases)

    def entering(self, joined: Floats) -> Floats:
        """From the flows into each state and phase of the stream, those into the nodes."""
        chain, flows = self.chain, joined if self.phases > 1 else joined.sum(axis=1, keepdims=True)
        if isinstance(chain, PoolChain) and not self._sees_all:
            flows = chain.without_lower(self._k).to_scipy().T @ flows
        entering, in_line = np.zeros((self.gone + 1, self.phases)), self._length > 0
        entering[self._stops[in_line] - 1], entering[-1] = (
            flows[in_line],
            flows[~in_line].sum(axis=0),
        )
        return entering.ravel()

    def until(self, inside: Mask, joined: Floats) -> TaggedCustomerChain:
        own = {ABANDON: np.ones(len(inside))}
        return drained(self.events, self.entering(joined), inside, own).tagged
