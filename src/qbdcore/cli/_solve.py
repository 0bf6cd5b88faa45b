"""`qbdcore solve`: the steady state of a model."""

import argparse
from itertools import islice
from typing import Any

from qbdcore._errors import ModelError
from qbdcore._solution import usual_measures
from qbdcore.cli import _options
from qbdcore.cli._picture import MOST_PANELS, Picture


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _options.add_model(parser)
    _options.add_output(parser, "the distributions and their tails")


def run(arguments: argparse.Namespace) -> None:
    picture = arguments.plot and Picture(arguments.plot)
    solution = _options.model_of(arguments).made({}).solve(method=arguments.method)
    if arguments.json:
        _options.print_json(solution.to_dict())
    else:
        print(solution)
    if picture:
        _draw(solution, picture)


def _draw(solution: Any, picture: Picture) -> None:
    from qbdcore import plot

    distributions = ((name, x) for name, x in usual_measures(solution) if hasattr(x, "ppf"))
    shown = dict(islice(distributions, MOST_PANELS // 2))
    if not shown:
        raise ModelError("this solution has no distribution to draw. Leave out --plot.")
    panels = iter(picture.panels(2 * len(shown)))
    for name, measure in shown.items():
        plot.distribution(measure, ax=next(panels)).set_title(name, parse_math=False)
        plot.tail(measure, ax=next(panels)).set_title(f"{name}: tail", parse_math=False)
    picture.save()
