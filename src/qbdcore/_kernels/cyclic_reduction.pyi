from qbdcore._types import Floats

def cyclic_reduction(
    down: Floats,
    local: Floats,
    up: Floats,
    tolerance: float,
    g: Floats,
    r: Floats,
    returns: Floats,
    escape: Floats,
    times: Floats | None,
) -> int: ...
