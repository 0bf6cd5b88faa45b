"""The sheets of an xlsx workbook, as rows of text."""

import datetime
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore.files._header import Row


@contextmanager
def sheets(path: Path, file: BinaryIO, only: str | None) -> Iterator[dict[str, Iterator[Row]]]:
    try:
        import openpyxl
    except ImportError:
        raise ModelError(
            f'reading the workbook {path} needs openpyxl. Install "qbdcore[excel]", or save as CSV.'
        ) from None
    with warnings.catch_warnings():
        # Of styles and extensions that it would not write back.
        warnings.filterwarnings("ignore", module="openpyxl")
        with _damage_reported(path):
            workbook = openpyxl.load_workbook(file, read_only=True, data_only=True)
        with closing(workbook):
            found = {sheet.title: sheet for sheet in workbook.worksheets}
            names = found if only is None else [checks.choice("sheet", only, found)]
            yield {name: _rows(path, found[name]) for name in names}


@contextmanager
def _damage_reported(path: Path) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise ModelError(
            f"{path} is not an xlsx workbook that can be read ({error}). Save it again, or as CSV."
        ) from None


def _rows(path: Path, sheet: Any) -> Iterator[Row]:
    with _damage_reported(path):
        sheet.reset_dimensions()  # some writers state too small a size, which would drop rows
        for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
            yield number, [_text(value) for value in values]


def _text(value: object) -> str:
    if isinstance(value, datetime.timedelta):
        return repr(value.total_seconds())
    if isinstance(value, datetime.datetime) and value.year <= 1900:
        # A duration of over a day, in a cell that is formatted as a time.
        return repr((value - datetime.datetime(1899, 12, 31)).total_seconds())
    return "" if value is None else str(value)
