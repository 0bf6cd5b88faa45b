"""One level of a chain whose moves join neighbouring levels."""

from collections.abc import Sequence

import numpy as np

from qbdcore._errors import ModelError
from qbdcore._numerics import rate_checks
from qbdcore._numerics.moves import Moves
from qbdcore._types import Floats, Indices, MatrixLike
from qbdcore._value import Value


class Level(Value):
    """The rates out of one level, whose neighbours may have other numbers of phases.

    Parameters
    ----------
    down : array_like, shape (m, phases of the level below), optional
        Left out for level 0, or where the level never falls.
    local : array_like, shape (m, m)
        With the diagonal that makes the rows of all three blocks sum to 0; in discrete time, to 1.
    up : array_like, shape (m, phases of the level above), optional
        Left out where the level never rises.
    """

    _parameters = ("down", "local", "up")
    down: Floats | None
    local: Floats
    up: Floats | None

    def __init__(
        self, *, down: "MatrixLike | None" = None, local: MatrixLike, up: "MatrixLike | None" = None
    ) -> None:
        within = rate_checks.matrix("local", local).copy()
        rate_checks.require_square("local", within.shape)
        rate_checks.require_rates("local", within, free_diagonal=True)
        self._set(local=within, down=None, up=None)
        for name, given in (("down", down), ("up", up)):
            if given is not None:
                block = rate_checks.matrix(name, given).copy()
                shape = len(within), block.shape[1]
                rate_checks.require_shape(name, block, shape, "a row for each row of local")
                rate_checks.require_rates(name, block)
                self._set(**{name: block})

    def _blocks(self) -> dict[str, Floats]:
        return {name: block for name, block in self._arguments().items() if block is not None}


def require_chain(levels: Sequence[Level], phases_above: int, discrete: bool) -> None:
    """Check that the levels from 0 on fit together, below a level of `phases_above` phases."""
    if levels[0].down is not None and levels[0].down.any():
        raise ModelError(
            "level 0 has moves down, but no level lies below it. "
            "Add them to its local block, or leave them out."
        )
    sizes = [len(level.local) for level in levels] + [phases_above]
    for n, level in enumerate(levels):
        for name, block, neighbour in (("down", level.down, n - 1), ("up", level.up, n + 1)):
            if block is not None and neighbour >= 0:
                reason = f"a column for each phase of level {neighbour}"
                shape = sizes[n], sizes[neighbour]
                rate_checks.require_shape(f"{name} of level {n}", block, shape, reason)
        rate_checks.require_balance(level._blocks(), discrete=discrete, place=f" of level {n}")
        if discrete:
            rate_checks.require_staying(f"in level {n}, local", level.local.diagonal())


def joined(levels: Sequence[Level]) -> tuple[Moves, Indices]:
    """The moves among these levels, and the number of each level's first state, with the total."""
    edges = np.cumsum([0] + [len(level.local) for level in levels])
    parts = [
        Moves.from_dense(block).placed(edges[n], edges[target], edges[-1])
        for n, level in enumerate(levels)
        for block, target in ((level.down, n - 1), (level.local, n), (level.up, n + 1))
        if block is not None and 0 <= target < len(levels)
    ]
    return Moves.total(parts).off_diagonal(), edges
