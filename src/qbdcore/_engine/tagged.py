"""Waits, by following one customer from the state that it joins.

In order of arrival, only those ahead matter. So the system drains, with no more arrivals, until
nobody is waiting: the tagged customer is the last who does.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from qbdcore._engine.description import ABANDON, EventChain
from qbdcore._engine.steady import SteadyState
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._solvers.infinite_levels import CensoredTail, MatrixCensoring
from qbdcore._solvers.level_chain import LevelChain
from qbdcore._solvers.tagged import TaggedCustomerChain, through_tail
from qbdcore._types import Floats, Indices, Mask
from qbdcore.distributions._absorbing_chain import AbsorbingChain


class Drained(NamedTuple):
    tagged: TaggedCustomerChain
    states: Indices  # for each of its phases, the system's state, or one like it


def drained(
    events: Mapping[str, SparseRates],
    joined: Floats,
    inside: Mask,
    own: Mapping[str, Floats],
    undelayed: float = 0.0,
) -> Drained:
    """From the flows into each state, until the system leaves those `inside`.

    In each state, a share of the events with some labels are the customer's `own`, and end its
    stay.
    """
    states, ends, parts = np.flatnonzero(inside), np.zeros(len(inside)), []
    for label, moves in events.items():
        if label in own:
            ends += moves.row_sums() * own[label]
        parts.append(moves.scaled_rows(1 - own[label]) if label in own else moves)
    moves = SparseRates.total(parts).off_diagonal()
    exits = moves.where(~inside[moves.columns]).row_sums()[states]
    undelayed += float(joined[~inside].sum())
    line = AbsorbingChain(joined[states], undelayed, moves.among(states), exits, sparse=True)
    return Drained(TaggedCustomerChain(line, ends[states]), states)


def own_abandonment(waiting: Indices) -> dict[str, Floats]:
    """Everybody in line is as likely to give up."""
    return {ABANDON: 1 / np.maximum(waiting, 1)}


def own_events(chain: EventChain) -> dict[str, Floats]:
    """The shares of a chain's events that end the stay of the last in line."""
    shares = chain.last_to_leave
    return own_abandonment(chain.counts["waiting"]) if shares is None else {ABANDON: shares}


def drained_with_tail(
    state: SteadyState,
    events: Mapping[str, SparseRates],
    joined: Floats,
    inside: Mask,
    own: Mapping[str, Floats],
) -> Drained:
    """Likewise where the levels repeat for ever. Nobody ends its stay in a repeating level."""
    chain, level, tail = state.chain, state.levels.first_repeating, state.levels.middle
    edges = chain.edges // chain.source.phases
    is_listed = np.arange(chain.size) < edges[level]
    (line, ends), states = drained(events, joined * is_listed, inside & is_listed, own)
    if not isinstance(tail, CensoredTail):  # a phase-type duration needs matrices without signs
        blocks = LevelChain(
            chain.moves, chain.edges, level, math.inf, state.description.jump
        ).repeating()
        censoring, cut = (
            MatrixCensoring(blocks, "auto", state.tolerance, by_phase=True),
            chain.edges[level],
        )
        tail = censoring.tail(state.levels.weights[cut - len(censoring.through) : cut])
    draining = SparseRates.total(list(events.values())).off_diagonal()
    servers = LevelChain(draining, edges, level, math.inf, state.description.jump).repeating()
    lands_in = tail.censoring.lands_in // chain.source.phases
    order = np.argsort(lands_in, kind="stable")
    crossings, first, size = tail.crossings()[order], line.size, line.size + len(order)
    within, falls = through_tail(
        tail.ratio[np.ix_(order, order)], crossings, servers.local, servers.downs
    )
    below = SparseRates.total(
        [
            x.placed(0, edges[level - depth], max(size, chain.size))
            for depth, x in enumerate(falls, 1)
        ]
    )
    stays = inside[below.columns]
    into_listed = below.where(stays)
    places = np.searchsorted(states, into_listed.columns)
    moves = SparseRates.total(
        [
            line.moves.placed(0, 0, size),
            within.placed(first, first, size),
            SparseRates(first + into_listed.rows, places, into_listed.values, (size, size)),
        ]
    )
    initial = np.append(line.initial, tail.entries[order] * crossings)
    exits = np.append(line.exits, below.where(~stays).row_sums()[: len(order)])
    line = AbsorbingChain(initial, line.atom, moves, exits, not moves.is_dense())
    tagged = TaggedCustomerChain(line, np.pad(ends, (0, len(order))))
    return Drained(tagged, np.append(states, edges[level] + lands_in[order]))


def joins_in_place(state: SteadyState) -> bool:
    """Whether an arrival in a repeating level keeps the phase, as `through_tail` needs."""
    chain, level = state.chain, state.levels.first_repeating
    first, stop = chain.edges[level : level + 2] // chain.source.phases
    moves = chain.admitting.block(range(first, stop), range(stop, 2 * stop - first))
    is_diagonal = len(moves.values) == stop - first and (moves.rows == moves.columns).all()
    return bool(is_diagonal and not np.ptp(moves.values))
