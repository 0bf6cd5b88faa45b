"""Finite Markov chains in continuous time (Sommereder, chapters 2 and 3)."""

from typing import Any

import numpy as np

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._types import Floats
from qbdcore.chains._dtmc import DTMC
from qbdcore.chains._markov_chain import MarkovChain
from qbdcore.distributions._absorbing_chain import AbsorbingChain
from qbdcore.distributions._phase_type import PhaseType, phase_type
from qbdcore.streams._process import ArrivalProcess
from qbdcore.streams._stream import MAP, as_map


class CTMC(MarkovChain):
    """A finite Markov chain in continuous time, from a generator or `from_rules`.

    Parameters
    ----------
    matrix : array_like or sparse matrix, shape (n, n)
        The generator: each row holds the rates out of one state, and sums to 0. The states are
        0, 1, ...

    Raises
    ------
    ModelError
        If a rate is negative, or a row does not sum to 0.

    References
    ----------
    Sommereder, Advanced Markov Chain Techniques in Queueing Networks, 2009, chapters 2 and 3.

    Examples
    --------
    >>> import qbdcore as qc
    >>> machine = qc.CTMC([[-1, 1], [3, -3]])
    >>> machine.stationary().tolist(), machine.passage_time(1, 0).ppf(0)
    ([0.75, 0.25], 0.0)
    """

    _discrete = False

    def stream(self, label: Any) -> MAP:
        """The events with this label, as a stream whose phases are the states."""
        self._after(label)  # which refuses a label that does not recur
        silent = self._all_but(label).off_diagonal()
        return as_map(ArrivalProcess([silent, self._event(label)], self.stationary(), True))

    def embedded(self) -> DTMC:
        """The chain of the states just after each move; a state that is never left stays."""
        moving = self._totals > 0

        def jumps(moves: SparseRates) -> SparseRates:
            moves = moves.off_diagonal()
            return SparseRates(
                moves.rows, moves.columns, moves.values / self._totals[moves.rows], moves.shape
            )

        unlabelled = jumps(self._all_but(*self.labels)).with_diagonal(np.where(moving, 0.0, 1.0))
        events = {label: jumps(moves) for label, moves in self._events.items()}
        return DTMC._of(self._states, unlabelled, events)

    def uniformised(self, rate: float | None = None) -> DTMC:
        """The chain at the events of a Poisson stream; by default, the slowest that will do."""
        unlabelled = self._all_but(*self.labels).off_diagonal()
        busy = SparseRates.total([unlabelled, *self._events.values()]).row_sums()
        rate = float(busy.max()) or 1.0 if rate is None else checks.positive("rate", rate)
        if rate < busy.max() * (1 - checks.SUM_TOLERANCE):
            raise ModelError(
                f"rate is {rate}, but must be at least {busy.max()}, the rate of the moves and "
                f"events of state {self._states.shown(busy.argmax())}."
            )
        unlabelled = (unlabelled * (1 / rate)).with_diagonal(np.maximum(rate - busy, 0) / rate)
        events = {label: moves * (1 / rate) for label, moves in self._events.items()}
        return DTMC._of(self._states, unlabelled, events)

    def _absorption(self, chain: AbsorbingChain, stays: Floats) -> PhaseType:
        return phase_type(chain)
