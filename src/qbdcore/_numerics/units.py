"""Units of time: their names, and quantities written with them."""

import re
import weakref
from collections.abc import Callable
from fractions import Fraction
from typing import Any, TypeVar

from qbdcore._errors import ModelError
from qbdcore._numerics import checks

_Amount = TypeVar("_Amount", bound=Any)

# By symbol: its length in seconds, its name, and its other spellings.
_UNITS = {
    "ns": (Fraction(1, 10**9), "nanoseconds", "nanosecond nanos nsec"),
    "us": (Fraction(1, 10**6), "microseconds", "microsecond micros usec \u03bcs"),
    "ms": (Fraction(1, 1000), "milliseconds", "millisecond millis msec msecs"),
    "s": (Fraction(1), "seconds", "second sec secs sek sekunden secondes segundos"),
    "min": (Fraction(60), "minutes", "minute mins m minuten minutos"),
    "h": (Fraction(3600), "hours", "hour hr hrs stunden heures horas"),
    "d": (Fraction(86400), "days", "day tage jours dias"),
    "wk": (Fraction(604800), "weeks", "week w wks"),
}
_SYMBOLS = {
    word: symbol
    for symbol, (_, name, others) in _UNITS.items()
    for word in (symbol, name, *others.split())
}
# Within a name these are ordinary words, as in time_of_day; and these are units only at its end.
_ORDINARY_WORDS = {"m", "w", "second", "minute", "hour", "day", "week"}
_SUFFIXES = {"s", "h", "d", "min", "us", "ns", "hr", "wk"}

_TERM = re.compile(r"(\d[\d.,]*(?:e[+-]?\d+)?|[.,]\d+) *([^\W\d_]+)\.?(?:,? +(?:and +)?)?")
_ISO_DURATION = re.compile(
    "p(?:0y)?(?:0m)?(?:{0}w)?(?:{0}d)?(?:t(?:{0}h)?(?:{0}m)?(?:{0}s)?)?".format(
        r"(\d+(?:[.,]\d+)?)"
    )
)
_RATE = re.compile(r"(\S+?) *(?:/|per ) *(.+)")

_of_models: dict[int, str] = {}


def checked(name: str, value: object) -> str:
    """The symbol of a unit, however it is spelt."""
    symbol = _SYMBOLS.get(checks.text(name, value).strip().casefold())
    return symbol or checks.choice(name, value, _UNITS)


def spelt_out(unit: str) -> str:
    return _UNITS[unit][1]


def converted(amount: _Amount, unit: str | None, target: str | None) -> _Amount:
    """Unchanged if either unit is unknown."""
    if unit is None or target is None or unit == target:
        return amount
    ratio = _UNITS[unit][0] / _UNITS[target][0]
    result: _Amount = amount * float(ratio.numerator)
    result /= ratio.denominator
    return result


def words_of(name: str) -> list[str]:
    """Of a name in any style: talkTimeMs, talk_time_ms or Talk time (ms)."""
    return re.findall(r"[^\W\d_]+", _spaced(name))


def _spaced(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()


def in_name(name: str) -> str | None:
    """The unit that a column's name states, as `Talk (min)` and `los_days` do."""
    bracketed = re.search(r"[(\[] *(?:in )?(\w+)\.? *[)\]]", name.casefold())
    if bracketed and bracketed[1] in _SYMBOLS:
        return _SYMBOLS[bracketed[1]]
    words = words_of(name)
    inner = {x for x in words if x in _SYMBOLS} - _ORDINARY_WORDS - _SUFFIXES
    found = {_SYMBOLS[x] for x in inner or _SUFFIXES.intersection(words[1:][-1:])}
    return found.pop() if len(found) == 1 and "per" not in words else None


def without_unit(name: str) -> str:
    unit, words = in_name(name), re.findall(r"[^\W_]+", _spaced(name))
    return " ".join(word for word in words if _SYMBOLS.get(word) != unit).removesuffix(" in")


def duration(text: str, target: str, number: Callable[[str], float] = float) -> float | None:
    """`205 s`, `3m25s` or `PT3M25S` in the target unit; None if the text is no such thing."""
    # In capitals, M is as likely to be millions or months.
    if len(text) > 100 or re.fullmatch(r"[\d., ]+M", text):
        return None
    text = text.strip().casefold()
    if (iso := _ISO_DURATION.fullmatch(text)) and any(iso.groups()):
        parts = zip(iso.groups("0"), ("wk", "d", "h", "min", "s"), strict=True)
        return sum(converted(float(x.replace(",", ".")), unit, target) for x, unit in parts)
    terms = [(amount, _SYMBOLS.get(word)) for amount, word in _TERM.findall(text)]
    symbols = {symbol for _, symbol in terms}
    if not terms or _TERM.sub("", text) or None in symbols or len(symbols) < len(terms):
        return None
    try:
        return sum(converted(number(amount), unit, target) for amount, unit in terms)
    except ValueError:
        return None


def rate(text: str, target: str) -> float | None:
    """`120/h`, `2 per minute` or `50 per 30 min` in the target unit; or None."""
    parts = _RATE.fullmatch(text.strip()) if len(text) < 100 else None
    period = parts and (duration(parts[2], target) or duration(f"1 {parts[2]}", target))
    try:
        return float(parts[1]) / period if parts and period else None
    except ValueError:
        return None


def required(unit: str | None, what: str) -> str:
    if unit is None:
        raise ModelError(
            f"{what} has a unit, but the model's own unit is unknown. State it in the model file, "
            'as in time_unit = "min", or write a bare number.'
        )
    return unit


def remember(model: object, unit: str | None) -> None:
    """A model holds bare numbers, so the unit of its file is kept beside it while it lives."""
    if unit is not None:
        _of_models[id(model)] = unit
        weakref.finalize(model, _of_models.pop, id(model), None)


def of_model(model: object) -> str | None:
    return _of_models.get(id(model))
