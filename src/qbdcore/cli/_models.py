"""`qbdcore models`: the types of model files, and a file of each to start from."""

import argparse
import inspect
import textwrap
import tomllib
from pathlib import Path

import qbdcore
from qbdcore._numerics import checks
from qbdcore.files._model_file import MODELS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("type", nargs="?", metavar="TYPE", help="print a starter file of this type")


def run(arguments: argparse.Namespace) -> None:
    if arguments.type is not None:
        by_class = {name: kind for kind, name in MODELS.items()}
        print(
            _starter(by_class.get(arguments.type) or checks.choice("type", arguments.type, MODELS))
        )
        return
    for kind in MODELS:
        print(f"{kind}: {_summary(kind)}")
        print(
            textwrap.fill(
                ", ".join(_parameters(kind)), 100, initial_indent="    ", subsequent_indent="    "
            )
        )
    print("\nFor a file to start from: qbdcore models TYPE > model.toml")


def _summary(kind: str) -> str:
    return (inspect.getdoc(getattr(qbdcore, MODELS[kind])) or "").partition("\n")[0]


def _parameters(kind: str) -> list[str]:
    parameters = inspect.signature(getattr(qbdcore, MODELS[kind])).parameters.values()
    return [x.name if x.default is x.empty else f"[{x.name}]" for x in parameters]


def _starter(kind: str) -> str:
    starters = tomllib.loads(Path(__file__).with_name("starters.toml").read_text("utf-8"))
    return f'# {_summary(kind)}\ntype = "{kind}"\n{starters[kind].strip()}'
