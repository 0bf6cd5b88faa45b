from qbdcore._types import Floats

def rate_matrix(
    servers: int, arrival_rate: float, fast_rate: float, slow_rate: float
) -> tuple[Floats, Floats]: ...
