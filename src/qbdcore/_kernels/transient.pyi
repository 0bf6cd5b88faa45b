from collections.abc import Callable

from qbdcore._types import Floats, Indices

class SlicedMatrix:
    size: int
    count: int
    reach: int
    loose_entries: int
    def __init__(
        self, starts: Indices, columns: Indices, values: Floats, scale: float, stays: Floats
    ) -> None: ...

class Stepper:
    def __init__(self, matrix: SlicedMatrix, initial: Floats, threads: int) -> None: ...
    @property
    def vector(self) -> Floats: ...
    @property
    def share_in_use(self) -> float: ...
    def advance(
        self, allowance: float, weights: Floats, sums: Floats, reward: Floats | None
    ) -> Floats: ...

TICKS_A_STEP: int
TERMS: int

class Powers:
    def __init__(self, matrix: Floats, reserve: Callable[[int], None]) -> None: ...
    def square(self, depth: int) -> Floats: ...
    def walk(self, start: Floats, times: Floats, weights: Floats | None = None) -> Floats: ...

class ContinuousPowers(Powers): ...

class Sweep:
    def __init__(
        self, initial: Floats, matrix: SlicedMatrix, exits: Floats, reserve: Callable[[int], None]
    ) -> None: ...
    def history_at(self, steps: Floats) -> Floats: ...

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
