"""`qbdcore fit`: how well a log is fitted, and the fit as a block of a model file."""

import argparse
import dataclasses
import textwrap
from pathlib import Path
from typing import Any, NamedTuple

import qbdcore
from qbdcore._errors import ModelError
from qbdcore._types import Floats
from qbdcore.cli import _options
from qbdcore.cli._picture import Picture
from qbdcore.files._model_file import model_call, read_document

_DURATION_PHASES, _STREAM_PHASES = 4, 8


class _Fit(NamedTuple):
    key: str
    part: Any
    values: Floats
    kind: str


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="a log; or a model file, for each trace in it")
    add("--column", metavar="NAME", help="needed if the log has several")
    add("--kind", choices=("times", "gaps", "durations"), help="what the column holds")
    add(
        "--phases",
        type=int,
        metavar="N",
        help=f"at most (default: {_DURATION_PHASES} for durations, {_STREAM_PHASES} for arrivals)",
    )
    add("--scale", type=float, metavar="X", help="a factor on the values")
    add(
        "--day-first",
        action=argparse.BooleanOptionalAction,
        help="whether 01/02/2024 is in February",
    )
    add("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    add("--format", help="a strptime pattern for unusual dates; h:mm or m:ss for 12:30")
    add("--encoding", help="such as cp1250")
    add("--sheet", metavar="NAME", help="of a workbook")
    _options.add_output(parser, "each fit against its data")


def run(arguments: argparse.Namespace) -> None:
    from qbdcore.files._fitted import as_table

    picture = arguments.plot and Picture(arguments.plot)
    found = _of_model_file(arguments) if _is_model_file(arguments.file) else _of_log(arguments)
    if arguments.json:
        _options.print_json(
            {x.key: {"fit": as_table(x.part), "quality": _quality(x.part)} for x in found}
        )
    else:
        print("\n\n".join(_block(each.key, each.part) for each in found))
    if picture:
        _draw(found, picture)


def _block(key: str, part: Any) -> str:
    from qbdcore.files._fitted import as_toml

    # The report is in comments, so that all of the output can be pasted or appended.
    report = getattr(part, "quality", "Fitted to two moments alone. Set phases for more.")
    lines = [f"{key}: {part.phases} phases", *str(report).splitlines()]
    wrapped = (short for line in lines for short in textwrap.wrap(line, 98))
    return "".join(f"# {line}\n" for line in wrapped) + as_toml(key, part)


def _draw(found: list[_Fit], picture: Picture) -> None:
    for (key, part, values, kind), ax in zip(found, picture.panels(len(found)), strict=True):
        is_renewal = kind != "durations" and isinstance(part, qbdcore.PhaseType)
        qbdcore.plot.fit(qbdcore.Renewal(part) if is_renewal else part, values, ax=ax)
        ax.set_title(key, parse_math=False)
    picture.save()


def _quality(part: Any) -> dict[str, Any] | None:
    return dataclasses.asdict(part.quality) if hasattr(part, "quality") else None


def _is_model_file(path: Path) -> bool:
    if path.suffix.lower() != ".json":
        return path.suffix.lower() == ".toml"
    try:
        return "type" in read_document(path)
    except ModelError:
        return False  # JSON Lines


def _of_model_file(arguments: argparse.Namespace) -> list[_Fit]:
    from qbdcore.files._fitted import fitted, traces_in
    from qbdcore.files._trace import READING

    for name in (*READING, "phases"):
        if getattr(arguments, name) is not None:
            raise ModelError(f"{name} is an option for a log. Set it in {arguments.file} instead.")
    found = []
    for trace in traces_in(model_call(arguments.file, read_document(arguments.file))):
        values, kind = trace.read()
        found.append(_Fit(trace.key, fitted(values, kind, trace.phases), values, kind))
    if not found:
        raise ModelError(f'{arguments.file} has no table of type "trace". Give the log itself.')
    return found


def _of_log(arguments: argparse.Namespace) -> list[_Fit]:
    from qbdcore.files._fitted import fitted
    from qbdcore.files._trace import READING, read_with_kind

    options = {name: getattr(arguments, name) for name in READING}
    values, kind = read_with_kind(arguments.file, **options)
    key, usual = (
        ("service", _DURATION_PHASES) if kind == "durations" else ("arrivals", _STREAM_PHASES)
    )
    phases = max(1, min(usual, len(values) - 1)) if arguments.phases is None else arguments.phases
    return [_Fit(key, fitted(values, kind, phases), values, kind)]
