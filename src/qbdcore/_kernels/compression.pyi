from typing import Any

from numpy.typing import NDArray

from qbdcore._types import Floats, Indices

def from_entries(
    rows: Indices, columns: Indices, values: Floats, size: int
) -> tuple[Indices, Indices, Floats]: ...
def from_levels(
    kinds: list[tuple[list[int], list[tuple[int, Floats]]]], edges: Indices, keep_top: bool
) -> tuple[Indices, Indices, Floats]: ...

class SquareRates:
    starts: Indices
    columns: Indices
    values: Floats
    diagonal: Floats
    sums: Floats
    valid: bool
    def __init__(self, size: int, most_entries: int) -> None: ...

def split_diagonal(
    given_starts: NDArray[Any], given_columns: NDArray[Any] | None, given: Floats, out: SquareRates
) -> None: ...
