"""Cells as numbers, or as lengths of time."""

import re
import unicodedata
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qbdcore._errors import ModelError
from qbdcore._numerics import units
from qbdcore._types import Floats
from qbdcore.files._column import POINT, Column, Mask, distinct, mapped, mask_of

CLOCKS = ("h:mm", "m:ss")
_CLOCK = re.compile(r"(?:(\d+)(?: days?,? |[-.:]))??(\d+):([0-5]\d)(?::([0-5]\d))?(?:[.,](\d+))?")
_FROM_THE_UNIT = r"\s*[a-df-zA-DF-Z\x{b5}\x{3bc}].*"


class Lengths(NamedTuple):
    """NaN where one is missing, and the unit if it is known."""

    values: Floats
    unit: str | None


def _rewriter(mark: str) -> Callable[[str], str | None]:
    """A function that rewrites a number in Python's own notation."""
    group = "[" + ("," if mark == "." else ".") + " '\u2019]"
    whole = rf"[0-9]*|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{2,3}})*{group}[0-9]{{3}}"
    number = re.compile(rf"[+-]?(?:{whole})(?:[{mark}][0-9]*)?(?:[eE][+-]?[0-9]{{1,4}})?")
    groups, digit = re.compile(group), re.compile(r"[+-]?[.,]?[0-9]")

    def rewritten(cell: str) -> str | None:
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace(POINT, mark)
        if len(cell) > 400 or not (number.fullmatch(cell) and digit.match(cell)):
            return None
        return groups.sub("", cell).replace(",", ".")

    return rewritten


def _decimal_mark(column: Column) -> str:
    """One cell such as 0,5 or 1.234,5 settles it for a column of cells such as 1,234."""
    marks = [mark for mark in ".," if column.holds(mark)]
    decimals = {}
    for mark in marks:
        other, own = "," if mark == "." else ".", re.escape(mark)
        could_group = rf"^[+-]?[1-9]\d{{0,2}}(?:{own}\d{{2,3}})*{own}\d{{3}}(?:[{other}]\d*)?$"
        pattern, head = rf"^[^{own}:]*{own}[\deE+-]*$", column.with_cells(column.cells[:200])
        index = head.find(pattern, unless=could_group)
        index = column.find(pattern, unless=could_group) if index is None else index
        if index is not None:
            decimals[mark] = index
    if decimals:
        return min(decimals, key=decimals.__getitem__)
    for mark in marks:
        if column.find(rf"[{mark}]\d+[{mark}]") is not None:
            return "," if mark == "." else "."
    index = column.find(r"^[^:]*[.,]\d{3}$") if marks else None
    if index is None:
        return "."
    mark = "," if "," in column.cells[index].as_py() else "."
    # Three decimals on some numbers and none on others is how thousands look.
    is_mixed, delimiter = column.find(r"^[1-9]\d{0,2}$") is not None, column.table.delimiter
    if mark == "." and not (is_mixed and delimiter in (";", "\t")):
        return mark
    if mark == "," and delimiter == ";" and not is_mixed:
        return mark
    raise column.fault(
        index,
        f"which is ambiguous: {mark!r} could mark decimals or thousands. "
        'Set decimal to "." or ",", whichever marks decimals in this file.',
    )


def _cast(cells: Any) -> Floats | None:
    try:
        return np.array(cells.cast(pa.float64()).to_numpy(), float)
    except pa.ArrowInvalid:
        return None


def plain_numbers(column: Column, decimal: str | None) -> tuple[Any, Floats]:
    """The cells in Python's notation, null where they are no numbers; and their values."""
    mark = decimal or _decimal_mark(column)
    cells = column.cells
    if mark == "." or not column.holds("."):
        for other in (POINT, ",")[: 1 + (mark == ",")]:
            cells = pc.replace_substring(cells, other, ".") if column.holds(other) else cells
        if (values := _cast(cells)) is not None:
            return cells, values
    cells = pa.chunked_array(mapped(column.cells, _rewriter(mark), pa.string()))
    return cells, np.array(cells.cast(pa.float64()).to_numpy(), float)


def require_finite(column: Column, values: Floats, example: str) -> None:
    is_valid = (np.abs(values) < 1e300) | column.missing()
    column.require(is_valid, f"but must be {example}. Mend it or remove its row.")


