from qbdcore._types import Floats, Indices

def advance_columns(
    starts: Indices,
    targets: Indices,
    chances: Floats,
    initial: Floats,
    paces: Floats,
    weights: Floats,
    negligible: float,
) -> Floats: ...
