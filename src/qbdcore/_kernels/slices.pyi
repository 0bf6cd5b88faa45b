from qbdcore._types import Floats, Indices

class SlicedMatrix:
    size: int
    count: int
    reach: int
    loose_entries: int
    def __init__(
        self, starts: Indices, columns: Indices, values: Floats, scale: float, stays: Floats
    ) -> None: ...
