"""One column of a log: delimited text, JSON Lines or a workbook."""

import csv
import json
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any, TextIO

from qbdcore._errors import ModelError
from qbdcore._numerics.memory import require_memory
from qbdcore._numerics.progress import Progress
from qbdcore.files import _header
from qbdcore.files._column import Column
from qbdcore.files._header import Header, Row, is_blank, plain, width
from qbdcore.files._text import as_text, opened, size_of
from qbdcore.files._workbook import sheets

_HEAD = 200  # lines or rows, among which the header must be
# In order of preference. The last never occurs, and so leaves each line whole.
_WHOLE_LINE = "\x1f"
_DELIMITERS = ("\t", ";", "|", ",", _WHOLE_LINE, " ")
_SUMMARY = re.compile(r"(grand |sub)?(totals?|totale|sum|summe|gesamt|average|mean)\b", re.I)
_COMMENTS = ("#", "//", "```")
_LINES_AT_ONCE = 1 << 20  # in characters


def read_column(
    path: Path, wanted: str | None, encoding: str | None = None, sheet: str | None = None
) -> Column:
    """`wanted` may be None if there is only one column."""
    with opened(path) as file:
        size = size_of(file)
        is_workbook = file.read(4) == b"PK\x03\x04"
        file.seek(0)
        with Progress(f"Reading {path.name}", size) as progress:
            if is_workbook:
                with sheets(path, file, sheet) as tables:
                    return _from_sheets(path, tables, wanted)
            name = plain(wanted or "")
            with as_text(path, file, encoding, lambda head: name in plain(head)) as text:
                batches = _batches(path, text, file.tell, size, progress)
                return _from_lines(path, chain.from_iterable(batches), wanted)


def _batches(
    path: Path, text: TextIO, position: Callable[[], int], size: int, progress: Progress
) -> Iterator[list[str]]:
    batch = text.readlines(_LINES_AT_ONCE)
    rows = len(batch) * size / max(position(), 1)
    require_memory(100 * rows, f"reading and fitting {path}", "Use a part of it.")
    while batch:
        yield batch
        progress.reach(position())
        batch = text.readlines(_LINES_AT_ONCE)


def _from_lines(path: Path, lines: Iterator[str], wanted: str | None) -> Column:
    head = [line.lstrip("\ufeff") for line in islice(lines, _HEAD)]
    first = next((line for line in head if not is_blank([line])), None)
    if first is None and not any(map(str.strip, lines)):
        raise _empty(path)
    if first is None:
        raise ModelError(f"{path} begins with {_HEAD} empty lines. Remove them.")
    opening = "".join(line.strip() for line in head if not line.startswith(_COMMENTS))
    if opening.startswith(("[{", "[ {")):
        raise ModelError(f"{path} is one JSON array. Save it as JSON Lines, or as CSV.")
    if opening.startswith("{"):
        return _from_records(path, chain(head, lines), wanted)
    return _from_delimited(path, head, lines, wanted)


def _empty(path: Path) -> ModelError:
    return ModelError(f"{path} is empty. It needs a row for each customer.")


