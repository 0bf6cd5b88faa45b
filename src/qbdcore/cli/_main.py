"""Arguments in, an exit status out."""

import argparse
import json
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from qbdcore._errors import ModelError, QbdError, TooLargeError
from qbdcore.cli import _fit
from qbdcore.cli._report import print_table, report
from qbdcore.cli._settings import apply_setting
from qbdcore.files._model_file import built_model, read_document

_FAILED, _BAD_INPUT = 1, 2


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = _print_warning
            arguments.run(arguments)
        sys.stdout.flush()
    except QbdError as error:
        print(f"qbdcore: {error}", file=sys.stderr)
        return _BAD_INPUT if isinstance(error, ModelError | TooLargeError) else _FAILED
    except KeyboardInterrupt:
        print("qbdcore: interrupted", file=sys.stderr)
        return _FAILED
    except BrokenPipeError:
        # The reader has gone; keep Python from flushing to it again on the way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _FAILED
    return 0


def _print_warning(message: object, *details: object, **more: object) -> None:
    print(f"qbdcore: warning: {message}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="qbdcore",
        description="Exact answers about queues and structured Markov chains.",
        allow_abbrev=False,
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    solve = commands.add_parser(
        "solve",
        help="print the steady state of a model",
        description="Print the steady-state measures of the model in a file.",
        allow_abbrev=False,
    )
    solve.add_argument("file", type=Path, metavar="FILE", help="a model file, in TOML or JSON")
    solve.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change a key of the file, as in servers=8 or arrivals.rate=2.5; may be repeated",
    )
    solve.add_argument("--method", default="auto", help="a method by name (default: the fastest)")
    solve.add_argument("--json", action="store_true", help="print JSON instead of a table")
    solve.set_defaults(run=_solve)
    fit = commands.add_parser("fit", help="fit a column of a log", allow_abbrev=False)
    _fit.add_arguments(fit)
    fit.set_defaults(run=_fit.run)
    return parser


def _solve(arguments: argparse.Namespace) -> None:
    document = read_document(arguments.file)
    for setting in arguments.set:
        apply_setting(document, setting)
    results = report(built_model(arguments.file, document).solve(method=arguments.method))
    if arguments.json:
        print(json.dumps(results, indent=2))
    else:
        print_table(results)
