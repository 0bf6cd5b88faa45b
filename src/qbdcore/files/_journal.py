"""The rows of an unfinished sweep, kept as they come so that it can go on later.

It is JSON Lines. The first line has the `format`, 2, and the `question`: a digest of the model, the
parameters, the measures and the method. Each other line has a `point`, its `figures` and `reason`.
Format 1 is the same but for its bare Infinity and NaN, and is rewritten when it is opened.
"""

import hashlib
import json
from itertools import starmap
from pathlib import Path
from typing import Any, Self

from qbdcore._errors import ModelError
from qbdcore._json import decoded, encoded
from qbdcore.files._output import replace, writing_reported
from qbdcore.planning._points import Point, Row

_FORMAT = 2


def _key(value: Any) -> str:
    return json.dumps(value, sort_keys=True, default=str)


def _line(point: Any, row: Row) -> str:
    return json.dumps(encoded({"point": point, **row._asdict()}), default=str) + "\n"


class Journal:
    """A context that holds the rows so far, and adds each new one to the file at once."""

    def __init__(self, path: Path, question: Any) -> None:
        self.path = path
        self._rows: dict[str, Row] = {}
        digest = hashlib.sha256(_key(question).encode()).hexdigest()
        with writing_reported(path):
            # A last line without its end was cut off by the interruption.
            *lines, _ = path.read_bytes().split(b"\n") if path.exists() else [b""]
        records = self._read(lines, digest) if lines else []
        self._rows = {_key(encoded(point)): row for point, row in records}
        head = json.dumps({"format": _FORMAT, "question": digest}) + "\n"
        replace(path, "".join([head, *starmap(_line, records)]).encode())

    def _read(self, lines: list[bytes], digest: str) -> list[tuple[Any, Row]]:
        mend = "Remove it to start afresh, or choose another name for the table."
        try:
            head, *records = map(json.loads, lines)
            if head["format"] not in (1, _FORMAT):
                raise ModelError(f"{self.path} is from a later qbdcore. Upgrade. {mend}")
            if records and head["question"] != digest:
                raise ModelError(
                    f"{self.path} holds {len(records)} rows of an unfinished sweep with another "
                    f"model or other measures. Run that sweep again to finish it. {mend}"
                )
            figures = (
                {k: decoded(x) for k, x in dict(each["figures"]).items()} for each in records
            )
            return [(x["point"], Row(next(figures), x["reason"])) for x in records]
        except ModelError:
            raise
        except (ValueError, LookupError, TypeError, RecursionError):
            raise ModelError(f"{self.path} is not the record of a sweep. {mend}") from None

    def __len__(self) -> int:
        return len(self._rows)

    def get(self, point: Point) -> Row | None:
        return self._rows.get(_key(encoded(point)))

    def add(self, point: Point, row: Row) -> None:
        with writing_reported(self.path):
            self._file.write(_line(point, row))
        self._rows[_key(encoded(point))] = row

    def __enter__(self) -> Self:
        with writing_reported(self.path):
            self._file = self.path.open("a", buffering=1, encoding="ascii")
        return self

    def clear(self) -> None:
        """Once the table is safely written."""
        self._rows.clear()

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        with writing_reported(self.path):
            self._file.close()
            if not self._rows:
                self.path.unlink(missing_ok=True)
        if error and self._rows:
            error.add_note(f"{len(self)} rows are kept in {self.path}: run it again to go on.")
