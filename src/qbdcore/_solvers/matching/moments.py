"""Fitting moments: their bounds, and the choice of a method."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import hankel

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._solvers.matching import (
    five_moments as five,
    three_moments as three,
    two_moments as two,
)
from qbdcore._types import Floats
from qbdcore.distributions._phase_type import PhaseType

_OF_TWO: dict[str, Callable[[float, float], PhaseType]] = {
    "auto": two.fewest_phases,
    "hyperexponential": two.hyperexponential,
    "hypoexponential": two.erlang_exponential,
    "erlang_exponential": two.erlang_exponential,
    "two_erlangs": two.two_erlangs,
    "sauer_chandy": two.sauer_chandy,
    "marie": two.marie,
}
_OF_THREE: dict[str, Callable[[float, float], PhaseType]] = {
    "auto": three.fewest_phases,
    "osogami_harchol_balter": three.osogami_harchol_balter,
    "whitt": three.whitt,
}
_OF_FIVE = {"auto": five.few_phases, "coxian": five.coxian}
_METHODS = {2: list(_OF_TWO), 3: list(_OF_THREE), 5: list(_OF_FIVE)}
_ORDINALS = {3: "third", 4: "fourth", 5: "fifth"}


def moments(
    mean: float,
    scv: float,
    third: float | None = None,
    *,
    fourth: float | None = None,
    fifth: float | None = None,
    method: str = "auto",
) -> PhaseType:
    """A phase-type distribution with these two, three or five moments.

    Parameters
    ----------
    mean, scv : float
        The mean, and the variance over the square of the mean.
    third, fourth, fifth : float, optional
        The raw moments E[X ** 3], E[X ** 4] and E[X ** 5].
    method : str
        "auto" has no mass at zero. It takes the fewest phases for two or three moments; for five,
        a Coxian of three stages where one exists, or else three Erlang branches. The others are
        from Sommereder, section 3.4.4. For two moments: "hyperexponential", "hypoexponential",
        "erlang_exponential", "two_erlangs", "sauer_chandy" and "marie". For three: "whitt" and
        "osogami_harchol_balter", which may have mass at zero. For five: "coxian".

    Returns
    -------
    PhaseType
        With exactly those moments.

    Raises
    ------
    ModelError
        If no distribution has them, or the method cannot reach them.

    Examples
    --------
    >>> import qbdcore as qc
    >>> qc.fit.moments(mean=2.0, scv=0.25).phases
    4
    """
    mean, scv = checks.positive("mean", mean), checks.positive("scv", scv)
    raw = _raw_moments(mean, scv, [third, fourth, fifth])
    _require_method(method, len(raw) - 1)
    two.require_side(method, scv)
    if len(raw) == 3:
        return two.plain_erlang(mean, scv) or _OF_TWO[method](mean, scv)
    if len(raw) == 6:
        return _OF_FIVE[method](raw) * mean
    if three.is_gamma(scv, raw[3]) and (erlang := two.plain_erlang(mean, scv)):
        return erlang
    return _OF_THREE[method](scv, float(raw[3])) * mean


def _raw_moments(mean: float, scv: float, higher: list[float | None]) -> Floats:
    """Those of orders 0, 1, ..., with the mean as the unit of time."""
    given = {order: x for order, x in enumerate(higher, 3) if x is not None}
    if list(given) not in ([], [3], [3, 4, 5]):
        missing = next(name for order, name in _ORDINALS.items() if order not in given)
        raise ModelError(f"{missing} is missing. Give two, three or five moments.")
    raw = [1.0, 1.0, 1 + scv]
    for order, moment in given.items():
        name = _ORDINALS[order]
        scaled = moment = checks.positive(name, moment)
        for _ in range(order):
            scaled /= mean
        if not scaled < 10.0 ** (20 * order):
            raise ModelError(
                f"{name} is {moment!r}, beyond what doubles can fit to a mean of {mean!r}. "
                "Fit fewer moments."
            )
        if not scaled > (bound := _lower_bound(raw)):
            raise ModelError(
                f"{name} is {moment!r}, but with the moments before it, it must be above "
                f"{math.prod([bound] + [mean] * order):.12g}. It is the raw moment E[X ** {order}]."
            )
        raw.append(scaled)
    return np.array(raw)


def _lower_bound(raw: list[float]) -> float:
    """The next moment must keep a Hankel matrix of them all positive definite (Stieltjes)."""
    terms = np.array(raw[len(raw) % 2 :])
    size = len(terms) // 2
    matrix, border = hankel(terms[:size], terms[size - 1 : -1]), terms[size:]
    return float(border @ np.linalg.solve(matrix, border))


def _require_method(method: str, count: int) -> None:
    checks.choice("method", method, _OF_TWO | _OF_THREE | _OF_FIVE)
    if method not in _METHODS[count]:
        needed = next(each for each, names in _METHODS.items() if method in names)
        raise ModelError(
            f"the method {method!r} fits {needed} moments, but {count} are given. "
            f"For {count}, the choices are: {', '.join(_METHODS[count])}."
        )
