"""A column of a table with a row for each interval of a timeline, as a model file names it."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from qbdcore._errors import ModelError
from qbdcore._numerics import checks, units
from qbdcore.files._model_units import in_model_unit


def column_values(
    folder: Path,
    model_unit: str | None,
    /,
    *,
    file: str,
    column: str,
    per: float | str | None = None,
    unit: str | None = None,
    scale: float = 1,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> list[float]:
    """Counts become rates if they are `per` a length of time. Times go into the model's unit."""
    # Here, since PyArrow takes longer to import than most models take to solve.
    from qbdcore.files._choice import ColumnChoice
    from qbdcore.files._numbers import counts, lengths
    from qbdcore.files._reading import ReadOptions
    from qbdcore.files._table import read_table

    options = ReadOptions(unit=unit, decimal=decimal, encoding=encoding, sheet=sheet)
    choice = ColumnChoice(options, {"duration": checks.text("column", column)})
    cells = read_table(folder / checks.text("file", file), choice).column("duration")
    cells.require(~cells.missing(), "but every interval needs a value. Fill it in.")
    if per is not None:
        span = checks.positive("per", in_model_unit("lengths", per, model_unit))
        values = counts(cells, options.decimal) / span
    else:
        values, own = lengths(
            cells, options.unit or units.in_name(cells.name), options.decimal, None
        )
        if own:
            target = units.required(model_unit, f"the column {column!r}")
            values = units.converted(values, own, target)
    values = values * checks.positive("scale", scale)
    return [int(x) if x.is_integer() and abs(x) < 2**53 else x for x in values.tolist()]


def flattened(table: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """By dotted names, which TOML reads as tables within tables unless they are quoted."""
    found: dict[str, Any] = {}
    for name, value in table.items():
        is_nested = isinstance(value, dict) and "type" not in map(str.casefold, value)
        items = flattened(value, f"{prefix}{name}.") if is_nested else {prefix + name: value}
        for twice in found.keys() & items.keys():
            raise ModelError(f"{twice} is given twice. Remove one.")
        found |= items
    return found


def column_files(document: Any) -> Iterator[str]:
    """The files that the columns in a model file come from."""
    if isinstance(document, dict):
        table = {key.casefold(): x for key, x in document.items()}
        if str(table.get("type")).casefold() == "column":
            yield str(table.get("file"))
        document = list(table.values())
    for part in document if isinstance(document, list) else ():
        yield from column_files(part)
