"""Finite Markov chains in discrete time (Sommereder, chapter 2)."""

from qbdcore._numerics import graphs
from qbdcore._types import Floats
from qbdcore.chains._markov_chain import MarkovChain
from qbdcore.distributions._absorbing_chain import AbsorbingChain
from qbdcore.distributions._discrete_phase_type import DiscretePhaseType, discrete_phase_type


class DTMC(MarkovChain):
    """A finite Markov chain in discrete time, from a matrix or `from_rules`. Times count steps.

    Parameters
    ----------
    matrix : array_like or sparse matrix, shape (n, n)
        Each row holds the probabilities of a step from one state, and sums to 1. The states are
        0, 1, ...

    Raises
    ------
    ModelError
        If a probability is negative, or a row does not sum to 1.

    References
    ----------
    Sommereder, Advanced Markov Chain Techniques in Queueing Networks, 2009, chapter 2.

    Examples
    --------
    >>> import qbdcore as qc
    >>> qc.DTMC([[0.75, 0.25], [0.5, 0.5]]).mean_passage_times(1).tolist()
    [4.0, 0.0]
    """

    _discrete = True

    def periods(self) -> list[int]:
        """The period of each of the `communicating_classes`; 0 for a state that never recurs."""
        labels = graphs.by_first_state(graphs.class_labels(self._moves))
        periods, _ = graphs.cycles(self._moves.with_diagonal(self._stays), labels)
        return [int(period) for period in periods]

    def _absorption(self, chain: AbsorbingChain, stays: Floats) -> DiscretePhaseType:
        return discrete_phase_type(chain, stays)
