"""Checks of the arguments that several many-server models take."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._numerics.accuracy import HIGHEST_LOAD, unstable

_Item = TypeVar("_Item")


def state_pair(state: Any, second: str) -> tuple[int, int]:
    """Check a state of the form (present, second)."""
    try:
        present, phase = state
    except (TypeError, ValueError):
        raise ModelError(
            f"state is {checks.shown(state)}, but must be a pair (present, {second})."
        ) from None
    return checks.whole_number("state[0]", present, 0), checks.whole_number("state[1]", phase, 0)


def rate_or_zero(name: str, value: object) -> float:
    if checks.number(name, value) < 0:
        raise ModelError(f"{name} is {checks.shown(value)}, but must be at least 0.")
    return checks.positive(name, value) if value else 0.0


def stable_load(offered: float, servers: int, *, when: str = "", other_mend: str = "") -> float:
    """The load of alike servers that are offered this many erlangs, if it is below 1."""
    if (load := offered / servers) > HIGHEST_LOAD:
        needed = math.floor(min(offered, 1e300) / HIGHEST_LOAD) + 1
        raise unstable(
            load,
            f"{when}{offered:.6g} erlang{' is' if offered == 1 else 's are'} offered to {servers} "
            f"server{'s' * (servers > 1)}. Use at least {needed:.15g} servers{other_mend}.",
        )
    return load


def one_or_more(name: str, given: Any, check: Callable[[str, Any], _Item]) -> tuple[_Item, ...]:
    items = () if isinstance(given, str) or not np.iterable(given) else tuple(given)
    if not items:
        raise ModelError(f"{name} is {checks.shown(given)}, but must be a list of one or more.")
    return tuple(check(f"{name}[{i}]", item) for i, item in enumerate(items))


def counts_of(given: object, name: str, length: int) -> tuple[int, ...]:
    """How many there are of each entry of the list `name`."""
    if given is None:
        return (1,) * length
    counts = one_or_more("counts", given, lambda item, x: checks.size(item, x, least=1))
    checks.same_length("counts", len(counts), name, length)
    return counts
