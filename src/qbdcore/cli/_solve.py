"""`qbdcore solve`: the steady state of a model, or the course of a timeline."""

import argparse
from itertools import islice
from typing import Any

from qbdcore._errors import ModelError
from qbdcore._numerics import units
from qbdcore._solution import usual_measures
from qbdcore.cli import _options
from qbdcore.cli._picture import MOST_PANELS, Picture, add_unit


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _options.add_model(parser)
    _options.add_output(parser, "the distributions and their tails")


def run(arguments: argparse.Namespace) -> None:
    picture = arguments.plot and Picture(arguments.plot)
    model = _options.model_of(arguments)
    solution, unit = model.made({}).solve(method=arguments.method), units.of_model(model)
    if arguments.json:
        _options.print_json(solution.to_dict() | _options.unit_entry(unit))
    else:
        print(f"{_options.unit_line(unit)}{solution}")
    if picture:
        _draw(solution, unit, picture)


def _draw(solution: Any, unit: str | None, picture: Picture) -> None:
    from qbdcore import plot

    if hasattr(solution, "intervals"):
        add_unit(plot.timeline(solution, ax=picture.panels(1)[0]).xaxis, unit)
        picture.save()
        return
    distributions = ((name, x) for name, x in usual_measures(solution) if hasattr(x, "ppf"))
    shown = dict(islice(distributions, MOST_PANELS // 2))
    if not shown:
        raise ModelError("this solution has no distribution to draw. Leave out --plot.")
    panels = iter(picture.panels(2 * len(shown)))
    for name, measure in shown.items():
        for draw, title in ((plot.distribution, name), (plot.tail, f"{name}: tail")):
            ax = draw(measure, ax=next(panels))
            ax.set_title(title, parse_math=False)
            add_unit(ax.xaxis, None if hasattr(measure, "pmf") else unit)
    picture.save()
