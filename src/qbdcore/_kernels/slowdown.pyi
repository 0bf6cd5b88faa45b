from qbdcore._types import Floats

class ColumnSweep:
    def __init__(
        self,
        servers: int,
        arrival_rate: float,
        fast_rate: float,
        slow_rate: float,
        places: int = 0,
        abandonment_rate: float = 0,
    ) -> None: ...
    def returns(self) -> Floats: ...
    def occupancy(self, entering: Floats) -> tuple[Floats, int]: ...

class PhasePassages:
    def __init__(
        self, servers: int, arrival_rate: float, fast_rate: float, slow_rate: float
    ) -> None: ...
    def returns(self) -> Floats: ...
    def occupancy(self, entering: Floats) -> tuple[Floats, int]: ...

def rate_matrix(
    servers: int, arrival_rate: float, fast_rate: float, slow_rate: float
) -> tuple[Floats, Floats]: ...
