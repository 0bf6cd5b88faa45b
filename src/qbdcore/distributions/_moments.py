"""Moments that may lie beyond the doubles. Each is its value, infinite, or refused."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from qbdcore._errors import ConvergenceError
from qbdcore._kernels.dense import SingularError
from qbdcore._types import Floats


def checked_moment(moment: Callable[[int], float], order: int) -> float:
    """A NaN comes of an overflow on the way, and stands only where a lower moment shows one too."""
    if not math.isnan(found := moment(order)):
        return found
    known = (k for k in range(order - 1, 0, -1) if not math.isnan(found := abs(moment(k))))
    if (lower := next(known, 0)) and found > 1e308 ** (lower / order):  # Lyapunov's inequality
        return math.inf
    raise beyond_doubles(f"the moment of order {order}")


def beyond_doubles(what: str) -> ConvergenceError:
    return ConvergenceError(
        f"{what} passes through numbers beyond the range of doubles. Ask for a probability instead."
    )


def moment_of_sum(
    first: Callable[[int], float], second: Callable[[int], float], order: int
) -> float:
    """From the raw moments of two independent terms."""
    total, choices = 0.0, 1.0
    for k in range(order + 1):
        if (a := first(k)) and (b := second(order - k)):
            total += a * b * choices
        choices *= (order - k) / (k + 1)
    return total


def scaled_up(mantissa: float, exponent: int) -> float:
    """mantissa * 2 ** exponent."""
    try:
        return math.ldexp(mantissa, exponent)
    except OverflowError:
        return math.inf


def scaled_solution(solve: Callable[[Floats], Floats], b: Floats) -> tuple[Floats, int]:
    """Mean times of an absorbing chain, as a vector whose largest is near 1, and a power of two."""
    with suppress(SingularError):
        if (largest := float((x := solve(b)).max())) < math.inf:
            exponent = math.frexp(largest)[1]
            return np.ldexp(x, -exponent), exponent
    raise beyond_doubles("a mean time of this chain")
