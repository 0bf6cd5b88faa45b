"""Checks on matrices of rates or of probabilities. Rows are sources."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np

from qbdcore._errors import ModelError
from qbdcore._kernels.sparse import (
    SquareRates,
    are_rates,
    exact_row_sums,
    rows_sum_to,
    split_diagonal,
)
from qbdcore._numerics import checks
from qbdcore._numerics.checks import EPSILON, SUM_TOLERANCE
from qbdcore._numerics.memory import require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._types import Floats, Mask


def matrix(name: str, value: object) -> Floats:
    """A two-dimensional array; it may share memory with `value`."""
    array = checks.real_array(name, value)
    if array.ndim != 2 or array.size == 0:
        raise ModelError(
            f"{name} is {checks.shown(value)}, but must be a matrix: a list of rows, "
            "such as [[1.0]] for one phase."
        )
    return array


def require_square(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise ModelError(
            f"{name} has shape {shape}, but must be square: a row and a column for each phase."
        )


def require_shape(name: str, array: Floats, shape: tuple[int, ...], reason: str) -> None:
    if array.shape != shape:
        raise ModelError(f"{name} has shape {array.shape}, but must have {shape}, {reason}.")


def require_rates(name: str, array: Floats, *, free_diagonal: bool = False) -> None:
    """Entries must be finite, and none negative but those of a generator's diagonal."""
    if are_rates(array.ravel(), len(array) + 1 if free_diagonal else 0):
        return
    negative = array < 0
    if free_diagonal:
        np.fill_diagonal(negative, False)
    _refuse_entry(checks.first_entry(name, array, negative | ~np.isfinite(array)))


def require_staying(name: str, stays: Floats, rounding: float = 0) -> None:
    """A diagonal of probabilities may be a rounding error below 0, as 1 - 0.9 - 0.1 is."""
    if stays.min() < -max(SUM_TOLERANCE, rounding):
        state = stays.argmin()
        raise ModelError(f"{name}[{state}, {state}] is {stays[state]}, but must be at least 0.")


def _refuse_entry(entry: str) -> NoReturn:
    raise ModelError(
        f"{entry}, but must be finite and at least 0. Only the diagonal of a generator is negative."
    )


def rebalance(local: Floats, others: Sequence[Floats], rounding: float) -> None:
    """Make rows that sum to 0, or to 1, within the rounding of a coarser type do so in doubles."""
    rows = np.hstack([local, *others])
    sums, allowed = rows.sum(axis=1), rounding * np.abs(rows).sum(axis=1)
    if (np.abs(sums) <= allowed).all():
        local -= np.diag(sums)
    elif (np.abs(sums - 1) <= allowed).all():
        local -= np.diag(negative := np.minimum(local.diagonal(), 0))
        for block in (local, *others):
            block /= (sums - negative)[:, None]


def generator_parts(given: Mapping[str, Any]) -> list[Floats]:
    """Dense copies of matrices whose sum is a generator. The first has its diagonal."""
    parts = {name: matrix(name, value).copy() for name, value in given.items()}
    (name, first), *others = parts.items()
    require_square(name, first.shape)
    require_rates(name, first, free_diagonal=True)
    for key, part in others:
        require_shape(key, part, first.shape, f"like {name}")
        require_rates(key, part)
    if rounding := checks.rounding(*given.values()):
        rebalance(first, [part for _, part in others], rounding)
    require_balance(parts, discrete=False, has_discrete=False)
    return list(parts.values())


def require_balance(
    blocks: Mapping[str, Floats], *, discrete: bool, place: str = "", has_discrete: bool = True
) -> None:
    """The rows of the blocks side by side must sum to 0, or to 1 in discrete time."""
    if rows_sum_to(list(blocks.values()), discrete, SUM_TOLERANCE):
        return

    def line_sums(axis: int) -> tuple[Floats, Floats]:
        if axis == 0 and len({block.shape for block in blocks.values()}) > 1:
            return np.full(1, np.nan), np.ones(1)
        lines = np.concatenate(list(blocks.values()), axis)
        return lines.sum(axis), np.abs(lines).sum(axis)

    other_time = "leave out discrete=True" if discrete else "discrete time needs discrete=True"
    _require_sums(" + ".join(blocks) + place, line_sums, discrete, other_time * has_discrete)


