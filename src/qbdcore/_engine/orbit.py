"""An orbit of customers who will try again, beside any queue (Falin and Templeton, 1997)."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._engine.description import ABANDON, Description, EventChain, with_source
from qbdcore._engine.measures import ChainMeasures
from qbdcore._engine.steady import SteadyState
from qbdcore._engine.transient import counts_in, follow, one_or_all
from qbdcore._engine.truncation import mass_beyond
from qbdcore._errors import TooLargeError
from qbdcore._numerics import checks
from qbdcore._numerics.accuracy import audited
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._solution import Solution
from qbdcore._solvers.boundary import one_class_weights
from qbdcore._solvers.level_chain import LevelDistribution
from qbdcore._types import Floats, Indices, Mask
from qbdcore.distributions._count import Count, count_of, listed_count

RETRY = "retry"
_MEND = "Add servers, or let fewer try again, or sooner."
_MOST_STATES, _MOST_WORK = 3_000_000, 2e10


class Orbit(NamedTuple):
    """Each member tries at the `rate`. The chances of joining follow each kind of failure."""

    rate: float
    blocked: float
    abandoned: float

    def beside(self, queue: EventChain, most: int) -> OrbitChain:
        """Each state of the queue with 0 to `most` in orbit. Any more are lost."""
        size, source = most + 1, queue.source
        entries = queue.size * (source.entries + 3) + sum(
            len(x.values) for x in queue.events.values()
        )
        require_memory(150 * size * entries * source.phases, f"an orbit of {counted(most)}", _MEND)
        same, members = SparseRates.identity(size), np.arange(size)
        grows = SparseRates(members, np.minimum(members + 1, most), np.ones(size), (size, size))
        tries = SparseRates.shift(size, -1) * members[1:] * self.rate

        def after(chance: float) -> SparseRates:
            return (grows * chance + same * (1 - chance)).merged()

        events = {
            label: moves.kron(after(self.abandoned) if label == ABANDON else same)
            for label, moves in queue.events.items()
        }
        refusing = 1 - queue.admissions
        gone = SparseRates.diagonal(refusing * (1 - self.blocked))
        events[RETRY] = (queue.admitting + gone).kron(tries)
        counts = {name: values.repeat(size) for name, values in queue.counts.items()}
        assert queue.join is not None
        return OrbitChain(
            queue.levels.repeat(size),
            events,
            counts | {"orbit": np.tile(members, queue.size)},
            source,
            queue.join.kron(same),
            queue.admissions.repeat(size),
            np.kron(queue.initial, np.eye(1, size)[0]),
            refused=SparseRates.diagonal(refusing).kron(after(self.blocked)),
        )


@dataclass
class OrbitChain(EventChain):
    """`refused` is what an arrival does if it is turned away, times the probability of that."""

    refused: SparseRates = field(default_factory=lambda: SparseRates.zeros(1))

    @cached_property
    def arrival(self) -> SparseRates:
        return self.admitting + self.refused

    @cached_property
    def moves(self) -> SparseRates:
        return with_source(SparseRates.total(list(self.events.values())), self.arrival, self.source)

    def among(self, states: Indices, levels: Indices) -> OrbitChain:
        """Only these states, in this order and with these levels."""
        assert self.join is not None
        return OrbitChain(
            levels,
            {label: moves.among(states) for label, moves in self.events.items()},
            {name: values[states] for name, values in self.counts.items()},
            self.source,
            self.join.among(states),
            self.admissions[states],
            np.pad(self.initial, (0, self.size - len(self.initial)))[states],
            refused=self.refused.among(states),
        )


class OrbitMeasures(ChainMeasures):
    """By attempt. The orbit, and a line with no end, are cut where they hold a negligible mass.

    `heights` are the first cuts to try: of the line above `regular_from`, and of the orbit.
    """

    def __init__(
        self, description: Description, orbit: Orbit, tolerance: float, heights: tuple[int, int]
    ) -> None:
        (height, most), last = heights, description.last or math.inf
        while True:
            queue = description.chain(top := int(min(description.regular_from + height, last)))
            # Elimination cuts the chain across the shorter of its two directions.
            states, across = queue.size * queue.source.phases * most, min(top + 1, most)
            work = states * (states / max(top + 1, most)) ** 2 / across
            if states > _MOST_STATES or work > _MOST_WORK:
                raise TooLargeError(
                    f"an orbit of {counted(most)} makes {counted(states)} states. {_MEND}"
                )
            flat, residual = one_class_weights(orbit.beside(queue, most).moves)
            weights = flat.reshape(queue.size, most + 1, -1)
            in_orbit, present = (
                weights.sum(axis=(0, 2)),
                np.bincount(queue.levels, weights.sum(axis=(1, 2))),
            )
            past_line, higher = (0.0, 0) if top == last else _beyond(present, height, tolerance)
            past_orbit, more = _beyond(in_orbit, most, tolerance)
            if not higher + more:
                break
            height, most = height + higher, most + more
        accuracy = replace(audited("orbit", residual), truncated_mass=past_line + past_orbit)
        if description.probed:
            note = f"{description.probed} is assumed to let no mass gather beyond level {top}."
            accuracy = replace(accuracy, exact=False, note=note)
        levels = LevelDistribution(queue.edges, weights.sum(axis=1).ravel(), accuracy)
        state = _ListedState(description, queue, levels, tolerance, is_cut=top < last)
        super().__init__(state, orbit.rate * weights.sum(axis=2) @ np.arange(most + 1))
        self.orbit, self.joint = listed_count(in_orbit), weights
        abandoning = self.admitted * self.abandonment_probability
        lost = self._blocked * (1 - orbit.blocked) + abandoning * (1 - orbit.abandoned)
        self.loss_probability = min(1.0, lost / queue.source.rate)


class _ListedState(SteadyState):
    """Its description leaves out the orbit, and so cannot extend a count."""

    def count(self, name: str) -> Count:
        return count_of(self.chain.counts[name], self.shares)


def _beyond(masses: Floats | Indices, height: int, tolerance: float) -> tuple[float, int]:
    """The mass past a cut, and how far to raise it. A rare failure keeps its digits too."""
    scale = max(float(masses[-height:].sum()), 1e-200)
    mass, more = mass_beyond(np.asarray(masses, float), height, tolerance * scale)
    return mass, more and min(max(more, height // 4), 3 * height)


def transient_with_orbit(
    description: Description, orbit: Orbit | None, t: ArrayLike, tol: float
) -> Any:
    """As `transient`, with a cut for any orbit too, and with the description's note."""
    times, last = checks.times("t", t), description.last or math.inf

    def within(cuts: dict[Any, int]) -> tuple[EventChain, dict[Any, Mask]]:
        chain = description.chain(top := int(min(description.lowest_top + cuts["top"], last)))
        chain = orbit.beside(chain, cuts["orbit"]) if orbit else chain
        meeting = {"top": chain.levels > top - description.jump} if top < last else {}
        if orbit:
            meeting["orbit"] = chain.counts["orbit"] > cuts["orbit"] - description.jump
        return chain, meeting

    first = {"top": 65 * description.jump, "orbit": 16 * description.jump}
    chain, found = follow(within, first, times.ravel(), checks.tolerance(tol, least=1e-14))
    flagged = partial(replace, exact=not description.note, note=description.note)
    answers = [
        Solution(counts_in(chain.counts, x.shares), t=x.t, accuracy=flagged(x.accuracy))
        for x in found
    ]
    return one_or_all(times, answers)
