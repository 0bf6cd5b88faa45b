"""The stream or duration that stands for a trace in a model, and how a model file writes it."""

import inspect
import json
import os
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from qbdcore import fit
from qbdcore._call import Call
from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._types import Floats
from qbdcore.distributions._phase_type import PhaseType
from qbdcore.files._trace import READING, read_with_kind
from qbdcore.fit._backlog import clustering
from qbdcore.fit._drift import drift
from qbdcore.streams._stream import MAP


@dataclass(frozen=True)
class Trace:
    """A table of type "trace", under `key` in a model file in `folder`."""

    folder: Path
    key: str
    file: str
    column: str | None = None
    kind: str | None = None
    phases: int | None = None
    scale: float | None = None
    day_first: bool | None = None
    decimal: str | None = None
    format: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    @property
    def path(self) -> Path:
        path = self.folder / checks.text("file", self.file)
        # Or else as it is written on Windows.
        return path if os.path.lexists(path) else self.folder / self.file.replace("\\", "/")

    def read(self) -> tuple[Floats, str]:
        if self.phases is not None:
            checks.whole_number("phases", self.phases, least=1)
        is_stream = self.key == "arrivals" or self.key.startswith("sources.")
        options = {name: getattr(self, name) for name in READING}
        return read_with_kind(
            self.path, default_kind="times" if is_stream else "durations", **options
        )


def fitted_trace(*place: Any, **keys: Any) -> PhaseType | MAP:
    trace = Trace(*place, **keys)
    return fitted(*trace.read(), trace.phases)


fitted_trace.__signature__ = inspect.signature(Trace)  # type: ignore[attr-defined]


def traces_in(part: object) -> Iterator[Trace]:
    if isinstance(part, Call) and isinstance(part.make, partial):
        yield Trace(*part.make.args, **part.arguments)
    elif isinstance(part, Call):
        for each in part.arguments.values():
            yield from traces_in(each)


def fitted(values: Floats, kind: str, phases: int | None) -> PhaseType | MAP:
    """Without `phases`, to the mean and variance of the durations or of the gaps."""
    if kind == "durations":
        return _two_moments(values, "value") if phases is None else fit.samples(values, phases)
    times = np.sort(values)
    if phases is not None:
        return fit.arrivals(times, phases)
    gaps = np.diff(times)
    gap = _two_moments(gaps, "gap")
    if (factor := clustering(gaps / gaps.mean())) > 1.5:
        warnings.warn(
            f"The arrivals come in runs, which can make a stay at one server {factor:.2g} times as "
            "long "
            "as with independent gaps. A fit of two moments misses that: set phases = 8.",
            stacklevel=2,
        )
    if warning := drift(times):
        warnings.warn(warning, stacklevel=2)
    return gap


def _two_moments(samples: Floats, what: str) -> PhaseType:
    if len(samples) < 2:
        raise ModelError(f"a fit needs at least {2 + (what == 'gap')} rows of data. Give more.")
    if np.ptp(samples) <= 1e-6 * samples.max():
        raise ModelError(
            f"every {what} is {samples.max():.6g}, and no phase-type distribution is constant. "
            'Use type = "erlang" with that mean and many stages.'
        )
    shares = samples / samples.max()
    mean = float(shares.mean() * samples.max())
    return fit.moments(mean=mean, scv=float(shares.var() / shares.mean() ** 2))


def as_table(part: PhaseType | MAP) -> dict[str, Any]:
    if isinstance(part, MAP):
        return {"type": "map", "D0": part.D0.tolist(), "D1": part.D1.tolist()}
    return {
        "type": "phase_type",
        "initial": part.initial.tolist(),
        "generator": part.generator.tolist(),
    }


def as_toml(key: str, part: PhaseType | MAP) -> str:
    """With dotted keys, so that it can stand anywhere among the other keys of its table."""
    table, dot, name = key.partition(".")
    # Only these two tables have keys that the user chose, and which may hold dots themselves.
    name, end = (name.removesuffix(".service"), ".service") if table == "stations" else (name, "")
    if table in ("sources", "stations") and not re.fullmatch(r"[A-Za-z0-9_-]+", name):
        quoted = json.dumps(name, ensure_ascii=False).replace("\x7f", "\\u007f")
        key = table + dot + quoted + end
    lines = []
    for name, value in as_table(part).items():
        if isinstance(value, str):
            lines.append(f'{key}.{name} = "{value}"')
        elif isinstance(value[0], list):
            lines += [f"{key}.{name} = [", *(f"  {_row(row)}," for row in value), "]"]
        else:
            lines.append(f"{key}.{name} = {_row(value)}")
    return "\n".join(lines)


def _row(numbers: list[float]) -> str:
    return f"[{', '.join(repr(number or 0) for number in numbers)}]"
