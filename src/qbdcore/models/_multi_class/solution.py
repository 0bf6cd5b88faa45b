"""The steady state of a queue of several classes, whichever route found each."""

from __future__ import annotations

from typing import Any, NoReturn, cast

import numpy as np

from qbdcore._engine.solutions import BASIC, WITH_LOSSES, QueueSolution
from qbdcore._errors import UnstableError
from qbdcore._numerics.accuracy import Accuracy
from qbdcore._solution import WaitingSolution
from qbdcore._solvers.classes.system import PREEMPTIVE, ClassMeasures, ClassSystem
from qbdcore._types import Floats


class _Unstable:
    """Stands for the measures of a class that has none."""

    def __init__(self, k: int, error: UnstableError) -> None:
        self._arguments = f"class {k} has no steady state, since {error}", error.load

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        raise UnstableError(*self._arguments)


class UnstableClass(QueueSolution):
    """Each of its measures raises UnstableError."""

    accuracy = None  # type: ignore[assignment]


class MultiClassSolution(WaitingSolution):
    """The steady state of a `MultiClassQueue`.

    Attributes
    ----------
    classes : tuple
        For each class, the measures of a `Queue` that has only its customers, and its `accuracy`.
    utilization : float
        The share of the time that a server is busy.
    """

    _measures = ("classes", "utilization")
    classes: tuple[QueueSolution, ...]
    _found: list[ClassMeasures]
    _rates: Floats

    def __init__(
        self, system: ClassSystem, found: list[ClassMeasures], error: UnstableError | None
    ) -> None:
        table: tuple[str, ...] = BASIC if system.loses_nobody else WITH_LOSSES
        if system.discipline == PREEMPTIVE:
            table = tuple(name for name in table if name != "waiting")
        classes = [QueueSolution(x, table if x.has_customers else table[1:]) for x in found]
        busy = min(1.0, sum(x.utilization for x in found))
        if error:
            starved = range(len(found), system.size)
            classes += [UnstableClass(cast(Any, _Unstable(k, error)), ["wait"]) for k in starved]
        self._set(classes=tuple(classes), utilization=1.0 if error else busy)
        self._set(_found=found, _rates=system.rates)

    @property
    def accuracy(self) -> Accuracy:
        """The worst of the classes'."""
        each = [x.accuracy for x in self._found]
        return Accuracy(
            " and ".join(dict.fromkeys(x.method for x in each)),
            max(x.residual for x in each),
            max(x.truncated_mass for x in each),
            all(x.exact for x in each),
            " ".join(dict.fromkeys(x.note for x in each if x.note)),
        )

    def _served_within(self, times: Floats) -> Floats:
        levels = [each.service_level(times) for each in self.classes]
        return np.asarray(np.average(levels, axis=0, weights=self._rates))
