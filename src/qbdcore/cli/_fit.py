"""`qbdcore fit`: how well a log is fitted, and the fit as a block of a model file."""

import argparse
import dataclasses
import json
import textwrap
from pathlib import Path
from typing import Any

from qbdcore._errors import ModelError
from qbdcore.files._model_file import fitted_traces, read_document

_READING = ("column", "kind", "scale", "day_first", "decimal", "format", "encoding", "sheet")
_DURATION_PHASES, _STREAM_PHASES = 4, 8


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
    add("--json", action="store_true", help="print JSON instead")


def run(arguments: argparse.Namespace) -> None:
    from qbdcore.files._fitted import as_table, as_toml

    fits = _of_model_file(arguments) if _is_model_file(arguments.file) else _of_log(arguments)
    if arguments.json:
        output = {key: {"fit": as_table(x), "quality": _quality(x)} for key, x in fits.items()}
        print(json.dumps(output, indent=2))
        return
    # The report is in comments, so that all of the output can be pasted or appended.
    blocks = []
    for key, part in fits.items():
        report = getattr(part, "quality", "Fitted to two moments alone. Set phases for more.")
        lines = [f"{key}: {part.phases} phases", *str(report).splitlines()]
        wrapped = (short for line in lines for short in textwrap.wrap(line, 98))
        blocks.append("".join(f"# {line}\n" for line in wrapped) + as_toml(key, part))
    print("\n\n".join(blocks))


def _quality(part: Any) -> dict[str, Any] | None:
    return dataclasses.asdict(part.quality) if hasattr(part, "quality") else None


def _is_model_file(path: Path) -> bool:
    if path.suffix.lower() != ".json":
        return path.suffix.lower() == ".toml"
    try:
        return "type" in read_document(path)
    except ModelError:
        return False  # JSON Lines


def _of_model_file(arguments: argparse.Namespace) -> dict[str, Any]:
    for name in (*_READING, "phases"):
        if getattr(arguments, name) is not None:
            raise ModelError(f"{name} is an option for a log. Set it in {arguments.file} instead.")
    fits = dict(fitted_traces(arguments.file, read_document(arguments.file)))
    if not fits:
        raise ModelError(f'{arguments.file} has no table of type "trace". Give the log itself.')
    return fits


def _of_log(arguments: argparse.Namespace) -> dict[str, Any]:
    from qbdcore.files._fitted import fitted
    from qbdcore.files._trace import read_with_kind

    options = {name: getattr(arguments, name) for name in _READING}
    values, kind = read_with_kind(arguments.file, **options)
    key, phases = (
        ("service", _DURATION_PHASES) if kind == "durations" else ("arrivals", _STREAM_PHASES)
    )
    if arguments.phases is None:
        arguments.phases = max(1, min(phases, len(values) - 1))
    return {key: fitted(values, kind, arguments.phases)}
