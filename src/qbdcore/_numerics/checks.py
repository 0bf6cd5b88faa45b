"""Turn what users pass into plain numbers and arrays, or say what is wrong with it."""

import difflib
import math
import numbers
import reprlib
from collections.abc import Callable, Collection
from typing import Any, TypeVar

import numpy as np

from qbdcore._errors import ModelError
from qbdcore._numerics.memory import require_memory
from qbdcore._types import Floats

_Item = TypeVar("_Item")

EPSILON = 2.0**-52
DEFAULT_TOLERANCE = 1e-14
# How far a sum that should be exact may be off, relative to its terms. It forgives rounding and
# twelve printed digits, but not a forgotten rate.
SUM_TOLERANCE = 1e-10
_ROUNDINGS: dict[object, float] = {np.dtype(np.float32): 2.0**-21, np.dtype(np.float16): 2.0**-8}


class _Short(reprlib.Repr):
    def repr_int(self, x: int, level: int) -> str:
        # Python refuses to write out an integer of thousands of digits.
        is_huge = x.bit_length() > 2000
        return f"a number of {x.bit_length():,} bits" if is_huge else super().repr_int(x, level)


_SHORT = _Short()


def shown(value: object) -> str:
    """A value as a message quotes it: short, and without NumPy's wrapping."""
    return _SHORT.repr(value.tolist() if isinstance(value, np.generic | np.ndarray) else value)


def number(name: str, value: object) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ModelError(f"{name} is {shown(value)}, but must be a number.")
    try:
        converted = float(value)
    except OverflowError:
        converted = math.inf
    if not math.isfinite(converted):
        raise ModelError(f"{name} is {shown(value)}, but must be finite.")
    return converted


def positive(name: str, value: object) -> float:
    converted = number(name, value)
    if converted <= 0:
        raise ModelError(f"{name} is {shown(value)}, but must be above 0.")
    if not 1e-300 <= converted <= 1e300:
        raise ModelError(f"{name} is {shown(value)}, but must be from 1e-300 to 1e300. Rescale it.")
    return converted


def whole_number(name: str, value: object, least: int) -> int:
    if type(value) is int and least <= value < 2**63:
        return value
    converted = number(name, value)
    if not converted.is_integer() or converted < least:
        raise ModelError(f"{name} is {shown(value)}, but must be a whole number from {least}.")
    return int(value) if isinstance(value, numbers.Integral) else int(converted)


def probability(name: str, value: object, *, below_one: bool = False) -> float:
    converted = number(name, value)
    if not 0 <= converted <= 1 or (below_one and converted == 1):
        top = "below 1" if below_one else "1"
        raise ModelError(f"{name} is {shown(value)}, but must be a probability from 0 to {top}.")
    return converted


def size(name: str, value: object, least: int) -> int:
    """A number of places or levels, which doubles must be able to count."""
    count = whole_number(name, value, least)
    if count > 10**15:
        raise ModelError(f"{name} is {shown(value)}, but must be at most 1e15.")
    return count


def limit(name: str, value: object) -> int | None:
    """A number of places, or None. A model file has no None, so infinity stands in for it."""
    is_infinite = value is None or (
        isinstance(value, float | str) and value in (math.inf, "Infinity")
    )
    return None if is_infinite else size(name, value, least=1)


def pair(name: str, value: Any, check: Callable[[str, Any], _Item]) -> tuple[_Item, _Item]:
    if not isinstance(value, tuple | list | np.ndarray) or np.shape(np.array(value, object)) != (
        2,
    ):
        raise ModelError(
            f"{name} is {shown(value)}, but must be a pair: for first, and for second."
        )
    return check(f"{name}[0]", value[0]), check(f"{name}[1]", value[1])


def flag(name: str, value: object) -> bool:
    if value is True or value is False or isinstance(value, np.bool_):
        return bool(value)
    raise ModelError(f"{name} is {shown(value)}, but must be true or false.")


def text(name: str, value: object) -> str:
    if not isinstance(value, str):
        raise ModelError(f"{name} is {shown(value)}, but must be text in quotes.")
    return value


def tolerance(value: object, least: float = 1e-16) -> float:
    if value is DEFAULT_TOLERANCE:
        return DEFAULT_TOLERANCE
    converted = number("tol", value)
    if not least <= converted <= 0.01:
        raise ModelError(
            f"tol is {shown(value)}, but must be from {least:g}, the least that doubles can give, "
            "to 0.01."
        )
    return converted


def suggestion(word: object, known: Collection[str]) -> str:
    """A sentence that offers the nearest known word, and lists them all."""
    by_lower_case = {each.lower(): each for each in known}
    given = (word if isinstance(word, str) else shown(word)).lower()
    nearest = difflib.get_close_matches(given, by_lower_case, n=1)
    nearest = nearest or [each for each in by_lower_case if given in each]
    guess = f"Did you mean {by_lower_case[nearest[0]]!r}? " if nearest else ""
    return f"{guess}The choices are: {', '.join(known)}."


def choice(name: str, value: object, known: Collection[str]) -> str:
    if not isinstance(value, str) or value not in known:
        raise ModelError(f"unknown {name} {shown(value)}. {suggestion(value, known)}")
    return value


def real_array(name: str, value: Any, kinds: str = "fiu") -> Floats:
    """Any array of real numbers as contiguous doubles; it may share memory with `value`."""
    if hasattr(value, "toarray"):
        require_memory(8 * math.prod(value.shape), f"{name} as a dense array", "Use fewer phases.")
        value = value.toarray()
    try:
        array = np.asarray(value)
        if array.dtype.kind in kinds or (
            array.dtype.kind == "O" and all(isinstance(x, numbers.Real) for x in array.flat)
        ):
            return np.asarray(array, dtype=float, order="C")
    except (ValueError, OverflowError):
        pass
    raise ModelError(
        f"{name} is {shown(value)}, but must hold only real numbers, in rows of equal length."
    )


