from collections.abc import Callable
from typing import Any

from qbdcore._types import Floats, Indices

class BadMove(Exception): ...

class Exploration:
    states: list[Any]
    index: dict[Any, int]
    labels: dict[Any, int]
    expanded: int
    count: int
    def __init__(self, start: Any, rules: Callable[[Any], Any]) -> None: ...
    def expand(self, moves_wanted: int, most_from_one: int) -> bool: ...
    def moves(self) -> tuple[Indices, Indices, Floats, Indices]: ...
