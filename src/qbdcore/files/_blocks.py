"""A fit as a block of a model file."""

import json
import re
from typing import Any

from qbdcore.distributions._phase_type import PhaseType
from qbdcore.streams._stream import MAP


def as_table(part: PhaseType | MAP, unit: str | None) -> dict[str, Any]:
    """It states its unit, so that it stays right beside a fit in another."""
    stated = {"time_unit": unit} if unit else {}
    if isinstance(part, MAP):
        return {"type": "map", **stated, "D0": part.D0.tolist(), "D1": part.D1.tolist()}
    return {
        "type": "phase_type",
        **stated,
        "initial": part.initial.tolist(),
        "generator": part.generator.tolist(),
    }


def as_toml(key: str, part: PhaseType | MAP, unit: str | None) -> str:
    """With dotted keys, so that it can stand anywhere among the other keys of its table."""
    table, dot, name = key.partition(".")
    # Only these two tables have keys that the user chose, and which may hold dots themselves.
    name, end = (name.removesuffix(".service"), ".service") if table == "stations" else (name, "")
    if table in ("sources", "stations") and not re.fullmatch(r"[A-Za-z0-9_-]+", name):
        quoted = json.dumps(name, ensure_ascii=False).replace("\x7f", "\\u007f")
        key = table + dot + quoted + end
    lines = []
    for name, value in as_table(part, unit).items():
        if isinstance(value, str):
            lines.append(f'{key}.{name} = "{value}"')
        elif isinstance(value[0], list):
            lines += [f"{key}.{name} = [", *(f"  {_row(row)}," for row in value), "]"]
        else:
            lines.append(f"{key}.{name} = {_row(value)}")
    return "\n".join(lines)


def _row(numbers: list[float]) -> str:
    return f"[{', '.join(repr(number or 0) for number in numbers)}]"
