"""The tagged customer of a line whose speed follows the number present.

Later arrivals then matter. In the line, the phase also counts those behind, and holds the source's
phase; in service, it holds the line of all the others.
"""

import numpy as np

from qbdcore._engine.description import EventChain, with_source
from qbdcore._engine.waiting_line import WaitingLine
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._solvers.tagged import TaggedCustomerChain
from qbdcore._types import Floats
from qbdcore.distributions._absorbing_chain import AbsorbingChain


def among_later_arrivals(
    line: WaitingLine,
    chain: EventChain,
    admitted: Floats,
    own: AbsorbingChain,
    speeds: Floats,
    patience_rate: float,
) -> tuple[TaggedCustomerChain, AbsorbingChain, SparseRates]:
    """With the arguments of its `sojourn`. `admitted` is as from `EventChain.arrivals`."""
    source, pool, places = chain.source, line.pool, line.top - line.pool.servers
    admissions, first = chain.admissions[line.edges[:-1]], pool.all_busy.start

    # In service, the others are a queue with one server and one place less.
    rest = WaitingLine(pool.without_one(), line.top - 1, own)
    others = rest.fed_by(source, admissions[1:], speeds[1:], patience_rate)
    pace = np.repeat(speeds[1:][rest.present], source.phases)
    undelayed = _after_the_batch(admitted[:, :first], others.arrival)
    service = AbsorbingChain(
        np.outer(undelayed, own.initial).ravel(),
        own.atom,
        others.moves.kron(SparseRates.identity(own.size))
        + SparseRates.diagonal(pace).kron(own.moves),
        np.outer(pace, own.exits).ravel(),
    )

    ahead, paces = range(first, line.edges[line.top]), speeds[pool.servers + 1 :]
    is_birth_death = source.is_poisson and own.size == 1 and not own.atom
    if is_birth_death and places and not (patience_rate or np.ptp(paces)):
        rate = pool.servers * paces[0] * own.exits[0]
        waiting = _reversed_line(admitted[0, ahead, 0], float(undelayed.sum()), rate)
        handover = SparseRates.diagonal(waiting.exits).placed(0, first - 1, rest.size)
        return TaggedCustomerChain(waiting), service, handover

    # In the line, a state is the number behind, and then the state of those ahead.
    behind = SparseRates.identity(places)
    size = places * len(ahead) * source.phases
    require_memory(
        200 * size * (source.largest_batch + source.phases + own.size + 2),
        f"following a customer through {counted(size)} states, as the speed changes,",
        "Set a smaller capacity, or use mean_sojourn.",
    )
    present = np.add.outer(np.arange(places) + 1, line.present[ahead]).ravel()
    kept = np.flatnonzero(np.repeat(present <= line.top, source.phases))
    present = np.minimum(present, line.top)
    serving = behind.kron((line.advance + line.finish).block(ahead, ahead)).scaled_rows(
        speeds[present]
    )
    if patience_rate:
        leaving = SparseRates.shift(places, -1) * np.arange(1.0, places)
        serving += leaving.kron_sum(line.abandon.block(ahead, ahead)) * patience_rate
    join = SparseRates.shift(places, 1).kron(SparseRates.identity(len(ahead)))
    arrival = join.scaled_rows(admissions[present]) + SparseRates.diagonal(1 - admissions[present])
    moves = with_source(serving, arrival, source).among(kept)
    delayed = _after_the_batch(admitted[:, ahead], arrival)[kept]

    # The freed server takes the customer, and those behind become the others' line.
    starts = behind.kron(line.finish.block(ahead, pool.one_idle)).scaled_rows(speeds[present])
    starts = starts.placed(0, pool.one_idle.start, max(len(present), rest.size))
    starts = starts.kron(SparseRates.identity(source.phases))
    starts = starts.where(np.isin(starts.rows, kept))
    shape = len(kept), others.moves.size
    starts = SparseRates(np.searchsorted(kept, starts.rows), starts.columns, starts.values, shape)
    waiting = AbsorbingChain(delayed, float(undelayed.sum()), moves, starts.row_sums(), sparse=True)
    handover = starts.kron(SparseRates.from_dense(own.initial[None]))
    return TaggedCustomerChain(waiting, patience_rate), service, handover


def _reversed_line(joining: Floats, undelayed: float, rate: float) -> AbsorbingChain:
    """The wait in a birth-death line that moves at one rate, ending in the phase of those behind.

    In reverse, it is the same queue. So those who leave b behind are as many as those `joining`
    behind b, and have waited for b + 1 departures. The phases count these, and not the pairs.
    """
    later = np.cumsum(joining[::-1])[::-1]
    later = later[: max(1, np.count_nonzero(later))]
    size, reached = len(later), np.where(later > 0, later, 1)
    moves = SparseRates.shift(size, 1) * (rate * (later[1:] / reached[:-1]))
    exits = rate * np.where(later > 0, joining[:size] / reached, 1)
    return AbsorbingChain(later[0] * np.eye(1, size)[0], undelayed, moves, exits, sparse=True)


def _after_the_batch(admitted: Floats, arrival: SparseRates) -> Floats:
    """The flows, given for the first few states, once the rest of each batch has arrived too."""
    flows, step = np.zeros((arrival.size, admitted.shape[2])), arrival.to_scipy().T
    for by_state in admitted[::-1]:
        flows = np.asarray(step @ flows)
        flows[: len(by_state)] += by_state
    return flows.ravel()