def _written_with_units(
    column: Column, decimal: str | None, clock: str | None
) -> tuple[Floats, Mask]:
    """The values, and which of them are clocks or have a unit, and so have become seconds."""
    amounts = pc.replace_substring_regex(column.cells, _FROM_THE_UNIT, "")
    rewritten = _rewriter(decimal or _decimal_mark(column.with_cells(amounts)))
    clock = clock or _short_clock(column)

    def number(text: str) -> float:
        return float(rewritten(text) or "nan")

    def parsed(cell: str) -> tuple[float, bool]:
        if ":" in cell:
            return _clock_seconds(cell, clock), True
        # The first number settled the mark. A later one, as in 3m25.5s, has no thousands.
        text = unicodedata.normalize("NFKC", cell)
        if POINT in text or len(re.findall(r"\d\s*[^\W\de]", text)) > 1:
            seconds = units.duration(re.sub(rf"[,{POINT}](?=\d)", ".", text), "s")
        else:
            seconds = units.duration(text, "s", number)
        return (number(cell), False) if seconds is None else (seconds, True)

    cells, codes = distinct(column.cells)
    values, has_unit = np.array([parsed(cell) for cell in cells]).T
    return values[codes], has_unit[codes] > 0


def _short_clock(column: Column) -> str:
    """What two fields mean. Beside three fields, or with decimals, they are minutes and seconds."""
    short, name = column.find(r"^\d+:\d\d$"), column.name.casefold()
    if short is None or column.find(r":\d\d[:.,]\d") is not None:
        return "m:ss"
    if re.search(r"\bh+:m+\b(?!:)", name) or units.in_name(name) == "h":
        return "h:mm"
    if re.search(r"(?<!:)\bm+:s+\b|min:sec", name) or units.in_name(name) == "min":
        return "m:ss"
    raise column.fault(
        short, 'which is ambiguous. Set format to "h:mm" or "m:ss", whichever it is.'
    )


def _clock_seconds(cell: str, clock: str | None) -> float:
    parts = _CLOCK.fullmatch(cell) if len(cell) < 50 else None
    if parts is None:
        return np.nan
    days, first, second, third, decimals = parts.groups()
    whole = int(first) * 60 + int(second)
    if third or days or clock == "h:mm":
        if decimals and not third:
            return np.nan
        whole = whole * 60 + int(third or 0) + 86400 * int(days or 0)
    return float(f"{whole}.{decimals or 0}")


def lengths(column: Column, unit: str | None, decimal: str | None, clock: str | None) -> Lengths:
    """Bare numbers are in `unit`. Where any cell has a unit of its own, all become seconds."""
    if clock is not None and clock not in CLOCKS:
        raise ModelError(f'format is {clock!r}, but for durations must be "h:mm" or "m:ss".')
    is_bare = not any(re.search(r":|[^\W\deE]", cell) for cell in column.sample())
    values = plain_numbers(column, decimal)[1] if is_bare else None
    if values is None or np.isnan(values).sum() > column.cells.null_count:
        values, has_unit = _written_with_units(column, decimal, clock)
        if has_unit.any():
            is_bare_number = ~has_unit & (values > 0)
            in_seconds = column.matches(rf":|^[\d.,{POINT} ]+(?i:s|secs?|seconds?)$")
            if unit is None and not in_seconds[has_unit].all():
                column.require(~is_bare_number, "with no unit, unlike other cells. Set unit.")
            values[is_bare_number] = units.converted(values[is_bare_number], unit, "s")
            unit = "s"
    require_finite(column, values, "a number such as 12.5, 3m25s or h:mm:ss")
    column.require(~(values < 0), "but a duration cannot be negative.")
    return Lengths(values, unit)


def counts(column: Column, decimal: str | None) -> Floats:
    # 1,234 calls are not a fraction. A forecast's 12.5 are.
    is_whole = mask_of(pc.match_substring_regex(column.cells, r"^[1-9]\d{0,2}(,\d{3})+$|^\d+$"))
    is_grouped = (is_whole | column.missing()).all() and column.table.delimiter != ";"
    values = plain_numbers(column, decimal or ("." if is_grouped else None))[1]
    require_finite(column, values, "a number of arrivals")
    column.require(~(values < 0), "but a count cannot be negative.")
    return values
