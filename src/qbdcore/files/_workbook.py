"""An xlsx workbook.

openpyxl finds the sheets, their strings and their formats. The rows are read here, since it does
not tell of hidden rows or unsaved formulas, and turns 59 and 60 days into the same date.
"""

import datetime
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, islice
from typing import IO, Any
from xml.etree.ElementTree import Element, iterparse

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore.files import _header
from qbdcore.files._choice import ColumnChoice
from qbdcore.files._column import POINT, UNSAVED, Table
from qbdcore.files._header import Row
from qbdcore.files._rows import RowReader

_XML = "{http://schemas.openxmlformats.org/spreadsheetml/2006/main}"
_LITERALS = re.compile(r'"[^"]*"|\\.|[_*].|\[(?![hms]+\])[^\]]*\]|general')
# In days. A smaller number that is formatted as a time is a duration, and no date of the 1920s.
_FIRST_DATE, _LAST_DATE = 10_000, 2_950_000


def read_workbook(source: str, file: IO[bytes], choice: ColumnChoice, only: str | None) -> Table:
    try:
        from openpyxl.reader.excel import ExcelReader
    except ImportError:
        raise ModelError(
            f'reading the workbook {source} needs openpyxl. Install "qbdcore[excel]", or save it '
            "as CSV."
        ) from None
    with warnings.catch_warnings(), _damage_reported(source):
        # Of styles and extensions that it would not write back.
        warnings.filterwarnings("ignore", module="openpyxl")
        book: Any = ExcelReader(file, read_only=True, keep_links=False)
        book.read()
        titles = {sheet.title for sheet in book.wb.worksheets}
        paths = {x.name: part.target for x, part in book.parser.find_sheets() if x.name in titles}
    names = paths if only is None else [checks.choice("sheet", only, paths)]
    sheets = [_Sheet(source, book, name, paths[name]) for name in names]
    sheet, header = _with_header(source, [each for each in sheets if each.head], choice.anchor)
    # A sheet leaves out the empty cells that end a row, and may have notes beside its table.
    size = _header.width(header.names)

    def even(rows: Any) -> Iterator[Row]:
        return ((n, (cells + [""] * size)[:size]) for n, cells in rows if n > header.line)

    reader = RowReader(source, header, list(even(sheet.head)), choice, row_word="row")
    reader.add(row for row in even(chain(sheet.head, sheet.rest)) if row[0] not in sheet.hidden)
    table = reader.table
    table.serial_origin = book.wb.epoch.date()
    if hidden := [line for line in sheet.hidden if line > header.line]:
        table.note("hidden in the workbook, as by a filter", len(hidden), table.at(min(hidden)))
    return table


def _with_header(
    source: str, sheets: list["_Sheet"], wanted: str
) -> tuple["_Sheet", _header.Header]:
    if not sheets:
        raise _header.empty(source)
    found = [x for x in sheets if not wanted or _header.named_header(source, x.head, wanted)]
    if len(found) > 1:
        names = ", ".join(each.name for each in found)
        raise ModelError(f"{source} has several such sheets. Set sheet to one of: {names}.")
    sheet = (found or sheets)[0]
    named = _header.named_header(source, sheet.head, wanted) if wanted else None
    return sheet, named or _header.unnamed_header(source, sheet.head)


@contextmanager
def _damage_reported(source: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # whatever the zip and XML readers raise
        raise ModelError(
            f"{source} is not an xlsx workbook that can be read ({error}). "
            "Save it again, or as CSV."
        ) from None


class _Sheet:
    """Its rows that are not empty, as text: the `head`, and the `rest`."""

    def __init__(self, source: str, book: Any, name: str, path: str) -> None:
        self.name, self._book = name, book
        self.hidden: set[int] = set()
        self._formats: dict[str, str] = {}
        self.rest = self._rows(source, path)
        self.head = list(islice(self.rest, _header.HEAD))

    def _rows(self, source: str, path: str) -> Iterator[Row]:
        from openpyxl.utils import column_index_from_string

        number = 0
        with _damage_reported(source), self._book.archive.open(path) as xml:
            for _, row in iterparse(xml):
                if row.tag != f"{_XML}row":
                    continue
                number = int(row.get("r", number + 1))
                cells: list[str] = []
                for cell in row.iterfind(f"{_XML}c"):
                    if letters := cell.get("r", "").rstrip("0123456789"):
                        cells += [""] * (column_index_from_string(letters) - 1 - len(cells))
                    cells.append(self._text(cell))
                if not _header.is_blank(cells):
                    # The rows of a collapsed group are hidden too, and are the data itself.
                    if row.get("hidden") in ("1", "true") and row.get("outlineLevel", "0") == "0":
                        self.hidden.add(number)
                    yield number, cells
                row.clear()

    def _text(self, cell: Element) -> str:
        kind, value = cell.get("t", "n"), cell.findtext(f"{_XML}v")
        if kind == "inlineStr":
            return "".join(part.text or "" for part in cell.iter(f"{_XML}t"))
        if not value:
            return UNSAVED if kind != "str" and cell.find(f"{_XML}f") is not None else ""
        if kind == "s":
            return str(self._book.shared_strings[int(value)])
        if kind == "b":
            return str(value == "1")
        if kind != "n":
            return value
        shown_as = self._format(cell.get("s", "0"))
        if not re.search("[dmyhs]", shown_as):
            return value.replace(".", POINT)
        days = float(value)
        if days < 0 and "y" not in shown_as:
            return f"-{_clock(-days)}"
        if 0 <= days < _FIRST_DATE or re.search(r"\[[hms]", shown_as):
            return _clock(days)
        elapsed = datetime.timedelta(milliseconds=round(min(days, _LAST_DATE) * 86_400_000))
        return str(self._book.wb.epoch + elapsed).removesuffix(" 00:00:00")

    def _format(self, style: str) -> str:
        from openpyxl.cell.read_only import ReadOnlyCell

        if style not in self._formats:
            cell = ReadOnlyCell(self._book.wb[self.name], 1, 1, None, style_id=int(style))
            self._formats[style] = _LITERALS.sub("", cell.number_format.lower().partition(";")[0])
        return self._formats[style]


def _clock(days: float) -> str:
    minutes, milliseconds = divmod(round(days * 86_400_000), 60_000)
    return f"{minutes // 60}:{minutes % 60:02}:{milliseconds / 1000:06.3f}".removesuffix(".000")
