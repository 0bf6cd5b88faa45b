"""A chain that is set up once, and then advanced from many vectors by many times."""

from functools import cached_property

import numpy as np
from scipy.special import gammaln

from qbdcore._errors import TooLargeError
from qbdcore._kernels.columns import advance_columns
from qbdcore._kernels.threads import most_threads
from qbdcore._kernels.transient import SlicedMatrix, Stepper
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._numerics.sparse_stationary import class_distributions
from qbdcore._numerics.transient.poisson import PoissonSteps
from qbdcore._types import Floats, Indices

# Steps: of one sweep, between which the chain may be seen to have settled; and of one that
# serves many times.
_SWEEP, _SHARED_SWEEP = 20_000, 2000
# In products with one entry, as for a single sweep: what is hopeless, and how long to try first.
_HOPELESS, _PATIENCE = 1e13, 1e10


class Uniformised:
    """Each sweep neglects a share `neglect` of the mass at most three times over.

    With `totals`, the rates out of each state, moves may copy mass. None may be lost: the window
    that follows the mass must never be empty.
    """

    def __init__(self, moves: SparseRates, neglect: float, totals: Floats | None = None) -> None:
        self.moves, self._neglect, self._conserves = moves, neglect, totals is None
        self.totals = moves.row_sums() if totals is None else totals
        self.rate = float(self.totals.max() or moves.values.max(initial=0))

    @cached_property
    def _matrix(self) -> SlicedMatrix:
        stays = (self.rate - self.totals) / self.rate
        return SlicedMatrix(*self.moves.compressed, 1 / self.rate, stays)

    @cached_property
    def _step(self) -> tuple[Indices, Indices, Floats, Floats, int]:
        """As `advance_columns` takes it."""
        into = (self.moves * (1 / self.rate)).transposed().merged()
        rise = int((into.rows - into.columns).max(initial=0))
        return *into.compressed, self.totals / self.rate, rise

    def advance(self, vector: Floats, time: float) -> tuple[Floats, Floats]:
        """The vector after this time, and its integral until then."""
        spent, left = np.zeros(len(vector)), time
        while left > 0 and self.rate and vector.any():
            span, before = min(left, _SWEEP / self.rate), vector
            steps = PoissonSteps(span * self.rate, self._neglect)
            weights = np.array([steps.weights(0, steps.last + 1), steps.tails(steps.last + 1)])
            vector, visits = self._swept(vector, weights, steps.first)
            spent, left = spent + visits / self.rate, left - span
            if left > 0 and self._has_settled(before, vector):
                break
            cost = self.rate * (len(self.moves.values) + 200)
            if cost * left > _HOPELESS and cost * (time - left) > _PATIENCE:
                raise TooLargeError(
                    f"a time of {time:.6g} takes {counted(time * self.rate)} steps, and the chain "
                    "does not settle. Use shorter lengths, or remove the fastest rates."
                )
        return vector, spent + left * vector

    def at(self, vector: Floats, times: Floats) -> Floats:
        """A row for each of some ascending times above 0."""
        what = f"{counted(len(vector))} states at {len(times)} times"
        require_memory(48 * len(vector) * len(times), what, "Use fewer servers or phases.")
        means = times[:, None] * self.rate
        if 0 < means[-1, 0] <= _SHARED_SWEEP:
            steps = np.arange(PoissonSteps(means[-1, 0], self._neglect).last + 1.0)
            weights = np.exp(np.maximum(steps * np.log(means) - means - gammaln(steps + 1), -600))
            return self._swept(vector, weights / weights.sum(axis=1)[:, None])
        rows = [vector]
        for gap in np.diff(times, prepend=0):
            rows.append(self.advance(rows[-1], gap)[0])
        return np.array(rows[1:])

    def each(self, columns: Floats, times: Floats) -> Floats:
        """Each column after its own time. The absorbing states are best put first."""
        longest = left = float(times.max())
        negligible = self._neglect * columns.sum() / columns.size
        while left > 0 and (self.totals @ columns).any():
            span = min(left, _SWEEP / self.rate)
            steps = PoissonSteps(span * self.rate, self._neglect)
            weights, left = steps.weights(0, steps.last + 1), left - span
            columns = advance_columns(
                *self._step, np.ascontiguousarray(columns), times / longest, weights,
                negligible / len(weights),
            )  # fmt: skip
        return columns

    def _swept(self, vector: Floats, weights: Floats, first: int = 0) -> Floats:
        """For each row of weights by step, the weighted sum. Row 0 has none before `first`."""
        sums, allowance = weights[:, :1] * vector, self._neglect * vector.sum() / weights.shape[1]
        stepper = Stepper(self._matrix, vector, most_threads.get())
        if first > 1:
            stepper.advance(allowance, weights[1:, 1:first].copy(), sums[1:], None)
        stepper.advance(allowance, weights[:, max(first, 1) :].copy(), sums, None)
        return sums

    @cached_property
    def _limits(self) -> tuple[Indices, Floats]:
        return class_distributions(self.moves)

    def _has_settled(self, before: Floats, vector: Floats) -> bool:
        """By the distance from the true limit, which a chain that only moves slowly cannot pass."""
        mass = vector.sum()
        if not vector[self.moves.rows].any():
            return True
        if not self._conserves or np.abs(vector - before).sum() > 1e-6 * mass:
            return False
        labels, shares = self._limits
        limit = np.where(labels >= 0, shares * np.bincount(labels + 1, vector)[labels + 1], 0)
        return bool(np.abs(vector - limit).sum() <= max(10 * self._neglect, 1e-13) * mass)