def first_entry(name: str, array: Floats, faulty: np.ndarray[Any, Any]) -> str:
    """The first faulty entry, as in `down[0, 2] is -1.0`."""
    place = np.unravel_index(faulty.argmax(), array.shape)
    index = f"[{', '.join(map(str, place))}]" if place else ""
    return f"{name}{index} is {shown(array[place])}"


def vector(name: str, value: object) -> Floats:
    """A new vector of finite, non-negative numbers. A matrix of one row or column will do."""
    array = real_array(name, value)
    if array.ndim == 0 or array.size == 0 or array.size != max(array.shape):
        raise ModelError(f"{name} is {shown(value)}, but must be a list of one or more numbers.")
    array = array.flatten()
    if not (valid := (array >= 0) & (array < np.inf)).all():
        raise ModelError(f"{first_entry(name, array, ~valid)}, but must be finite and at least 0.")
    return array


def positive_vector(name: str, value: object) -> Floats:
    array = vector(name, value)
    for extreme in (array.argmin(), array.argmax()):
        positive(f"{name}[{extreme}]", array[extreme])
    return array


def rounding(*values: Any) -> float:
    """How far a sum of these numbers may be off if any came in less than double precision, or 0."""
    worst = 0.0
    for value in values:
        while isinstance(value, (list, tuple)) and value:
            value = value[0]
        if (kind := getattr(value, "dtype", None)) is None and hasattr(value, "to_numpy"):
            kind = value.to_numpy().dtype
        worst = max(worst, _ROUNDINGS.get(kind, 0.0))
    return worst


def apparent_rounding(array: Floats) -> float:
    """Likewise for numbers that came one by one, and so have lost their type."""
    with np.errstate(over="ignore"):
        single = array.astype(np.float32)
    return rounding(single) if (single == array).all() else 0.0


def distribution(name: str, value: object, coarse: float = 0) -> Floats:
    """Probabilities that sum to 1. `coarse` is their `rounding`, if `value` no longer shows it."""
    array, coarse = vector(name, value), max(coarse, rounding(value))
    total = array.sum()
    if abs(total - 1) > max(SUM_TOLERANCE, coarse):
        raise ModelError(f"the sum of {name} is {total:.12g}, not 1. Divide by that sum.")
    return array / total if coarse else array


def defective_distribution(name: str, value: object) -> tuple[Floats, float]:
    """Probabilities that sum to at most 1, and what they lack of it."""
    array = vector(name, value)
    lacking = math.fsum([1, *-array[array > 0]])
    if abs(lacking) < rounding(value):
        return array / array.sum(), 0.0
    if lacking < -SUM_TOLERANCE:
        raise ModelError(f"{name} sums to {1 - lacking:.12g}, above 1. Divide it by its sum.")
    return array, lacking if lacking > 4 * EPSILON else 0.0


def probabilities(name: str, value: object) -> Floats:
    """A number or an array of any shape, within [0, 1]."""
    array = real_array(name, value)
    if not (valid := (array >= 0) & (array <= 1)).all():
        raise ModelError(
            f"{first_entry(name, array, ~valid)}, but must be a probability from 0 to 1."
        )
    return array


def points(name: str, value: object) -> Floats:
    """A number or an array of any shape, at which to evaluate a distribution."""
    array = real_array(name, value)
    if (missing := np.isnan(array)).any():
        raise ModelError(f"{first_entry(name, array, missing)}, but must be a number.")
    return array


def times(name: str, value: object, *, whole: bool = False) -> Floats:
    """A time or an array of them, of any shape; `whole` for numbers of steps."""
    array = real_array(name, value)
    valid = (array >= 0) & (array < np.inf)
    if whole:
        valid &= (array == np.floor(array)) & (array <= 2**53)
    if not valid.all():
        kind = "a whole number of steps, from 0 to 2**53" if whole else "finite and at least 0"
        raise ModelError(f"{first_entry(name, array, ~valid)}, but must be {kind}.")
    return array


def same_length(name: str, length: int, other_name: str, other_length: int) -> None:
    if length != other_length:
        raise ModelError(
            f"{name} has {length} entries, but {other_name} has {other_length}. "
            "Give them the same length."
        )


def rate_or_zero(name: str, value: object) -> float:
    if number(name, value) < 0:
        raise ModelError(f"{name} is {shown(value)}, but must be at least 0.")
    return positive(name, value) if value else 0.0


def one_or_more(name: str, given: Any, check: Callable[[str, Any], _Item]) -> tuple[_Item, ...]:
    items = () if isinstance(given, str) or not np.iterable(given) else tuple(given)
    if not items:
        raise ModelError(f"{name} is {shown(given)}, but must be a list of one or more.")
    return tuple(check(f"{name}[{i}]", item) for i, item in enumerate(items))


def servers_and_capacity(servers: object, capacity: object) -> tuple[int, int | None]:
    count = whole_number("servers", servers, least=1)
    places = limit("capacity", capacity)
    if places is not None and places < count:
        raise ModelError(
            f"capacity is {places}, below the {count} servers. It counts those "
            f"in service too: for {places} waiting use {places + count}."
        )
    return count, places


def counts_of(given: object, name: str, length: int) -> tuple[int, ...]:
    """How many there are of each entry of the list `name`."""
    if given is None:
        return (1,) * length
    counts = one_or_more("counts", given, lambda item, x: size(item, x, least=1))
    same_length("counts", len(counts), name, length)
    return counts
