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

    # In the line, a state is the number behind, and then the state of those ahead.
    ahead, behind = range(first, line.edges[line.top]), SparseRates.identity(places)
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


def _after_the_batch(admitted: Floats, arrival: SparseRates) -> Floats:
    """The flows, given for the first few states, once the rest of each batch has arrived too."""
    flows, step = np.zeros((arrival.size, admitted.shape[2])), arrival.to_scipy().T
    for by_state in admitted[::-1]:
        flows = np.asarray(step @ flows)
        flows[: len(by_state)] += by_state
    return flows.ravel()
