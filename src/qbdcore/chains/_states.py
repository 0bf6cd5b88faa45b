"""The states of a finite chain, and the ways in which users name some of them."""

import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._types import Floats, Mask

StateSet: TypeAlias = Callable[[Any], object] | Iterable[Any] | Any
StateValues: TypeAlias = Callable[[Any], float] | Mapping[Any, float] | ArrayLike


class States:
    """Named by the keys of `index`, or without one by the numbers from 0."""

    def __init__(self, size: int, index: dict[Any, int] | None = None) -> None:
        self.index = index
        self.names: Sequence[Any] = range(size) if index is None else tuple(index)

    def find(self, state: Any) -> int | None:
        if self.index is None:
            is_number = isinstance(state, numbers.Integral) and 0 <= int(state) < len(self.names)
            return int(state) if is_number else None
        try:
            return self.index.get(state)
        except TypeError:
            return None

    def number(self, state: Any) -> int:
        if (found := self.find(state)) is None:
            known = (
                f"0 to {len(self.names) - 1}" if self.index is None else checks.shown(self.names)
            )
            raise ModelError(
                f"{checks.shown(state)} is not a state of this chain. Its states are {known}."
            )
        return found

    def shown(self, number: int | np.intp) -> str:
        return checks.shown(self.names[int(number)])

    def subset(self, name: str, given: StateSet) -> Mask:
        """From a predicate, a collection of states, or one state."""
        if callable(given):
            return np.fromiter((bool(given(state)) for state in self.names), bool, len(self.names))
        if isinstance(given, np.ndarray) and given.dtype == bool:
            checks.same_length(name, given.size, "the list of states", len(self.names))
            return given.ravel()
        is_one = (
            self.find(given) is not None
            or isinstance(given, str)
            or not isinstance(given, Iterable)
        )
        chosen = np.zeros(len(self.names), bool)
        chosen[[self.number(state) for state in ([given] if is_one else given)]] = True
        return chosen

    def values(self, name: str, given: StateValues) -> Floats:
        """From a function of the state, a mapping whose other states have 0, or an array."""
        if isinstance(given, Mapping):
            values = np.zeros(len(self.names))
            for state, value in given.items():
                values[self.number(state)] = checks.number(f"{name}[{state!r}]", value)
            return values
        listed = [given(state) for state in self.names] if callable(given) else given
        values = checks.real_array(name, listed, kinds="bfiu").ravel()
        checks.same_length(name, len(values), "the list of states", len(self.names))
        if not (finite := np.isfinite(values)).all():
            state = self.shown(finite.argmin())
            raise ModelError(
                f"{name} is {values[~finite][0]} in state {state}, but must be finite."
            )
        return values

    def distribution(self, start: Any, initial: StateValues | None) -> Floats:
        """From one of the two."""
        if (start is None) == (initial is None):
            raise ModelError("give either start, a state, or initial, a distribution over them.")
        if initial is not None:
            values = self.values("initial", initial)
            probabilities = checks.distribution("initial", values, checks.apparent_rounding(values))
            return np.asarray(probabilities / probabilities.sum())
        probabilities = np.zeros(len(self.names))
        probabilities[self.number(start)] = 1
        return probabilities
