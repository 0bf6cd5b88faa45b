"""One column of a delimited text file."""

import csv
import io
from pathlib import Path
from typing import NamedTuple

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore.files._text import read_text


class Column(NamedTuple):
    path: Path
    name: str
    cells: list[str]
    lines: list[int]

    def fault(self, index: int, complaint: str) -> ModelError:
        cell = checks.shown(self.cells[index])
        return ModelError(
            f"line {self.lines[index]} of {self.path}: {self.name} is {cell}, {complaint}"
        )


def read_column(path: Path, wanted: str | None) -> Column:
    """The first row that is not blank names the columns; `wanted` may be None if there is one."""
    text = read_text(path)
    first_line = text.lstrip().partition("\n")[0]
    delimiter = max(",;\t", key=first_line.count)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    rows = (row for row in reader if any(map(str.strip, row)))
    try:
        header = [name.strip() for name in next(rows, [])]
        place = _place(path, header, wanted)
        column = Column(path, header[place], [], [])
        for row in rows:
            if len(row) != len(header):
                raise ModelError(
                    f"line {reader.line_num} of {path} has {len(row)} cells, but the header has "
                    f"{len(header)}. Mend the line; a number takes a decimal point, not a comma."
                )
            column.cells.append(row[place].strip())
            column.lines.append(reader.line_num)
    except csv.Error as error:
        raise ModelError(f"line {reader.line_num} of {path}: {error}. Check its quotes.") from None
    return column


def _place(path: Path, header: list[str], wanted: str | None) -> int:
    if not header:
        raise ModelError(f"{path} is empty. It needs a header, and then a row for each customer.")
    if wanted is None:
        if len(header) > 1:
            raise ModelError(
                f"{path} has several columns. Set column to one of: {', '.join(header)}."
            )
        if not header[0][:1].isalpha():
            raise ModelError(f"{path} starts with {header[0]!r}. Put a line with a name above it.")
        return 0
    places = [i for i, name in enumerate(header) if name == wanted] or [
        i for i, name in enumerate(header) if name.casefold() == wanted.strip().casefold()
    ]
    if len(places) > 1:
        raise ModelError(f"{path} has {len(places)} columns named {wanted!r}. Rename all but one.")
    if not places:
        raise ModelError(f"{path} has no column {wanted!r}. {checks.suggestion(wanted, header)}")
    return places[0]
