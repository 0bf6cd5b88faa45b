"""A parameter that depends on the number present."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from qbdcore._numerics import checks
from qbdcore._types import Floats

StateDependentLike: TypeAlias = float | Sequence[float] | Callable[[int], float]


class StateDependent:
    """A value for each number present: a constant, a list whose last entry goes on, or a function.

    Nothing is asked of it below `least`.
    """

    def __init__(
        self, name: str, given: Any, check: Callable[[str, Any], float], least: int
    ) -> None:
        self._name, self._check, self._least = name, check, least
        self.given: Any = given
        self._listed: list[float] = []
        if isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim):
            self.given = tuple(checks.vector(name, given).tolist())
            first = min(least, len(given) - 1)
            self._listed = [
                check(f"{name}[{n}]", x) for n, x in enumerate(self.given) if n >= first
            ]
            while len(self._listed) > 1 and self._listed[-1] == self._listed[-2]:
                self._listed.pop()
        elif not callable(given):
            self.given = check(name, given)
            self._listed = [self.given]

    @property
    def constant_from(self) -> float:
        """The number from which the value stays the same, as far as is known."""
        return self._least + len(self._listed) - 1 if self._listed else math.inf

    @property
    def constant(self) -> float | None:
        return self._listed[0] if len(self._listed) == 1 else None

    def at(self, n: int) -> float:
        if self._listed:
            return self._listed[min(max(n - self._least, 0), len(self._listed) - 1)]
        value = self.given(n := max(n, self._least))
        return self._check(
            f"{self._name}({n})", int(value) if isinstance(value, bool | np.bool_) else value
        )

    def below(self, stop: int) -> Floats:
        """The values from 0 on."""
        known = [self.at(n) for n in range(int(min(stop, self.constant_from + 1)))]
        return np.pad(np.array(known, float), (0, stop - len(known)), mode="edge")
