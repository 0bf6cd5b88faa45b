"""`qbdcore plan`: from a log to the servers that it needs."""

import argparse
import dataclasses
from pathlib import Path

import qbdcore
from qbdcore._errors import ModelError
from qbdcore._json import decoded
from qbdcore._numerics import checks
from qbdcore.cli import _options
from qbdcore.cli._reading import add_reading, read_options
from qbdcore.cli._staff import _shift
from qbdcore.files._output import as_csv, replace, require_writable
from qbdcore.files._text import matching

_PASSED_ON = ("duration", "wait", "period", "interval", "handle_time", "patience")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("log", type=Path, nargs="+", metavar="LOG", help="a log, or - for standard input")
    add(
        "--target",
        action="append",
        required=True,
        help='such as "80%% within 20s" or "occupancy <= 85%%"; may be repeated',
    )
    add("--period", metavar="TIME", help="day, week or a length (default: one number of servers)")
    add("--interval", metavar="TIME", help="as in 1h or 30min (default: what the log can fill)")
    add("--duration", metavar="COLUMN", help="the service times, or their averages by interval")
    add("--wait", metavar="COLUMN", help="the waits, which with the outcomes give the patience")
    add("--handle-time", metavar="TIME", help="the average, for a log without durations")
    add("--patience", metavar="TIME", help="the mean time before giving up")
    add("--growth", default="0", metavar="SHARE", help="more arrivals than the log has: 20%%")
    add("--shrinkage", default="0", metavar="SHARE", help="rostered time not spent serving: 30%%")
    add("--shift", action="append", default=[], metavar="SHAPE", help="such as 8h; see staff")
    add("--json", action="store_true", help="print JSON")
    add("--out", type=Path, metavar="FILE", help="write the intervals as CSV")
    add("--report", type=Path, metavar="FILE", help="write a page of HTML to send on")
    add("--save", type=Path, metavar="FILE", help="write the fitted model file, in TOML or JSON")
    add_reading(parser)


def run(arguments: argparse.Namespace) -> None:
    from qbdcore.files._fitted_file import model_file

    outputs = [path for path in (arguments.out, arguments.report, arguments.save) if path]
    inputs = [path for pattern in arguments.log for path in matching(pattern)]
    for path in outputs:
        require_writable(path, inputs)
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise ModelError("--out, --report and --save name one file twice. Give each its own.")
    found = qbdcore.plan(
        ["-" if str(path) == "-" else path for path in arguments.log],
        arguments.target,
        growth=_share("--growth", arguments.growth),
        shrinkage=_share("--shrinkage", arguments.shrinkage),
        shifts=[_shift(text, "s") for text in arguments.shift],
        **{name: getattr(arguments, name) for name in _PASSED_ON},
        **dataclasses.asdict(read_options(arguments)),
    )
    data = found.to_dict()
    if arguments.out:
        rows = data["intervals"]
        replace(arguments.out, as_csv({key: [decoded(x[key]) for x in rows] for key in rows[0]}))
    if arguments.report:
        replace(arguments.report, found.to_html().encode(errors="replace"))
    if arguments.save:
        is_json = arguments.save.suffix.lower() == ".json"
        replace(arguments.save, model_file(found.model, data["time_unit"], is_json).encode())
    if arguments.json:
        _options.print_json(data)
    else:
        print(found)


def _share(name: str, text: str) -> float:
    percent = text.strip().endswith("%")
    try:
        share = float(text.strip().removesuffix("%")) / (100 if percent else 1)
    except ValueError:
        raise ModelError(f"{name} is {checks.shown(text)}, but must be like 20% or 0.2.") from None
    if abs(share) >= 1 and not percent:
        raise ModelError(f"{name} is {text}, which is unclear. Write {text}% or {share:.0%}.")
    return share
