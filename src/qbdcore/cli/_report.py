"""A solution's measures as plain data, and as a table."""

import dataclasses
import sys
from typing import Any

_PERCENTILES = {"p50": 0.5, "p95": 0.95, "p99": 0.99}


def report(solution: Any) -> dict[str, Any]:
    measures = {name: _summary(getattr(solution, name)) for name in solution._measures}
    return {"measures": measures, "accuracy": dataclasses.asdict(solution.accuracy)}


def _summary(measure: Any) -> float | dict[str, float]:
    if isinstance(measure, float):
        return measure
    percentiles = measure.ppf(list(_PERCENTILES.values())).tolist()
    summary = {"mean": measure.mean(), "std": measure.std()}
    return summary | dict(zip(_PERCENTILES, percentiles, strict=True))


def print_table(results: dict[str, Any]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table("measure", box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in ("mean", "std", *_PERCENTILES):
        table.add_column(heading, justify="right")
    for name, value in results["measures"].items():
        numbers = value.values() if isinstance(value, dict) else [value]
        table.add_row(name, *map(_formatted, numbers))
    # Wider than any table: a narrow terminal may wrap a line, but must not cut digits.
    console = Console(width=200, file=sys.stdout)
    console.print(table)
    accuracy = results["accuracy"]
    verdict = "Exact for this model" if accuracy["exact"] else "An approximation"
    print(f"\n{verdict}, by {accuracy['method']}; residual {accuracy['residual']:.1e}.")


def _formatted(number: float) -> str:
    return f"{number:.0f}" if 1e5 <= number < 1e12 else f"{number:.6g}"
