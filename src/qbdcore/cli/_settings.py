"""`--set KEY=VALUE`: a change to a model file's contents."""

import tomllib
from typing import Any

from qbdcore._errors import ModelError
from qbdcore._numerics import checks


def apply_setting(document: dict[str, Any], setting: str) -> None:
    """Dots in the key lead into tables and lists. The value is TOML, or else bare text."""
    key, equals, text = (part.strip() for part in setting.partition("="))
    if not (key and equals and text):
        raise ModelError(f"--set {setting!r} is not KEY=VALUE. Write it as in --set servers=8.")
    *path, last = key.split(".")
    holder: Any = document
    for name in path:
        if isinstance(holder, dict) and name not in holder:
            raise ModelError(
                f"--set {key}: the file has no {name!r}. {checks.suggestion(name, holder)}"
            )
        holder = holder[_index(key, holder, name)]
    holder[_index(key, holder, last)] = _parsed(text)


def _index(key: str, holder: object, name: str) -> str | int:
    if isinstance(holder, dict):
        return name
    if isinstance(holder, list) and name in map(str, range(len(holder))):
        return int(name)
    raise ModelError(
        f"--set {key}: {checks.shown(holder)} has no part {name!r}. "
        "Set it as a whole, or number the items of a list from 0."
    )


def _parsed(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        try:
            return float(text)  # such as .5, which TOML lacks
        except ValueError:
            return text
