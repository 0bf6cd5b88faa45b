"""The one place where a user's file becomes text."""

import codecs
from pathlib import Path

from qbdcore._errors import ModelError
from qbdcore._numerics.memory import require_memory

# UTF-32 comes first, since its mark begins with that of UTF-16.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
# As Python objects, the cells of a table take this many times the room of their text.
_GROWTH = 12


def read_text(path: Path) -> str:
    """UTF-8, or what a byte-order mark declares, with every line ending in a line feed."""
    try:
        require_memory(_GROWTH * path.stat().st_size, f"reading {path}", "Use a part of it.")
        data = path.read_bytes()
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise ModelError(f"cannot read {path}: {reason}. Check the path.") from None
    encoding = next((name for marks, name in _MARKS if data.startswith(marks)), "utf-8-sig")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ModelError(f"line {line} of {path} is not Unicode text. Save it as UTF-8.") from None
    if "\0" in text:
        raise ModelError(f"{path} is not a text file that can be read. Save it as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")
