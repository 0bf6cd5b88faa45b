"""The time that one customer spends in line, as an absorbing chain (Sommereder, 3.2)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qbdcore._kernels.dense import matmul
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._types import Floats
from qbdcore.distributions._absorbing_chain import AbsorbingChain, require_room
from qbdcore.distributions._phase_type import PhaseType, phase_type


class TaggedCustomerChain(NamedTuple):
    """The initial vector and the atom of its `line` are flows: of the delayed, and of the others.

    The exits are the starts of service, and the customer gives up at the rates `abandons`.
    """

    line: AbsorbingChain
    abandons: Floats | float = 0.0

    def wait(self) -> PhaseType:
        return phase_type(self.line._replace(exits=self.line.exits + self.abandons).normalised())

    def served_wait(self) -> tuple[PhaseType, float]:
        """That of the customers who are served, and their share."""
        served, _, flow, lost = self.line.given_exit(self.abandons + np.zeros(self.line.size))
        return phase_type(served.normalised()), flow / (flow + lost)

    def abandoned_wait(self) -> PhaseType:
        leaving = self.line._replace(atom=0.0, exits=self.abandons + np.zeros(self.line.size))
        return phase_type(leaving.given_exit(self.line.exits)[0].normalised())

    def sojourn(self, service: AbsorbingChain, handover: SparseRates | None = None) -> PhaseType:
        """With a `handover`, the rates into the service's phases, its initial vector is flows too.

        The service comes first, so that the phases with mass stay together.
        """
        line, first, size = self.line, service.size, service.size + self.line.size
        if handover is None:
            handover = SparseRates.outer(line.exits, service.initial)
            service = service._replace(initial=line.atom * service.initial)
        moves = [
            service.moves.placed(0, 0, size),
            handover.placed(first, 0, size),
            line.moves.placed(first, first, size),
        ]
        initial, atom = np.append(service.initial, line.initial), line.atom * service.atom
        exits = np.append(service.exits, line.exits * service.atom + self.abandons)
        whole = AbsorbingChain(initial, atom, SparseRates.total(moves), exits, line.sparse)
        return phase_type(whole.normalised())


def through_tail(
    ratio: Floats, crossings: Floats, local: SparseRates, downs: list[SparseRates]
) -> tuple[SparseRates, list[SparseRates]]:
    """The customers who join infinitely many alike levels, in one phase for each type of crossing.

    Each is a flow up into a level, and H is the `ratio` of those flows from level to level. Let the
    servers' phase move at the rates S0 while the level stays, and Sk as it falls by k. Then the
    levels that a customer may join and the departures that it waits for sum to one exponential,
    x exp((S0 + H S1 + H H S2 + ...) t), as Sengupta found for one server. Scaling the phases by
    `crossings`, the row sums of inverse(I - H), makes that matrix a generator.

    The types are in the order of the servers' phase, each of which has equally many. Returns the
    moves among them, and the rates into the servers' phases of each level below, from the nearest.
    """
    size, each = len(ratio), len(ratio) // local.size
    require_room(size, size**2, "Use fewer servers or phases.")
    same, merged = SparseRates.identity(each), SparseRates.from_dense(np.ones((each, 1)))
    within, falls, power = local.kron(same).dense(), [down.kron(merged) for down in downs], ratio
    for height, down in enumerate(downs, 1):
        within += down.kron(same).applied_to(power)
        for depth, longer in enumerate(downs[height:]):
            falls[depth] += SparseRates.from_dense(longer.kron(merged).applied_to(power))
        power = matmul(power, ratio) if height < len(downs) else power
    moves = SparseRates.from_dense(within * crossings / crossings[:, None]).off_diagonal()
    return moves, [fall.scaled_rows(1 / crossings) for fall in falls]
