from typing import Any

from qbdcore._types import Floats

class Rectangle:
    borders: tuple[Floats, Floats]
    marginals: tuple[Floats, Floats]
    at_corner: float
    dropped: float
    def __init__(self, stairs: Any, corner: tuple[int, int], widths: tuple[int, int]) -> None: ...
    def peel(
        self, bottom: int, box: Floats | None = None, box_origin: tuple[int, int] = (0, 0)
    ) -> None: ...
