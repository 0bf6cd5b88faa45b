"""The one place where a user's file becomes text."""

import codecs
import io
import os
import re
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, BinaryIO

from qbdcore._errors import ModelError, TooLargeError
from qbdcore._kernels.cells import count_lines
from qbdcore._numerics import checks
from qbdcore._numerics.memory import require_memory

# UTF-32 comes first, since its mark begins with that of UTF-16.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8-sig"),
)
# Windows, DOS and the old Mac. They agree on digits, so only a name can tell them apart.
_CODE_PAGES = [
    *(f"cp{n}" for n in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 1258, 874)),
    *(f"cp{n}" for n in (932, 936, 949, 950, 850, 866)),
    "mac_roman",
]
_CONTROLS = {chr(code) for code in range(32)} - set("\t\n\r\f\x1a\x1b")
_HEAD = 1 << 16
# As Python objects, the contents of a model file take this many times the room of their text.
_GROWTH = 12
# In characters. A block is no longer than a line may be, so only its last line can be too long.
_BLOCK, _LONGEST_LINE = 1 << 20, 4_000_000


def matching(pattern: Path) -> list[Path]:
    """The file of that name, or else those that match it, with log.2 before log.10."""
    if os.path.lexists(pattern) or not re.search(r"[*?[]", str(pattern)):
        return [pattern]
    # The folders above may have brackets in their own names.
    root = next((folder for folder in pattern.parents if folder.is_dir()), Path())
    found = [path for path in root.glob(str(pattern.relative_to(root))) if path.is_file()]
    if not found:
        raise ModelError(f"no file matches {pattern}. Check the pattern.")
    return sorted(found, key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(20), str(path)))


@contextmanager
def opened(path: Path) -> Iterator[BinaryIO]:
    """Its bytes, in a file that can be read twice."""
    try:
        is_pipe = stat.S_ISFIFO(path.stat().st_mode)
        file = path.open("rb")
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise ModelError(f"cannot read {path}: {reason}. Check the path.") from None
    with file:
        yield io.BytesIO(file.read()) if is_pipe else file


def size_of(file: IO[bytes]) -> int:
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    return size


@contextmanager
def as_text(
    path: Path | str,
    file: IO[bytes],
    encoding: str | None = None,
    makes_sense: Callable[[str], bool] = bool,
) -> Iterator[io.TextIOWrapper]:
    """With every line ending in a line feed.

    A file that is not Unicode is read in the first code page in which its beginning `makes_sense`.
    """
    head = file.read(_HEAD)
    encoding = encoding or _marked_encoding(head)
    if encoding is not None:
        try:
            beginning = io.TextIOWrapper(io.BytesIO(head), encoding, "replace").read()
        except (LookupError, ValueError) as error:
            raise ModelError(
                f"{path} cannot be read with the encoding {checks.shown(encoding)} ({error}). "
                'Leave encoding out, or use a name such as "cp1250".'
            ) from None
    else:
        beginning = head.decode("latin-1")
    if _CONTROLS.intersection(beginning):
        raise ModelError(f"{path} is not a text file that can be read. Save it as UTF-8 text.")
    if encoding is None:
        pages = (page for page in _CODE_PAGES if makes_sense(head.decode(page, "replace")))
        encoding = "utf-8" if _is_utf8(head) else next(pages, "cp1252")
    file.seek(0)
    # A byte that is not of the encoding spoils only its own cell, which is reported if it is used.
    with io.TextIOWrapper(file, encoding, "replace") as text:
        yield text


class TextBlocks:
    """Text as blocks of whole lines, each with the number of lines before it.

    `head` holds the first lines, and `line` counts those that have been handed out.
    """

    def __init__(
        self, source: str, stream: io.TextIOWrapper, head: int, on_block: Callable[[], None]
    ) -> None:
        self.source, self._stream, self._on_block = source, stream, on_block
        self.line = 0
        self.head: list[str] = []
        while len(self.head) < head and (line := stream.readline(_LONGEST_LINE + 1)):
            self.head.append(line.lstrip("\ufeff"))
            if len(line) > _LONGEST_LINE:
                break  # only a JSON array may be one such line
        stream.seek(0)

    def whole(self) -> str:
        return self._stream.read().lstrip("\ufeff").removesuffix("\x1a")

    def skip(self, lines: int) -> None:
        for _ in range(lines):
            self.next_line()

    def next_line(self, start: str = "") -> str:
        """The rest of the line that begins with `start`; "" at the end of the text."""
        rest = self._stream.readline(_LONGEST_LINE + 1)
        if len(start) + len(rest) > _LONGEST_LINE:
            raise TooLargeError(
                f"line {self.line + 1} of {self.source} is longer than {_LONGEST_LINE:,} "
                "characters. Is it a log, with a row on each line?"
            )
        if not (start or rest):
            return ""
        self.line += 1
        return rest.removesuffix("\n") + "\n"

    def __iter__(self) -> Iterator[tuple[int, str]]:
        while block := self._stream.read(_BLOCK):
            before = self.line
            self.line += count_lines(block)
            block += self.next_line(block[block.rfind("\n") + 1 :])
            yield before, block.lstrip("\ufeff")
            self._on_block()


def _marked_encoding(head: bytes) -> str | None:
    for marks, name in _MARKS:
        if head.startswith(marks):
            return name
    # Digits in UTF-16 without a mark: every other byte is 0.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 10 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _is_utf8(head: bytes) -> bool:
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return False
    return True


def read_text(path: Path) -> str:
    with opened(path) as file:
        require_memory(_GROWTH * size_of(file), f"reading {path}", "Is it a model file?")
        with as_text(path, file) as text:
            return text.read().removeprefix("\ufeff").removesuffix("\x1a")
