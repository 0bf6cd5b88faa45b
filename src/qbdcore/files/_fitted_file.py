"""A fitted queue or timeline as a whole model file."""

import json
from typing import Any

from qbdcore.files._blocks import as_table
from qbdcore.models._queue import Queue


def model_file(model: Any, unit: str | None, is_json: bool) -> str:
    document = ({"time_unit": unit} if unit else {}) | _document(model)
    if is_json:
        return json.dumps(document) + "\n"
    return "".join(f"{key} = {_toml(value)}\n" for key, value in document.items())


def _document(model: Any) -> dict[str, Any]:
    if isinstance(model, Queue):
        parts = {name: getattr(model, name) for name in ("arrivals", "service", "patience")}
        tables = {name: as_table(part, None) for name, part in parts.items() if part is not None}
        return {"type": "queue", "servers": model.servers, **tables}
    given = {name: getattr(model, name) for name in ("start", "lengths", "changes", "scenarios")}
    stated = {name: value for name, value in given.items() if value is not None}
    return {"type": "timeline", "model": _document(model.model), **stated}


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        pairs = (f"{json.dumps(x) if '.' in x else x} = {_toml(item)}" for x, item in value.items())
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, tuple) and isinstance(value[0], dict):
        return "".join(["[\n", *(f"  {_toml(item)},\n" for item in value), "]"])
    return json.dumps(value)
