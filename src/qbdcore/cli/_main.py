"""Arguments in, an exit status out."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence

import qbdcore
from qbdcore._errors import ModelError, QbdError, TooLargeError
from qbdcore.cli import _fit, _models, _plan, _size, _solve, _staff, _sweep

_FAILED, _BAD_INPUT = 1, 2
# Each has `add_arguments` and `run`.
_COMMANDS = {
    "plan": (_plan, "find the servers that a log needs, and check them against that log"),
    "solve": (_solve, "print the steady state of a model, or the course of a timeline"),
    "size": (_size, "find the smallest or largest value of a parameter that meets a target"),
    "staff": (_staff, "find the servers that a timeline needs in each interval, and their shifts"),
    "sweep": (_sweep, "tabulate measures over a grid of parameters"),
    "fit": (_fit, "fit a column of a log, and print the fit as a block of a model file"),
    "models": (_models, "list the models, or print a starter file for one"),
}


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the terminal cannot show
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = _print_warning
            arguments.run(arguments)
        sys.stdout.flush()
    except QbdError as error:
        _complain(str(error), error)
        return _BAD_INPUT if isinstance(error, ModelError | TooLargeError) else _FAILED
    except (KeyboardInterrupt, MemoryError) as error:
        _complain("out of memory." if isinstance(error, MemoryError) else "interrupted.", error)
        return _FAILED
    except BrokenPipeError:
        # The reader has gone; keep Python from flushing to it again on the way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _FAILED
    return 0


def _complain(message: str, error: BaseException) -> None:
    print("qbdcore:", message, *getattr(error, "__notes__", ()), file=sys.stderr)


def _print_warning(message: object, *details: object, **more: object) -> None:
    print(f"qbdcore: warning: {message}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="qbdcore",
        description="Exact answers about queues and structured Markov chains.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"qbdcore {qbdcore.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, (module, purpose) in _COMMANDS.items():
        description = f"{purpose.capitalize()}."
        command = commands.add_parser(
            name, help=purpose, description=description, allow_abbrev=False
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser
