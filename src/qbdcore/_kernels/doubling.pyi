from qbdcore._types import Floats

def doubling(
    exits: Floats, falls: int, tolerance: float, returns: Floats, escape: Floats, times: Floats
) -> int: ...
