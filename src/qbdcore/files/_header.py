"""Where a table begins among the first rows of a file, and which of its columns is meant."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from qbdcore._errors import ModelError
from qbdcore._numerics import checks, units
from qbdcore.files._column import POINT

Row = tuple[int, list[str]]  # its line, and its cells
HEAD = 200  # lines or rows, among which the header must be

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|mon|tue|wed|thu|fri|sat|sun)[a-z]*"
_WORDS_OF_VALUES = re.compile(rf"\b{_MONTH}|(?<=\d)[TZe]|days?|[ap]m|\b[A-Z]{{1,3}}T|UTC", re.I)
_MISSING = re.compile(r"[+-]?(nan|inf\w*|n/?a|null|none|-+|\?|#[A-Z/0]+[!?]?)", re.I)


class Header(NamedTuple):
    line: int  # the data begin after it
    names: list[str]
    place: int


def plain(name: str) -> str:
    """Without letter case, spaces and punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", name).casefold())) or name


def is_blank(cells: list[str]) -> bool:
    """A code fence and the end-of-file mark of DOS hold no data either."""
    text = "".join(cells).strip()
    return not text or text == "\x1a" or text.startswith("```")


def is_value(cell: str) -> bool:
    """Whether it looks like a number or a time rather than a name."""
    if len(cell) > 100:
        return False
    rest = _WORDS_OF_VALUES.sub("", cell)
    if any(map(str.isdigit, rest)) and not any(map(str.isalpha, rest)):
        return True
    return units.duration(cell.replace(POINT, "."), "s", len) is not None


def width(cells: list[str]) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if cell.strip()), default=0)


def agreement(rows: Sequence[Row], header: Header) -> float:
    """The share of the rows below the header that bear it out."""
    below = [cells for line, cells in rows if line > header.line and cells != header.names]
    size, place = width(header.names), header.place
    good = (width(cells) <= size <= len(cells) and is_value(cells[place]) for cells in below)
    return sum(good) / max(len(below), 1)


def named_header(source: str, rows: Sequence[Row], wanted: str) -> Header | None:
    """The row that has this name. A title above it may have the name too."""
    found: list[Header] = []
    bare = plain(wanted)
    for line, cells in rows:
        if not found and bare.isalnum() and bare not in plain("".join(cells)):
            continue
        if found and any(map(is_value, cells[found[-1].place :][:1])):
            is_data = width(cells) == width(found[-1].names) > 1
            if is_data or line > found[-1].line + 3:
                break
        places = places_of(cells, wanted)
        if len(places) > 1:
            raise ModelError(
                f"{source} has {len(places)} columns named {wanted!r}: "
                f"{listed([cells[i] for i in places])}. Give the whole name, or rename the others."
            )
        if places and all(cells != each.names for each in found):
            found.append(Header(line, cells, places[0]))
    return max(found, key=lambda header: agreement(rows, header), default=None)


def places_of(names: Sequence[str], wanted: str, loosely: bool = True) -> list[int]:
    """Exact matches, or else ever looser ones. The loosest leaves out a name's unit."""
    for simplified in (str.strip, lambda name: name.strip().casefold(), plain):
        if places := [i for i, name in enumerate(names) if simplified(name) == simplified(wanted)]:
            return places
    longer = ((i, x) for i, x in enumerate(names) if loosely and plain(wanted) in plain(x))
    stated = [(i, name) for i, name in longer if units.in_name(name)]
    return [i for i, name in stated if plain(units.without_unit(name)) == plain(wanted)]


def likely_header(rows: Sequence[Row]) -> Row | None:
    """The last row above the first one that holds a value and is as wide as most."""
    widths = [width(cells) for _, cells in rows]
    usual = max(reversed(widths), key=widths.count)
    above = None
    for row, size in zip(rows, widths, strict=True):
        if size >= usual and any(map(_begins_data, row[1])):
            break
        above = row
    return above


def _begins_data(cell: str) -> bool:
    return is_value(cell) or _MISSING.fullmatch(cell.strip()) is not None


def unnamed_header(source: str, rows: Sequence[Row]) -> Header:
    """The header of a table when no name leads to it. Without one, columns go by number."""
    above = likely_header(rows)
    cells = (above or rows[0])[1]
    filled = [i for i, cell in enumerate(cells) if cell.strip()]
    if above is None:
        numbers = [f"col{i + 1}" for i in range(width(cells))]
        return Header(0, numbers if len(filled) > 1 else [""] * filled[0] + ["the value"], 0)
    name = cells[filled[0]].strip()
    follows_text = any(line == above[0] - 1 and not row[0].startswith("#") for line, row in rows)
    is_doubtful = (follows_text and not name.startswith("#")) or re.search(r"^\d|[.,]\d", name)
    if len(filled) == 1 and is_doubtful:
        raise ModelError(
            f"line {above[0]} of {source} is {checks.shown(name)}, which could be the column's "
            "name or a bad value. Set column to the name, or mend the line."
        )
    return Header(above[0], cells, filled[0])


def empty(source: str) -> ModelError:
    return ModelError(f"{source} is empty. It needs a row for each customer.")


def listed(names: Sequence[str]) -> str:
    return ", ".join(name.strip()[:60] for name in names if name.strip())
