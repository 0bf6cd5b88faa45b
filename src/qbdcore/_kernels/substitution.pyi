from qbdcore._types import Floats

def substitution(
    down: Floats,
    local: Floats,
    up: Floats,
    tolerance: float,
    max_steps: int,
    g: Floats,
    lost: Floats,
) -> int: ...
