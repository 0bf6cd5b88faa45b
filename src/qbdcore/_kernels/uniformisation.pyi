from collections.abc import Callable

from qbdcore._types import Floats, Indices

class Sweep:
    def __init__(
        self,
        initial: Floats,
        starts: Indices,
        columns: Indices,
        moves: Floats,
        dense: Floats | None,
        stays: Floats,
        exits: Floats,
        reserve: Callable[[int], None],
    ) -> None: ...
    def history_at(self, steps: Floats) -> Floats: ...
