from qbdcore._types import Floats, Indices

def share_stages(weights: Floats, spreads: Floats, budget: int, stages: Indices) -> None: ...
def improve(
    points: Floats,
    stages: Indices,
    probabilities: Floats,
    means: Floats,
    steps: int,
    tolerance: float,
    budget: int,
    tilt: float,
) -> float: ...
