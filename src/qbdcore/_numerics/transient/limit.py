"""What a vector would be had its chain settled.

A step never moves two distributions apart. So once a vector is near a distribution whose future is
known, it stays as near for ever. That test compares with the true limit, not with the last step,
so a chain that only moves slowly cannot pass it.
"""

import numpy as np

from qbdcore._numerics.graphs import cycles
from qbdcore._numerics.transient.problem import TransientProblem
from qbdcore._types import Floats, Indices


class Limit:
    """The settled distributions: any mass on each part of each closed class's cycle."""

    def __init__(self, problem: TransientProblem) -> None:
        labels, probabilities = problem.limits()
        self._states = np.flatnonzero(labels >= 0)
        periods, self._places = np.ones(labels.max() + 1, np.intp), np.zeros_like(self._states)
        labels = labels[self._states]
        if problem.discrete:
            steps = problem.moves.with_diagonal(problem.stays).among(self._states)
            periods, self._places = cycles(steps, labels)
        self._periods, self._first_parts = periods[labels], (periods.cumsum() - periods)[labels]
        self._shares = probabilities[self._states] * self._periods
        self._size = problem.moves.size

    def after(self, vector: Floats, steps: int) -> Floats:
        """The settled distribution with the vector's mass on each part, this many steps on."""
        settled = np.zeros(self._size)
        settled[self._states] = self._shares * self._masses(vector, steps)
        return settled

    def earned(self, vector: Floats, reward: Floats, steps: float) -> float:
        """The sum of the settled mean reward over this many steps, from now."""
        earning = self._shares * reward[self._states]
        if self._periods.max() == 1:
            return float((earning * self._masses(vector, 0)).sum()) * steps
        turns, rest = np.divmod(int(steps), self._periods)
        # A state is visited by the mass of each earlier part of its cycle in turn.
        running = np.append(0, self._part_masses(vector).cumsum())
        first, stop = self._first_parts, self._first_parts + self._periods
        here = first + self._places + 1
        wrapped = np.maximum(rest - self._places - 1, 0)
        partial = running[here] - running[here - rest + wrapped]
        partial += running[stop] - running[stop - wrapped]
        return float((earning * (turns * (running[stop] - running[first]) + partial)).sum())

    def _part_masses(self, vector: Floats) -> Floats:
        return np.bincount(self._first_parts + self._places, vector[self._states]).astype(float)

    def _masses(self, vector: Floats, steps: int) -> Floats:
        turn = steps % self._periods if self._periods.max() > 1 else 0
        parts: Indices = self._first_parts + (self._places - turn) % self._periods
        return self._part_masses(vector)[parts]
