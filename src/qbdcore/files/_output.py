"""Writing results: a file is checked before the work, and replaced whole or not at all."""

import csv
import io
import json
import os
import shutil
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from qbdcore._errors import ModelError

_FORMULA_STARTS = ("=", "+", "-", "@")


@contextmanager
def writing_reported(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError) as error:
        if isinstance(error, ModelError):
            raise
        reason = getattr(error, "strerror", None) or error
        raise ModelError(f"cannot write {path}: {reason}. Choose another place.") from None


@contextmanager
def _draft(target: Path) -> Iterator[Path]:
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    draft.touch()
    try:
        yield draft
    finally:
        draft.unlink(missing_ok=True)


def require_writable(path: Path, inputs: Sequence[Path]) -> None:
    with writing_reported(path), _draft(path.resolve()):
        if path.exists():
            if not path.is_file():
                raise ValueError("it is not a plain file")
            if any(each.exists() and path.samefile(each) for each in inputs):
                raise ValueError("it is an input of this command")
            path.open("ab").close()


def replace(path: Path, content: bytes) -> None:
    with writing_reported(path), _draft(target := path.resolve()) as draft:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)


def as_csv(columns: Mapping[str, Sequence[Any]]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, columns))
    writer.writerows(map(_cell, row) for row in zip(*columns.values(), strict=True))
    return text.getvalue().encode(errors="replace")


def _cell(value: Any) -> str:
    if isinstance(value, float) and value != value:
        return "NaN"
    if not isinstance(value, str):
        return repr(value) if isinstance(value, float) else json.dumps(value, default=str)
    # With an apostrophe before it, a spreadsheet does not run it as a formula.
    is_risky = value.lstrip().startswith(_FORMULA_STARTS) or value.startswith(("\t", "\r"))
    return "'" * is_risky + value
