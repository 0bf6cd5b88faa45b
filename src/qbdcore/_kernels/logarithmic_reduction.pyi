from qbdcore._types import Floats

def logarithmic_reduction(
    down: Floats,
    local: Floats,
    up: Floats,
    tolerance: float,
    g: Floats,
    lost: Floats,
    times: Floats,
) -> int: ...
