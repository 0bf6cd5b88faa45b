"""The absorbing chain behind a phase-type distribution, and the ways to join such chains."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qbdcore._errors import ModelError
from qbdcore._numerics.graphs import reachable
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._numerics.sparse_solve import m_matrix_solver
from qbdcore._types import Floats, Indices

_NO_MOVES = SparseRates.zeros(1)


class AbsorbingChain(NamedTuple):
    """A chain without its diagonal: the rates between phases, and those of absorption."""

    initial: Floats
    atom: float  # the mass at zero
    moves: SparseRates  # between different phases
    exits: Floats
    sparse: bool = False  # whether the user is shown a sparse generator

    @property
    def size(self) -> int:
        return len(self.exits)

    @property
    def mass(self) -> float:
        """The probability of a duration above zero."""
        return 1 - self.atom if self.atom < 0.5 else float(self.initial.sum())

    @property
    def total_rates(self) -> Floats:
        """Out of each phase."""
        return self.moves.row_sums() + self.exits

    def normalised(self) -> AbsorbingChain:
        """From one whose initial vector and atom are flows, or any multiple of probabilities."""
        if not self.initial.any():
            return no_time()
        total = float(self.initial.sum()) + self.atom
        return self._replace(initial=self.initial / total, atom=self.atom / total).trimmed()

    def given_exit(self, rivals: Floats) -> tuple[AbsorbingChain, Indices, float, float]:
        """Conditioned on taking an exit before one of the `rivals`, which are further exits.

        Also returns the phases that are kept, and the probabilities of either outcome.
        """
        solver = m_matrix_solver(self.moves, self.exits + rivals)
        chances, lost = solver.solve(self.exits), float(self.initial @ solver.solve(rivals))
        kept = np.flatnonzero(chances > 1e-300)
        moves, chances = self.moves.among(kept), chances[kept]
        moves *= chances[moves.columns] / chances[moves.rows]
        initial = self.initial[kept] * chances
        chain = self._replace(initial=initial, moves=moves, exits=self.exits[kept] / chances)
        return chain, kept, float(initial.sum()) + self.atom, lost

    def trimmed(self) -> AbsorbingChain:
        """Without the phases that are never visited, unless that is all of them."""
        visited = reachable(self.moves, self.initial > 0)
        if visited.all() or not visited.any():
            return self
        kept = np.flatnonzero(visited)
        moves = self.moves.among(kept)
        return self._replace(initial=self.initial[kept], moves=moves, exits=self.exits[kept])

    def is_hypoexponential(self) -> bool:
        """Whether every run takes all the phases in turn."""
        in_order = (self.moves.columns == self.moves.rows + 1).all()
        return bool(in_order and not self.initial[1:].any() and not self.exits[:-1].any())

    def positive_part(self) -> AbsorbingChain:
        """Given a duration above zero; of one that never is, any start will do."""
        chain = self.trimmed()
        initial = chain.initial if chain.initial.any() else np.ones(len(chain.exits))
        return chain._replace(initial=initial / initial.sum(), atom=0.0)


def no_time() -> AbsorbingChain:
    return AbsorbingChain(np.zeros(1), 1.0, SparseRates.zeros(1), np.ones(1), True)


def require_absorption(moves: SparseRates, exits: Floats, name: str, total: int) -> None:
    ends = reachable(moves.transposed(), exits > 0)
    if not ends.all():
        raise ModelError(
            f"this distribution never ends: no exit can be reached from phase {ends.argmin()}. "
            f"An exit is a row of {name} that sums to less than {total}."
        )


def require_room(phases: int, moves: int, mend: str = "Use fewer phases.") -> None:
    require_memory(64 * (phases + moves), f"a distribution of {counted(phases)} phases", mend)


def stages(rates: Floats, continuation: Floats, initial: Floats | None = None) -> AbsorbingChain:
    """Stages in a row: after each but the last, the next follows with its `continuation`."""
    count = len(rates)
    if count == 1 and initial is None:  # most of the time that a small model takes to build
        return AbsorbingChain(np.ones(1), 0.0, _NO_MOVES, rates * 1.0)
    if initial is None:
        initial = np.eye(1, count)[0]
    sources = np.flatnonzero(continuation)
    moves = SparseRates(
        sources, sources + 1, rates[sources] * continuation[sources], (count, count)
    )
    return AbsorbingChain(initial, 0.0, moves, rates * np.append(1 - continuation, 1))


def side_by_side(weights: Sequence[float], chains: Sequence[AbsorbingChain]) -> AbsorbingChain:
    """One of the chains, chosen with these probabilities."""
    firsts = np.cumsum([0] + [len(chain.exits) for chain in chains]).tolist()
    pairs = list(zip(weights, chains, strict=True))
    return AbsorbingChain(
        np.concatenate([weight * chain.initial for weight, chain in pairs]),
        sum(weight * chain.atom for weight, chain in pairs),
        SparseRates.total(
            [c.moves.placed(at, at, firsts[-1]) for c, at in zip(chains, firsts, strict=False)]
        ),
        np.concatenate([chain.exits for chain in chains]),
        any(chain.sparse for chain in chains),
    )


def in_sequence(a: AbsorbingChain, b: AbsorbingChain) -> AbsorbingChain:
    """First a, then b."""
    require_room(len(a.exits) + len(b.exits), _count(a.exits) * _count(b.initial))
    both = side_by_side([1, a.atom], [a, b])
    handover = SparseRates.outer(a.exits, b.initial).placed(0, len(a.exits), len(both.exits))
    exits = np.concatenate([a.exits * b.atom, b.exits])
    return both._replace(atom=a.atom * b.atom, moves=both.moves + handover, exits=exits)


def repeated(chain: AbsorbingChain, again: float) -> AbsorbingChain:
    """After each run, another follows with this probability."""
    if not again:
        return chain
    require_room(len(chain.exits), _count(chain.exits) * _count(chain.initial))
    # Runs that take no time are passed over.
    initial = chain.initial / (1 - again * chain.atom)
    ends = (1 - again) / (1 - again * chain.atom)
    moves = chain.moves + SparseRates.outer(again * chain.exits, initial).off_diagonal()
    return AbsorbingChain(initial, chain.atom * ends, moves, chain.exits * ends, chain.sparse)


def interrupted(work: AbsorbingChain, up: AbsorbingChain, repair: AbsorbingChain) -> AbsorbingChain:
    """Work that pauses for a repair whenever an up time ends; a new up time follows each repair."""
    m, u, r = len(work.exits), len(up.exits), len(repair.exits)
    running = until_first(work, up)._replace(exits=np.repeat(work.exits, u))
    same_work, size = SparseRates.identity(m), m * (u + r)
    moves = [
        running.moves.placed(0, 0, size),
        same_work.kron(SparseRates.outer(up.exits, repair.initial)).placed(0, m * u, size),
        same_work.kron(repair.moves).placed(m * u, m * u, size),
        same_work.kron(SparseRates.outer(repair.exits, up.initial)).placed(m * u, 0, size),
    ]
    initial, exits = (np.pad(part, (0, m * r)) for part in (running.initial, running.exits))
    return AbsorbingChain(initial, work.atom, SparseRates.total(moves), exits, running.sparse)


def until_first(a: AbsorbingChain, b: AbsorbingChain) -> AbsorbingChain:
    """Both at once, until one ends."""
    m, n = len(a.exits), len(b.exits)
    require_room(m * n, n * len(a.moves.values) + m * len(b.moves.values))
    return AbsorbingChain(
        np.outer(a.initial, b.initial).ravel(),
        a.atom + b.atom * float(a.initial.sum()),
        a.moves.kron_sum(b.moves),
        np.add.outer(a.exits, b.exits).ravel(),
        a.sparse or b.sparse,
    )


def until_last(a: AbsorbingChain, b: AbsorbingChain) -> AbsorbingChain:
    """Both at once, and then the one that is left."""
    m, n = len(a.exits), len(b.exits)
    together = until_first(a, b)._replace(exits=np.zeros(m * n))
    chain = side_by_side([1, b.atom, a.atom], [together, a, b])
    size = len(chain.exits)
    a_left = (
        SparseRates.identity(m)
        .kron(SparseRates.from_dense(b.exits[:, None]))
        .placed(0, m * n, size)
    )
    b_left = (
        SparseRates.from_dense(a.exits[:, None])
        .kron(SparseRates.identity(n))
        .placed(0, m * n + m, size)
    )
    return chain._replace(
        atom=a.atom * b.atom, moves=SparseRates.total([chain.moves, a_left, b_left])
    )


def _count(vector: Floats) -> int:
    return int(np.count_nonzero(vector))
