"""Durations with the raw moments 1, 1, m2, ..., m5, of orders 0 to 5.

Divided by k!, the moments of n phases obey a linear recurrence whose roots are the phases' means.
Divided by n (n + 1) ... (n + k - 1), those of a mixture of n-stage Erlang distributions are the
moments of its stage means, which are then the roots of such a recurrence too.
"""

import numpy as np
from scipy.linalg import hankel

from qbdcore._errors import ModelError
from qbdcore._types import Floats
from qbdcore.distributions._absorbing_chain import side_by_side
from qbdcore.distributions._families import Coxian, Erlang
from qbdcore.distributions._phase_type import PhaseType, chain_of, phase_type

_MATCH = 1e-9
_MOST_STAGES = 1000


def coxian(raw: Floats) -> PhaseType:
    if found := _coxian(raw):
        return found
    raise ModelError(
        "no Coxian distribution of up to three stages has these five moments. "
        'Use method="auto", which takes more phases, or fit three moments.'
    )


def few_phases(raw: Floats) -> PhaseType:
    if found := _coxian(raw):
        return found
    for count in range(1, _MOST_STAGES + 1):
        if found := _mixed_erlang(raw, count):
            return found
    raise ModelError(
        f"these five moments are so near their bounds that {_MOST_STAGES} stages do not match "
        "them. Fit three moments instead."
    )


def _coxian(raw: Floats) -> PhaseType | None:
    reduced = _over_rising_products(raw, 1)
    for order in (1, 2, 3):
        if (means := _recurrence_roots(reduced, order)) is None:
            continue
        chances = _reaching(reduced, means)
        if (chances > 0).all():
            fitted = Coxian(1 / means, np.minimum(chances[1:] / chances[:-1], 1))
            if _matches(fitted, raw):
                return fitted
    return None


def _reaching(reduced: Floats, means: Floats) -> Floats:
    """The chance of reaching each stage, from the first two moments."""
    if len(means) < 3:
        return np.append(1, (1 - means[0]) / means[1:])
    first, second, third = means
    last = (reduced[2] - first - second * (1 - first)) / third**2
    return np.array([1, (1 - first - last * third) / second, last])


def _mixed_erlang(raw: Floats, count: int) -> PhaseType | None:
    reduced = _over_rising_products(raw, count)
    for branches in (1, 2, 3):
        means = _recurrence_roots(reduced, branches)
        if means is None or len(set(means)) < branches:
            continue
        weights = np.linalg.solve(np.vander(means, increasing=True).T, reduced[:branches])
        if (weights > 0).all():
            chains = [chain_of(Erlang(count, rate=1 / each)) for each in means]
            fitted = phase_type(side_by_side((weights / weights.sum()).tolist(), chains))
            if _matches(fitted, raw):
                return fitted
    return None


def _over_rising_products(raw: Floats, start: int) -> Floats:
    products: Floats = np.cumprod(np.append(1, start + np.arange(5.0)))
    return raw / products


def _recurrence_roots(terms: Floats, order: int) -> Floats | None:
    """Ascending, if all are positive. Real parts, since rounding may part a repeated root."""
    matrix = hankel(terms[:order], terms[order - 1 : 2 * order - 1])
    try:
        weights = np.linalg.solve(matrix, terms[order : 2 * order])
        roots = np.sort(np.roots(np.append(1, -weights[::-1])).real)
    except np.linalg.LinAlgError:
        return None
    return roots if 1e-100 < roots[0] <= roots[-1] < 1e100 else None


def _matches(fitted: PhaseType, raw: Floats) -> bool:
    return all(abs(fitted.moment(k) / raw[k] - 1) <= _MATCH for k in range(5, 0, -1))
