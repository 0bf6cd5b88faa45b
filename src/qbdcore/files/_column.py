"""The cells that were read from a log, as Arrow text, and where each row came from."""

import datetime
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from qbdcore._errors import ModelError
from qbdcore._kernels.cells import shortest_number
from qbdcore._numerics import checks
from qbdcore._numerics.memory import require_memory

Mask = NDArray[np.bool_]
Int64s = NDArray[np.int64]

# The decimal mark of a number that the file holds as a number, where no locale can apply.
POINT = "\u066b"
UNSAVED = "=(formula)"
_NO_VALUE = ("na", "n/a", "n.a.", "nan", "nat", "null", "none", "nil", "#n/a", "<na>", "(null)")
MISSING = {"", "-", "--", "---", "\u2013", "\u2014", "?", "\\N", "NaN", "NaT", "(blank)"}
MISSING |= {case(word) for word in _NO_VALUE for case in (str.lower, str.upper, str.title)}
# A row's number holds the index of its file above this many bits, and its line below them.
_LINE_BITS = 40
# Of memory, for each cell, while its text becomes a number.
_WORKING_BYTES = 32


@dataclass(frozen=True)
class Column:
    name: str
    cells: Any  # a ChunkedArray of text, null where the value is missing
    table: "Table"

    def __len__(self) -> int:
        return len(self.cells)

    def with_cells(self, cells: Any) -> "Column":
        return replace(self, cells=cells)

    def missing(self) -> Mask:
        has_none = self.cells.null_count == 0
        return np.zeros(len(self), bool) if has_none else mask_of(self.cells.is_null())

    def sample(self) -> list[str]:
        cells: list[str] = self.cells.drop_null()[:200].to_pylist()
        return cells

    def matches(self, pattern: str) -> Mask:
        return mask_of(pc.match_substring_regex(self.cells, pattern))

    def find(self, pattern: str, unless: str | None = None) -> int | None:
        """The first cell in which one pattern occurs and the other does not."""
        start = 0
        for chunk in self.cells.chunks:
            found = mask_of(pc.match_substring_regex(chunk, pattern))
            if unless and found.any():
                found = found & ~mask_of(pc.match_substring_regex(chunk, unless))
            if found.any():
                return start + int(found.argmax())
            start += len(chunk)
        return None

    def holds(self, text: str) -> bool:
        wanted = text.encode()
        chunks = (content[at[0] : at[-1]].tobytes() for content, at in text_buffers(self.cells))
        return any(wanted[0] in chunk and wanted in chunk for chunk in chunks)

    def fault(self, index: int, complaint: str) -> ModelError:
        cell = (self.cells[int(index)].as_py() or "").replace(POINT, ".")
        shown = repr(cell) if len(cell) < 50 else checks.shown(cell)
        if UNSAVED in cell:
            shown = "a formula with no saved value"
            complaint = "so it cannot be read. Open the workbook in a spreadsheet and save it."
        return ModelError(f"{self.table.place(index)}: {self.name} is {shown}, {complaint}")

    def require(self, valid: Mask, complaint: str) -> None:
        if not valid.all():
            raise self.fault(int(valid.argmin()), complaint)


class Omission(NamedTuple):
    """The rows that were left out for one reason."""

    rows: int
    first: str
    is_chosen: bool  # by the user, who then needs no warning


