"""Delimited text. A kernel splits each plain block; `csv` takes one whose rows each need a look."""

import csv
import re
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qbdcore._errors import ModelError
from qbdcore._kernels.cells import split_cells
from qbdcore.files import _header
from qbdcore.files._choice import ColumnChoice
from qbdcore.files._column import Table, begin_with_digits
from qbdcore.files._header import Header, Row, is_blank, width
from qbdcore.files._rows import SUMMARY_WORDS, RowReader
from qbdcore.files._text import TextBlocks

# In order of preference. The fifth never occurs, and so leaves each line whole.
_WHOLE_LINE = "\x1f"
_DELIMITERS = ("\t", ";", "|", ",", _WHOLE_LINE, " ")


def read_delimited(text: TextBlocks, choice: ColumnChoice, decimal: str | None) -> Table:
    delimiter, header, head = _layout(text.source, list(text.head), choice)
    if header.line == 0 and delimiter == _WHOLE_LINE and not decimal:
        _require_one_column(text.source, head)
    hint = delimiter if width(header.names) > 1 else ""
    reader = RowReader(text.source, header, head, choice, delimiter=hint)
    text.skip(header.line)
    for before, block in text:
        columns = _split_at_once(block, delimiter, len(header.names), reader)
        if columns is None:
            reader.add(_split_by_row(text, before, block, delimiter, reader.size))
        else:
            reader.table.add(np.arange(before + 1, text.line + 1), columns)
    return reader.table


def _split_at_once(block: str, delimiter: str, size: int, reader: RowReader) -> list[object] | None:
    """The chosen columns, if each line is one row of data."""
    if delimiter == " " or not delimiter.isascii() or size != reader.size:
        return None
    if any(mark in block for mark in "`\x1a\ufeff"):
        return None
    places = list(set(reader.places))
    found = split_cells(block, ord(delimiter), size, places)
    if found is None:
        return None
    cells = [
        pa.StringArray.from_buffers(len(edges) - 1, pa.py_buffer(edges), pa.py_buffer(content))
        for edges, content in found
    ]
    chosen = (cells[places.index(place)] for place in reader.places)
    columns = dict(zip(reader.table.names, chosen, strict=True))
    # No header, total or empty row has such a cell.
    if "time" in columns and begin_with_digits(columns["time"], shortest=16):
        return list(columns.values())
    split = f"\\x{ord(delimiter):02x}"
    role, name = next(iter(reader.table.names.items()))
    repeats_header = pc.any(pc.equal(pc.utf8_trim_whitespace(columns[role]), name)).as_py()
    unusual = rf'(?im)^[ "]*(?:{split}|\n)|(?:^|[ "\-{split}])(?:{SUMMARY_WORDS})\b'
    return None if repeats_header or _occurs(unusual, block) else list(columns.values())


def _occurs(pattern: str, text: str) -> bool:
    return bool(pc.match_substring_regex(pa.array([text]), pattern)[0].as_py())


def _split_by_row(
    text: TextBlocks, before: int, block: str, delimiter: str, size: int
) -> Iterator[Row]:
    def lines() -> Iterable[str]:
        for line in block[:-1].split("\n"):
            # That is how a missing value is written, where an empty line would be passed over.
            yield "NaN" if size == 1 and line == '""' else line + "\n"
        yield from iter(text.next_line, "")  # for a quoted cell that runs past the block

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True, strict=True)
    line = before + 1
    try:
        while line <= text.line:
            yield line, next(reader)
            line = before + reader.line_num + 1
    except csv.Error as error:
        raise ModelError(f"line {line} of {text.source}: {error}. Check its quotes.") from None


def _layout(source: str, head: list[str], choice: ColumnChoice) -> tuple[str, Header, list[Row]]:
    """The delimiter, the header and the first rows."""
    declared = re.fullmatch(r'"?sep=([^\w"\n])"?\s*', head[0])
    if declared:
        head[0] = "\n"
    tables = {each: _first_rows(head, each) for each in (declared[1] if declared else _DELIMITERS)}
    tables = {each: rows for each, rows in tables.items() if rows}
    if not tables:
        raise _header.empty(source)
    likeliest = max(tables, key=lambda each: _evenness(tables[each], each))
    headers = {
        each: found
        for each, rows in tables.items()
        # A space splits titles and dates too, so it is believed only if nothing else splits.
        if choice.anchor and (each != " " or likeliest in (" ", _WHOLE_LINE))
        if (found := _header.named_header(source, rows, choice.anchor))
    }
    if headers:
        delimiter = max(headers, key=lambda each: _header.agreement(tables[each], headers[each]))
        return delimiter, headers[delimiter], tables[delimiter]
    if likeliest == _WHOLE_LINE and re.fullmatch(r"col\d+", choice.anchor) and "," in tables:
        likeliest = ","
    return likeliest, _header.unnamed_header(source, tables[likeliest]), tables[likeliest]


def _require_one_column(source: str, rows: list[Row]) -> None:
    """A line without a comma settles it, and so does 3,05, since no number is written 05."""
    if all(re.fullmatch(r"\d+,(0|[1-9]\d*)", cells[0].strip()) for _, cells in rows):
        line, (cell, *_) = rows[0]
        raise ModelError(
            f"line {line} of {source} is {cell!r}, which is ambiguous: it could be one number or "
            'two. Set decimal to "," if it is one, or else column to "col1" or "col2".'
        )


def _first_rows(head: list[str], delimiter: str) -> list[Row]:
    """Line by line, so that a stray quote in a title spoils nothing."""
    rows = []
    for number, line in enumerate(head, 1):
        text = line.rstrip("\n")[: csv.field_size_limit() - 1]
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
        if not is_blank(cells):
            rows.append((number, cells))
    return rows


def _evenness(rows: list[Row], delimiter: str) -> float:
    """How well this delimiter makes a table of the rows, with no column's name to go by."""
    if delimiter == _WHOLE_LINE:
        return 0.5
    lengths = [len(cells) for _, cells in rows]
    usual = max(lengths, key=lengths.count)
    above = _header.likely_header(rows)
    # Commas may be decimal, and spaces within dates, unless the header has them too.
    if above is None and delimiter == ",":
        is_split = not all(re.fullmatch(r"[^,]*\d(,\d+)?", ",".join(cells)) for _, cells in rows)
    else:
        is_split = len(above[1]) >= usual if above else delimiter != " "
    return lengths.count(usual) / len(lengths) if usual > 1 and is_split else 0
