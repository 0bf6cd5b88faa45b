"""From a path, a pattern or standard input to unpacked files."""

import io
import lzma
import os
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from qbdcore._errors import ModelError, QbdError, TooLargeError
from qbdcore.files._text import matching, opened, size_of

_CODECS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\x28\xb5\x2f\xfd": "zstd", b"\xfd7zXZ\0": "xz"}
_DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError)
# Logs pack 5 to 50 times. A file may pack better than the ratio only while it stays small.
_LARGEST_RATIO, _ALWAYS_UNPACKED, _LARGEST_SIZE = 300, 128e6, 100e9
_DEEPEST = 3  # archives within archives
_BLOCK = 1 << 20


def files_of(source: Any) -> Iterator[tuple[str, IO[bytes]]]:
    """The name and the bytes of each file, which is open until the next is asked for."""
    if isinstance(source, list | tuple):
        for each in source:
            yield from files_of(each)
    elif source == "-" or hasattr(source, "read"):
        stream = sys.stdin if source == "-" else source
        name = "standard input" if source == "-" else str(getattr(source, "name", "the stream"))
        content: Any = getattr(stream, "buffer", stream).read() if stream else b""
        is_text = isinstance(content, str)
        yield from _unpacked(name, io.BytesIO(content.encode() if is_text else content))
    else:
        for path in matching(Path(os.fspath(source))):
            with opened(path) as file:
                yield from _unpacked(str(path), file)


def _unpacked(name: str, file: IO[bytes], depth: int = 0) -> Iterator[tuple[str, IO[bytes]]]:
    head = file.read(8)
    file.seek(0)
    codec = next((codec for mark, codec in _CODECS.items() if head.startswith(mark)), None)
    if depth > _DEEPEST:
        raise TooLargeError(f"{name} is packed more than {_DEEPEST} times over. Unpack it.")
    if codec:
        unpack = (
            lzma.open if codec == "xz" else partial(pa.CompressedInputStream, compression=codec)
        )
        with unpack(file) as stream, _copied(name, stream, file) as copy:
            yield from _unpacked(name, copy, depth + 1)
    elif head.startswith(b"PK\x03\x04"):
        yield from _members(name, file, depth)
    else:
        yield name, file


def _members(name: str, file: IO[bytes], depth: int) -> Iterator[tuple[str, IO[bytes]]]:
    with _damage_reported(name):
        archive = zipfile.ZipFile(file)
    # A member is cut off at the size that it declares.
    _require_modest(name, sum(each.file_size for each in archive.infolist()), size_of(file))
    if {"[Content_Types].xml", "mimetype"}.intersection(archive.namelist()):
        yield name, file  # a workbook
        return
    paths = sorted(each for each in archive.namelist() if not each.endswith("/"))
    for path in paths:
        if not Path(path).name.lower().startswith((".", "readme", "license")):
            with _damage_reported(name):
                stream = archive.open(path)
            with stream, _copied(name, stream, None) as copy:
                yield from _unpacked(f"{name}/{path}", copy, depth + 1)


@contextmanager
def _copied(name: str, stream: Any, packed: IO[bytes] | None) -> Iterator[IO[bytes]]:
    """Into a file, so that it can be read twice and need not fit in memory."""
    with tempfile.SpooledTemporaryFile(16 * _BLOCK) as copy:
        with _damage_reported(name):
            while block := stream.read(_BLOCK):
                copy.write(block)
                _require_modest(name, copy.tell(), (packed or copy).tell())
        copy.seek(0)
        yield copy


def _require_modest(name: str, unpacked: int, packed: int) -> None:
    if unpacked > min(max(_ALWAYS_UNPACKED, _LARGEST_RATIO * packed), _LARGEST_SIZE):
        raise TooLargeError(
            f"{name} unpacks to more than {_LARGEST_RATIO} times its size, or to more than "
            f"{_LARGEST_SIZE / 1e9:g} GB. If it is a log all the same, unpack it first."
        )


@contextmanager
def _damage_reported(name: str) -> Iterator[None]:
    try:
        yield
    except QbdError:
        raise
    except (*_DAMAGE, zipfile.BadZipFile) as error:
        raise ModelError(
            f"{name} is not an xlsx workbook or a packed file that can be read ({error}). "
            "Fetch or save it again."
        ) from None
