"""Model files: a table is a call; `type` names the constructor, the other keys its arguments."""

import inspect
import json
import os
import re
import tomllib
from collections.abc import Callable, Mapping
from operator import attrgetter
from pathlib import Path
from typing import Any

import qbdcore
from qbdcore._errors import ModelError, TooLargeError
from qbdcore._numerics import checks
from qbdcore.distributions._phase_type import PhaseType
from qbdcore.files._text import read_text
from qbdcore.files._trace import fitted_trace


def _by_type(names: str) -> dict[str, str]:
    """Each public name under its snake case."""
    word_break = r"(?<=[a-z])(?=[A-Z])|(?<=\d)(?=[A-Z][a-z])"
    return {
        re.sub(word_break, "_", name.removeprefix("fit.")).lower(): name for name in names.split()
    }


_MODELS = _by_type(
    "Queue TransferLine ClosedTandem PairedQueue ProductFormQueue "
    "PriorityQueue SpareParts "
    "QBD FiniteQBD LevelDependentQBD MG1Type GIM1Type"
)
_PARTS = _by_type(
    "Exponential Erlang HypoExponential HyperExponential Coxian PhaseType Deterministic mixture "
    "Part "
    "with_breakdowns fit.moments Poisson BatchPoisson Renewal MMPP IPP MAP BMAP Level"
)


def read_model(path: str | os.PathLike[str]) -> Any:
    """The model that a TOML or JSON file describes. Paths in it are relative to the file."""
    return built_model(Path(path), read_document(Path(path)))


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


def built_model(path: Path, document: Mapping[str, Any]) -> Any:
    try:
        return _called(path, "", document, _MODELS)
    except RecursionError:
        raise ModelError(f"{path} is nested too deeply. Flatten it.") from None


def _built(path: Path, key: str, value: Any) -> Any:
    if isinstance(value, list) and any(isinstance(item, dict) for item in value):
        return [_built(path, f"{key}.{i}", item) for i, item in enumerate(value)]
    if not isinstance(value, dict):
        return value

    def trace(file: str, column: str | None = None, scale: float = 1.0) -> PhaseType:
        for name, text in (("file", file), ("column", "" if column is None else column)):
            if not isinstance(text, str):
                raise ModelError(f"{name} is {checks.shown(text)}, but must be text in quotes.")
        return fitted_trace(path.parent / file, column, scale, timestamps=key == "arrivals")

    return _called(path, key, value, {**_PARTS, "trace": trace})


def _called(
    path: Path, key: str, table: Mapping[str, Any], types: Mapping[str, str | Callable[..., Any]]
) -> Any:
    place = f"{path}, in {key}" if key else str(path)
    if "type" not in table:
        raise ModelError(
            f"{place}: the key 'type' is missing. The choices are: {', '.join(types)}."
        )
    kind = table["type"]
    if not isinstance(kind, str) or kind not in types:
        raise ModelError(
            f"{place}: unknown type {checks.shown(kind)}. {checks.suggestion(kind, types)}"
        )
    maker = types[kind]
    make = attrgetter(maker)(qbdcore) if isinstance(maker, str) else maker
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
    arguments = {
        name: _built(path, f"{key}.{name}" if key else name, value) for name, value in given.items()
    }
    try:
        return make(**arguments)
    except (ModelError, TooLargeError) as error:
        error.args = (f"{place}: {error}",)
        raise
