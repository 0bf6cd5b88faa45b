"""A customer's time in the line, as a phase-type duration.

Only those ahead matter, so the customer's phase is the state that it found, as that drains. The
customers who find the last listed level or a higher one are flows up through cuts, whose ratio from
cut to cut is H. If the servers' phase moves at the rates S0 while the level stays, and Sk as it
falls by k, their flows x into the listed levels sum to x exp((S0 + H S1 + H H S2 + ...) t), as for
the MAP/PH/c queue. That takes one phase for each way up, however long the line.
"""

from typing import NamedTuple

import numpy as np

from qbdcore._kernels.dense import matmul
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._types import Floats, Indices, Mask
from qbdcore.distributions._absorbing_chain import AbsorbingChain, no_time, require_room
from qbdcore.distributions._phase_type import PhaseType
from qbdcore.models._separable.matrices import MatrixTail
from qbdcore.models._separable.strip import Strip


class Journey(NamedTuple):
    """The first phases are the listed states `held`; the others stand for the levels above them."""

    flows: Floats  # of customers into each phase
    moves: SparseRates
    leaving: SparseRates  # the rates from each phase to the states that hold nobody up
    held: Indices

    def phases(self, undelayed: float) -> AbsorbingChain:
        """Up to a factor."""
        return AbsorbingChain(self.flows, undelayed, self.moves, self.leaving.row_sums())


def journey(
    tail: MatrixTail, servers: Strip, serving: SparseRates, found: Floats, holds: Mask
) -> Journey:
    """Over the servers' listed states, without the stream's phase or any move up.

    `serving` has the moves among those states, `found` the flow of customers who find each, and
    `holds` marks those in which the customer goes on waiting.
    """
    phases, top = servers.phases, serving.size - servers.phases
    # The ways in the order of the servers' phase; each phase has the same kinds of way.
    stream_phases = tail.ways.occupancy.shape[1] // phases
    order = np.argsort(tail.ways.lands_in // stream_phases, kind="stable")
    ratio, scale = tail.ways.ratio[np.ix_(order, order)], tail.crossings()[order]
    ways, kinds = len(order), len(order) // phases
    require_room(top + ways, ways**2 + len(serving.values), "Use fewer servers or phases.")

    same_kind, any_kind = SparseRates.identity(kinds), SparseRates.from_dense(np.ones((kinds, 1)))
    within = servers.local.kron(same_kind).dense()
    falls = [
        serving.block(range(top, serving.size), range(top))
        .kron(any_kind)
        .placed(top, 0, top + ways)
    ]
    power = ratio
    for height, down in enumerate(servers.downs, 1):
        within += _times(power, down.kron(same_kind))
        for beyond, longer in enumerate(servers.downs[height:], 1):
            rates = SparseRates.from_dense(_times(power, longer.kron(any_kind)))
            falls.append(rates.placed(top, top - beyond * phases, top + ways))
        power = matmul(power, ratio) if height < len(servers.downs) else power

    # Scaling the ways by `crossings` makes those rates a generator.
    moves = SparseRates.total(
        [
            serving.where(serving.rows < top).placed(0, 0, top + ways),
            SparseRates.total(falls).scaled_rows(np.append(np.ones(top), 1 / scale)),
            SparseRates.from_dense(within * scale / scale[:, None]).placed(top, top, top + ways),
        ]
    ).off_diagonal()
    inside = np.append(holds[:top], np.ones(ways, bool))
    kept, out = np.flatnonzero(inside), moves.where(inside[moves.rows] & ~inside[moves.columns])
    leaving = SparseRates(
        np.searchsorted(kept, out.rows), out.columns, out.values, (len(kept), serving.size)
    )
    flows = np.append(found[:top], tail.entries[order] * scale)[kept]
    return Journey(flows, moves.among(kept), leaving, kept[:-ways])


def _times(dense: Floats, moves: SparseRates) -> Floats:
    return np.asarray(dense @ moves.to_scipy())


def duration_of(flows: AbsorbingChain) -> PhaseType:
    """From a chain whose initial vector and atom are flows of customers."""
    if not flows.initial.any():
        return PhaseType._of(no_time())
    total = float(flows.initial.sum()) + flows.atom
    chain = flows._replace(initial=flows.initial / total, atom=flows.atom / total)
    return PhaseType._of(chain._replace(sparse=not flows.moves.is_dense()).trimmed())
