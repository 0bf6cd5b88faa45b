from qbdcore._types import Floats, Indices

class Multifrontal:
    entries: float
    multiplications: float
    def __init__(
        self,
        by_rows: tuple[Indices, Indices, Floats],
        by_columns: tuple[Indices, Indices, Floats],
        edges: Indices,
        most_entries: float,
    ) -> None: ...
    def factor(self, given_slack: Floats) -> None: ...
    def solve_in_place(self, x: Floats, from_left: bool) -> None: ...