def _require_sums(
    name: str,
    line_sums: Callable[[int], tuple[Floats, Floats]],
    discrete: bool,
    other_time: str,
    allowed: float = SUM_TOLERANCE,
) -> None:
    """`line_sums(axis)` gives the sums along an axis, and the sums of the magnitudes."""

    def hits(axis: int, target: bool, tolerance: float = allowed) -> Mask:
        sums, scale = line_sums(axis)
        return (np.abs(sums - target) <= tolerance * scale) & (scale < np.inf)

    with np.errstate(over="ignore", invalid="ignore"):
        if (hit := hits(1, discrete)).all():
            return
        if hits(0, discrete).all():
            mend = "The columns do, so transpose: each row must hold the moves out of one state."
        elif other_time and hits(1, not discrete).all():
            mend = f"These are {'rates' if discrete else 'probabilities'}: {other_time}."
        elif hits(1, discrete, 1e-6).all():
            mend = "That looks like rounding: compute the diagonal from the rest, in doubles."
        elif discrete:
            mend = "Put the probability of no move on the diagonal."
        else:
            mend = "The diagonal must be minus the sum of the row's other rates."
        total = line_sums(1)[0][hit.argmin()]
    raise ModelError(
        f"row {hit.argmin()} of {name} sums to {total:.12g}, not to {discrete:d}. {mend}"
    )


class SquareEntries(NamedTuple):
    moves: SparseRates  # off the diagonal
    diagonal: Floats
    totals: Floats  # the row sums of `moves`
    rounding: float  # as from `checks.rounding`

    def whole(self) -> SparseRates:
        return self.moves.with_diagonal(self.diagonal)


def is_sparse(value: object) -> bool:
    return hasattr(value, "tocsr")


def square_entries(name: str, value: Any, *, free_diagonal: bool) -> SquareEntries:
    """The checked non-zero entries of a dense or sparse square matrix, in one compiled pass."""
    if is_sparse(value):
        require_square(name, value.shape)
        require_memory(32 * (value.nnz + value.shape[0]), f"a copy of {name}", "Use fewer states.")
        rows = value.tocsr()
        if not rows.has_canonical_format:
            rows = rows.copy()
            rows.sum_duplicates()
        columns = np.ascontiguousarray(rows.indices)
        starts = np.ascontiguousarray(rows.indptr, columns.dtype)
        given = checks.real_array(name, rows.data)
    else:
        array = matrix(name, value)
        require_square(name, array.shape)
        starts, columns, given = np.arange(0, array.size + 1, len(array)), None, array.ravel()
    found = SquareRates(len(starts) - 1, len(given))
    split_diagonal(starts, columns, given, found)
    moves = SparseRates.from_compressed(found.starts, found.columns, found.values)
    if not found.valid:
        first = ((found.values > 0) & (found.values < np.inf)).argmin()
        place = f"{moves.rows[first]}, {moves.columns[first]}"
        _refuse_entry(f"{name}[{place}] is {found.values[first]}")
    if not (valid := np.isfinite(found.diagonal) & (free_diagonal | (found.diagonal >= 0))).all():
        first = valid.argmin()
        _refuse_entry(f"{name}[{first}, {first}] is {found.diagonal[first]}")
    return SquareEntries(moves, found.diagonal, found.sums, checks.rounding(value))


def require_balanced_entries(
    name: str, parts: Sequence[SquareEntries], *, discrete: bool, other_time: str
) -> None:
    """The rows of the sum of some matrices must sum to 0, or to 1 in discrete time."""
    diagonal = np.sum([part.diagonal for part in parts], axis=0)

    def line_sums(axis: int) -> tuple[Floats, Floats]:
        totals = sum(p.totals if axis else p.moves.transposed().row_sums() for p in parts)
        return diagonal + totals, np.sum([abs(part.diagonal) for part in parts], axis=0) + totals

    allowed = max(SUM_TOLERANCE, *(part.rounding for part in parts))
    _require_sums(name, line_sums, discrete, other_time, allowed)


def exit_rates(name: str, entries: SquareEntries, *, discrete: bool) -> Floats:
    """What each row lacks of summing to 0, or to 1 in discrete time."""
    starts, _, values = entries.moves.compressed
    own = entries.diagonal - discrete
    exits: Floats = -exact_row_sums(starts, values, own)
    scale = np.ones(len(own)) if discrete else np.abs(own)
    if not (valid := exits >= -max(SUM_TOLERANCE, entries.rounding) * scale).all():
        row = int(valid.argmin())
        if (own + entries.moves.transposed().row_sums() <= SUM_TOLERANCE * scale).all():
            mend = "The columns would do, so transpose: a row holds the moves out of one phase."
        elif discrete:
            mend = "A row holds the probabilities of the moves out of one phase."
        else:
            mend = "The diagonal must be minus the whole rate out of the phase, its exit included."
        raise ModelError(
            f"row {row} of {name} sums to {discrete - exits[row]:.6g}, above {discrete:d}. {mend}"
        )
    # What is left of a row like [-0.3, 0.1, 0.2] is the rounding of its entries, not an exit.
    exits[exits <= max(4 * EPSILON, entries.rounding / 2) * scale] = 0
    return exits
