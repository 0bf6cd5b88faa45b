"""A progress bar for work that turns out to be long, shown only on a terminal."""

import sys
import time
from typing import Any, Self

_PATIENCE = 0.5  # seconds


class Progress:
    """A context that counts up to `total`, and leaves nothing on the screen."""

    def __init__(self, description: str, total: float) -> None:
        self._description, self._total, self._done = description, total, 0.0
        self._due = time.monotonic() + _PATIENCE
        self._bar: Any = None

    def __enter__(self) -> Self:
        return self

    def advance(self, amount: float = 1) -> None:
        self.reach(self._done + amount)

    def reach(self, done: float) -> None:
        self._done = done
        if self._bar is None and time.monotonic() > self._due:
            self._due = float("inf")
            self._show()
        if self._bar is not None:
            self._bar.update(self._bar.task_ids[0], completed=done)

    def _show(self) -> None:
        if sys.stderr is None or not sys.stderr.isatty():
            return
        from rich.console import Console
        from rich.errors import LiveError
        from rich.markup import escape
        from rich.progress import Progress as Bar

        bar = Bar(console=Console(stderr=True), transient=True, redirect_stdout=False)
        bar.add_task(escape(self._description), total=self._total)
        try:
            bar.start()
        except LiveError:
            return  # the caller shows one of its own
        self._bar = bar

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.stop()
