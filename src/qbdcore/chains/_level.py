"""One level of a chain of levels."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from qbdcore._errors import ModelError
from qbdcore._kernels.level_blocks import is_plain_fit, plain_copies
from qbdcore._kernels.sparse import from_levels
from qbdcore._numerics import checks, rate_checks
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._types import Floats, Indices, MatrixLike
from qbdcore._value import Value

Jumping: TypeAlias = "MatrixLike | Sequence[MatrixLike]"


class Level(Value):
    """The rates out of one level, whose neighbours may have other numbers of phases.

    Parameters
    ----------
    down : array_like, shape (m, phases of the level below), optional
        Left out for level 0, or where the level never falls. For `GIM1Type` it may be a list of
        blocks, for jumps of 1, 2, ...
    local : array_like, shape (m, m)
        With the diagonal that makes the rows of all blocks sum to 0; in discrete time, to 1.
    up : array_like, shape (m, phases of the level above), optional
        Left out where the level never rises. For `MG1Type` it may be a list of blocks.

    Raises
    ------
    ModelError
        If a rate is negative, or the blocks differ in their rows.

    Examples
    --------
    >>> import qbdcore as qc
    >>> qc.Level(local=[[-2]], up=[[2]]).down is None
    True
    """

    _parameters = ("down", "local", "up")
    down: Any
    local: Floats
    up: Any

    def __init__(
        self, *, down: "Jumping | None" = None, local: MatrixLike, up: "Jumping | None" = None
    ) -> None:
        if plain := plain_copies(down, local, up):
            vars(self).update(plain)
            return
        within = rate_checks.matrix("local", local).copy()
        rate_checks.require_square("local", within.shape)
        rate_checks.require_rates("local", within, free_diagonal=True)
        falls, rises = _checked("down", down, within), _checked("up", up, within)
        if rounding := checks.rounding(down, local, up):
            others = [x for side in (falls, rises) if side is not None for x in _as_tuple(side)]
            rate_checks.rebalance(within, others, rounding)
        self._set(local=within, down=falls, up=rises)
        for side in (falls, rises):
            for block in side if isinstance(side, tuple) else ():
                block.flags.writeable = False

    def _blocks(self) -> Iterator[tuple[str, int, Floats]]:
        """Each block with its name and its change of level."""
        for name, sign, given in (
            ("down", -1, self.down),
            ("local", 0, self.local),
            ("up", 1, self.up),
        ):
            if isinstance(given, tuple):
                yield from (
                    (f"{name}[{k}]", sign * (k + 1), block) for k, block in enumerate(given)
                )
            elif given is not None:
                yield name, sign, given

    def _steps(self) -> list[tuple[int, Floats]]:
        """Likewise without the names, and sooner."""
        if type(self.down) is type(self.up) is np.ndarray:
            return [(-1, self.down), (0, self.local), (1, self.up)]
        return [(change, block) for _, change, block in self._blocks()]

    def _jump(self) -> int:
        return max(1, *(abs(change) for _, change, _ in self._blocks()))


def _checked(name: str, given: Any, local: Floats) -> Floats | tuple[Floats, ...] | None:
    if given is None:
        return None
    if is_list_of_blocks(given):
        return tuple(_block(f"{name}[{k}]", block, local) for k, block in enumerate(given))
    return _block(name, given, local)


def is_list_of_blocks(given: Any) -> bool:
    depth = 0
    while isinstance(given, (list, tuple)) and given:
        given, depth = given[0], depth + 1
    return depth + getattr(given, "ndim", 0) == 3


def _block(name: str, given: object, local: Floats) -> Floats:
    block = rate_checks.matrix(name, given).copy()
    shape = len(local), block.shape[1]
    rate_checks.require_shape(name, block, shape, "a row for each row of local")
    rate_checks.require_rates(name, block)
    return block


def _as_tuple(side: Floats | tuple[Floats, ...]) -> tuple[Floats, ...]:
    return side if isinstance(side, tuple) else (side,)


def level_list(name: str, given: object, *, jumps: str = "") -> tuple[Level, ...]:
    """`jumps` names the direction, if any, in which a level may jump."""
    levels = () if given is None else tuple(given) if isinstance(given, Iterable) else (None,)
    checked = tuple(level for level in levels if isinstance(level, Level))
    if len(checked) != len(levels):
        raise ModelError(f"{name} is {checks.shown(given)}, but must be a list of Level objects.")
    for level in checked:
        require_single_steps(name, level, but=jumps)
    return checked


def require_single_steps(name: str, level: Level, *, but: str = "") -> None:
    for direction, kind in (("down", "GIM1Type"), ("up", "MG1Type")):
        if direction != but and isinstance(getattr(level, direction), tuple):
            raise ModelError(
                f"a level of {name} has a list of blocks as {direction}. "
                f"Give one block, or use {kind}."
            )


def require_floor(lowest: Level) -> None:
    if any(block.any() for _, change, block in lowest._blocks() if change < 0):
        raise ModelError(
            "level 0 has moves down, but no level lies below it. "
            "Add them to its local block, or leave them out."
        )


def require_chain(
    levels: Sequence[Level],
    discrete: bool,
    *,
    checked: Iterable[int] | None = None,
    number: Callable[[int], int] = int,
) -> None:
    """Check that the levels at the places `checked` balance, and fit those that they move to.

    `number` turns a place into the level's number. A move past either end counts as one to it.
    """
    for n in range(len(levels)) if checked is None else checked:
        if is_plain_fit(levels, n, discrete, checks.SUM_TOLERANCE):
            continue
        blocks = list(levels[n]._blocks())
        for name, change, block in blocks:
            target = min(max(n + change, 0), len(levels) - 1)
            shape = len(block), len(levels[target].local)
            if block.shape != shape and (block.any() or target == n + change):
                reason = f"a column for each phase of level {number(target)}"
                rate_checks.require_shape(f"{name} of level {number(n)}", block, shape, reason)
        named = {name: block for name, _, block in blocks}
        rate_checks.require_balance(named, discrete=discrete, place=f" of level {number(n)}")
        if discrete:
            rate_checks.require_staying(f"in level {number(n)}, local", levels[n].local.diagonal())


def joined(levels: Sequence[Level], *, keep_top: bool = False) -> tuple[SparseRates, Indices]:
    """The moves among these levels, and the number of each level's first state, with the total.

    A jump below level 0 ends there. Moves above the last are dropped, or with `keep_top` end there.
    """
    edges = np.cumsum([0] + [len(level.local) for level in levels])
    places: dict[int, list[int]] = {}
    for n, level in enumerate(levels):
        places.setdefault(id(level), []).append(n)
    kinds = [(copies, levels[copies[0]]._steps()) for copies in places.values()]
    return SparseRates.from_compressed(*from_levels(kinds, edges, keep_top)), edges
