"""The time unit of a model file: as it is stated, or as its logs and pasted fits settle it."""

import re
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from qbdcore._call import Call
from qbdcore._errors import ModelError
from qbdcore._numerics import units

KEY = "time_unit"
_DURATIONS = ("mean", "value", "lengths", "think_time", "demands")
_MATRICES = ("generator", "D0", "D1")


def in_model_unit(key: str, value: Any, unit: str | None) -> Any:
    """With each text such as "4 min" or "120/h" as a number."""
    if isinstance(value, list):
        return [in_model_unit(key, item, unit) for item in value]
    if not isinstance(value, str):
        return value
    if re.fullmatch(r"\d+,\d+( *[^\W\d].*|/.*)?", value):
        raise ModelError(f"{key} is {value!r}, with a decimal comma. Write a point.")
    name = next((x for x in key.split(".")[::-1] if not x.isdigit()), "")
    is_rate = "rate" in name or name in _MATRICES
    length, rate = units.duration(value, unit or "s"), units.rate(value, unit or "s")
    found = rate if is_rate else length if name in _DURATIONS else None
    if found is not None:
        units.required(unit, f"{key} = {value!r}")
    elif length is not None and is_rate:
        raise ModelError(f'{key} is {value!r}, but must be a rate, as in "120/h".')
    return value if found is None else found


class UnitSettler:
    """Gathers the parts of a model file as they are read, and then brings them to one unit."""

    def __init__(self, path: Path, stated: object) -> None:
        self.path = path
        self.stated = None if stated is None else units.checked(KEY, stated)
        self.parts: dict[str, Call] = {}
        self.own_units: dict[str, str] = {}  # of the parts that state one
        self._group: Any = None

    def trace_maker(self, key: str) -> partial[Any]:
        # Here, since fitting takes longer to import than most models take to solve.
        from qbdcore.files._trace_table import TraceGroup, fitted_trace

        self._group = self._group or TraceGroup(self.path.parent.absolute())
        return partial(fitted_trace, self._group, key)

    def settle(self, model: Call) -> str | None:
        """The model's unit, which its parts then have."""
        columns = self._columns(model)
        known = {key: x.unit for key, x in columns.items() if x.unit} | self.own_units
        unit = self.stated
        # With a scale, the user has taken the units in hand.
        by_hand = [key for key, x in columns.items() if x.reader.options.scale and not x.unit]
        if unit is None and known and not by_hand:
            unit = min(known.values()) if len(set(known.values())) == 1 else "s"
            self._warn_of_guesses(unit, known, columns)
        elif unit is None:
            self._warn_of_unlike_scales(columns)
        for key in (key for key, x in columns.items() if not x.unit and key not in by_hand):
            if self.stated and known:
                self._warn_of_bare_column(columns[key], self.stated, columns)
        for key, own in self.own_units.items():
            arguments = self.parts[key].arguments
            for name in arguments.keys() & _MATRICES:
                arguments[name] = _rates(arguments[name], own, unit)
        if self._group:
            self._group.unit = unit
            services = (key for key in self.parts if re.search(r"(^|\.)services?(\.\d+)?$", key))
            self._group.find_work([self.parts[key] for key in services if key not in columns])
        return unit

    def _columns(self, model: Call) -> dict[str, Any]:
        if self._group is None:
            return {}
        from qbdcore.files._trace_table import traces_in

        self._group.read(list(traces_in(model)))
        return {key: column for key, (_, column) in self._group.columns.items()}

    def _warn_of_guesses(self, unit: str, known: dict[str, str], columns: dict[str, Any]) -> None:
        for column in (x for x in columns.values() if not x.unit):
            self._warn_of_bare_column(column, unit, columns)
        mend = f'State its unit, as in {KEY} = "{unit}".'
        if len(set(known.values())) > 1:
            parts = ", ".join(f"{key} in {units.spelt_out(x)}" for key, x in known.items())
            warnings.warn(f"{self.path} has {parts}, so all became seconds. {mend}", stacklevel=4)
        # A header's unit is the user's own. That dates and clocks become seconds is not.
        elif unit == "s" and (bare := ", ".join(self._bare_parts(known.keys() | columns.keys()))):
            warnings.warn(
                f"{self.path} has no unit, so {bare} is taken to be in seconds, like "
                f"{min(known)}. {mend}",
                stacklevel=4,
            )

    def _warn_of_unlike_scales(self, columns: dict[str, Any]) -> None:
        seconds = {key: x.seconds for key, x in columns.items() if x.seconds}
        if seconds and max(seconds.values()) > 10 * min(seconds.values()):
            warnings.warn(
                f"In {self.path}, {' and '.join(seconds)} are in different units even after their "
                f"scale. State {KEY}, and beside each scale the unit of its products.",
                stacklevel=4,
            )

    def _bare_parts(self, others: set[str]) -> Iterator[str]:
        for key, part in self.parts.items():
            timed = (x for x in part.arguments if "rate" in x or x in (*_DURATIONS, *_MATRICES))
            if key not in others and (name := next(timed, None)):
                yield key or name

    def _warn_of_bare_column(self, column: Any, unit: str, columns: dict[str, Any]) -> None:
        from qbdcore.files._assembly import bare_numbers

        beside_days = not self.stated and any(x.reader.has_only_days() for x in columns.values())
        column.reader.warnings.append(bare_numbers(column.name, unit, beside_days))


def _rates(value: Any, own: str, unit: str | None) -> Any:
    if isinstance(value, list):
        return [_rates(item, own, unit) for item in value]
    is_number = type(value) is float or (type(value) is int and abs(value) < 1e300)
    return units.converted(value, unit, own) if is_number else value
