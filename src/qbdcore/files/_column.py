"""The cells of one column, held as a few long strings so that millions of them fit in memory."""

import re
from array import array
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._numerics.progress import Progress

CHUNK = 1 << 16


@dataclass
class Column:
    path: Path
    name: str
    # What splits the file's cells, if anything does. It hints at the decimal mark.
    delimiter: str = ""
    unit: str = "line"
    chunks: list[str] = field(default_factory=list)  # each cell ends in a line feed
    lines: "array[int]" = field(default_factory=lambda: array("q"))

    def __len__(self) -> int:
        return len(self.lines)

    def fill(self, cells: Iterable[tuple[int, str]]) -> None:
        held: list[str] = []
        for line, cell in cells:
            self.lines.append(line)
            held.append(cell)
            if len(held) == CHUNK:
                self._keep(held)
        if held:
            self._keep(held)

    def _keep(self, cells: list[str]) -> None:
        text = "\n".join(cells) + "\n"
        if text.count("\n") > len(cells):
            text = "".join(cell.replace("\n", " ") + "\n" for cell in cells)
        self.chunks.append(text)
        cells.clear()

    def parts(self) -> Iterator[tuple[int, str]]:
        """Each chunk, and the index of its first cell."""
        with Progress(f"Converting {self.name}", len(self.chunks)) as progress:
            for number, chunk in enumerate(self.chunks):
                yield number * CHUNK, chunk
                progress.advance()

    def cell(self, index: int) -> str:
        return cells_of(self.chunks[index // CHUNK])[index % CHUNK]

    def find(self, pattern: str) -> int | None:
        """The first cell in which the pattern occurs; ^ and $ are a cell's ends."""
        for number, chunk in enumerate(self.chunks):
            if found := re.search(pattern, chunk, re.MULTILINE):
                return number * CHUNK + chunk.count("\n", 0, found.start())
        return None

    def holds(self, text: str) -> bool:
        return any(text in chunk for chunk in self.chunks)

    def fault(self, index: int, complaint: str) -> ModelError:
        cell = self.cell(index)
        shown = repr(cell) if len(cell) < 50 else checks.shown(cell)
        return ModelError(
            f"{self.unit} {self.lines[index]} of {self.path}: {self.name} is {shown}, {complaint}"
        )


def cells_of(chunk: str) -> list[str]:
    return chunk[:-1].split("\n")
