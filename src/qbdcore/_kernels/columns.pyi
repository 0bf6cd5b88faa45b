from qbdcore._types import Floats, Indices

def advance_columns(
    starts: Indices,
    sources: Indices,
    chances: Floats,
    leaving: Floats,
    rise: int,
    initial: Floats,
    paces: Floats,
    weights: Floats,
    negligible: float,
) -> Floats: ...
