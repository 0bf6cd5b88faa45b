"""A solution's measures as plain data, and as a table."""

import dataclasses
import sys
from collections.abc import Iterator
from typing import Any

_PERCENTILES = {"p50": 0.5, "p95": 0.95, "p99": 0.99}


def report(solution: Any) -> dict[str, Any]:
    return {"measures": _summary(solution), "accuracy": dataclasses.asdict(solution.accuracy)}


def _summary(measure: Any) -> Any:
    if isinstance(measure, float):
        return measure
    if isinstance(measure, tuple):
        return [_summary(part) for part in measure]
    if hasattr(measure, "_measures"):
        return {name: _summary(getattr(measure, name)) for name in measure._measures}
    percentiles = measure.ppf(list(_PERCENTILES.values())).tolist()
    summary = {"mean": measure.mean(), "std": measure.std()}
    return summary | dict(zip(_PERCENTILES, percentiles, strict=True))


def _rows(measures: dict[str, Any], prefix: str = "") -> Iterator[list[str]]:
    for name, value in measures.items():
        if isinstance(value, list):
            for i, part in enumerate(value):
                yield from _rows(part, f"{name}[{i}].")
        else:
            numbers = value.values() if isinstance(value, dict) else [value]
            yield [prefix + name, *map(_formatted, numbers)]


def print_table(results: dict[str, Any]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table("measure", box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in ("mean", "std", *_PERCENTILES):
        table.add_column(heading, justify="right")
    for row in _rows(results["measures"]):
        table.add_row(*row)
    # Wider than any table: a narrow terminal may wrap a line, but must not cut digits.
    console = Console(width=200, file=sys.stdout, markup=False)
    console.print(table)
    accuracy = results["accuracy"]
    verdict = "Exact for this model" if accuracy["exact"] else "An approximation"
    beyond = accuracy["truncated_mass"]
    cut = f"; a mass of {beyond:.1e} lies beyond the cut" if beyond else ""
    print(f"\n{verdict}, by {accuracy['method']}; residual {accuracy['residual']:.1e}{cut}.")


def _formatted(number: float) -> str:
    return f"{number:.0f}" if 1e5 <= abs(number) < 1e12 else f"{number:.6g}"
