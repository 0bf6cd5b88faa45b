"""The steady state by separation of variables where it can vouch for it, and else by matrices."""

import math
from collections.abc import Mapping

import numpy as np

from qbdcore._errors import ConvergenceError, ModelError
from qbdcore._kernels.threads import serial_blas
from qbdcore._numerics.accuracy import Accuracy, mismatch
from qbdcore._numerics.checks import EPSILON
from qbdcore._solvers.infinite_levels import MatrixCensoring, audited_levels, censored
from qbdcore._solvers.level_chain import LevelChain, LevelDistribution
from qbdcore._solvers.passage.methods import CROSSING_METHODS
from qbdcore._solvers.separation.expansion import (
    SEPARATION,
    FormCensoring,
    FormTail,
    ProductForms,
    require_room_for_forms,
)
from qbdcore._solvers.separation.roots import NotSeparable, product_forms
from qbdcore._solvers.separation.servers import TwoPhaseServers
from qbdcore.distributions._duration import Duration
from qbdcore.distributions._exponential_sums import ExponentialMixture, Numbers
from qbdcore.streams._process import ArrivalProcess

SEPARATION_METHODS = (*CROSSING_METHODS, SEPARATION)
# The largest estimated relative error of any probability at which product forms are accepted.
_MOST_ERROR = 1e-10
# With more alike servers the terms always cancel, as those of a binomial sum of mixed signs do.
_MOST_ALIKE = 30
# With longer jumps up, finding the roots takes longer than a general method does.
_LONGEST_RISE = 16


class Separation:
    """It solves one chain of levels, and then knows its product forms, if it found any.

    `servers` may be the reason why they are not of the class. `stiffness` is for `sparse_weights`.
    """

    product_forms: ProductForms | None = None

    def __init__(
        self,
        servers: TwoPhaseServers | str,
        load: float,
        method: str,
        tolerance: float,
        stiffness: float = math.inf,
    ) -> None:
        self._servers, self._load, self._stiffness = servers, load, stiffness
        self._method, self._tolerance = method, tolerance

    def __call__(self, chain: LevelChain) -> LevelDistribution:
        self._blocks, method = chain.repeating(), self._method
        if method == SEPARATION or (method == "auto" and len(self._blocks.ups) <= _LONGEST_RISE):
            try:
                with serial_blas, np.errstate(all="ignore"):
                    return self._separated(chain)
            except NotSeparable as reason:
                if method == SEPARATION:
                    raise ModelError(
                        f'{SEPARATION} does not apply to this model: {reason}. Use method="auto".'
                    ) from None
            except ConvergenceError:
                if method == SEPARATION:
                    raise
        censoring = MatrixCensoring(self._blocks, method, self._tolerance, by_phase=True)
        return audited_levels(censored(chain, censoring, self._stiffness), self._load)

    def _separated(self, chain: LevelChain) -> LevelDistribution:
        if isinstance(servers := self._servers, str):
            raise NotSeparable(servers)
        if servers.counts.max() > _MOST_ALIKE:
            raise _cancelled(math.inf)
        require_room_for_forms(self._blocks)
        forms = product_forms(servers)
        if not (np.isfinite(forms.vectors).all() and (forms.decays.real > 0).all()):
            raise _cancelled(math.inf)
        censoring = FormCensoring(self._blocks, forms)
        if not censoring.residual <= 1000 * _MOST_ERROR:
            raise _cancelled(censoring.residual)
        levels = censored(chain, censoring, self._stiffness)
        tail, depth, cut = levels.middle, self._blocks.depth, chain.first_repeating
        assert isinstance(tail, FormTail)
        residual = self._imbalance(chain, levels)
        # An error in a balance equation can build up for as long as the servers remember it.
        error = np.max([residual, EPSILON * tail.cancellation()]) * servers.stiffness()
        if not error <= _MOST_ERROR:
            raise _cancelled(error)
        levels.accuracy = Accuracy(SEPARATION, residual)

        # The forms hold in the levels just below the cut too, unless they cancel there.
        error = mismatch(tail.rows(range(-depth, 0)), levels.rows(range(cut - depth, cut)))
        below = depth * (max(error, EPSILON * tail.cancellation(-depth)) <= _MOST_ERROR / 10)
        coefficients = tail.coefficients * np.exp(below * forms.decays)
        self.product_forms = ProductForms(forms, coefficients, cut - below)
        self.decays, self._holds_below = forms.decays, bool(below)
        return levels

    def _imbalance(self, chain: LevelChain, levels: LevelDistribution) -> float:
        """Of the listed states, and of the levels that they reach above the cut."""
        blocks, cut = self._blocks, chain.first_repeating
        listed, above = range(chain.edges[cut]), len(blocks.ups) + len(blocks.downs)
        moves, weights = chain.moves.block(listed, listed), levels.weights[: len(listed)]
        deep, reached = blocks.depth * blocks.phases, len(blocks.ups) * blocks.phases
        near = levels.rows(range(cut - blocks.depth, cut + above)).ravel()
        inflow = np.pad(moves.flow_from(weights), (0, reached))
        rates = np.append(moves.row_sums(), np.tile(blocks.outflow(), len(blocks.ups)))
        crossing = blocks.above_depth(blocks.depth + above).flow_from(near)
        inflow[-deep - reached :] += crossing[: deep + reached]
        rates[-2 * reached : -reached] += blocks.rising()
        outflow = np.append(weights, near[deep : deep + reached]) * rates
        return mismatch(inflow / rates.max(), outflow / rates.max(), 1e-220)

    def poisson_wait(
        self, batches: Mapping[int, float], customers: float, undelayed: float
    ) -> Duration | None:
        """`wait`, with the rates of (3.54) for batches of these sizes and rates."""
        if self.product_forms is None:
            return None
        rates = sum(rate * np.expm1(size * self.decays) for size, rate in batches.items())
        return self.wait(np.asarray(rates), customers, undelayed)

    def wait(self, rates: Numbers, customers: float, undelayed: float) -> Duration | None:
        """Theorem 3.27, for any customer of a batch. None if its terms would cancel.

        `customers` arrive in a unit of time. Those who find a repeating level wait, and each is a
        flow up through the cut above that level. Each form's share ends at its one of the `rates`.
        """
        if (forms := self.product_forms) is None or not self._holds_below:
            return None
        by_level = self._blocks.rising().reshape(len(self._blocks.ups), -1)[::-1]
        flows = sum(
            (forms.vectors * rising).sum(axis=1) / forms.roots**below
            for below, rising in enumerate(by_level)
        )
        weights = forms.coefficients * flows / -np.expm1(-self.decays) / customers
        times = np.append(0, 2.0 ** np.arange(-2, 40)) / abs(rates).max()
        terms = weights * np.exp(-np.outer(times, rates - rates.real.min()))
        for each in (terms, terms * rates):
            lost, kept = EPSILON * abs(each).sum(axis=1), each.real.sum(axis=1)
            if not (lost <= _MOST_ERROR / 10 * kept).all():
                return None
        return ExponentialMixture(weights, rates, undelayed / customers)


def _cancelled(error: float) -> ConvergenceError:
    left = f"a relative error of up to {error:.1g}" if error < 1 else "no digits"
    return ConvergenceError(
        f"{SEPARATION} cannot solve this model: its product forms are nearly dependent, and leave "
        f'{left}. Use method="auto".',
        error,
    )


def batch_rates(source: ArrivalProcess) -> dict[int, float] | None:
    """The rate of each size of batch, if the source has no memory."""
    if source.phases > 1:
        return None
    return {size: float(batch.values.sum()) for size, batch in enumerate(source.batches, 1)}
