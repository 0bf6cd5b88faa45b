import numpy as np
from numpy.typing import NDArray

from qbdcore._types import Floats

class Relaxation:
    def __init__(
        self, starts: NDArray[np.intc], columns: NDArray[np.intc], rates: Floats, diagonal: Floats
    ) -> None: ...
    def sweep(self, b: Floats, x: Floats) -> None: ...
    def preconditioned(self, v: Floats) -> Floats: ...
