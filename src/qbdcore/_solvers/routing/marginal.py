"""One queue's length: a listed head, and then a pattern that repeats while it shrinks."""

import math
from functools import cached_property

import numpy as np

from qbdcore._errors import ModelError
from qbdcore._types import Floats, Indices
from qbdcore.distributions._count import Count
from qbdcore.distributions._parts import FinitePart, InfinitePart

# Under shortest queue, a far slower server is that seldom near empty.
_LEAST_SCALED = 1e-280


class PeriodicTail(InfinitePart):
    """p(j + len(pattern)) = p(j) exp(log_ratio)."""

    def __init__(self, pattern: Floats, log_ratio: float) -> None:
        self.pattern, self.log_ratio = pattern, log_ratio
        self.mass = float(pattern.sum()) / -math.expm1(log_ratio)
        self._repeats = math.exp(log_ratio) / -math.expm1(log_ratio)  # after the first, on average

    @cached_property
    def _first(self) -> FinitePart:
        return FinitePart(self.pattern)

    def table(self, steps: Floats) -> Floats:
        repeats, places = np.divmod(steps, len(self.pattern))
        exponents = repeats * self.log_ratio
        table = self._first.table(places)
        table[:, 2] += self.mass * math.exp(self.log_ratio)
        table *= np.exp(exponents)[:, None]
        table[:, 1] -= self.mass * np.expm1(exponents)
        return table

    def moment(self, order: int, origin: float, unit: float) -> float:
        if order > 1:
            return super().moment(order, origin, unit)
        first = self._first.moment(1, origin, unit) * (1 + self._repeats)
        return first + self.mass * self._repeats * len(self.pattern) / unit

    def binomial_moments(self, order: int) -> list[float]:
        """The generating function at 1 + u is the pattern's, plus its own shifted by a period."""
        period, repeats = len(self.pattern), self._repeats
        places, weighted = np.arange(period, dtype=float), self.pattern
        moments, choices = [self.mass], [1.0]
        with np.errstate(over="ignore", invalid="ignore"):
            for i in range(1, order + 1):
                weighted = weighted * (places - (i - 1)) / i
                choices.append(choices[-1] * (period - (i - 1)) / i)
                shifted = sum(choices[n] * moments[i - n] for n in range(1, min(i, period) + 1))
                moments.append(float(weighted.sum()) * (1 + repeats) + repeats * shifted)
        return moments

    def is_unbounded(self) -> bool:
        return True


class Marginal:
    """The probability of n customers is proportional to `scaled[n]` load ** (n period // weight).

    The last `weight` entries of `scaled` repeat for ever. They do not underflow, so ratios of
    probabilities are known even in a tail where the probabilities are not.
    """

    def __init__(self, scaled: Floats, weight: int, period: int, log_load: float) -> None:
        self.scaled, self.weight, self.period, self.log_load = scaled, weight, period, log_load
        self.log_ratio = period * log_load
        steps = np.arange(1, len(scaled)) * period // weight
        busy = scaled[1:] * np.exp((steps - period // weight) * log_load)
        self._busy_total = float(busy[:-weight].sum()) + self._tail(busy).mass
        self.given_busy = busy / self._busy_total  # from one customer on
        busy_mass = self._busy_total * math.exp(period // weight * log_load)
        self.total = float(scaled[0]) + busy_mass
        self.idle, self.busy = float(scaled[0]) / self.total, busy_mass / self.total

    @classmethod
    def growing_by(cls, growth: Floats, weight: int, period: int, log_load: float) -> "Marginal":
        """From P(n + 1) / P(n), up to the last entry of the first repeating period."""
        steps = np.diff(np.arange(len(growth) + 1) * period // weight)
        scaled = np.append(1, growth * np.exp(-steps * log_load)).cumprod()
        return cls(scaled, weight, period, log_load)

    def _tail(self, probabilities: Floats) -> PeriodicTail:
        return PeriodicTail(probabilities[-self.weight :], self.log_ratio)

    def _count(self, probabilities: Floats, first: int) -> Count:
        return Count([FinitePart(probabilities[: -self.weight]), self._tail(probabilities)], first)

    @cached_property
    def count(self) -> Count:
        return self._count(np.append(self.idle, self.busy * self.given_busy), 0)

    @cached_property
    def busy_count(self) -> Count:
        """Given that it is not 0. This is also the number that an arrival who joins makes it."""
        return self._count(self.given_busy, 1)

    def scaled_at(self, lengths: Indices) -> Floats:
        return self.scaled[self._listed(lengths)]

    def growth(self, lengths: Indices) -> Floats:
        """P(n + 1) / P(n)."""
        listed = self._listed(lengths)
        if (lost := self.scaled[listed] < _LEAST_SCALED).any():
            raise ModelError(
                f"this queue holds {lengths[lost][0]} customers too rarely for doubles to give a "
                "rate there. Ask for a length nearer to its mean."
            )
        steps = (listed + 1) * self.period // self.weight - listed * self.period // self.weight
        return self.scaled_at(listed + 1) / self.scaled[listed] * np.exp(steps * self.log_load)

    def limiting_growth(self) -> Floats:
        """The same for large n, by its remainder over the weight."""
        return self.growth(np.arange(self.weight) + self.weight * len(self.scaled))

    def _listed(self, lengths: Indices) -> Indices:
        head = len(self.scaled) - self.weight
        return np.where(lengths < head, lengths, head + (lengths - head) % self.weight)
