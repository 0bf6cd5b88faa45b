"""`--plot FILE`: a figure of panels, checked before the work and saved after it."""

import io
from pathlib import Path
from typing import Any

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore.files._output import replace, require_writable

_FORMATS = ("png", "svg", "pdf", "jpg")
_PANEL = 4.2, 3.0  # inches
MOST_PANELS = 12


def add_unit(axis: Any, unit: str | None) -> None:
    if unit:
        axis.set_label_text(f"{axis.get_label_text()} ({unit})")


class Picture:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._format = checks.choice("picture format", path.suffix[1:].lower(), _FORMATS)
        require_writable(path, [])
        try:
            from matplotlib.figure import Figure
        except ImportError:
            raise ModelError('--plot needs Matplotlib. Install "qbdcore[plot]".') from None
        self._figure = Figure(layout="constrained")

    def panels(self, count: int, columns: int = 2) -> list[Any]:
        columns = min(columns, count)
        rows, (width, height) = -(-count // columns), _PANEL
        self._figure.set_size_inches(width * max(columns, 1.4), height * max(rows, 1.1))
        return [self._figure.add_subplot(rows, columns, i + 1) for i in range(count)]

    def save(self) -> None:
        content = io.BytesIO()
        self._figure.savefig(content, format=self._format, dpi=120)
        replace(self._path, content.getvalue())
