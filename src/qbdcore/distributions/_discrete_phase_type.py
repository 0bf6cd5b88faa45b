"""The number of steps until a chain in discrete time is absorbed."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._numerics import checks, rate_checks
from qbdcore._numerics.sparse_rates import SparseRates, shown_matrix
from qbdcore._types import Floats, MatrixLike
from qbdcore._value import Value, array_key
from qbdcore.distributions._absorbing_chain import AbsorbingChain, require_absorption
from qbdcore.distributions._count import Count
from qbdcore.distributions._parts import FinitePart
from qbdcore.distributions._tails import SparseTail


class DiscretePhaseType(Value, Count):
    """A discrete phase-type distribution: the steps until a chain leaves some phases for good.

    It has the methods of every `Count`.

    Parameters
    ----------
    initial : array_like, shape (n,)
        The probability of starting in each phase. What it lacks of 1 is mass at zero.
    transitions : array_like or sparse matrix, shape (n, n)
        The probabilities of a step between phases. What a row lacks of 1 is that of leaving.

    Raises
    ------
    ModelError
        If a probability is negative, a sum is above 1, or some phase never leads to an exit.

    Examples
    --------
    >>> import qbdcore as qc
    >>> qc.DiscretePhaseType([1], [[0.75]]).mean()
    4.0
    """

    _parameters = ("initial", "transitions")
    initial: Floats
    _tail: SparseTail
    _sparse: bool

    def __init__(self, initial: ArrayLike, transitions: MatrixLike) -> None:
        start, atom = checks.defective_distribution("initial", initial)
        entries = rate_checks.square_entries("transitions", transitions, free_diagonal=False)
        checks.same_length("initial", len(start), "each row of transitions", entries.moves.size)
        exits = rate_checks.exit_rates("transitions", entries, discrete=True)
        require_absorption(entries.moves, exits, "transitions", total=1)
        moves, stays = entries.moves, entries.diagonal
        if entries.rounding:
            sums = entries.totals + stays + exits
            moves, stays, exits = moves.scaled_rows(1 / sums), stays / sums, exits / sums
        self._define(
            AbsorbingChain(start, atom, moves, exits, rate_checks.is_sparse(transitions)), stays
        )

    def _define(self, chain: AbsorbingChain, stays: Floats) -> None:
        tail = SparseTail(chain.initial, chain.moves, stays, chain.exits)
        self._set(initial=chain.initial, _tail=tail, _sparse=chain.sparse)
        Count.__init__(self, [FinitePart(np.array([chain.atom])), tail])

    @property
    def transitions(self) -> Any:
        """The steps between phases: a sparse array if it was built from one, or else dense."""
        return shown_matrix(self._tail.step, self._sparse)

    def _key(self) -> tuple[object, ...]:
        return DiscretePhaseType, array_key(self.initial), self._tail.step.key()

    def __repr__(self) -> str:
        if len(self.initial) > 6 or self._sparse:
            return f"<DiscretePhaseType of {len(self.initial)} phases>"
        return Value.__repr__(self)

    def __reduce__(self) -> tuple[Any, ...]:
        # The exits are kept, since the transitions would round small ones away.
        tail = self._tail
        parts = (
            self.initial,
            self._parts[0].mass,
            tail.moves.parts(),
            tail.exits,
            self._sparse,
            tail.stays,
        )
        return object.__new__, (DiscretePhaseType,), parts

    def __setstate__(self, parts: tuple[Any, ...]) -> None:
        initial, atom, moves, exits, sparse, stays = parts
        self._define(AbsorbingChain(initial, atom, SparseRates(*moves), exits, sparse), stays)


def discrete_phase_type(chain: AbsorbingChain, stays: Floats) -> DiscretePhaseType:
    """From a chain that is known to be valid, and each phase's probability of no move."""
    count = object.__new__(DiscretePhaseType)
    count._define(chain, stays)
    return count
