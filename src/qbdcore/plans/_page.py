"""A plan as one page of HTML, with no script and no other file. All text is escaped here."""

import math
from collections.abc import Iterable
from html import escape
from importlib.resources import files

import qbdcore
from qbdcore.plans._charts import Series, chart
from qbdcore.plans._wording import Rows, Wording

_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>Staffing plan</title>
"""


def page(words: Wording) -> str:
    data = words.data
    load, level = _charts(words)
    each = " in each interval" * words.is_periodic
    sections = {
        "Load and staff": _paragraph(
            "The load is the number of servers that the work would keep busy with no pause."
        )
        + load,
        f"{words.measure.capitalize()} by interval": level + _table(words.intervals(), "wide"),
        "Shifts": "roster" in data and _paragraph(words.roster()) + _table(words.shifts()),
        f"One server more or fewer{each}": _table(words.choices()),
        "The fit against the log": _paragraph(
            "A replay serves the log's own customers, at their own times, with the servers of a "
            "plan. The nearer it is to the model, the more the plan can be trusted. Erlang C is "
            "the textbook formula, which takes the load to be steady."
        )
        + _table(words.checks()),
        "Assumptions": _list(data["assumptions"]),
        "What was read": _list(data["account"].splitlines()),
    }
    style = files(__package__).joinpath("page.css").read_text("utf-8")
    return "\n".join(
        [
            f"{_HEAD}<style>{style}</style></head><body><main>",
            f"<header><p>Staffing plan</p><h1>{escape(words.answer())}</h1></header>",
            _list(words.verdict()),
            *(f'<p class="warning">{escape(text)}</p>' for text in data["warnings"]),
            *(
                f"<section><h2>{escape(x)}</h2>{body}</section>"
                for x, body in sections.items()
                if body
            ),
            f"<footer>Made by qbdcore {qbdcore.__version__}.</footer></main></body></html>\n",
        ]
    )


def _charts(words: Wording) -> tuple[str, str]:
    data = words.data
    rows = data.get("stretches") or words.rows
    labels = [row["label"] for row in rows]

    def series(name: str, style: str, key: str) -> Series:
        return Series(name, style, [row.get(key, math.nan) for row in rows])

    staff = [
        series("load", "area", "load"),
        series("Erlang C", "dashed", "erlang_c"),
        series("servers", "line", "servers"),
    ]
    levels = [
        Series("target", "dashed", [data["bound"]] * len(rows)),
        series("model", "line", data["measure"]),
        series("replay of the log", "dots", "replayed"),
    ]
    write = "{:.0%}".format if words.is_share and data["bound"] >= 0.1 else words.figure
    level = chart(words.measure, labels, levels, write, words.is_share)
    has_levels = words.is_periodic or any(map(math.isfinite, levels[-1].values))
    return chart("load and servers", labels, staff, "{:g}".format), level * has_levels


def _paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def _list(lines: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(line)}</li>' for line in lines)}</ul>"


def _table(rows: Rows, style: str = "") -> str:
    def line(tag: str, cells: list[str]) -> str:
        # A number stays with its unit, where a narrow screen breaks a cell.
        texts = (
            escape(x if tag == "th" else x.replace(" ", "\xa0").replace("/\xa0", "/ "))
            for x in cells
        )
        return f"<tr>{''.join(f'<{tag}>{text}</{tag}>' for text in texts)}</tr>"

    head, body = line("th", rows[0]), "".join(line("td", row) for row in rows[1:])
    table = f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"
    return f'<div class="table {style}">{table}</div>'