@dataclass
class Table:
    """The columns that were asked for, by their roles. Readers fill it a block at a time."""

    source: str
    names: dict[str, str]
    row_word: str = "line"
    delimiter: str = ""  # if one splits the cells, it hints at the decimal mark
    serial_origin: datetime.date = datetime.date(1899, 12, 30)
    units: dict[str, str] = field(default_factory=dict)  # that the format itself fixes
    left_out: dict[str, Omission] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._files = [(self.row_word, self.source)]
        self._chunks: dict[str, list[Any]] = {role: [] for role in self.names}
        self._rows: list[Int64s] = []
        self._room = 0.0  # the rows that are known to fit

    def __len__(self) -> int:
        return sum(map(len, self._rows))

    def column(self, role: str) -> Column:
        return Column(self.names[role], pa.chunked_array(self._chunks[role], pa.string()), self)

    def add(self, lines: Sequence[int] | Int64s, columns: Iterable[Any]) -> None:
        """A block of rows, with Arrow text for each role in order."""
        self._rows.append(np.asarray(lines, np.int64))
        if len(self) > self._room:
            self.require_room(1.5 * len(self))
        absent = pa.array(list(MISSING))
        for chunks, cells in zip(self._chunks.values(), columns, strict=True):
            if not begin_with_digits(cells):
                cells = pc.utf8_trim_whitespace(cells)
                cells = pc.if_else(pc.is_in(cells, absent), pa.scalar(None, pa.string()), cells)
            chunks.extend(getattr(cells, "chunks", [cells]))

    def add_rows(self, rows: Sequence[tuple[int, Sequence[str]]]) -> None:
        columns = ([cells[i] for _, cells in rows] for i in range(len(self.names)))
        self.add([line for line, _ in rows], (pa.array(x, pa.string()) for x in columns))

    def require_room(self, rows: float) -> None:
        size = _WORKING_BYTES * rows * (len(self.names) + 1)
        require_memory(size, f"reading {self.source}", "Use a part of it.")
        self._room = rows

    def extend(self, other: "Table") -> None:
        """With the rows of one more file."""
        self._rows += [rows + (len(self._files) << _LINE_BITS) for rows in other._rows]
        self._files += other._files
        self.source = f"{self._files[0][1]} and {len(self._files) - 1} more"
        for role, chunks in self._chunks.items():
            chunks += other._chunks[role]
        for reason, omission in other.left_out.items():
            self.note(reason, *omission)

    def keep(self, wanted: Mask) -> None:
        self._rows = [np.concatenate(self._rows)[wanted]]
        self._chunks = {x: self.column(x).cells.filter(wanted).chunks for x in self._chunks}

    def note(self, reason: str, rows: int, first: str, is_chosen: bool = False) -> None:
        before = self.left_out.get(reason, Omission(0, first, is_chosen))
        self.left_out[reason] = before._replace(rows=before.rows + rows)

    def leave_out(self, reason: str, rows: Mask, is_chosen: bool = False) -> None:
        """Count them in the account. Their cells stay until `keep` is called."""
        if rows.any():
            self.note(reason, int(rows.sum()), self.place(int(rows.argmax())), is_chosen)

    def place(self, index: int) -> str:
        return self.at(int(np.concatenate(self._rows)[index]))

    def at(self, row: int) -> str:
        word, source = self._files[row >> _LINE_BITS]
        return f"{word} {row % (1 << _LINE_BITS)} of {source}"


def text_buffers(cells: Any) -> Iterator[tuple[NDArray[np.uint8], NDArray[np.int32]]]:
    """The bytes of each chunk, and where in them its cells begin and end."""
    for chunk in filter(len, getattr(cells, "chunks", [cells])):
        _, offsets, content = chunk.buffers()
        edges = np.frombuffer(offsets, np.int32)[chunk.offset : chunk.offset + len(chunk) + 1]
        yield np.frombuffer(content or b"", np.uint8), edges


def begin_with_digits(cells: Any, shortest: int = 1) -> bool:
    """Whether all do, and none is missing or padded. Their first and last bytes show that."""
    return all(shortest_number(*chunk) >= shortest for chunk in text_buffers(cells))


def mask_of(flags: Any) -> Mask:
    return np.asarray(flags.fill_null(False).to_numpy(zero_copy_only=False), bool)


def distinct(cells: Any) -> tuple[list[str], Int64s]:
    """The different cells in order of appearance, a missing one as "", and each row's index."""
    cells = cells.fill_null("")
    values = pc.unique(cells)
    return values.to_pylist(), np.asarray(pc.index_in(cells, values))


def mapped(cells: Any, function: Callable[[str], Any], kind: Any) -> Any:
    """As an Arrow array of that type. The function is called once for each different cell."""
    values = pc.unique(cells).drop_null()
    results = pa.array([function(value) for value in values.to_pylist()], kind)
    return results.take(pc.index_in(cells, values))


def text_of(value: object) -> str:
    """A Python value as a cell."""
    if isinstance(value, datetime.timedelta):
        return f"{value.total_seconds():.6f} s".replace(".", POINT)
    if isinstance(value, float | np.floating):
        return str(value).replace(".", POINT)
    return "" if value is None else str(value).encode(errors="replace").decode()
