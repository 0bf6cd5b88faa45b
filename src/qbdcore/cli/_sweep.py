"""`qbdcore sweep`: a table of measures over a grid of parameters."""

from __future__ import annotations

import argparse
import hashlib
import sys
from contextlib import closing, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import qbdcore
from qbdcore._call import Call
from qbdcore._errors import ModelError
from qbdcore._numerics import units
from qbdcore._numerics.progress import Progress
from qbdcore._solution import aligned, formatted
from qbdcore.cli import _options
from qbdcore.cli._picture import MOST_PANELS, Picture, add_unit
from qbdcore.cli._settings import values_of
from qbdcore.cli._workers import workers
from qbdcore.files._intervals import column_files
from qbdcore.files._model_file import model_call
from qbdcore.files._model_units import in_model_unit
from qbdcore.files._output import as_csv, replace, require_writable
from qbdcore.files._text import matching, opened

if TYPE_CHECKING:
    from qbdcore.files._journal import Journal
    from qbdcore.planning._points import Job, Point, Row


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _options.add_model(parser)
    add = parser.add_argument
    add(
        "--vary",
        action="append",
        required=True,
        metavar="KEY=VALUES",
        help="such as servers=4:12, arrivals.rate=1:2:0.25 or capacity=10,20,50; may be repeated",
    )
    add(
        "--measure",
        action="append",
        metavar="NAME",
        help="such as wait.p95; may be repeated (default: the means and shares)",
    )
    add("--out", type=Path, metavar="FILE", help="write CSV; run again to resume if interrupted")
    place = parser.add_mutually_exclusive_group()
    place.add_argument("--jobs", type=int, metavar="N", help="solve on this many processes")
    place.add_argument("--scheduler", metavar="ADDRESS", help="solve on a Dask cluster")
    _options.add_output(parser, "each measure against the first parameter")


def run(arguments: argparse.Namespace) -> None:
    from qbdcore.planning._measures import in_unit
    from qbdcore.planning._points import Job, columns_of, points_of

    picture = arguments.plot and Picture(arguments.plot)
    grid = dict(map(values_of, arguments.vary))
    if len(grid) < len(arguments.vary):
        raise ModelError("--vary names one key twice. List all its values at once, as in 1,2,5.")
    document = _options.document_of(arguments)
    model = model_call(arguments.file, document)
    unit = units.of_model(model)
    grid = {key: in_model_unit(key, values, unit) for key, values in grid.items()}
    points = points_of(grid)
    measures = arguments.measure and {x.strip(): in_unit(x, unit) for x in arguments.measure}
    journal = _journal(arguments, document, model, grid) if arguments.out else None
    with nullcontext() if journal is None else journal:
        with workers(arguments.jobs, arguments.scheduler) as executor:
            job = Job(model, list(grid), measures, arguments.method)
            columns = columns_of(job, points, _rows(job, points, executor, journal))
        if journal is not None:
            replace(arguments.out, as_csv(columns))
            journal.clear()
    if arguments.json:
        rows = zip(*columns.values(), strict=True)
        _options.print_json([dict(zip(columns, row, strict=True)) for row in rows])
    else:
        text = _summary(columns, arguments.out) if arguments.out else _table(columns)
        print(_options.unit_line(unit) + text)
    if picture:
        _draw(columns, list(grid), unit, picture)


def _journal(
    arguments: argparse.Namespace, document: dict[str, Any], model: Call, grid: dict[str, list[Any]]
) -> Journal:
    from qbdcore.files._journal import Journal
    from qbdcore.files._trace_table import traces_in

    logs = [path for trace in traces_in(model) for path in trace.paths]
    varied = (values for name, values in grid.items() if name.endswith(".file"))
    logs += [arguments.file.parent / str(file) for values in varied for file in values]
    logs += [arguments.file.parent / file for file in column_files(document)]
    logs = [path for pattern in logs for path in matching(pattern)]
    require_writable(arguments.out, [arguments.file, *logs])
    question = [document, list(map(_digest, logs)), list(grid), arguments.measure, arguments.method]
    return Journal(Path(f"{arguments.out}.partial"), question)


def _digest(path: Path) -> str:
    digest = hashlib.sha256()
    with opened(path) as file:
        while block := file.read(1 << 20):
            digest.update(block)
    return digest.hexdigest()


def _rows(job: Job, points: list[Point], executor: Any, journal: Journal | None) -> list[Row]:
    from qbdcore.planning._points import solved

    rows = {n: row for n, point in enumerate(points) if journal and (row := journal.get(point))}
    if rows:
        print(f"qbdcore: resuming, with {len(rows)} of {len(points)} rows done.", file=sys.stderr)
    left = {number: point for number, point in enumerate(points) if number not in rows}
    with (
        Progress("Sweeping", len(left)) as progress,
        closing(solved(job, left, executor)) as results,
    ):
        for number, rows[number] in results:
            if journal is not None:
                journal.add(points[number], rows[number])
            progress.advance()
    return [rows[number] for number in range(len(points))]


def _summary(columns: dict[str, list[Any]], path: Path) -> str:
    *_, reasons = columns.values()
    failed = sum(map(bool, reasons))
    remark = f"; {failed} of them failed, and the column 'reason' says why" if failed else ""
    return f"Wrote {len(reasons)} rows to {path}{remark}."


def _table(columns: dict[str, list[Any]]) -> str:
    *names, _ = columns
    cells = [
        [formatted(x) if isinstance(x, float) else str(x) for x in row]
        for row in zip(*columns.values(), strict=True)
    ]
    heading, rule, *lines = aligned([names, *(row[:-1] for row in cells)]).splitlines()
    remarked = (f"{line}  {row[-1]}".rstrip() for line, row in zip(lines, cells, strict=False))
    return "\n".join([heading, rule, *remarked])


def _draw(
    columns: dict[str, list[Any]], parameters: list[str], unit: str | None, picture: Picture
) -> None:
    import pandas as pd

    from qbdcore.planning._measures import is_time

    table = pd.DataFrame(columns)
    table.attrs["parameters"] = parameters
    measures = [name for name in table.columns[len(parameters) : -1] if table[name].count()]
    # A measure that never moves is drawn only if none does.
    measures = [name for name in measures if table[name].nunique() > 1][:MOST_PANELS] or measures[
        :1
    ]
    if not measures:
        raise ModelError("no point was solved, so there is nothing to draw. See the reasons.")
    for name, ax in zip(
        measures, picture.panels(len(measures), 2 + (len(measures) > 4)), strict=True
    ):
        qbdcore.plot.sweep(table, name, ax=ax)
        add_unit(ax.yaxis, unit if is_time(name) else None)
    picture.save()
