import numpy as np
from numpy.typing import NDArray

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
def cell_probabilities(
    initial: Floats, rates: Floats, width: float, count: int, halvings: int, cells: Floats
) -> None: ...
def forward(
    bins: NDArray[np.intc], densities: Floats, transitions: Floats, ahead: Floats, filtered: Floats
) -> float: ...
def backward(
    bins: NDArray[np.intc],
    densities: Floats,
    transposed: Floats,
    filtered: Floats,
    visits: Floats,
    pairs: Floats,
) -> None: ...
