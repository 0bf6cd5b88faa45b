"""Wait and sojourn, by following one admitted customer (Sommereder, 3.2).

At a constant speed, only those ahead matter, so the customer's phase is the state of the queue
that it found, as that drains. If the speed follows the number present, the phase also counts
those who came later, and the stream's phase; in service, it holds the queue of all the others.
"""

from typing import NamedTuple

import numpy as np

from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._solvers.levels import EndlessMiddle
from qbdcore._types import Floats
from qbdcore.distributions._absorbing_chain import AbsorbingChain, no_time, require_room
from qbdcore.distributions._phase_type import PhaseType
from qbdcore.models._queue.floor import Floor, one_arrival, with_stream
from qbdcore.models._queue.general_chain import Solved
from qbdcore.models._queue.rules import QueueRules


class Journey(NamedTuple):
    """Two absorbing chains in a row. Their initial vectors and atoms are flows of customers."""

    line: AbsorbingChain  # its atom is the undelayed, and its exits are the starts of service
    patience_rate: float
    handover: SparseRates  # the rates from the line to the phases of a service that takes time
    service: (
        AbsorbingChain  # its atom is the share that takes none; initially, it holds the undelayed
    )

    def wait(self) -> PhaseType:
        return _normalised(self.line._replace(exits=self.line.exits + self.patience_rate))

    def sojourn(self) -> PhaseType:
        line, service = self.line, self.service
        first, size = len(line.exits), len(line.exits) + len(service.exits)
        moves = [line.moves.placed(0, 0, size), self.handover.placed(0, first, size)]
        return _normalised(
            AbsorbingChain(
                np.concatenate([line.initial, service.initial]),
                line.atom * service.atom,
                SparseRates.total([*moves, service.moves.placed(first, first, size)]),
                np.concatenate([line.exits * service.atom + self.patience_rate, service.exits]),
            )
        )


def _normalised(flows: AbsorbingChain) -> PhaseType:
    if not flows.initial.any():
        return PhaseType._of(no_time())
    total = float(flows.initial.sum()) + flows.atom
    chain = flows._replace(initial=flows.initial / total, atom=flows.atom / total, sparse=True)
    return PhaseType._of(chain.trimmed())


def arrivals_by_rest(rules: QueueRules, floor: Floor, weights: Floats) -> Floats:
    """The rate of arrivals, by how many follow in the batch, the state found and the phase."""
    batches = rules.arrivals._batches
    flows = np.array([weights @ batch.to_scipy() for batch in batches])
    if len(batches) > 1:
        arrival = floor.arrival(rules.admissions(floor.top)).to_scipy().T
        for rest in range(len(batches) - 2, -1, -1):
            flows[rest] += arrival @ flows[rest + 1]
    return flows


def journey(rules: QueueRules, solved: Solved) -> Journey:
    floor, levels = solved
    admissions = np.where(floor.present < floor.top, rules.admissions(floor.top)[floor.present], 0)
    admitted = arrivals_by_rest(rules, floor, levels.weights.reshape(floor.size, -1))
    admitted *= admissions[:, None]
    if rules.speed is not None:
        return _among_later_arrivals(rules, floor, admitted)

    endless = levels.middle if isinstance(levels.middle, EndlessMiddle) else None
    found = admitted.sum(axis=(0, 2))
    return journey_behind(floor, found, rules.patience_rate, endless, levels.chain.first_repeating)


def journey_behind(
    floor: Floor,
    found: Floats,
    patience_rate: float = 0,
    endless: EndlessMiddle | None = None,
    first_repeating: int = 0,
) -> Journey:
    """At a constant speed, from the rate of admissions in each state."""
    first = floor.all_busy.start
    # Whoever finds the level below the seam, or a higher one, is among the flows of the tail.
    ahead = range(first, floor.edges[first_repeating - 1] if endless else floor.size)
    draining = floor.serving(np.ones(floor.top + 1), patience_rate)
    starts = floor.finish.block(ahead, floor.freed).row_sums()
    line = AbsorbingChain(
        found[ahead], float(found[:first].sum()), draining.block(ahead, ahead), starts
    )
    if endless:
        line = _with_endless_line(line, floor, endless)
    service = floor.service._replace(initial=line.atom * floor.service.initial)
    return Journey(
        line, patience_rate, SparseRates.outer(line.exits, floor.service.initial), service
    )


