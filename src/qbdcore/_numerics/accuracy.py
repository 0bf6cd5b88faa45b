"""What a solution says about its own accuracy, and the residuals behind it."""

import math
from dataclasses import dataclass

import numpy as np

from qbdcore._errors import ConvergenceError, UnstableError
from qbdcore._numerics.checks import EPSILON
from qbdcore._types import Floats

# Rounding the rates moves an answer by about EPSILON / (1 - load): here, in its fourth digit.
HIGHEST_LOAD = 1 - 1e-12
# Below this, underflow may have cost a number its digits.
_TINY = 1e-280


@dataclass(frozen=True)
class Accuracy:
    """How a solution was found, and how far to trust it.

    Attributes
    ----------
    method
        The name of the method that gave the answer.
    residual
        The largest relative error measured in the equations that the answer must satisfy.
    truncated_mass
        The probability left outside the states that were solved.
    exact
        False for an approximation, and for an answer that rests on probing a function.
    note
        If it is not exact, what was done or assumed.

    Examples
    --------
    >>> import qbdcore as qc
    >>> qc.Queue(arrivals=qc.Poisson(1), service=qc.Erlang(2, mean=0.5)).solve().accuracy.method
    'symbolic'
    """

    method: str
    residual: float
    truncated_mass: float = 0.0
    exact: bool = True
    note: str = ""


def mismatch(left: Floats, right: Floats, tiny: float = _TINY) -> float:
    """The largest relative difference between the two non-negative sides of some equations."""
    larger = np.maximum(left, right)
    if not larger.max() < np.inf:
        return np.inf
    floor = tiny * max(1, larger.max())
    return float((np.abs(left - right) / np.maximum(larger, floor)).max())


def audited(method: str, residual: float, load: float = 0) -> Accuracy:
    """Refuse an answer whose residual rounding does not explain."""
    if not residual <= max(1e-9, 1000 * EPSILON / (1 - load)):
        raise not_converged(
            method, f"its answer has a relative residual of {residual:.2g}", residual
        )
    return Accuracy(method, residual)


def not_converged(method: str, reason: str, residual: float = np.inf) -> ConvergenceError:
    mend = (
        'Use method="auto".'
        if method in ("successive_substitution", "spectral_expansion")
        else "Look for rates so far apart that their ratio is beyond the range of doubles."
    )
    return ConvergenceError(f"{method} cannot solve this model: {reason}. {mend}", residual)


def require_stable(offered: float, servers: int, *, where: str = "", limits: str = "") -> float:
    """The load of alike servers that are offered this many erlangs, if it is below 1."""
    if (load := offered / servers) > HIGHEST_LOAD:
        needed = math.floor(min(offered, 1e300) / HIGHEST_LOAD) + 1
        raise unstable(
            load,
            f"{offered:.6g} erlang{' is' if offered == 1 else 's are'} offered "
            f"to {servers} server{'s' * (servers > 1)}{where}. "
            f"Use at least {needed:.15g} servers{limits and f', or set {limits}'}.",
        )
    return load


def unstable(load: float, explanation: str) -> UnstableError:
    if load < 1:
        return UnstableError(
            f"load {load!r} is too near 1 for doubles to tell them apart: {explanation}", load
        )
    return UnstableError(f"load {load:.4g} is not below 1: {explanation}", load)
