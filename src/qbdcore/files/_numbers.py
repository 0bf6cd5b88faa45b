"""Cells as numbers, or as lengths of time by the clock."""

import re
import unicodedata
from collections.abc import Callable

import numpy as np

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._types import Floats
from qbdcore.files._column import Column, cells_of

PLAIN = re.compile(r"[0-9eE.+\n-]*")
_CLOCK = re.compile(r"(?:(\d+)(?: days?,? |[-.:]))??(\d+):([0-5]\d)(?::([0-5]\d))?(?:[.,](\d+))?")
CLOCKS = ("h:mm", "m:ss")


def number_reader(column: Column, decimal: str | None) -> Callable[[str], str]:
    """A function that rewrites a cell in Python's own notation, or as "nan"."""
    mark = checks.choice("decimal", decimal, (".", ",")) if decimal else _decimal_mark(column)
    group = "[" + ("," if mark == "." else ".") + " '\u2019]"
    whole = rf"[0-9]*|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{2,3}})*{group}[0-9]{{3}}"
    number = re.compile(rf"[+-]?(?:{whole})(?:[{mark}][0-9]*)?(?:[eE][+-]?[0-9]{{1,4}})?")
    groups, digit = re.compile(group), re.compile(r"[+-]?[.,]?[0-9]")

    def rewritten(cell: str) -> str:
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
        if not (number.fullmatch(cell) and digit.match(cell)):
            return "nan"
        return groups.sub("", cell).replace(",", ".")

    return rewritten


def _decimal_mark(column: Column) -> str:
    """One cell such as 0,5 or 1.234,5 settles it for a column of cells such as 1,234."""
    marks = [mark for mark in ".," if column.holds(mark)]
    decimals = {}
    for mark in marks:
        other, own = "," if mark == "." else ".", re.escape(mark)
        could_group = rf"[+-]?[1-9]\d{{0,2}}(?:{own}\d{{2,3}})*{own}\d{{3}}(?:[{other}]\d*)?$"
        index = column.find(rf"^(?!{could_group})[^{own}:\n]*{own}[\deE+-]*$")
        if index is not None:
            decimals[mark] = index
    if decimals:
        return min(decimals, key=decimals.__getitem__)
    for mark in marks:
        if column.find(rf"[{mark}]\d+[{mark}]") is not None:
            return "," if mark == "." else "."
    index = column.find(r"^[^:\n]*[.,]\d{3}$")
    if index is None:
        return "."
    mark = "," if "," in column.cell(index) else "."
    # Three decimals on some numbers and none on others is how thousands look.
    is_mixed = column.find(r"^[1-9]\d{0,2}$") is not None
    if mark == "." and not (is_mixed and column.delimiter in (";", "\t")):
        return mark
    if mark == "," and column.delimiter == ";" and not is_mixed:
        return mark
    raise column.fault(
        index,
        f"which is ambiguous: {mark!r} could mark decimals or thousands. "
        'Set decimal to "." or ",", whichever marks decimals in this file.',
    )


def numbers(column: Column, decimal: str | None, clock: str | None, example: str) -> Floats:
    """Plain numbers as they are, and h:mm:ss as seconds."""
    rewritten, values = number_reader(column, decimal), np.empty(len(column))
    is_pointed = rewritten("0.5") == "0.5"
    if clock is None and column.holds(":"):
        clock = _short_clock(column)
    for start, chunk in column.parts():
        cells = cells_of(chunk)
        part = values[start : start + len(cells)]
        if is_pointed and PLAIN.fullmatch(chunk):
            try:
                part[:] = list(map(float, cells))
                continue
            except ValueError:
                pass  # the slow way finds the cell
        part[:] = [_seconds(x, clock) if ":" in x else float(rewritten(x)) for x in cells]
    if not (valid := np.abs(values) < 1e300).all():
        raise column.fault(
            int(valid.argmin()), f"but must be {example}. Mend it or remove its row."
        )
    return values


def _short_clock(column: Column) -> str:
    """What two fields mean. Beside three fields, or with decimals, they are minutes and seconds."""
    short = column.find(r"^\d+:\d\d$")
    if short is not None and column.find(r":\d\d[:.,]\d") is None:
        raise column.fault(
            short, 'which is ambiguous. Set format to "h:mm" or "m:ss", whichever it is.'
        )
    return "m:ss"


def _seconds(cell: str, clock: str | None) -> float:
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


def durations(column: Column, decimal: str | None, clock: str | None) -> Floats:
    if clock is not None and clock not in CLOCKS:
        raise ModelError(f'format is {clock!r}, but for durations must be "h:mm" or "m:ss".')
    values = numbers(column, decimal, clock, "a number such as 12.5, or h:mm:ss")
    if values.min() < 0:
        raise column.fault(int((values < 0).argmax()), "but a duration cannot be negative.")
    if len(values) > 10 and values[-1] > 0 and np.isclose(values[-1], values[:-1].sum(), 1e-9, 0):
        raise column.fault(len(values) - 1, "which is the total of the rows above. Remove it.")
    return values
