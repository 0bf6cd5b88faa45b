"""`qbdcore size`: the best value of one parameter."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

import numpy as np

import qbdcore
from qbdcore._numerics import units
from qbdcore._solution import formatted
from qbdcore.cli import _options
from qbdcore.cli._picture import Picture, add_unit
from qbdcore.cli._settings import bounds_of

if TYPE_CHECKING:
    from qbdcore.planning._measures import Target
    from qbdcore.planning._sizing import Sizing

_PRECISION = 1e-6


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _options.add_model(parser)
    add = parser.add_argument
    add("--vary", required=True, metavar="KEY[=LOW:HIGH]", help="such as servers or arrivals.rate")
    add(
        "--target",
        action="append",
        required=True,
        help='such as "wait.p95 <= 20" or "80%% within 20s"; may be repeated',
    )
    ends = parser.add_mutually_exclusive_group()
    for end in ("smallest", "largest"):
        purpose = f"find the {end} value (default: the end at which the target binds)"
        ends.add_argument(f"--{end}", dest="end", action="store_const", const=end, help=purpose)
    _options.add_output(parser, "each target's measure around the answer")


def run(arguments: argparse.Namespace) -> None:
    from qbdcore.models._template import Template
    from qbdcore.planning._measures import Target
    from qbdcore.planning._sizing import sized

    picture = arguments.plot and Picture(arguments.plot)
    name, bounds = bounds_of(arguments.vary)
    call = _options.model_of(arguments)
    unit = units.of_model(call)
    targets = [Target.parsed(text, unit) for text in arguments.target]
    model = Template(call, [name])  # so that a trace is fitted once
    best = sized(arguments.end, model, name, targets, bounds, _PRECISION, arguments.method)
    found = {str(target): target.measure(best.solution) for target in targets}
    if arguments.json:
        answer = {"parameter": name, "end": best.end, "value": best.value, "targets": found}
        _options.print_json(answer | best.solution.to_dict() | _options.unit_entry(unit))
    else:
        print(f"{name} = {best.value}, the {best.end} value with")
        print(*(f"  {target} (it is {formatted(x)})" for target, x in found.items()), sep="\n")
        print(f"\n{_options.unit_line(unit)}{best.solution}")
    if picture:
        _draw(model, best, targets, arguments.method, unit, picture)


def _draw(
    model: Any, best: Sizing, targets: list[Target], method: str, unit: str | None, picture: Picture
) -> None:
    from qbdcore.planning._measures import is_time

    if isinstance(best.value, int):
        stride = max(1, round(best.value**0.5 / 6))
        values = [x for k in range(-4, 5) if (x := best.value + k * stride) >= 0]
    else:
        values = (np.linspace(0.5, 1.2, 15) * best.value).tolist()
    measures = {target.measure.text: target.measure for target in targets}
    table = qbdcore.sweep(model, {best.parameter: values}, measures, method=method)
    for target, ax in zip(targets, picture.panels(len(targets)), strict=True):
        ax.axhline(target.bound, color="gray", linestyle="--", label="target")
        answer = f"{best.parameter} = {best.value}".replace("$", r"\$")
        ax.plot(best.value, target.measure(best.solution), "o", ms=10, color="C1", label=answer)
        qbdcore.plot.sweep(table, target.measure.text, ax=ax)
        add_unit(ax.yaxis, unit if is_time(target.measure.text) else None)
    picture.save()
