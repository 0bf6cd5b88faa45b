"""Model files: a table is a call; `type` names the constructor, the other keys its arguments."""

import inspect
import json
import os
import tomllib
from collections.abc import Callable, Mapping
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any

import qbdcore
from qbdcore._call import OTHER_MODELS, Call, as_dict, as_list, type_name
from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore.files._text import read_text


def _by_type(names: str) -> dict[str, str]:
    return {type_name(name.removeprefix("fit.")): name for name in names.split()}


MODELS = _by_type(
    "Queue Network PriorityQueue SpareParts ParallelQueues ServerFarm SlowdownQueue SetupQueue "
    "HeterogeneousQueue BreakdownQueue OnOffQueue SeparableQueue TransferLine ClosedTandem "
    "PairedQueue ProductFormQueue QBD FiniteQBD LevelDependentQBD MG1Type GIM1Type"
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
    """The model that a TOML or JSON file describes. Paths in it are relative to the file."""
    return model_call(Path(path), read_document(Path(path))).made({})


def read_document(path: Path) -> dict[str, Any]:
    text = read_text(path)
    is_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")
    try:
        document = (
            json.loads(text, object_pairs_hook=_once_each) if is_json else tomllib.loads(text)
        )
    except (ValueError, RecursionError) as error:
        raise ModelError(f"{path} is not valid {'JSON' if is_json else 'TOML'}: {error}.") from None
    if not isinstance(document, dict):
        raise ModelError(f'{path} must hold one object, such as {{"type": "queue", ...}}.')
    return document


def _once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {key!r} is given twice")
        table[key] = value
    return table


def model_call(path: Path, document: Mapping[str, Any]) -> Call:
    """The model, with its keys checked but nothing built yet."""
    try:
        return _call(path, "", document, OTHER_MODELS | MODELS)
    except RecursionError:
        raise ModelError(f"{path} is nested too deeply. Flatten it.") from None


def _part(path: Path, key: str, value: Any, usual_type: str | None = None) -> Any:
    if isinstance(value, dict) and key not in _BY_NAME:
        return _call(path, key, ({"type": usual_type} if usual_type else {}) | value, _PARTS)
    if isinstance(value, dict):
        make: Callable[..., Any] = as_dict
        items = value
    elif isinstance(value, list) and any(isinstance(item, dict) for item in value):
        make, items = as_list, {str(i): item for i, item in enumerate(value)}
    else:
        _require_short_integers(path, key, value)
        return value
    item_type = _ITEM_TYPES.get(key)
    return Call(make, {n: _part(path, f"{key}.{n}", item, item_type) for n, item in items.items()})


def _require_short_integers(path: Path, key: str, value: Any) -> None:
    """TOML reads a hexadecimal one of any length, which Python then refuses to write."""
    if isinstance(value, list):
        for item in value:
            _require_short_integers(path, key, item)
    elif isinstance(value, int) and value.bit_length() > 2000:
        raise ModelError(f"{path}: {key} is {checks.shown(value)}, too large for any model.")


def _call(path: Path, key: str, table: Mapping[str, Any], types: Mapping[str, Any]) -> Call:
    place, known = (f"{path}, in {key}", [*types, "trace"]) if key else (str(path), [*types])
    if "type" not in table:
        raise ModelError(
            f"{place}: the key 'type' is missing. The choices are: {', '.join(known)}."
        )
    kind = table["type"]
    if kind not in known:
        raise ModelError(
            f"{place}: unknown type {checks.shown(kind)}. {checks.suggestion(kind, known)}"
        )
    if kind == "trace":
        # Here, since fitting takes longer to import than most models take to solve.
        from qbdcore.files._fitted import fitted_trace

        make: Callable[..., Any] = partial(fitted_trace, path.parent.absolute(), key)
    else:
        make = types[kind] if callable(types[kind]) else attrgetter(types[kind])(qbdcore)
    parameters = inspect.signature(make).parameters
    given = {name: value for name, value in table.items() if name != "type"}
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
    return Call(make, {name: _part(path, prefix + name, x) for name, x in given.items()}, place)
