"""`qbdcore fit`: how well a log is fitted, and the fit as a block of a model file."""

from __future__ import annotations

import argparse
import dataclasses
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import qbdcore
from qbdcore._errors import ModelError, QbdError
from qbdcore._numerics import units
from qbdcore._types import Floats
from qbdcore.cli import _options
from qbdcore.cli._picture import Picture, add_unit
from qbdcore.cli._reading import add_reading, read_options
from qbdcore.files._model_file import model_call, read_document
from qbdcore.files._reading import KINDS, OPTIONS

if TYPE_CHECKING:
    from qbdcore.files._trace import LogColumn

# By the kind of column: its key in a model, and its phases. The states of c servers grow as c to
# the power of the service's phases less one, so more than two cannot be sized.
_DEFAULTS = {
    "times": ("arrivals", 8),
    "gaps": ("arrivals", 8),
    "durations": ("service", 2),
    "patience": ("patience", 1),
}


class _Fit(NamedTuple):
    key: str
    part: Any
    values: Floats
    column: LogColumn
    unit: str | None

    @property
    def account(self) -> str:
        return self.column.reader.account(self.unit)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "file",
        type=Path,
        nargs="+",
        metavar="FILE",
        help="a log, or - for standard input; or a model file, for each trace in it",
    )
    add("--column", metavar="NAME", help="needed if the log has several")
    add("--kind", choices=KINDS, help="what the column holds; for patience, waits with outcomes")
    add("--phases", type=int, metavar="N", help="at most (default: 8 for arrivals, 2 for service)")
    add("--time-unit", metavar="UNIT", help="of the fit (default: that of the column)")
    _options.add_output(parser, "each fit against its data")
    add_reading(parser)


def run(arguments: argparse.Namespace) -> None:
    from qbdcore.files._blocks import as_table

    picture = arguments.plot and Picture(arguments.plot)
    first, *others = arguments.file
    is_model = not others and _is_model_file(first)
    found = _of_model_file(first, arguments) if is_model else [_of_log(arguments)]
    if arguments.json:
        _options.print_json(
            {
                x.key: {
                    "fit": as_table(x.part, x.unit),
                    "quality": _quality(x.part),
                    "account": x.account,
                }
                for x in found
            }
        )
    else:
        print("\n\n".join(map(_block, found)))
    if picture:
        _draw(found, picture)


def _block(found: _Fit) -> str:
    from qbdcore.files._blocks import as_toml

    # The report is in comments, so that all of the output can be pasted or appended.
    report = getattr(found.part, "quality", "Fitted to the mean, or to two moments, alone.")
    text = f"{found.key}: {found.part.phases} phases\n{found.account}\n{report}"
    lines = ("".join(filter(str.isprintable, line)) for line in text.splitlines())
    wrapped = (short for line in lines for short in textwrap.wrap(line, 98))
    return "".join(f"# {line}\n" for line in wrapped) + as_toml(found.key, found.part, found.unit)


def _draw(found: list[_Fit], picture: Picture) -> None:
    for each, ax in zip(found, picture.panels(len(found)), strict=True):
        part = each.part
        if each.column.kind in ("times", "gaps") and isinstance(part, qbdcore.PhaseType):
            part = qbdcore.Renewal(part)
        if each.column.kind == "patience" or each.column.reader.counts is not None:
            # Censored waits and averages are no samples of the fit.
            qbdcore.plot.tail(getattr(part, "interarrival", part), ax=ax)
        else:
            qbdcore.plot.fit(part, each.values, ax=ax)
        ax.set_title(each.key, parse_math=False)
        add_unit(ax.xaxis, each.unit)
    picture.save()


def _quality(part: Any) -> dict[str, Any] | None:
    return dataclasses.asdict(part.quality) if hasattr(part, "quality") else None


def _is_model_file(path: Path) -> bool:
    if path.suffix.lower() != ".json":
        return path.suffix.lower() == ".toml"
    try:
        return "type" in map(str.lower, read_document(path))
    except QbdError:
        return False  # JSON Lines, or an array


def _of_model_file(path: Path, arguments: argparse.Namespace) -> list[_Fit]:
    from qbdcore.files._trace_table import traces_in

    for name in (*OPTIONS, "column", "kind", "phases", "time_unit"):
        if getattr(arguments, name) is not None:
            raise ModelError(f"{name} is an option for a log. Set it in {path} instead.")
    traces = traces_in(model_call(path, read_document(path)))
    found = [_Fit(x.key, *x.fit(), x.column_read(), x.group.unit) for x in traces]
    if not found:
        raise ModelError(f'{path} has no table of type "trace". Give the log itself.')
    return found


def _of_log(arguments: argparse.Namespace) -> _Fit:
    from qbdcore.files._fitted import fitted
    from qbdcore.files._trace import LogColumn

    source = ["-" if str(path) == "-" else path for path in arguments.file]
    column = LogColumn(source, arguments.column, arguments.kind, read_options(arguments))
    unit = column.unit
    if arguments.time_unit is not None:
        unit = units.checked("time_unit", arguments.time_unit)
        if column.unit is None and arguments.scale is None:
            raise ModelError(f"{column.name} has no unit to convert from. Set unit as well.")
    key, phases = _DEFAULTS[column.kind]
    if arguments.phases is None:
        phases = max(1, min(phases, int(np.count_nonzero(column.reader.kept)) - 1))
    else:
        phases = arguments.phases
    return _Fit(key, *fitted(column, phases, unit), column, unit)
