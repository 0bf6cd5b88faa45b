"""Model files: a table is a call; `type` names the constructor, the other keys its arguments."""

import inspect
import json
import os
import re
import tomllib
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any

import qbdcore
from qbdcore._call import OTHER_MODELS, Call, as_dict, as_list, type_name
from qbdcore._errors import ModelError
from qbdcore._numerics import checks, units
from qbdcore.files._intervals import column_values, flattened
from qbdcore.files._model_units import KEY, UnitSettler, in_model_unit
from qbdcore.files._text import read_text


def _by_type(names: str) -> dict[str, str]:
    return {type_name(name.removeprefix("fit.")): name for name in names.split()}


MODELS = _by_type(
    "Queue Network PriorityQueue SpareParts ParallelQueues ServerFarm SlowdownQueue SetupQueue "
    "HeterogeneousQueue BreakdownQueue OnOffQueue SeparableQueue TransferLine ClosedTandem "
    "PairedQueue ProductFormQueue QBD FiniteQBD LevelDependentQBD MG1Type GIM1Type "
    "Timeline"
)
_PARTS = _by_type(
    "Exponential Erlang HypoExponential HyperExponential Coxian PhaseType Deterministic mixture "
    "with_breakdowns fit.moments Poisson BatchPoisson Renewal MMPP IPP MAP BMAP "
    "Level Part Route Station ServerPhases"
)
# The keys whose tables hold parts by name, and the type that the items of a key need not state.
_BY_NAME = ("sources", "stations")
_ITEM_TYPES = {"stations": "station", "routes": "route", "parts": "part"}
_ITEM_TYPES |= dict.fromkeys(("bottom", "top", "level"), "level")


def read_model(path: str | os.PathLike[str]) -> Any:
    """The model that a TOML or JSON file describes.

    Parameters
    ----------
    path : str or path
        The model file. The paths of the logs in it are relative to it.

    Returns
    -------
    model
        With its times in the file's `time_unit`. The targets of `smallest` and `largest` may then
        carry units.

    Raises
    ------
    ModelError
        If the file, or a log that it names, is faulty. The message gives the place.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import qbdcore as qc
    >>> text = '''type = "queue"
    ... time_unit = "min"
    ... arrivals = { type = "poisson", rate = "30/h" }
    ... service = { type = "exponential", mean = "90 s" }'''
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = pathlib.Path(folder, "desk.toml").write_text(text)
    ...     desk = qc.read_model(f"{folder}/desk.toml")
    >>> desk.arrivals.rate, desk.service.mean()
    (0.5, 1.5)
    """
    call = model_call(Path(path), read_document(Path(path)))
    model = call.made({})
    units.remember(model, units.of_model(call))
    return model


def read_document(path: Path) -> dict[str, Any]:
    text = read_text(path)
    is_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")
    try:
        document = (
            json.loads(text, object_pairs_hook=_once_each) if is_json else tomllib.loads(text)
        )
    except (ValueError, RecursionError) as error:
        fault = f"{path} is not valid {'JSON' if is_json else 'TOML'}: {error}."
        raise ModelError(fault + _likely_slip(text, str(error))) from None
    if listed := re.search(r"^[^#\n]*?(\[ *\d+,\d+(?:, +\d+,\d+)+ *])", text, re.MULTILINE):
        warnings.warn(
            f"{path} has {listed[1]}. If those are decimal commas, write points.", stacklevel=3
        )
    if not isinstance(document, dict):
        raise ModelError(f'{path} must hold one object, such as {{"type": "queue", ...}}.')
    return document


def _likely_slip(text: str, error: str) -> str:
    """What a word processor or a habit of writing numbers did to the line at fault."""
    number = re.search(r"line (\d+)", error)
    line = text.split("\n")[int(number[1]) - 1 if number else -1]
    if curly := re.search("[\u201c-\u201f\u2018-\u201a\xab\xbb]", line):
        return f' That line has the curly quote {curly[0]}. Write straight quotes: "'
    if comma := re.search(r"[=:] *(-?\d+,\d+)", line):
        return f" That line has a decimal comma, in {comma[1]}. Write a point."
    return ""


