from collections.abc import Callable

from qbdcore._kernels.slices import SlicedMatrix
from qbdcore._types import Floats

class Sweep:
    def __init__(
        self, initial: Floats, matrix: SlicedMatrix, exits: Floats, reserve: Callable[[int], None]
    ) -> None: ...
    def history_at(self, steps: Floats) -> Floats: ...
