from collections.abc import Callable

from qbdcore._kernels.uniformisation import Sweep
from qbdcore._types import Floats

class AbsorptionTime:
    def __init__(
        self,
        initial: Floats,
        sweep: Sweep,
        sweep_limit: float,
        dense_step: Callable[[], Floats],
        reserve: Callable[[int], None],
    ) -> None: ...
    def evaluate(self, times: Floats) -> Floats: ...
    def quantiles(self, below: Floats, above: Floats, guess: float) -> Floats: ...
