"""The values of `--set` and `--vary`."""

import tomllib
from fractions import Fraction
from typing import Any

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._numerics.memory import counted, require_memory


def apply_setting(document: dict[str, Any], setting: str) -> None:
    """Dots in the key lead into tables and lists. The value is TOML, or else bare text."""
    key, equals, text = (part.strip() for part in setting.partition("="))
    if not (key and equals and text):
        raise ModelError(f"--set {setting!r} is not KEY=VALUE. Write it as in --set servers=8.")
    *path, last = key.split(".")
    holder: Any = document
    for name in path:
        if isinstance(holder, dict) and _index(key, holder, name) not in holder:
            raise ModelError(
                f"--set {key}: the file has no {name!r}. {checks.suggestion(name, holder)}"
            )
        holder = holder[_index(key, holder, name)]
    holder[_index(key, holder, last)] = _parsed(text)


def _index(key: str, holder: object, name: str) -> str | int:
    if isinstance(holder, dict):
        alike = (str(each) for each in holder if each.casefold() == name.casefold())
        return name if name in holder else next(alike, name)
    if isinstance(holder, list) and name in map(str, range(len(holder))):
        return int(name)
    raise ModelError(
        f"--set {key}: {checks.shown(holder)} has no part {name!r}. "
        "Set it as a whole, or number the items of a list from 0."
    )


def values_of(option: str) -> tuple[str, list[Any]]:
    """`KEY=FIRST:LAST`, `KEY=FIRST:LAST:STEP` or `KEY=A,B,C`."""
    key, _, text = (part.strip() for part in option.partition("="))
    if not (key and text):
        raise ModelError(f"--vary {option!r} has no values. Write it as in --vary servers=4:12.")
    if "{" in text:
        raise ModelError(f"--vary {key} cannot take tables. Vary their keys, as in {key}.mean=1,2.")
    if ":" not in text:
        listed = _parsed(f"[{text}]")
        is_toml = isinstance(listed, list)
        return key, listed if is_toml else [_parsed(each.strip()) for each in text.split(",")]
    # As fractions, so that 0.1:0.3:0.1 ends with 0.3.
    ends = [_number(option, part) for part in text.split(":")]
    first, last, step = (Fraction(repr(x)) for x in [*ends, 1][:3])
    if len(ends) > 3 or step == 0 or (last - first) / step < 0:
        raise ModelError(
            f"--vary {option!r} must be FIRST:LAST:STEP, with a step that leads there."
        )
    count, kind = (last - first) // step + 1, float if float in map(type, ends) else int
    require_memory(1000 * count, f"a sweep of {counted(count)} points", "Take longer steps.")
    return key, [kind(first + k * step) for k in range(count)]


def bounds_of(option: str) -> tuple[str, tuple[float | None, ...]]:
    """`KEY`, or `KEY=LOW:HIGH` with either left out."""
    key, _, text = (part.strip() for part in option.partition("="))
    ends = (text or ":").split(":")
    if len(ends) != 2:
        raise ModelError(f"--vary {option!r} must be KEY or KEY=LOW:HIGH, as in servers=1:40.")
    return key, tuple(_number(option, end) if end.strip() else None for end in ends)


def _number(option: str, text: str) -> float:
    number = _parsed(text.strip())
    if type(number) not in (int, float) or not abs(number) < 1e300:
        raise ModelError(f"--vary {option!r} has {text!r} where a finite number must be.")
    return number  # type: ignore[no-any-return]


def _parsed(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        try:
            return float(text)  # such as .5, which TOML lacks
        except ValueError:
            return text
