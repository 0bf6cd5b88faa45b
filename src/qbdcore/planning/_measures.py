"""Measures and targets written as text. They are parsed, and never run as code."""

import numbers
import operator
import re
from dataclasses import dataclass
from typing import Any

from qbdcore._errors import ModelError
from qbdcore._numerics import checks, units
from qbdcore._solution import Solution, parts_of, usual_measures
from qbdcore.models._template import dotted, first_step

_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_LAST_STEP = re.compile(
    rf"p(?P<percent>\d+(?:\.\d+)?)|(?P<name>\w+)(?:\( *(?P<at>{_NUMBER})? *\))?"
)
_COMPARISON = re.compile(rf"([^<>=]+)(<=|>=|<|>)\s*({_NUMBER})\s*(%?)\s*(.*)", re.DOTALL)
_SERVICE_LEVEL = re.compile(rf"(?:([^:]+):)?\s*({_NUMBER})\s*%\s*within\s+({_NUMBER})\s*(.*)")
_OPERATORS = {"<=": operator.le, "<": operator.lt, ">=": operator.ge, ">": operator.gt}
_FIGURES = ("mean", "std", "var", "scv")
_AT_A_POINT = ("cdf", "sf", "pdf", "pmf", "ppf", "isf", "moment")
_LONGEST = 500
_TIME = re.compile(
    r"(?:^|\.)(?:mean_(?:sojourn|wait)|(?:wait|sojourn|\w*_period|interarrival)"
    r"\.(?:mean|std|p[\d.]+|(?:ppf|isf)\(.*\))(?:\(\))?)$"
)
_SHARE = re.compile(r"(?:utilization|occupancy|probability|(?:service_level|sf|cdf|pmf)\(.*\))$")
_AT_A_TIME = re.compile(
    r"((?:service_level|(?:wait|sojourn|_period|interarrival)\.(?:sf|cdf|pdf))\()([^()]+)\)"
)


class UnknownMeasure(ModelError):
    """A fault in the question, which no other point of a sweep would mend."""


class Measure:
    """A path such as `classes.0.wait.p95`, as a function of a solution."""

    def __init__(self, text: str) -> None:
        self.text = _short("a measure", text)
        self._path = dotted(text)

    def __call__(self, solution: Any) -> float:
        found, path = solution, self._path
        while path:
            if hasattr(found, "ppf"):
                return self._figure(found, path)
            if path.startswith("service_level(") and hasattr(found, "service_level"):
                return float(found.service_level(self._argument(path)))
            parts = parts_of(found)
            name, path = first_step(path, parts or ())
            if parts is None and _is_measure(found, name):
                found = getattr(found, name)
            elif parts is not None and name in parts:
                found = parts[name]
            else:
                raise self._unknown(checks.suggestion(name, parts or _names(found)))
        if not isinstance(found, numbers.Real):
            example = "mean" if hasattr(found, "ppf") else next(iter(parts_of(found) or ()), "NAME")
            raise self._unknown(f"It is not one number. Go on, as in {self.text}.{example}.")
        return float(found)

    def _figure(self, distribution: Any, path: str) -> float:
        step = _LAST_STEP.fullmatch(path)
        name = step["name"] if step else path
        if step and step["percent"] and float(step["percent"]) <= 100:
            return float(distribution.ppf(float(f"{step['percent']}e-2")))
        if name in _FIGURES and hasattr(distribution, name):
            return float(getattr(distribution, name)())
        if name in _AT_A_POINT and hasattr(distribution, name):
            return float(getattr(distribution, name)(self._argument(path)))
        known = [x for x in _FIGURES if hasattr(distribution, x)] + ["p50", "p95", "p99.9"]
        known += [f"{x}(X)" for x in _AT_A_POINT if hasattr(distribution, x)]
        raise self._unknown(checks.suggestion(path, known))

    def _argument(self, path: str) -> float:
        step = _LAST_STEP.fullmatch(path)
        if not (step and step["at"]):
            raise self._unknown("It needs one number in brackets, as in wait.sf(20).")
        return float(step["at"])

    def _unknown(self, mend: str) -> UnknownMeasure:
        return UnknownMeasure(f"unknown measure {self.text!r}. {mend}")


