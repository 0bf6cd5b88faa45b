"""The steady state of a chain with repeating levels, by the method that can vouch for it."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qbdcore._errors import ConvergenceError, ModelError
from qbdcore._kernels.threads import serial_blas
from qbdcore._numerics.accuracy import Accuracy, audited, mismatch
from qbdcore._numerics.checks import EPSILON
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._solvers.iterated_boundary import listed_weights
from qbdcore._solvers.passage.methods import CROSSING_METHODS
from qbdcore._solvers.separation import expansion
from qbdcore._solvers.separation.expansion import SEPARATION, FormExcursions, FormTail, ProductForms
from qbdcore._solvers.separation.roots import NotSeparable, product_forms
from qbdcore._solvers.separation.servers import TwoPhaseServers
from qbdcore._types import Floats, Indices
from qbdcore.distributions._count import Count
from qbdcore.distributions._exponential_sums import ExponentialMixture, Numbers
from qbdcore.models._over_time import count_of
from qbdcore.models._separable.matrices import MatrixExcursions, MatrixTail
from qbdcore.models._separable.strip import Excursions, Strip, Tail

METHODS = (*CROSSING_METHODS, SEPARATION)
# The largest estimated relative error of any probability at which product forms are accepted.
_MOST_ERROR = 1e-10
# With more alike servers the terms always cancel, as those of a binomial sum of mixed signs do.
_MOST_ALIKE = 30
# With longer jumps up, finding the roots takes longer than a general method does.
_LONGEST_RISE = 16


class Chain(NamedTuple):
    """The listed states end with `strip.listed` repeating levels, in order."""

    moves: SparseRates  # among the listed states
    levels: Indices  # of each of them
    strip: Strip
    load: float
    planes: TwoPhaseServers | str  # or else the reason why the servers are not of that class
    stiffness: float = math.inf  # as for `listed_weights`


class Steady:
    """`weights` holds the probabilities of the listed states, and `tail` those from level `cut`."""

    accuracy: Accuracy

    def __init__(self, chain: Chain, excursions: Excursions, tolerance: float) -> None:
        self.chain, self._tolerance, self.cut = chain, tolerance, int(chain.levels[-1]) + 1
        weights = listed_weights(chain.moves, excursions.through, chain.stiffness)
        self._rising = slice(-len(excursions.through), None)
        weights /= weights.max()
        self.weights: Floats = weights / (weights.sum() + excursions.mass(weights[self._rising]))
        self.tail: Tail = excursions.tail(self.weights[self._rising])

    def imbalance(self) -> float:
        """Of the listed states, and of the levels that they reach above the cut."""
        moves, strip = self.chain.moves, self.chain.strip
        listed, reached = strip.listed * strip.phases, len(strip.ups) * strip.phases
        above = len(strip.ups) + len(strip.downs)
        near = np.append(self.weights[-listed:], self.tail.rows(range(above)))
        others = strip.above_listed(strip.listed + above)
        inflow = np.pad(moves.flow_from(self.weights), (0, reached))
        rates = np.append(moves.row_sums(), np.tile(strip.outflow(), len(strip.ups)))
        inflow[-listed - reached :] += others.flow_from(near)[: listed + reached]
        rates[-2 * reached : -reached] += strip.rising()
        outflow = np.append(self.weights, near[listed : listed + reached]) * rates
        return mismatch(inflow / rates.max(), outflow / rates.max(), 1e-220)

    def count(self) -> Count:
        """The distribution of the level."""
        return count_of(self.chain.levels, self.weights, self.tail.part())

    def rows(self, levels: range) -> Floats:
        """The probabilities of the phases of some levels that repeat."""
        listed = self.chain.strip.listed
        near = self.weights[-listed * self.chain.strip.phases :].reshape(listed, -1)
        first, stop = levels.start - self.cut, levels.stop - self.cut
        near = near[first + listed : stop + listed]
        return np.vstack([near, self.tail.rows(range(max(first, 0), stop))]) if stop > 0 else near

    @cached_property
    def matrix_tail(self) -> MatrixTail:
        """The tail in matrices without negative entries, as a phase-type duration needs it."""
        if isinstance(self.tail, MatrixTail):
            return self.tail
        excursions = MatrixExcursions(self.chain.strip, "auto", self._tolerance)
        return excursions.tail(self.weights[self._rising])

    @cached_property
    def product_forms(self) -> ProductForms | None:
        if not isinstance(tail := self.tail, FormTail):
            return None
        listed = self.chain.strip.listed
        with np.errstate(all="ignore"):
            found, given = (
                tail.rows(range(-listed, 0)),
                self.rows(range(self.cut - listed, self.cut)),
            )
            error = max(mismatch(found, given), EPSILON * tail.cancellation(-listed))
        below = listed if error <= _MOST_ERROR / 10 else 0
        coefficients = tail.coefficients * np.exp(below * tail.forms.decays)
        return ProductForms(tail.forms, coefficients, self.cut - below)

    def mixture(
        self, rates: Numbers, customers: float, undelayed: float
    ) -> ExponentialMixture | None:
        """Theorem 3.27, for any customer of a batch. None if its terms would cancel.

        `customers` arrive in a unit of time. Those who find a repeating level wait, and each is a
        flow up through the cut above that level. Each form's share ends at its one of the `rates`.
        """
        forms, strip = self.product_forms, self.chain.strip
        if forms is None or forms.first_level == self.cut:
            return None
        by_level = strip.rising().reshape(len(strip.ups), -1)[::-1]
        flows = sum(
            (forms.vectors * rising).sum(axis=1) / forms.roots**below
            for below, rising in enumerate(by_level)
        )
        weights = forms.coefficients * flows / -np.expm1(-forms._decays) / customers
        times = np.append(0, 2.0 ** np.arange(-2, 40)) / abs(rates).max()
        terms = weights * np.exp(-np.outer(times, rates - rates.real.min()))
        for each in (terms, terms * rates):
            if not (
                EPSILON * abs(each).sum(axis=1) <= _MOST_ERROR / 10 * each.real.sum(axis=1)
            ).all():
                return None
        return ExponentialMixture(weights, rates, undelayed / customers)


def steady_state(chain: Chain, method: str, tolerance: float) -> Steady:
    if method == SEPARATION or (method == "auto" and len(chain.strip.ups) <= _LONGEST_RISE):
        try:
            with serial_blas, np.errstate(all="ignore"):
                return _separated(chain, tolerance)
        except NotSeparable as reason:
            if method == SEPARATION:
                raise ModelError(
                    f'{SEPARATION} does not apply to this model: {reason}. Use method="auto".'
                ) from None
        except ConvergenceError:
            if method == SEPARATION:
                raise
        method = "auto"
    excursions = MatrixExcursions(chain.strip, method, tolerance)
    steady = Steady(chain, excursions, tolerance)
    residual = np.max([excursions.residual, steady.tail.residual, steady.imbalance()])
    steady.accuracy = audited(excursions.method, float(residual), chain.load)
    return steady


def _separated(chain: Chain, tolerance: float) -> Steady:
    if isinstance(planes := chain.planes, str):
        raise NotSeparable(planes)
    if planes.counts.max() > _MOST_ALIKE:
        raise _cancelled(math.inf)
    expansion.require_room(chain.strip)
    forms = product_forms(planes)
    if not (np.isfinite(forms.vectors).all() and (forms.decays.real > 0).all()):
        raise _cancelled(math.inf)
    excursions = FormExcursions(chain.strip, forms)
    if not excursions.residual <= 1000 * _MOST_ERROR:
        raise _cancelled(excursions.residual)
    steady = Steady(chain, excursions, tolerance)
    assert isinstance(steady.tail, FormTail)
    residual = steady.imbalance()
    # An error in a balance equation can build up for as long as the servers remember it.
    error = np.max([residual, EPSILON * steady.tail.cancellation()]) * planes.stiffness()
    if not error <= _MOST_ERROR:
        raise _cancelled(error)
    steady.accuracy = Accuracy(excursions.method, residual)
    return steady


def _cancelled(error: float) -> ConvergenceError:
    left = f"a relative error of up to {error:.1g}" if error < 1 else "no digits"
    return ConvergenceError(
        f"{SEPARATION} cannot solve this model: its product forms are nearly dependent, and leave "
        f'{left}. Use method="auto".',
        error,
    )
