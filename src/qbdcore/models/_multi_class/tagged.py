"""One customer of a class, followed through the chain by its place in its line."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from qbdcore._engine.description import ABANDON
from qbdcore._engine.tagged import drained
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._solvers.classes.system import FCFS, PREEMPTIVE
from qbdcore._solvers.tagged import TaggedCustomerChain
from qbdcore._types import Floats, Indices, Mask
from qbdcore.models._multi_class.chain import MEND, REQUEUE, ClassChain, Move


class FollowedCustomer:
    """A node is a state and a place. The last one, `gone`, stands for having left the line.

    Those who rank lower or come later matter only by filling a capacity against higher classes.
    Otherwise they are left out, and the customer stays the last of its line. The stream's `phases`
    matter only if there are higher classes.
    """

    def __init__(self, chain: ClassChain, k: int) -> None:
        system, line = chain.system, chain.line_of(k)
        self.chain, self.k, self._length = chain, k, chain.lengths[line]
        self._sees_all = line > 0 and system.capacity is not None
        self.phases = system.source.phases if line else 1
        is_last = (self._length > 0) & ~chain.lengths[line + 1 :].any(axis=0)
        self._places = self._length if self._sees_all else is_last * 1
        self._stops = self._places.cumsum()
        self.gone = int(self._stops[-1])
        size = self.gone * self.phases
        require_memory(2000 * size, f"following a customer through {counted(size)} states", MEND)

    @cached_property
    def _kept(self) -> Indices:
        """For each state, the one without those who are left out."""
        if self._sees_all or self.chain.system.discipline == FCFS:
            return np.arange(len(self._length))
        return self.chain.without_lower(self.k).columns

    def _node(self, states: Indices, places: Indices) -> Indices:
        return np.asarray(self._stops[self._kept[states]] - self._length[states] + places)

    def _by_place(self, rates: SparseRates) -> tuple[SparseRates, Indices]:
        """Each move once for every place that the customer may have, and those places."""
        copies = self._places[rates.rows]
        each = rates.where(np.arange(len(copies)).repeat(copies))
        behind = copies.cumsum().repeat(copies) - np.arange(copies.sum())
        return each, self._length[each.rows] - behind

    def moved(self, moves: Sequence[Move], into: FollowedCustomer) -> SparseRates:
        """Between the nodes, but for the customer's own giving up."""
        parts, shape = [], (self.gone + 1, into.gone + 1)
        for rates, line, outcome, first, count in moves:
            each, places = self._by_place(rates)
            sources, is_own = self._node(each.rows, places), line == self.chain.line_of(self.k)
            staying = into._node(each.columns, places + (is_own and outcome == REQUEUE))
            if not is_own or outcome == REQUEUE:
                parts.append(SparseRates(sources, staying, each.values, shape))
                continue
            first, count = (np.broadcast_to(x, rates.size)[each.rows] for x in (first, count))
            ahead = np.clip(places - first, 0, count)
            itself = (first <= places) & (places < first + count)
            for leavers, targets in (
                (ahead, staying - 1),
                (count - ahead - itself, staying),
                (itself * (outcome != ABANDON), np.full(len(places), into.gone)),
            ):
                part = SparseRates(sources, targets, each.values * leavers / count, shape)
                parts.append(part.where(leavers > 0))
        return SparseRates.total(parts)

    @cached_property
    def events(self) -> dict[str, SparseRates]:
        """Between the nodes with their phases."""
        chain, system = self.chain, self.chain.system
        moves = self.moved(chain.moves, self)
        if higher := chain.line_of(self.k):
            seen = range(system.size if self._sees_all else higher)
            source = system.source.grouped([[k] for k in seen])
            arrivals = [
                self.moved([Move(chain.arrivals[k])], self).kron(source.marks[k]) for k in seen
            ]
            moves = SparseRates.total([moves.kron_sum(source.D0), *arrivals])
        giving_up = SparseRates.diagonal(system.patience[self.k] * self.is_waiting)
        return {"move": moves, ABANDON: giving_up}

    @cached_property
    def is_waiting(self) -> Mask:
        """For each node and phase."""
        each, places = self._by_place(SparseRates.identity(len(self._length)))
        if self.chain.system.discipline == PREEMPTIVE and self.chain.serving is not None:
            places = places - self.chain.serving[self.k][each.rows]
        return np.append(places >= 0, False).repeat(self.phases)

    def entered(self, states: Indices, phases: Indices) -> Indices:
        """The node and phase of a customer whose arrival has led to each of these."""
        length = self._length[states]
        nodes = np.where(length > 0, self._node(states, length - 1), self.gone)
        return np.asarray(nodes * self.phases + phases % self.phases)

    def until(self, inside: Mask, joined: Floats) -> TaggedCustomerChain:
        """From the flows of arrivals into each state and phase, until it leaves those `inside`."""
        states, phases = np.nonzero(joined)
        flows = np.bincount(self.entered(states, phases), joined[states, phases], len(inside))
        own = {ABANDON: np.ones(len(inside))}
        return drained(self.events, flows.astype(float), inside, own).tagged