def _with_endless_line(line: AbsorbingChain, floor: Floor, tail: EndlessMiddle) -> AbsorbingChain:
    """Add the customers who find any number ahead, in finitely many phases.

    Each of them is a flow up through a cut, and the flows through successive cuts form a Markov
    chain on the ways up. Run backwards, a step for each departure, that chain counts the customer
    down to the first cut without ever holding its position.
    """
    busy = floor.pool.all_busy
    flows = tail.total_flows()
    ways = np.flatnonzero(flows)
    flows, ratio = flows[ways], tail.ratio[np.ix_(ways, ways)]
    require_room(len(ways) * len(busy), len(ways) ** 2 * len(floor.refill.values))
    backwards = SparseRates.from_dense((flows[:, None] * ratio / flows).T)
    to_first_cut = SparseRates.from_dense((tail.entries[ways] / flows)[:, None])
    servers = tail.ways.up.landing_phases()[ways].reshape(len(ways), len(busy), -1).sum(axis=2)

    first, size = len(line.exits), len(line.exits) + len(ways) * len(busy)
    within = SparseRates.identity(len(ways)).kron(floor.pool.advance.block(busy, busy))
    moves = [
        line.moves.placed(0, 0, size),
        (within + backwards.kron(floor.refill)).off_diagonal().placed(first, first, size),
        to_first_cut.kron(floor.refill).placed(first, first - len(busy), size),
    ]
    initial = np.append(line.initial, flows[:, None] * servers)
    return AbsorbingChain(
        initial, line.atom, SparseRates.total(moves), np.pad(line.exits, (0, size - first))
    )


def _among_later_arrivals(rules: QueueRules, floor: Floor, admitted: Floats) -> Journey:
    stream, first, places = rules.arrivals, floor.all_busy.start, floor.top - floor.servers
    speeds, admissions = rules.speeds(floor.top), np.append(rules.admissions(floor.top)[:-1], 0)
    silent, same_stream = stream._epochs._silent, SparseRates.identity(stream.phases)

    # In service, the others are a queue with one server and one place less.
    others = Floor(floor.pool, floor.service, floor.servers - 1, floor.top - 1)
    arrival = others.arrival(admissions[1:])
    around = with_stream(
        others.serving(speeds[1:], rules.patience_rate), arrival, silent, stream._batches
    )
    own, pace = floor.service, np.repeat(speeds[1:][others.present], stream.phases)
    undelayed = _after_the_batch(admitted[:, :first], arrival)
    service = AbsorbingChain(
        np.outer(undelayed, own.initial).ravel(),
        own.atom,
        around.kron(SparseRates.identity(len(own.exits)))
        + SparseRates.diagonal(pace).kron(own.moves),
        np.outer(pace, own.exits).ravel(),
    )

    # In the line, a state is the number behind, and then the state of those ahead.
    ahead, behind = range(first, floor.edges[floor.top]), SparseRates.identity(places)
    size = places * len(ahead) * stream.phases
    require_memory(
        200 * size * (rules.batch + stream.phases + len(own.exits) + 2),
        f"following a customer through {counted(size)} states, as the speed changes,",
        "Set a smaller capacity, or use mean_sojourn.",
    )
    present = np.add.outer(np.arange(places) + 1, floor.present[ahead]).ravel()
    kept = np.flatnonzero(np.repeat(present <= floor.top, stream.phases))
    present, same_ahead = np.minimum(present, floor.top), SparseRates.identity(len(ahead))
    serving = behind.kron((floor.advance + floor.finish).block(ahead, ahead)).scaled_rows(
        speeds[present]
    )
    if rules.patience_rate:
        leaving = SparseRates.shift(places, -1) * np.arange(1.0, places)
        serving += leaving.kron_sum(floor.abandon.block(ahead, ahead)) * rules.patience_rate
    arrival = one_arrival(SparseRates.shift(places, 1).kron(same_ahead), admissions[present])
    moves = with_stream(serving, arrival, silent, stream._batches).among(kept)
    delayed = _after_the_batch(admitted[:, ahead], arrival)[kept]

    # The freed server takes the customer, and those behind become the others' line.
    starts = behind.kron(floor.finish.block(ahead, floor.freed)).scaled_rows(speeds[present])
    starts = starts.placed(0, floor.freed.start, max(len(present), others.size)).kron(same_stream)
    starts = starts.where(np.isin(starts.rows, kept))
    starts = SparseRates(
        np.searchsorted(kept, starts.rows), starts.columns, starts.values, (len(kept), around.size)
    )
    line = AbsorbingChain(delayed, float(undelayed.sum()), moves, starts.row_sums())
    return Journey(
        line, rules.patience_rate, starts.kron(SparseRates.from_dense(own.initial[None])), service
    )


def _after_the_batch(admitted: Floats, arrival: SparseRates) -> Floats:
    """The flows, given for the first few states, once the rest of each batch has arrived too."""
    flows, step = np.zeros((arrival.size, admitted.shape[2])), arrival.to_scipy().T
    for by_state in admitted[::-1]:
        flows = np.asarray(step @ flows)
        flows[: len(by_state)] += by_state
    return flows.ravel()
