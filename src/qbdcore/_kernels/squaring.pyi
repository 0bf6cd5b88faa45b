from collections.abc import Callable

from qbdcore._types import Floats

class Powers:
    def __init__(self, matrix: Floats, reserve: Callable[[int], None]) -> None: ...
    def walk(self, start: Floats, steps: Floats, weights: Floats) -> Floats: ...
