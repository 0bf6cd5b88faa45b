from qbdcore._types import Floats

def layer_renewal(
    before: Floats,
    after: Floats,
    weights: Floats,
    rise: Floats,
    own: float,
    lower: float,
    pivot: float,
    levels: int,
) -> tuple[Floats, Floats, Floats]: ...
