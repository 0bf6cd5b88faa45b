from collections.abc import Callable
from typing import Any

from qbdcore._types import Floats, Indices, Mask

def cyclic_reduction(
    down: Floats,
    local: Floats,
    up: Floats,
    tolerance: float,
    g: Floats,
    r: Floats,
    returns: Floats,
    escape: Floats,
    times: Floats | None,
) -> int: ...
def deflated_substitution(
    down: Floats,
    local: Floats,
    up: Floats,
    tolerance: float,
    g: Floats,
    r: Floats,
    returns: Floats,
    times: Floats | None,
) -> bool: ...
def logarithmic_reduction(
    down: Floats,
    local: Floats,
    up: Floats,
    tolerance: float,
    g: Floats,
    lost: Floats,
    times: Floats,
) -> int: ...
def doubling(
    exits: Floats, falls: int, tolerance: float, returns: Floats, escape: Floats, times: Floats
) -> int: ...
def substitution(
    down: Floats,
    local: Floats,
    up: Floats,
    tolerance: float,
    max_steps: int,
    g: Floats,
    lost: Floats,
) -> int: ...

class CensoredLevels:
    def __init__(
        self, starts: Indices, columns: Indices, rates: Floats, edges: Indices, top: Floats
    ) -> None: ...
    @property
    def lowest(self) -> Floats: ...
    def climb(self, weights: Floats, exponents: Indices) -> None: ...

def deflating_subspace(
    left: Floats, right: Floats, select: Callable[[Any, Floats], Mask]
) -> Floats: ...