def _short(what: str, text: object) -> str:
    stripped = checks.text(what, text).strip()
    if not 0 < len(stripped) <= _LONGEST:
        raise ModelError(
            f"{what} is {checks.shown(text)}, but must have 1 to {_LONGEST} characters."
        )
    return stripped


def _is_measure(holder: object, name: str) -> bool:
    if name.startswith("_") or isinstance(holder, numbers.Number | str):
        return False
    if name in getattr(holder, "__dict__", ()):
        return True
    return hasattr(type(holder), name) and not callable(getattr(type(holder), name))


def _names(holder: object) -> list[str]:
    names = [name for name in dir(holder) if _is_measure(holder, name)]
    return names + ["service_level(X)"] * hasattr(holder, "service_level")


def usual_names(solution: Solution) -> list[str]:
    """The numbers in a solution's table, and the means of its distributions."""
    return [f"{name}.mean" if hasattr(x, "ppf") else name for name, x in usual_measures(solution)]


def is_time(measure: str) -> bool:
    """Whether a measure of this name is a length of time."""
    return _TIME.search(measure.strip()) is not None


def in_unit(measure: str, unit: str | None) -> str:
    """`wait.sf(20s)` with its time as a number of the model's units."""

    def bare(call: re.Match[str]) -> str:
        time = units.duration(call[2], unit or "s")
        if time is not None:
            units.required(unit, repr(measure))
        return call[0] if time is None else f"{call[1]}{time!r})"

    return _AT_A_TIME.sub(bare, measure)


@dataclass(frozen=True)
class Target:
    """`wait.p95 <= 20`, `blocking_probability < 1%` or `80% within 20s`, as a predicate."""

    measure: Measure
    relation: str
    bound: float

    @staticmethod
    def parsed(text: str, unit: str | None = None) -> "Target":
        """Times with a unit are converted to `unit`, that of the model."""
        text = _short("a target", text).replace("≤", "<=").replace("≥", ">=")
        if level := _SERVICE_LEVEL.fullmatch(text):
            part, bound, within, rest = level.groups()
            if rest and units.duration(f"{within} {rest}", "s") is not None:
                within, rest = f"{within} {rest}", ""
            name = f"{part.strip()}." if part else ""
            name, relation, percent = f"{name}service_level({within})", ">=", "%"
        elif comparison := _COMPARISON.fullmatch(text):
            name, relation, bound, percent, rest = comparison.groups()
        else:
            raise ModelError(
                f"the target {text!r} is not understood. Write a measure, one of <=, <, >= and >, "
                'and a number, as in "wait.p95 <= 20"; or a service level, as in "80% within 20".'
            )
        limit, measure = float(bound) / (100 if percent else 1), Measure(in_unit(name, unit))
        is_timed = rest and not percent and is_time(name)
        if is_timed and units.duration(f"{bound} {rest}", "s") is not None:
            own = units.required(unit, f"the target {text!r}")
            limit, rest = units.duration(f"{bound} {rest}", own) or 0, ""
        if rest:
            raise ModelError(
                f"the target {text!r} must end with its number. Leave out {rest!r}: only a time "
                "takes a unit, and each further condition is a target of its own."
            )
        if limit > 1 and _SHARE.search(measure.text):
            mend = "Lower it." if percent else f"Write {bound}% or {limit / 100:g}."
            raise ModelError(
                f"in the target {text!r}, {measure.text} is a share, at most 1. {mend}"
            )
        return Target(measure, relation, limit)

    def __call__(self, solution: Any) -> bool:
        return self.admits(self.measure(solution))

    @property
    def within(self) -> float | None:
        """The time, if this is a service level."""
        level = re.search(rf"service_level\( *({_NUMBER})", self.measure.text)
        return float(level[1]) if level else None

    def admits(self, figure: float) -> bool:
        """Whether this value of its measure meets it."""
        return bool(_OPERATORS[self.relation](figure, self.bound))

    def margin(self, figure: float) -> float:
        """By how much this value of its measure meets it."""
        return (figure - self.bound) * (1 if ">" in self.relation else -1)

    def __str__(self) -> str:
        return f"{self.measure.text} {self.relation} {self.bound:.12g}"
