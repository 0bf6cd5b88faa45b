"""Checks on matrices of rates or of probabilities. Rows are sources."""

from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np

from qbdcore._errors import ModelError
from qbdcore._kernels.scans import exact_row_sums
from qbdcore._numerics import checks
from qbdcore._numerics.checks import EPSILON, SUM_TOLERANCE
from qbdcore._numerics.moves import Moves
from qbdcore._types import Floats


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
    negative = array < 0
    if free_diagonal:
        np.fill_diagonal(negative, False)
    if (faulty := negative | ~np.isfinite(array)).any():
        _refuse_entry(checks.first_entry(name, array, faulty))


def _refuse_entry(entry: str) -> NoReturn:
    raise ModelError(
        f"{entry}, but must be finite and at least 0. Only the diagonal of a generator is negative."
    )


def require_balance(blocks: Mapping[str, Floats], *, discrete: bool, place: str = "") -> None:
    """The rows of the blocks side by side must sum to 0, or to 1 in discrete time."""

    def misses(axis: int, target: bool) -> np.ndarray[Any, Any]:
        sums = sum(block.sum(axis) for block in blocks.values())
        scale = sum(np.abs(block).sum(axis) for block in blocks.values())
        return np.asarray(~(np.abs(sums - target) <= SUM_TOLERANCE * scale) | np.isinf(scale))

    with np.errstate(over="ignore", invalid="ignore"):
        if not (missed := misses(1, discrete)).any():
            return
        row = int(missed.argmax())
        total = sum(block[row].sum() for block in blocks.values())
        if len({block.shape for block in blocks.values()}) == 1 and not misses(0, discrete).any():
            mend = "The columns do, so transpose: each row must hold the moves out of one phase."
        elif not misses(1, not discrete).any():
            mend = (
                "These are rates: leave out discrete=True."
                if discrete
                else "These are probabilities: a chain in discrete time needs discrete=True."
            )
        elif discrete:
            mend = "Put the probability of no move on the diagonal."
        else:
            mend = "The diagonal must be minus the sum of the row's other rates."
    raise ModelError(
        f"row {row} of {' + '.join(blocks)}{place} sums to {total:.6g}, not to {discrete:d}. {mend}"
    )


def square_entries(name: str, value: Any, *, free_diagonal: bool) -> Moves:
    """The checked non-zero entries of a dense or sparse square matrix."""
    if hasattr(value, "tocsr"):
        require_square(name, value.shape)
        entries = Moves.from_sparse(value, checks.real_array(name, value.tocoo().data))
    else:
        array = matrix(name, value)
        require_square(name, array.shape)
        entries = Moves.from_dense(array)
    rows, columns, values = entries.rows, entries.columns, entries.values
    negative = (values < 0) & ((rows != columns) | (not free_diagonal))
    if (faulty := negative | ~np.isfinite(values)).any():
        first = faulty.argmax()
        _refuse_entry(f"{name}[{rows[first]}, {columns[first]}] is {values[first]}")
    return entries


def exit_rates(name: str, entries: Moves, *, discrete: bool) -> Floats:
    """What each row lacks of summing to 0, or to 1 in discrete time."""
    signed = entries + Moves.identity(entries.size) * -1.0 if discrete else entries
    starts, _, values = signed.compressed
    exits: Floats = -exact_row_sums(starts, values)
    scale = np.ones(entries.size) if discrete else np.abs(entries.diagonal())
    if not (valid := exits >= -SUM_TOLERANCE * scale).all():
        row = int(valid.argmin())
        if (signed.transposed().row_sums() <= SUM_TOLERANCE * scale).all():
            mend = "The columns would do, so transpose: a row holds the moves out of one phase."
        elif discrete:
            mend = "A row holds the probabilities of the moves out of one phase."
        else:
            mend = "The diagonal must be minus the whole rate out of the phase, its exit included."
        raise ModelError(
            f"row {row} of {name} sums to {discrete - exits[row]:.6g}, above {discrete:d}. {mend}"
        )
    # What is left of a row like [-0.3, 0.1, 0.2] is the rounding of its entries, not an exit.
    exits[exits <= 4 * EPSILON * scale] = 0
    return exits
