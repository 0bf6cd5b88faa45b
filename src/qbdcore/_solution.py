"""What all solutions share: their measures as plain data, and as a table."""

import dataclasses
import html
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._errors import QbdError
from qbdcore._json import encoded
from qbdcore._numerics import checks
from qbdcore._numerics.accuracy import Accuracy
from qbdcore._types import Floats
from qbdcore._value import Frozen
from qbdcore.distributions._pointwise import shaped_like

_PERCENTILES = {"p50": 0.5, "p95": 0.95, "p99": 0.99}
_HEADINGS = ["measure", "mean", "std", *_PERCENTILES]


class Solution(Frozen):
    """The answers about a model, or about a part of one. It prints as a table of them.

    Each model's `solve` lists the measures, which are attributes and are computed on first use.

    Attributes
    ----------
    accuracy : Accuracy
        How the answers were found, and how far to trust them. A part may have none.

    Examples
    --------
    >>> import qbdcore as qc
    >>> solution = qc.Queue(arrivals=qc.Poisson(1), service=qc.Exponential(rate=4)).solve()
    >>> isinstance(solution, qc.Solution), solution.to_dict()["measures"]["utilization"]
    (True, 0.25)
    """

    # The attributes in the table: numbers, distributions, or collections of solutions.
    _measures: tuple[str, ...]

    def __init__(self, measures: Mapping[str, Any], **others: Any) -> None:
        self._set(_measures=tuple(measures), **measures, **others)

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    def to_dict(self) -> dict[str, Any]:
        """The `measures` and the `accuracy`, as JSON can hold them.

        A measure that cannot be given is None, and `refused` then has the reason under its name.
        An infinite figure is the text "Infinity", which `float` reads.
        """
        data: dict[str, Any] = encoded(self._summary())
        return data

    def _summary(self) -> dict[str, Any]:
        refused: dict[str, str] = {}
        data: dict[str, Any] = {"measures": _summaries(self, "", refused)}
        if accuracy := getattr(self, "accuracy", None):
            data["accuracy"] = dataclasses.asdict(accuracy)
        return data | ({"refused": refused} if refused else {})

    def __repr__(self) -> str:
        data = self._summary()
        return "\n\n".join([aligned([_HEADINGS, *_rows(data["measures"])]), *_remarks(data)])

    def _repr_html_(self) -> str:
        data = self._summary()
        head, body = (
            _html_row("th", _HEADINGS),
            (_html_row("td", x) for x in _rows(data["measures"])),
        )
        remarks = "".join(f"<p>{html.escape(remark)}</p>" for remark in _remarks(data))
        return f"<table><thead>{head}</thead><tbody>{''.join(body)}</tbody></table>{remarks}"


class WaitingSolution(Solution):
    """One that has a `wait`."""

    def service_level(self, t: ArrayLike) -> Any:
        """The share of all arrivals whose service begins within the time t.

        Those who are turned away or give up count as not served in time.
        """
        times = checks.points("t", t)
        return shaped_like(times, self._served_within(times.ravel()))

    def _served_within(self, times: Floats) -> Floats:
        return np.asarray(self.wait.cdf(times))


def parts_of(measure: object) -> dict[str, Any] | None:
    """The items of a list or a mapping, by name."""
    if isinstance(measure, Mapping):
        return dict(measure)
    if isinstance(measure, tuple | list) or (isinstance(measure, np.ndarray) and measure.ndim):
        return {str(i): part for i, part in enumerate(measure)}
    return None


def usual_measures(measure: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    """Each number and distribution in a solution's table that can be given, by its path."""
    parts = parts_of(measure)
    if isinstance(measure, Solution):
        parts = {}
        for key in measure._measures:
            with suppress(QbdError):
                parts[key] = getattr(measure, key)
    if parts is None:
        yield name, measure
    for key, part in (parts or {}).items():
        yield from usual_measures(part, f"{name}.{key}" if name else key)


def _summaries(solution: Solution, prefix: str, refused: dict[str, str]) -> dict[str, Any]:
    found = dict.fromkeys(solution._measures)
    for name in found:
        try:
            found[name] = _summary(getattr(solution, name), prefix + name, refused)
        except QbdError as error:
            refused[prefix + name] = str(error)
    return found


def _summary(measure: Any, name: str, refused: dict[str, str]) -> Any:
    if isinstance(measure, Solution):
        return _summaries(measure, f"{name}.", refused)
    if (parts := parts_of(measure)) is not None:
        found = {key: _summary(part, f"{name}.{key}", refused) for key, part in parts.items()}
        return found if isinstance(measure, Mapping) else list(found.values())
    if not hasattr(measure, "ppf"):
        return float(measure)
    figures = [measure.mean(), measure.std(), *measure.ppf(list(_PERCENTILES.values()))]
    return dict(zip(_HEADINGS[1:], map(float, figures), strict=True))


def _rows(summary: Any, name: str = "") -> Iterator[list[str]]:
    parts = parts_of(summary)
    if parts is None:
        yield [name, "refused" if summary is None else formatted(summary)]
    elif isinstance(parts.get("mean"), float):
        yield [name, *map(formatted, parts.values())]
    else:
        for key, part in parts.items():
            yield from _rows(part, f"{name}.{key}" if name else key)


def _remarks(data: dict[str, Any]) -> Iterator[str]:
    for name, reason in data.get("refused", {}).items():
        yield f"{name}: {reason}"
    if accuracy := data.get("accuracy"):
        yield from remarks(Accuracy(**accuracy))


def remarks(accuracy: Accuracy) -> Iterator[str]:
    """To go below a table."""
    verdict = "Exact for this model" if accuracy.exact else "An approximation"
    beyond = accuracy.truncated_mass
    cut = f"; a mass of {beyond:.1e} is left out" if beyond else ""
    yield f"{verdict}, by {accuracy.method}; residual {accuracy.residual:.1e}{cut}."
    if accuracy.note:
        yield accuracy.note


def _html_row(tag: str, cells: list[str]) -> str:
    first, *rest = map(html.escape, cells + [""] * (len(_HEADINGS) - len(cells)))
    others = "".join(f"<{tag}>{cell}</{tag}>" for cell in rest)
    return f'<tr><{tag} style="text-align: left">{first}</{tag}>{others}</tr>'


def formatted(number: float) -> str:
    return f"{number:.0f}" if 1e5 <= abs(number) < 1e12 else f"{number:.6g}"


def aligned(rows: list[list[str]]) -> str:
    """Columns under a ruled heading: the first to the left, and the others to the right."""
    widths = [max(len(row[i]) for row in rows if i < len(row)) for i in range(len(rows[0]))]
    lines = [
        "  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]).rstrip()
        for first, *rest in rows
    ]
    return "\n".join([lines[0], "-" * len(lines[0]), *lines[1:]])
