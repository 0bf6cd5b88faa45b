"""The idle period (Sommereder, 5.1). It depends on the rest of the chain only by how it starts."""

from typing import NamedTuple

import numpy as np

from qbdcore._kernels.qbd import CensoredLevels
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.stationary import stationary_distributions
from qbdcore._solvers.levels import LevelChain
from qbdcore._types import Floats
from qbdcore.distributions._absorbing_chain import AbsorbingChain
from qbdcore.distributions._phase_type import PhaseType
from qbdcore.models._queue.general_chain import solve_chain
from qbdcore.models._queue.listed import ListedQueue
from qbdcore.models._queue.rules import QueueRules

# Below this, the probabilities of the lowest levels may have lost digits to underflow.
_TOO_RARE = 1e-200


class Idle(NamedTuple):
    period: PhaseType
    shares: Floats  # of the stream's phases while nobody is present


def idle(rules: QueueRules, top: float, tolerance: float) -> Idle:
    """`top` is a number present that is as good as never exceeded."""
    phases = rules.arrivals.phases
    if phases == 1:
        chain = ListedQueue(rules, rules.servers).chain
        leaving = chain.moves.row_sums()[:1]
        period = AbsorbingChain(np.ones(1), 0.0, chain.moves.block(range(1), range(1)), leaving)
        return Idle(PhaseType._of(period), np.ones(1))
    levels = solve_chain(rules, "auto", tolerance).levels
    chain, weights = levels.chain, levels.weights
    if levels.masses[0] < _TOO_RARE:
        chain = ListedQueue(rules, int(top)).chain
        weights = _given_few_present(chain)
    empty, busy = range(phases), range(phases, chain.moves.size)
    starts = chain.moves.block(busy, empty).flow_from(weights[phases:] / weights[:phases].sum())
    exits = chain.moves.block(empty, busy).row_sums()
    sparse = rules.arrivals._epochs._sparse
    period = AbsorbingChain(
        starts / starts.sum(), 0.0, chain.moves.block(empty, empty), exits, sparse
    )
    return Idle(PhaseType._of(period), weights[:phases] / weights[:phases].sum())


def _given_few_present(chain: LevelChain) -> Floats:
    """The distribution on the levels from which one move can empty the queue."""
    groups = np.concatenate([[0], chain.edges[:-1][chain.jump + 1 :: chain.jump], chain.edges[-1:]])
    sizes = np.diff(groups)
    what = f"{counted(len(sizes))} levels of size up to {counted(sizes.max())}"
    require_memory(8 * int(sizes @ sizes + 3 * sizes.max() ** 2), what, "Use fewer phases.")
    above = CensoredLevels(*chain.moves.compressed, groups, np.zeros((sizes[-1], sizes[-1])))
    return np.pad(stationary_distributions(above.lowest)[0], (0, chain.moves.size - sizes[0]))
