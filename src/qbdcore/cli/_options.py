"""The options that several commands share."""

import argparse
import json
from pathlib import Path
from typing import Any

from qbdcore._call import Call
from qbdcore._json import encoded
from qbdcore._numerics import units
from qbdcore.cli._settings import apply_setting
from qbdcore.files._model_file import model_call, read_document


def add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="a model file, in TOML or JSON")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change a key of the file, as in servers=8 or arrivals.rate=2.5; may be repeated",
    )
    parser.add_argument("--method", default="auto", help="a method by name (default: the fastest)")


def add_output(parser: argparse.ArgumentParser, picture: str) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", help=f"draw {picture}, as PNG, SVG or PDF"
    )


def document_of(arguments: argparse.Namespace) -> dict[str, Any]:
    document = read_document(arguments.file)
    for setting in arguments.set:
        apply_setting(document, setting)
    return document


def model_of(arguments: argparse.Namespace) -> Call:
    return model_call(arguments.file, document_of(arguments))


def unit_line(unit: str | None) -> str:
    """To go above a table."""
    return f"Times are in {units.spelt_out(unit)}.\n\n" if unit else ""


def unit_entry(unit: str | None) -> dict[str, str]:
    return {"time_unit": unit} if unit else {}


def print_json(data: Any) -> None:
    print(json.dumps(encoded(data), indent=2, default=str))
