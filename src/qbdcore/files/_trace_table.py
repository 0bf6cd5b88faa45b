"""Tables of type "trace" in a model file, and what those of one file tell each other."""

import inspect
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from qbdcore._call import Call
from qbdcore._errors import QbdError
from qbdcore._numerics import checks, units
from qbdcore.distributions._phase_type import PhaseType
from qbdcore.files._fitted import ColumnFit, fitted, mean_seconds
from qbdcore.files._reading import KINDS, ReadOptions, listed
from qbdcore.files._trace import LogColumn
from qbdcore.streams._stream import MAP


@dataclass
class TraceGroup:
    """The traces of one model file in `folder`. Each is read once."""

    folder: Path
    unit: str | None = None  # of the model
    work: float = 0  # its longest mean service time, in seconds
    columns: dict[str, tuple["Trace", LogColumn]] = field(default_factory=dict)

    def read(self, traces: list["Trace"]) -> None:
        # Times and waits come first, since they find the counts and outcomes that others need.
        for trace in sorted(traces, key=lambda each: each.usual_kind == "durations"):
            self.columns[trace.key] = trace, trace.column_read()

    def find_work(self, services: list[Call]) -> None:
        durations = (x for _, x in self.columns.values() if x.kind == "durations")
        self.work = max((mean_seconds(column, self.unit) for column in durations), default=0)
        for service in services:
            # Its fault is reported when the model is made.
            with suppress(QbdError, AttributeError):
                mean = units.converted(service.made({}).mean(), self.unit, "s")
                self.work = max(self.work, mean)


@dataclass(frozen=True)
class Trace(ReadOptions):
    """The table under `key`. Its other keys are the options of reading."""

    group: TraceGroup = field(repr=False, compare=False)
    key: str
    file: str | list[str]
    column: str | None = None
    kind: str | None = None
    phases: int | None = None

    @property
    def paths(self) -> list[Path]:
        folder, names = self.group.folder, [checks.text("file", x) for x in listed(self.file)]
        # Or else as it is written on Windows.
        return [
            folder / (x if os.path.lexists(folder / x) else x.replace("\\", "/")) for x in names
        ]

    @property
    def usual_kind(self) -> str:
        if self.key == "arrivals" or self.key.startswith("sources."):
            return "times"
        return "patience" if self.key.partition(".")[0] == "patience" else "durations"

    def column_read(self) -> LogColumn:
        known, column = self.group.columns.get(self.key, (None, None))
        if known and column and replace(known, phases=self.phases) == self:
            return column
        kind = None if self.kind is None else checks.choice("kind", self.kind, KINDS)
        source = "-" if self.file == "-" else self.paths or ""
        return LogColumn(source, self.column, kind, self._completed(), self.usual_kind)

    def _completed(self) -> ReadOptions:
        """Durations take the counts and the outcomes that the other traces of their log have."""
        options = self
        for other, column in self.group.columns.values():
            if other.file == self.file and (self.kind or self.usual_kind) == "durations":
                names = column.reader.table.names
                if self.count is None and column.kind == "times" and column.reader.count_name:
                    options = replace(options, count=column.reader.count_name)
                if self.outcome is None and column.kind == "patience" and "outcome" in names:
                    options = replace(options, outcome=names["outcome"], abandoned=other.abandoned)
        return options

    def fit(self) -> ColumnFit:
        if self.phases is not None:
            checks.whole_number("phases", self.phases, least=1)
        return fitted(self.column_read(), self.phases, self.group.unit, self.group.work)


def fitted_trace(*place: Any, **keys: Any) -> PhaseType | MAP:
    return Trace(*place, **keys).fit().part


fitted_trace.__signature__ = inspect.signature(Trace)  # type: ignore[attr-defined]


def traces_in(part: object) -> Iterator[Trace]:
    if isinstance(part, Call) and isinstance(part.make, partial):
        # As a call, so that a fault is reported with its place in the file.
        yield Call(partial(Trace, *part.make.args), part.arguments, part.place).made({})
    elif isinstance(part, Call):
        for each in part.arguments.values():
            yield from traces_in(each)
