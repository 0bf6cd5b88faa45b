"""The rows of an unfinished sweep, kept as they come so that it can go on later.

It is JSON Lines. The first line has the `format`, 1, and the `question`: a digest of the model, the
parameters, the measures and the method. Each other line has a `point`, its `figures` and `reason`.
"""

import hashlib
import json
from pathlib import Path
from typing import Any, Self

from qbdcore._errors import ModelError
from qbdcore.files._output import replace, writing_reported
from qbdcore.planning._points import Point, Row

_FORMAT = 1


def _key(value: Any) -> str:
    return json.dumps(value, sort_keys=True, default=str)


class Journal:
    """A context that holds the rows so far, and adds each new one to the file at once."""

    def __init__(self, path: Path, question: Any) -> None:
        self.path = path
        self._rows: dict[str, Row] = {}
        digest = hashlib.sha256(_key(question).encode()).hexdigest()
        with writing_reported(path):
            # A last line without its end was cut off by the interruption.
            *lines, _ = path.read_bytes().split(b"\n") if path.exists() else [b""]
        if lines:
            self._read(lines, digest)
        lines = lines or [json.dumps({"format": _FORMAT, "question": digest}).encode()]
        replace(path, b"".join(line + b"\n" for line in lines))

    def _read(self, lines: list[bytes], digest: str) -> None:
        mend = "Remove it to start afresh, or choose another name for the table."
        try:
            head, *records = map(json.loads, lines)
            if head["format"] != _FORMAT:
                raise ModelError(f"{self.path} is from a later qbdcore. Upgrade. {mend}")
            self._rows = {_key(x["point"]): Row(dict(x["figures"]), x["reason"]) for x in records}
            if self._rows and head["question"] != digest:
                raise ModelError(
                    f"{self.path} holds {len(self)} rows of an unfinished sweep with another model "
                    f"or other measures. Run that sweep again to finish it. {mend}"
                )
        except ModelError:
            raise
        except (ValueError, LookupError, TypeError, RecursionError):
            raise ModelError(f"{self.path} is not the record of a sweep. {mend}") from None
        if not self._rows:
            lines.clear()

    def __len__(self) -> int:
        return len(self._rows)

    def get(self, point: Point) -> Row | None:
        return self._rows.get(_key(point))

    def add(self, point: Point, row: Row) -> None:
        with writing_reported(self.path):
            line = json.dumps({"point": point, **row._asdict()}, default=str)
            self._file.write(line + "\n")
        self._rows[_key(point)] = row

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