def _spelt_as(known: Iterable[str], table: Mapping[str, Any], place: str) -> dict[str, Any]:
    """The table with its keys in the letter case of the known ones."""
    usual = {name.casefold(): name for name in known}
    try:
        return _once_each([(usual.get(key.casefold(), key), x) for key, x in table.items()])
    except ValueError as error:
        raise ModelError(f"{place}: {error}. Remove one.") from None


def _once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {key!r} is given twice")
        table[key] = value
    return table


def model_call(path: Path, document: Mapping[str, Any]) -> Call:
    """The model, with its keys checked and its logs read, but nothing built yet."""
    document = _spelt_as([KEY], document, str(path))
    file = UnitSettler(path, document.pop(KEY, None))
    try:
        call = _call(file, "", document, OTHER_MODELS | MODELS)
        units.remember(call, file.settle(call))
        return call
    except RecursionError:
        raise ModelError(f"{path} is nested too deeply. Flatten it.") from None


def _part(file: UnitSettler, key: str, value: Any, usual_type: str | None = None) -> Any:
    is_changes = isinstance(value, dict) and re.fullmatch(r"changes|scenarios\.\d+", key)
    if isinstance(value, dict) and key not in _BY_NAME and not is_changes:
        table = _spelt_as(["type"], value, f"{file.path}, in {key}")
        if key == "model":
            return _call(file, key, {"type": "queue"} | table, OTHER_MODELS | MODELS)
        column = partial(column_values, file.path.parent, file.stated)
        table = ({"type": usual_type} if usual_type else {}) | table
        call = _call(file, key, table, _PARTS | {"column": column})
        # A column is read at once, so that a sweep can reach into it as into a list.
        return call.made({}) if call.make is column else call
    if isinstance(value, dict):
        make: Callable[..., Any] = as_dict
        items = flattened(value) if is_changes else value
    elif isinstance(value, list) and any(isinstance(item, dict) for item in value):
        make, items = as_list, {str(i): item for i, item in enumerate(value)}
    else:
        _require_short_integers(file.path, key, value)
        return in_model_unit(key, value, file.stated)
    item_type = _ITEM_TYPES.get(key)
    return Call(make, {n: _part(file, f"{key}.{n}", item, item_type) for n, item in items.items()})


def _require_short_integers(path: Path, key: str, value: Any) -> None:
    """TOML reads a hexadecimal one of any length, which Python then refuses to write."""
    if isinstance(value, list):
        for item in value:
            _require_short_integers(path, key, item)
    elif isinstance(value, int) and value.bit_length() > 2000:
        raise ModelError(f"{path}: {key} is {checks.shown(value)}, too large for any model.")


def _call(file: UnitSettler, key: str, table: dict[str, Any], types: Mapping[str, Any]) -> Call:
    path = file.path
    place, known = (f"{path}, in {key}", [*types, "trace"]) if key else (str(path), [*types])
    table = _spelt_as(["type", KEY], table, place)
    if "type" not in table:
        raise ModelError(
            f"{place}: the key 'type' is missing. The choices are: {', '.join(known)}."
        )
    kind = table.pop("type")
    kind = kind.casefold() if isinstance(kind, str) else kind
    if kind not in known:
        raise ModelError(
            f"{place}: unknown type {checks.shown(kind)}. {checks.suggestion(kind, known)}"
        )
    if kind in ("phase_type", "map") and KEY in table:
        file.own_units[key] = units.checked(KEY, table.pop(KEY))
    make = file.trace_maker(key) if kind == "trace" else types[kind]
    make = attrgetter(make)(qbdcore) if isinstance(make, str) else make
    parameters = inspect.signature(make).parameters
    given = _spelt_as(parameters, table, place)
    for name in given:
        if name not in parameters:
            raise ModelError(
                f"{place}: unknown key {name!r} for type {kind!r}. "
                f"{checks.suggestion(name, parameters)}"
            )
    for name, parameter in parameters.items():
        if parameter.default is parameter.empty and name not in given:
            raise ModelError(f"{place}: type {kind!r} needs the key {name!r}. Add it.")
    prefix = f"{key}." if key else ""
    if kind not in ("trace", "column"):
        given = {name: _part(file, prefix + name, x) for name, x in given.items()}
    file.parts[key] = Call(make, given, place)
    return file.parts[key]
