"""What a fitted queue says about itself: its waits beside those of the log's replay."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qbdcore._errors import UnstableError
from qbdcore._solution import aligned
from qbdcore._types import Indices

HELD_OUT = "later days from the earlier"


class ReplayCheck(NamedTuple):
    name: str
    model: Any
    replayed: Any


class Fidelity:
    """The `quality` of a fitted queue or timeline. It is solved on first use.

    `data` and `fit` have the replayed and the predicted waits, by name. `notes` say what was done
    to the log, and any reason to doubt the fit.
    """

    def __init__(self, checks: Callable[[], Iterable[ReplayCheck]], notes: Iterable[str]) -> None:
        self._make_checks, self.notes = checks, tuple(notes)

    @cached_property
    def _checks(self) -> list[ReplayCheck]:
        return list(self._make_checks())

    @cached_property
    def data(self) -> Mapping[str, float]:
        return dict(x for each in self._checks for x in _named(each.name, waits_of(each.replayed)))

    @cached_property
    def fit(self) -> Mapping[str, float]:
        return dict(x for each in self._checks for x in _named(each.name, _predicted(each.model)))

    def __repr__(self) -> str:
        rows = [
            [name, f"{x:.4g}", f"{self.fit[name]:.4g}", f"{self.fit[name] / x:.2f}" if x else ""]
            for name, x in self.data.items()
        ]
        return "\n".join([aligned([["", "replayed", "predicted", "ratio"], *rows]), *self.notes])


def waits_of(solution: Any) -> tuple[float, float]:
    return solution.wait.mean(), solution.wait.ppf(0.95)


def _predicted(model: Any) -> tuple[float, float]:
    try:
        return waits_of(model.solve())
    except UnstableError:
        return float("inf"), float("inf")


def _named(name: str, waits: tuple[float, float]) -> Iterable[tuple[str, float]]:
    return zip((f"mean wait, {name}", f"p95 wait, {name}"), waits, strict=True)


def staffing_name(servers: Indices) -> str:
    low, high = int(servers.min()), int(servers.max())
    return f"{low} server{'s' * (low != 1)}" if low == high else f"{low} to {high} servers"


def neighbours(servers: Indices) -> list[Indices]:
    """These servers, then a few more in each interval that has any, then a few fewer."""
    step = max(1, round(servers.max() ** 0.5 / 4))
    found = (np.maximum(servers + k * step, 1) * (servers > 0) for k in (0, 1, -1))
    return list({each.tobytes(): each for each in found}.values())
