import numpy as np
from numpy.typing import NDArray

from qbdcore._types import Floats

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