def _rows(path: Path, lines: Iterable[str], delimiter: str, after: int = 0) -> Iterator[Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for cells in reader:
            yield after + reader.line_num, cells
    except csv.Error as error:
        line = after + reader.line_num
        raise ModelError(f"line {line} of {path}: {error}. Check its quotes.") from None


def _from_delimited(path: Path, head: list[str], rest: Iterator[str], wanted: str | None) -> Column:
    declared = re.fullmatch(r'"?sep=([^\w"\n])"?\s*', head[0])
    if declared:
        head[0] = "\n"
    tables = {each: _first_rows(head, each) for each in (declared[1] if declared else _DELIMITERS)}
    tables = {each: rows for each, rows in tables.items() if rows}
    if not tables:
        raise _empty(path)
    likeliest = max(tables, key=lambda each: _evenness(tables[each], each))
    if wanted is None:
        delimiter, header = likeliest, _header.only_column(path, tables[likeliest])
    else:
        headers = {
            each: found
            for each, rows in tables.items()
            # A space splits titles and dates too, so it is believed only if nothing else splits.
            if each != " " or likeliest in (" ", _WHOLE_LINE)
            if (found := _header.named_header(path, rows, wanted))
        }
        if not headers:
            above = _header.likely_header(tables[likeliest])
            raise _header.missing_column(path, wanted, above and above[1])
        delimiter = max(headers, key=lambda each: _header.agreement(tables[each], headers[each]))
        header = headers[delimiter]
    hint = delimiter if width(header.names) > 1 else ""
    column = Column(path, header.names[header.place].strip(), hint)
    rows = _rows(path, chain(head[header.line :], rest), delimiter, header.line)
    column.fill(_cells(column, rows, header))
    return column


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


def _cells(column: Column, rows: Iterable[Row], header: Header) -> Iterator[tuple[int, str]]:
    (_, names, place), size = header, width(header.names)
    name, last = names[place].strip(), None
    for row in rows:
        line, cells = row
        if len(cells) != size or not (cell := cells[place].strip()) or cell[0] in "`\x1a":
            if is_blank(cells):
                continue
            if not width(cells) <= size <= len(cells):
                raise ModelError(
                    f"{column.unit} {line} of {column.path} has {len(cells)} cells, but the header "
                    f"has {size}. Mend it; a cell that holds the delimiter needs quotes."
                )
            cell = cells[place].strip()
        # Files that were joined repeat their header.
        if cell.lstrip("\ufeff") != name:
            last = row
            yield line, cell
    if last and place and _SUMMARY.match(label := last[1][0].strip()) and len(label) < 15:
        raise ModelError(
            f"{column.unit} {last[0]} of {column.path} begins with {label!r}, like a summary of "
            "the rows above. Remove it."
        )


def _from_sheets(path: Path, tables: dict[str, Iterator[Row]], wanted: str | None) -> Column:
    filled = {name: (row for row in rows if not is_blank(row[1])) for name, rows in tables.items()}
    heads = {name: head for name, rows in filled.items() if (head := list(islice(rows, _HEAD)))}
    if not heads:
        raise _empty(path)
    found = [n for n in heads if wanted is None or _header.named_header(path, heads[n], wanted)]
    if len(found) > 1:
        raise ModelError(
            f"{path} has several such sheets. Set sheet to one of: {', '.join(found)}."
        )
    name = next(iter(found or heads))
    if wanted is None:
        header = _header.only_column(path, heads[name])
    elif named := _header.named_header(path, heads[name], wanted):
        header = named
    else:
        above = _header.likely_header(heads[name])
        raise _header.missing_column(path, wanted, above and above[1])
    # A sheet leaves out the empty cells that end a row, and may have notes beside its table.
    size = width(header.names)
    rows = (
        (line, (cells + [""] * size)[:size])
        for line, cells in chain(heads[name], filled[name])
        if line > header.line
    )
    column = Column(path, header.names[header.place].strip(), unit="row")
    column.fill(_cells(column, rows, header))
    return column


def _from_records(path: Path, lines: Iterable[str], wanted: str | None) -> Column:
    # Numbers stay text, which keeps every digit of a time.
    decode = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str).decode
    column = Column(path, wanted or "")

    def cells() -> Iterator[tuple[int, str]]:
        for number, line in enumerate(lines, 1):
            if line[:1] != "{" and (is_blank([line]) or line.startswith(_COMMENTS)):
                continue
            try:
                record = decode(line)
            except (ValueError, RecursionError):
                record = None
            if not isinstance(record, dict):
                raise ModelError(
                    f"line {number} of {path} is not one JSON object. Put one on each line."
                )
            if column.name not in record:
                column.name = _key(path, number, record, column.name)
            value = record[column.name]
            yield number, value.strip() if isinstance(value, str) else json.dumps(value)

    column.fill(cells())
    return column


def _key(path: Path, line: int, record: dict[str, Any], wanted: str) -> str:
    keys = list(record)
    places = _header.places_of(keys, wanted) if wanted else range(len(keys))
    if len(places) == 1:
        return keys[places[0]]
    if not wanted:
        raise ModelError(
            f"{path} has several columns. Set column to one of: {_header.listed(keys)}."
        )
    raise ModelError(f"line {line} of {_header.missing_column(path, wanted, keys)}")
