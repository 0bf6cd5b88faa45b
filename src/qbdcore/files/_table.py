"""The chosen columns of a log, whatever its format and however many files hold it."""

import os
import re
from collections.abc import Iterator
from typing import IO, Any

from qbdcore._errors import ModelError
from qbdcore._numerics import units
from qbdcore._numerics.progress import Progress
from qbdcore.files import _header, _records
from qbdcore.files._arrays import read_memory, read_parquet
from qbdcore.files._choice import ColumnChoice
from qbdcore.files._column import MISSING, Table
from qbdcore.files._delimited import read_delimited
from qbdcore.files._sources import files_of
from qbdcore.files._text import TextBlocks, as_text, size_of
from qbdcore.files._workbook import read_workbook


def read_table(source: Any, choice: ColumnChoice) -> Table:
    if not _is_on_disk(source):
        return read_memory(source, choice)
    tables: Iterator[Table] = (_of_file(*each, choice) for each in files_of(source))
    whole = next(tables, None)
    if whole is None:
        raise _header.empty(str(source))
    for table in tables:
        if _meaning(table) != _meaning(whole):
            ours, theirs = (_header.listed(list(x.names.values())) for x in (table, whole))
            raise ModelError(
                f"{table.source} has the columns {ours}, but the files before it have {theirs}, "
                "or other units. Read them apart."
            )
        whole.extend(table)
    return whole


def _meaning(table: Table) -> object:
    by_role = {role: units.in_name(name) for role, name in table.names.items()}
    return by_role, table.serial_origin


def _is_on_disk(source: Any) -> bool:
    if not isinstance(source, list | tuple):
        return isinstance(source, str | os.PathLike) or hasattr(source, "read")
    if not source or not all(isinstance(each, str | os.PathLike) for each in source):
        return False
    first = os.fspath(source[0])
    is_cell = first in MISSING or _header.is_value(first)
    return os.path.lexists(first) or not is_cell


def _of_file(source: str, file: IO[bytes], choice: ColumnChoice) -> Table:
    mark, size, options = file.read(4), size_of(file), choice.options
    if mark == b"PK\x03\x04":
        return read_workbook(source, file, choice, options.sheet)
    if mark == b"PAR1":
        return read_parquet(source, file, choice)
    name = _header.plain(choice.anchor)
    with (
        Progress(f"Reading {source}", size) as progress,
        as_text(source, file, options.encoding, lambda head: name in _header.plain(head)) as stream,
    ):
        text = TextBlocks(source, stream, _header.HEAD, lambda: progress.reach(file.tell()))
        filled = [line for line in text.head if not _header.is_blank([line])]
        if not filled and len(text.head) < _header.HEAD:
            raise _header.empty(source)
        if not filled:
            raise ModelError(f"{source} begins with {_header.HEAD} empty lines. Remove them.")
        lines = [line for line in filled if not line.startswith(_records.COMMENTS)] or filled
        opening = "".join(line[:100].strip() for line in lines[:3])
        if opening.startswith("{") and _records.is_json_lines(lines):
            return _records.read_json_lines(text, choice)
        if re.match(r'\{|\[\s*([{"\]]|-?[\d.eE+-]+\s*,|[\d.]+\s*\]$)', opening):
            return _records.read_json(text, size, choice)
        if _records.is_access_log(lines[0]):
            return _records.read_access_log(text, choice)
        return read_delimited(text, choice, options.decimal)
