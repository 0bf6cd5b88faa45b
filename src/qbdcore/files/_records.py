"""JSON Lines, JSON arrays and access logs: text in which each row names or places its own cells."""

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from qbdcore._errors import ModelError, TooLargeError
from qbdcore._numerics.memory import require_memory
from qbdcore.files import _header
from qbdcore.files._arrays import as_cells
from qbdcore.files._choice import ColumnChoice
from qbdcore.files._column import POINT, Table, mask_of, text_of
from qbdcore.files._text import TextBlocks

COMMENTS = ("#", "//", "```")
_DEEPEST = 100
# As Python objects, the records of a JSON array take this many times the room of their text.
_GROWTH = 12
# The Common Log Format of Apache and nginx, perhaps with the referrer, the agent and more.
_QUOTED = r'(?:[^"\\]|\\.)*'
_ACCESS = (
    r'^(?:\S+ )?(?P<client>\S+) \S+ (?P<user>\S+) \[(?P<time>[^\]]+)\] "(?P<method>[^ "\\]*) ?'
    rf'(?P<path>[^ "\\]*){_QUOTED}" (?P<status>\d\d\d) (?P<bytes>\d+|-)'
    rf'(?: "(?P<referrer>{_QUOTED})" "(?P<agent>{_QUOTED})")?(?P<rest>.*)$'
)
_SERVED_IN = r'(?:^| )"?(?P<value>\d+(?:\.\d+)?)"?(?: |$)'


class _Number(str):
    """A JSON number as text, which keeps every digit of a time."""


_decode = json.JSONDecoder(
    parse_float=lambda text: _Number(text.replace(".", POINT)),
    parse_int=_Number,
    parse_constant=str,
).decode


def read_json(text: TextBlocks, size: int, choice: ColumnChoice) -> Table:
    """An array of records, alone or within one object."""
    require_memory(_GROWTH * size, f"reading {text.source}", "Save it as JSON Lines, or as CSV.")
    try:
        document = _decode(text.whole())
    except ValueError as error:
        raise ModelError(f"{text.source} is not valid JSON: {error}. Mend it.") from None
    except RecursionError:
        raise _too_deep(text.source) from None
    if isinstance(document, dict):
        lists = [x for x in document.values() if isinstance(x, list) and x]
        if len(lists) > 1:
            raise ModelError(f"{text.source} holds several arrays. Save the records alone.")
        document = lists[0] if lists else [document]
    records = [x if isinstance(x, dict) else {"the value": x} for x in document]
    table, paths = _table(text.source, records[: _header.HEAD], choice, "record")
    table.add_rows([(n, _cells(record, paths)) for n, record in enumerate(records, 1)])
    return table


def is_json_lines(lines: Sequence[str]) -> bool:
    """Whether these first lines, which begin with a brace, are each meant as a record."""
    first = lines[0].strip()
    return first.endswith("}") and (len(lines) > 1 or not re.search(r":\s*\[\s*\{", first))


def read_json_lines(text: TextBlocks, choice: ColumnChoice) -> Table:
    head = [record for _, record in _records(text.source, 0, text.head)]
    table, paths = _table(text.source, head, choice, "line")
    schema = _schema(head, paths)
    for before, block in text:
        columns = _parsed_by_arrow(block, schema, paths, text.line - before)
        if columns is None:
            records = _records(text.source, before, block.split("\n"))
            table.add_rows([(line, _cells(record, paths)) for line, record in records])
        else:
            table.add(np.arange(before + 1, text.line + 1), columns)
    return table


def _records(source: str, before: int, lines: Sequence[str]) -> Iterator[tuple[int, Any]]:
    for number, line in enumerate(lines, before + 1):
        if line[:1] != "{" and (_header.is_blank([line]) or line.startswith(COMMENTS)):
            continue
        try:
            record = _decode(line.lstrip("\ufeff"))
        except RecursionError:
            raise _too_deep(f"line {number} of {source}") from None
        except ValueError:
            record = None
        if not isinstance(record, dict):
            raise ModelError(
                f"line {number} of {source} is not one JSON object. Put one on each line."
            )
        yield number, record


def _too_deep(place: str) -> TooLargeError:
    return TooLargeError(f"{place} is nested more than {_DEEPEST} deep. Flatten it.")


