import numpy as np
from numpy.typing import NDArray

from qbdcore._types import Indices

class Graph:
    def __init__(self, starts: NDArray[np.intc], neighbours: NDArray[np.intc]) -> None: ...
    def level_structure(self) -> tuple[Indices, Indices]: ...
    def dissection(
        self, order: Indices, hubs: int, widest: float
    ) -> tuple[Indices, Indices] | None: ...
