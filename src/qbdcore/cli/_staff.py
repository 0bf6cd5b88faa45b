"""`qbdcore staff`: the servers that a timeline needs in each interval, and their shifts."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

import qbdcore
from qbdcore._errors import ModelError
from qbdcore._numerics import units
from qbdcore._solution import aligned, formatted, remarks
from qbdcore.cli import _options
from qbdcore.cli._picture import Picture, add_unit
from qbdcore.cli._settings import bounds_of
from qbdcore.files._intervals import column_files
from qbdcore.files._model_file import model_call
from qbdcore.files._output import as_csv, replace, require_writable

if TYPE_CHECKING:
    from qbdcore.planning._measures import Target
    from qbdcore.planning._shifts import Shift
    from qbdcore.planning._staffing import Roster


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _options.add_model(parser)
    add = parser.add_argument
    add(
        "--target",
        action="append",
        required=True,
        help='such as "80%% within 20s" or "occupancy <= 85%%"; may be repeated',
    )
    add("--between", default=":", metavar="LOW:HIGH", help="the fewest and the most servers")
    add(
        "--over",
        choices=("interval", "timeline"),
        default="interval",
        help="whether each interval must meet the targets (the default), or only the whole",
    )
    add("--share", type=_share, help="of the scenarios that must each meet them, such as 90%%")
    add("--shrinkage", type=_share, default=0.0, help="the rostered time lost, such as 30%%")
    add(
        "--shift",
        action="append",
        metavar="SHAPE",
        help='such as "8h; starts=0h,4h; break=4h+30min; cost=200"; may be repeated',
    )
    add("--out", type=Path, metavar="FILE", help="write the table as CSV")
    _options.add_output(parser, "the load, the servers and the service level")


def run(arguments: argparse.Namespace) -> None:
    from qbdcore.models._timeline.solution import table_of
    from qbdcore.planning._measures import Target

    picture, document = arguments.plot and Picture(arguments.plot), _options.document_of(arguments)
    if arguments.out:
        tables = [arguments.file.parent / name for name in column_files(document)]
        require_writable(arguments.out, [arguments.file, *tables])
    call = model_call(arguments.file, document)
    if call.make is not qbdcore.Timeline:
        raise ModelError(
            f'{arguments.file} is not of type "timeline". For one model, use size --vary servers.'
        )
    unit = units.of_model(call)
    targets: list[Any] = [Target.parsed(text, unit) for text in arguments.target]
    between: Any = bounds_of(f"servers={arguments.between}")[1]
    plan = qbdcore.staff(
        call.made({}),
        targets,
        between=between,
        shifts=arguments.shift and [_shift(text, unit) for text in arguments.shift],
        **{name: getattr(arguments, name) for name in ("over", "share", "shrinkage", "method")},
    )
    columns = _columns(plan, targets, with_people=bool(arguments.shrinkage))
    rostered = plan.roster and _columns(plan.roster, targets, with_people=True)
    if arguments.out:
        both = columns | {f"roster.{name}": x for name, x in (rostered or {}).items()}
        replace(arguments.out, as_csv({name: x[:-1] for name, x in both.items()}))
    if arguments.json:
        answer = _as_data(plan, columns)
        if plan.roster and rostered:
            more = {"cost": plan.roster.cost, "shifts": _shifts(plan.roster)}
            answer["roster"] = more | _as_data(plan.roster, rostered)
        _options.print_json(answer | _options.unit_entry(unit))
    else:
        print(_options.unit_line(unit) + table_of(columns))
        if plan.roster and rostered:
            shifts = _shifts(plan.roster)
            rows = [[*map(formatted, x.values())] for x in shifts]
            print(f"\nThe cheapest roster costs {formatted(plan.roster.cost)}.\n")
            print(aligned([["start", "length", "people", "cost"], *rows]))
            print(f"\nIt achieves:\n\n{table_of(rostered)}")
        print("", *remarks(plan.solution.accuracy), sep="\n")
    if picture:
        within = next((x.within for x in targets if x.within is not None), None)
        ax = qbdcore.plot.timeline((plan.roster or plan).solution, within, ax=picture.panels(1)[0])
        add_unit(ax.xaxis, unit)
        picture.save()


def _columns(plan: Any, targets: list[Target], with_people: bool) -> dict[str, list[float]]:
    """By interval, and last for the whole."""
    spans = [*plan.solution.intervals, plan.solution]
    names = ("start", "length", "arrivals", "load", "servers")
    columns = {name: [getattr(span, name) for span in spans] for name in names}
    columns["servers"][:-1] = plan.servers
    if with_people:
        time = sum(n * x for n, x in zip(plan.people, plan.model.lengths, strict=True))
        columns["people"] = [*plan.people, time / plan.solution.length]
    for measure in (target.measure for target in targets):
        columns[measure.text] = [measure(span) for span in spans]
    return columns | {"occupancy": [span.occupancy for span in spans]}


def _as_data(plan: Any, columns: dict[str, list[float]]) -> dict[str, Any]:
    *rows, whole = (dict(zip(columns, x, strict=True)) for x in zip(*columns.values(), strict=True))
    data = {"servers": plan.servers, "people": plan.people, "intervals": rows, "whole": whole}
    return data | {"accuracy": vars(plan.solution.accuracy)}


def _shifts(roster: Roster) -> list[dict[str, float]]:
    return [
        {"start": start, "length": shift.length, "people": people, "cost": shift.cost * people}
        for shift, start, people in roster.shifts
    ]


def _share(text: str) -> float:
    try:
        return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is no share. Write 0.3 or 30%") from None


def _shift(text: str, unit: str | None) -> Shift:
    def time(word: str) -> float:
        if (found := units.duration(word, unit or "s")) is None:
            return float(word)
        units.required(unit, f"--shift {text!r}")
        return found

    length, *settings = text.split(";")
    options: dict[str, Any] = {"breaks": []}
    try:
        for key, _, value in (x.strip().partition("=") for x in settings):
            if key.strip() == "break":
                after, lasting = map(time, value.split("+"))
                options["breaks"].append((after, lasting))
            elif key.strip() == "starts":
                options["starts"] = list(map(time, value.split(",")))
            else:
                options[{"cost": "cost"}[key.strip()]] = float(value)
        return qbdcore.Shift(time(length), **options)
    except ModelError:
        raise
    except (ValueError, KeyError):
        raise ModelError(
            f"--shift {text!r} is not understood. Write its length and then any of starts, break "
            'and cost, as in "8h; starts=0h,4h; break=4h+30min; cost=200".'
        ) from None