def _table(
    source: str, head: Sequence[Any], choice: ColumnChoice, row_word: str
) -> tuple[Table, list[tuple[str, ...]]]:
    """An empty table, and the keys that lead to each of its columns."""

    def leaves(record: dict[str, Any], path: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
        if len(path) >= _DEEPEST:
            raise _too_deep(source)
        for key, value in record.items():
            yield from leaves(value, (*path, key)) if isinstance(value, dict) else [(*path, key)]

    paths = list(dict.fromkeys(path for record in head for path in leaves(record, ())))
    if not paths:
        raise _header.empty(source)
    names = [text_of(".".join(path)) for path in paths]
    samples = list(zip(*(_cells(record, paths) for record in head), strict=True))
    chosen = choice.among(source, names, samples)
    table = Table(source, {role: names[place] for role, place in chosen.items()}, row_word)
    return table, [paths[place] for place in chosen.values()]


def _at(value: Any, path: tuple[str, ...]) -> Any:
    for key in path:
        if not isinstance(value, dict):
            return None
        if key not in value and (places := _header.places_of(list(value), key, loosely=False)):
            key = list(value)[places[0]]
        value = value.get(key)
    return value


def _cells(record: Any, paths: Sequence[tuple[str, ...]]) -> list[str]:
    values = (_at(record, path) for path in paths)
    return ["[...]" if isinstance(x, list | dict) else text_of(x) for x in values]


def _schema(head: Sequence[Any], paths: Sequence[tuple[str, ...]]) -> Any:
    """The types of the first record. Left to infer them, Arrow would drop the zones of times."""

    def struct(paths: Sequence[tuple[str, ...]], above: tuple[str, ...]) -> Any:
        if () in paths:
            value = _at(head[0], above)
            if not isinstance(value, _Number):
                return pa.string()
            return pa.int64() if value.isdigit() and len(value) > 8 else pa.float64()
        keys = dict.fromkeys(path[0] for path in paths)
        within = {key: [path[1:] for path in paths if path[0] == key] for key in keys}
        return pa.struct({text_of(key): struct(within[key], (*above, key)) for key in keys})

    return pa.schema(struct(paths, ()))


def _parsed_by_arrow(
    block: str, schema: Any, paths: Sequence[tuple[str, ...]], lines: int
) -> list[Any] | None:
    """The chosen columns, if each line is a record that has them all, and no digit is lost."""
    if block.count("}\n{") != lines - 1 or not block.startswith("{"):
        return None
    try:
        table = pyarrow.json.read_json(
            pa.BufferReader(block.encode()),
            pyarrow.json.ReadOptions(use_threads=False, block_size=1 << 26),
            pyarrow.json.ParseOptions(explicit_schema=schema, unexpected_field_behavior="ignore"),
        )
        columns = [
            pc.struct_field(table[key], rest) if rest else table[key] for key, *rest in paths
        ]
        table.validate(full=True)
    except (pa.ArrowInvalid, KeyError, UnicodeError):
        return None
    for column in columns:
        if column.null_count or len(column) != lines:
            return None
        if column.type == pa.float64() and not pc.max(pc.abs(column)).as_py() < 1e8:
            return None
    return [as_cells(column) for column in columns]


def is_access_log(line: str) -> bool:
    return re.match(_ACCESS, line[:10_000].rstrip()) is not None


def read_access_log(text: TextBlocks, choice: ColumnChoice) -> Table:
    """After the usual fields, each `key=value` is a column, and a bare number is `request_time`."""
    head = _access_fields(text.source, 0, "".join(text.head))[1]
    rests = head["rest"].to_pylist()
    keys = dict.fromkeys(key for rest in rests for key in re.findall(r" (\w+)=", rest, re.ASCII))
    patterns = {key: rf' {key}="?(?P<value>[^ "]*)' for key in keys}
    if any(re.search(_SERVED_IN, rest) for rest in rests):
        patterns.setdefault("request_time", _SERVED_IN)

    def cells(fields: dict[str, Any], name: str) -> Any:
        if name in patterns:
            return pc.struct_field(pc.extract_regex(fields["rest"], patterns[name]), 0).fill_null(
                ""
            )
        return fields[name]

    names = [name for name in head if name != "rest" and name not in patterns] + list(patterns)
    samples = [cells(head, name).to_pylist() for name in names]
    chosen = choice.among(text.source, names, samples)
    table = Table(text.source, {role: names[place] for role, place in chosen.items()})
    for role, place in chosen.items():
        # nginx writes seconds with three decimals. Apache's whole numbers have any of three units.
        if all(re.fullmatch(r"\d+\.\d{3}|-?", cell) for cell in samples[place]):
            table.units[role] = "s"
    for before, block in text:
        lines, fields = _access_fields(text.source, before, block)
        table.add(lines, [cells(fields, name) for name in table.names.values()])
    return table


def _access_fields(source: str, before: int, block: str) -> tuple[Any, dict[str, Any]]:
    lines = pc.utf8_trim(pa.array(block.split("\n")), " \t\x1a\ufeff")
    is_filled = mask_of(pc.not_equal(lines, ""))
    numbers = np.flatnonzero(is_filled) + before + 1
    found = pc.extract_regex(lines.filter(pa.array(is_filled)), _ACCESS)
    if found.null_count:
        line = numbers[mask_of(found.is_null()).argmax()]
        raise ModelError(f"line {line} of {source} is not a line of an access log. Remove it.")
    return numbers, {each.name: found.field(each.name) for each in found.type}
