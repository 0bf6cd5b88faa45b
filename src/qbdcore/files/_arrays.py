"""Logs whose columns have types already: Parquet files, and data in memory."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qbdcore._errors import ModelError, QbdError
from qbdcore._numerics import checks
from qbdcore.files import _header
from qbdcore.files._choice import ColumnChoice
from qbdcore.files._column import POINT, Table, mask_of, text_of
from qbdcore.files._rows import SUMMARY, TOTAL

_IN_MEMORY = "the data"


def as_cells(values: Any) -> Any:
    """An Arrow array of any type as text that has all its digits, and its unit if it has one."""
    kind = values.type
    if pa.types.is_dictionary(kind):
        return as_cells(values.cast(kind.value_type))
    if pa.types.is_nested(kind):
        return pa.repeat("[...]", len(values))
    if pa.types.is_duration(kind):
        return pc.binary_join_element_wise(as_cells(values.cast(pa.int64())), kind.unit, " ")
    if pa.types.is_floating(kind) and pc.all(pc.equal(pc.floor(values), values)).as_py():
        # A gap makes pandas hold whole numbers as floats, which Arrow would write as 2.024e+13.
        is_small = pc.max(pc.abs(values)).as_py() < 2**53
        values = values.cast(pa.int64(), safe=False) if is_small else values
    cells = values.cast(pa.string())
    is_fractional = pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    return pc.replace_substring(cells, ".", POINT) if is_fractional else cells


def read_parquet(source: str, file: IO[bytes], choice: ColumnChoice) -> Table:
    import pyarrow.parquet

    def blocks(names: list[str], size: int) -> Iterator[list[Any]]:
        for batch in parquet.iter_batches(size, columns=list(set(names)), use_threads=False):
            flat = _flattened(pa.Table.from_batches([batch]))
            yield [as_cells(flat[name]) for name in names]

    try:
        parquet = pyarrow.parquet.ParquetFile(file, page_checksum_verification=True)
        names = _flattened(parquet.schema_arrow.empty_table()).column_names
        return _table(source, names, parquet.metadata.num_rows, blocks, choice)
    except (pa.ArrowException, OSError, KeyError, UnicodeError) as error:
        if isinstance(error, QbdError):
            raise
        raise ModelError(
            f"{source} is not a Parquet file that can be read ({error}). Fetch or save it again."
        ) from None


def _flattened(table: Any) -> Any:
    while any(map(pa.types.is_struct, table.schema.types)):
        table = table.flatten()
    return table


def read_memory(data: Any, choice: ColumnChoice) -> Table:
    """A DataFrame, a Series, an Arrow table, columns by name, records, or a list of values."""
    frame = _frame(data)
    names = [text_of(name) for name in frame.columns]

    def blocks(chosen: list[str], size: int) -> Iterator[list[Any]]:
        for start in range(0, len(frame), size):
            yield [_series_cells(frame.iloc[start : start + size, names.index(x)]) for x in chosen]

    return _table(_IN_MEMORY, names, len(frame), blocks, choice)


def _frame(data: Any) -> Any:
    import pandas as pd

    if isinstance(data, pa.Table):
        return _flattened(data).to_pandas(types_mapper=pd.ArrowDtype)
    if isinstance(data, pd.Series | pd.Index):
        return pd.DataFrame({"the value" if data.name is None else data.name: data.array})
    if isinstance(data, pd.DataFrame):
        is_named = any(data.index.names) and data.index.name not in data.columns
        is_column = is_named or isinstance(data.index, pd.DatetimeIndex)
        return data.reset_index(allow_duplicates=True) if is_column else data
    try:
        if isinstance(data, list | tuple) and data and isinstance(data[0], Mapping):
            return pd.json_normalize(list(data))
        if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
            return pd.DataFrame(data)
        if isinstance(data, list | tuple | range | np.ndarray):
            return pd.DataFrame({"the value": data})
    except (ValueError, TypeError, AttributeError, OverflowError) as error:
        raise ModelError(f"the data make no table: {error}. Give a DataFrame.") from None
    raise ModelError(
        f"the log is {checks.shown(data)}, but must be a path, a DataFrame or a list of values."
    )


def _series_cells(series: Any) -> Any:
    if series.dtype != object:
        try:
            return as_cells(pa.array(series, from_pandas=True))
        except pa.ArrowException:
            pass  # a type that Arrow lacks
    return pa.array([text_of(value) for value in series], pa.string())


def _table(
    source: str,
    names: list[str],
    rows: int,
    blocks: Callable[[list[str], int], Iterator[Sequence[Any]]],
    choice: ColumnChoice,
) -> Table:
    """`blocks(names, size)` gives the text of those columns, so many rows at a time."""
    if not (rows and names):
        raise _header.empty(source)
    samples = [x.fill_null("").to_pylist() for x in next(blocks(names, _header.HEAD), [])]
    chosen = choice.among(source, names, samples or [[] for _ in names])
    table = Table(source, {role: names[place] for role, place in chosen.items()}, "row")
    table.require_room(rows)
    done = 0
    for first, *columns in blocks([names[0], *table.names.values()], 1 << 18):
        numbers = np.arange(done, done := done + len(first)) + 1
        is_total = mask_of(pc.match_substring_regex(first, f"(?i)^{TOTAL}$"))
        if is_total.any():
            table.note(SUMMARY, int(is_total.sum()), table.at(int(numbers[is_total][0])))
        table.add(numbers[~is_total], [column.filter(pa.array(~is_total)) for column in columns])
    return table
