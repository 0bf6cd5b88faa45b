"""A queue's parameters in the form that its solvers take."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._numerics.accuracy import HIGHEST_LOAD, unstable
from qbdcore._types import Floats
from qbdcore.distributions._phase_type import PhaseType
from qbdcore.streams._batches import BMAP
from qbdcore.streams._map import MAP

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
    def steady_from(self) -> float:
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
        known = [self.at(n) for n in range(int(min(stop, self.steady_from + 1)))]
        return np.pad(np.array(known, float), (0, stop - len(known)), mode="edge")


class QueueRules(NamedTuple):
    arrivals: MAP | BMAP
    service: PhaseType  # with its repeats, and at any constant speed
    servers: int
    capacity: int | None
    patience_rate: float
    admission: StateDependent
    speed: StateDependent | None  # None if it is constant

    @property
    def batch(self) -> int:
        """The largest."""
        return len(self.arrivals._batches)

    @property
    def steady_from(self) -> float:
        """The number present from which the rates stay the same."""
        if self.patience_rate:
            return math.inf
        speed = 0 if self.speed is None else self.speed.steady_from
        return max(self.servers + 1, self.admission.steady_from, speed)

    def admissions(self, top: int) -> Floats:
        """For each number present up to `top`."""
        if top == self.capacity:
            return np.append(self.admission.below(top), 0)
        return self.admission.below(top + 1)

    def speeds(self, top: int) -> Floats:
        return np.ones(top + 1) if self.speed is None else self.speed.below(top + 1)

    def offered(self, present: int) -> float:
        """In erlangs, were this many always present."""
        speed = 1 if self.speed is None else self.speed.at(present)
        return self.arrivals.rate * self.admission.at(present) * self.service.mean() / speed

    def load(self, present: int) -> float:
        """The rate of admissions over that of departures, with this many present and all busy."""
        speed = 1 if self.speed is None else self.speed.at(present)
        leaving = self.servers * speed / self.service.mean()
        leaving += self.patience_rate * (present - self.servers)
        return self.arrivals.rate * self.admission.at(present) / leaving


def servers_and_capacity(servers: object, capacity: object) -> tuple[int, int | None]:
    count = checks.whole_number("servers", servers, least=1)
    places = checks.limit("capacity", capacity)
    if places is not None and places < count:
        raise ModelError(
            f"capacity is {places}, below the {count} servers. It counts those "
            f"in service too: for {places} waiting use {places + count}."
        )
    return count, places


def require_stable(
    offered: float, servers: int, where: str = "", limits: str = "a capacity or a patience"
) -> None:
    """`offered` is in erlangs."""
    if (load := offered / servers) > HIGHEST_LOAD:
        needed = math.floor(min(offered, 1e300) / HIGHEST_LOAD) + 1
        raise unstable(
            load,
            f"{offered:.6g} erlang{' is' if offered == 1 else 's are'} offered "
            f"to {servers} server{'s' * (servers > 1)}{where}. "
            f"Use at least {needed:.15g} servers, or set {limits}.",
        )


def patience_rate(patience: PhaseType | None) -> float:
    if patience is None:
        return 0.0
    if patience.phases > 1:
        raise ModelError(
            f"patience has {patience.phases} phases, but must be exponential. "
            f"Use Exponential(mean={patience.mean():.6g})."
        )
    return float(patience._chain.exits[0])


def needs_a_fit(option: str) -> ModelError:
    return ModelError(
        f"a service that is not phase-type is solved only in the steady state of M/G/1, not with "
        f"{option}. Replace it by a fit from qc.fit, such as qc.fit.moments(mean, scv)."
    )
