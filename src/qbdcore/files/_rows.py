"""Rows of text below a header, as delimited files and workbooks have them."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import islice

from qbdcore._errors import ModelError
from qbdcore.files._choice import ColumnChoice
from qbdcore.files._column import Table
from qbdcore.files._dates import is_date
from qbdcore.files._header import Header, Row, is_blank, is_value, width

SUMMARY = "with a total or subtotal"
# Every label of a summary row has one of these words. Arrow's and Python's patterns both take it.
SUMMARY_WORDS = (
    r"(?:(?:grand|sub)-?)?totals?|totale|totaal|sum|(?:zwischen|gesamt)?summe|gesamt|ergebnis"
    r"|average|avg|mean"
)
TOTAL = r"(?:(?:.{0,40}[ -])?(?:(?:grand|sub)?total[se]?|totaal|\w*summe|gesamt|ergebnis)|sum):?"
_TOTAL = re.compile(TOTAL, re.I)
_LABEL = re.compile(rf"(?:{SUMMARY_WORDS})\b.{{0,40}}", re.I)
_ANY_WORD = re.compile(SUMMARY_WORDS, re.I)
_BLOCK = 1 << 16


class RowReader:
    """Fills `table` with the chosen cells of rows, and passes over those that hold no customer."""

    def __init__(
        self, source: str, header: Header, head: Sequence[Row], choice: ColumnChoice, **layout: str
    ) -> None:
        self.size = width(header.names)
        self._names = [name.strip() for name in header.names[: self.size]]
        below = [
            [cell.strip() for cell in cells]
            for line, cells in head
            if line > header.line and len(cells) >= self.size and cells != header.names
        ]
        samples = [[cells[i] for cells in below] for i in range(self.size)]
        self._holds_values = [2 * sum(map(is_value, x)) > len(x) for x in samples]
        self._is_filled = [2 * sum(map(bool, x)) > len(x) for x in samples]
        self._first_cells = Counter(samples[0])
        chosen = choice.among(source, self._names, samples)
        self.places = list(chosen.values())
        names = {role: self._names[place] for role, place in chosen.items()}
        self.table = Table(source, names, **layout)  # type: ignore[arg-type]

    def add(self, rows: Iterable[Row]) -> None:
        kept = ((n, [cells[i] for i in self.places]) for n, cells in rows if self._holds(n, cells))
        while block := list(islice(kept, _BLOCK)):
            self.table.add_rows(block)

    def _holds(self, line: int, cells: list[str]) -> bool:
        """Whether the row holds data."""
        if is_blank(cells):
            return False
        if (not cells[0] or _ANY_WORD.search("".join(cells))) and self._is_summary(cells):
            self.table.note(SUMMARY, 1, self.table.at(line))
            return False
        if len(cells) != self.size and not width(cells) <= self.size <= len(cells):
            raise ModelError(
                f"{self.table.at(line)} has {len(cells)} cells, but the header has {self.size}. "
                "Mend it; a cell that holds the delimiter needs quotes."
            )
        return not self._is_header(cells)

    def _is_header(self, cells: list[str]) -> bool:
        """Files that were joined repeat it."""
        return all(cells[i].strip().lstrip("\ufeff") == self._names[i] for i in self.places)

    def _is_summary(self, row: list[str]) -> bool:
        """A label alone is not enough: "Total knee" and "Average" may be classes of customers."""
        cells = [cell.strip() for cell in (row + [""] * self.size)[: self.size]]
        if self._is_header(cells):
            return False
        gaps = sum(usual and not cell for cell, usual in zip(cells, self._is_filled, strict=True))
        is_dated = any(map(is_date, cells))
        for place, cell in enumerate(cells):
            if _TOTAL.fullmatch(cell) and (gaps or (place == 0 and not is_dated)):
                return True
            if _TOTAL.fullmatch(cell) or _LABEL.fullmatch(cell):
                is_plain = len(cell) < 15 or re.match(r"\w+( for| of|:| -) ", cell)
                is_rare = place == 0 and self._first_cells[cell] < 3 and is_plain
                if self._holds_values[place] or (not is_dated and (gaps or is_rare)):
                    return True
        return not is_dated and 2 * gaps > sum(self._is_filled) and any(map(is_value, cells))
