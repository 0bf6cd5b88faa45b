"""The sojourn of a customer who is served in order of arrival.

One who joins a queue and makes its length n stays for n exponential services. By the balance
between the lengths n - 1 and n, that n is distributed as the length while the server is busy.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qbdcore._kernels.routing import ErlangSum
from qbdcore._solvers.routing.marginal import Marginal
from qbdcore._types import Floats
from qbdcore.distributions._duration import Duration, infinite_transform

_PDF, _CDF, _SF = range(3)
# The kernel takes an exponential for each repeat, so a short pattern is listed several times.
_SHORTEST_PATTERN = 256


class QueueSojourn(NamedTuple):
    """The customers who go to one queue."""

    share: float
    service_rate: float
    marginal: Marginal

    def kernel(self) -> ErlangSum:
        marginal, count = self.marginal, self.marginal.busy_count
        period, head = marginal.weight, len(marginal.given_busy) - marginal.weight
        n = np.arange(head + math.ceil(_SHORTEST_PATTERN / period) * period)
        table = np.column_stack([count.pmf(n + 1), count.cdf(n), count.sf(n)])
        return ErlangSum(table, head, period, marginal.log_ratio / period)

    @property
    def tail_time(self) -> float:
        """In which the far tail falls by e."""
        return -1 / math.expm1(self.marginal.log_ratio / self.marginal.weight) / self.service_rate

    def series(self, order: int) -> list[float]:
        """E[(X / tail_time) ** i] / i! for i up to `order`: the transform's Taylor series.

        The tail's transform is that of its first period, plus its own after a period of stages.
        """
        marginal, stage = self.marginal, 1 / (self.service_rate * self.tail_time)
        period, terms = marginal.weight, marginal.given_busy
        stages, ratio = np.arange(1, len(terms) + 1), math.exp(marginal.log_ratio)
        unrepeated, series, delay = -math.expm1(marginal.log_ratio), [], [1.0]
        tail: list[float] = []
        for i in range(order + 1):
            later = sum(delay[n] * tail[i - n] for n in range(1, i + 1))
            tail.append((float(terms[-period:].sum()) + ratio * later) / unrepeated)
            series.append(float(terms[:-period].sum()) + tail[i])
            terms = terms * (stages + i) * (stage / (i + 1))
            delay.append(delay[i] * (period + i) * (stage / (i + 1)))
        return series

    def moment(self, order: int, unit: float = 1.0) -> float:
        factors = (i * (self.tail_time / unit) for i in range(1, order + 1))
        return math.prod(factors, start=self.series(order)[-1])

    def lst(self, s: complex) -> complex:
        marginal, relative = self.marginal, s / self.service_rate
        if math.isinf(abs(relative)):
            return 0
        if relative.real <= math.expm1(marginal.log_ratio / marginal.weight):
            raise infinite_transform(s)
        # NumPy's complex log1p forms 1 + x, which loses the digits that heavy load needs.
        from scipy.special import expm1, log1p

        log_stage, head = -log1p(relative), len(marginal.given_busy) - marginal.weight
        with np.errstate(divide="ignore"):
            terms = np.exp(
                np.log(marginal.given_busy) + log_stage * np.arange(1, head + 1 + marginal.weight)
            )
        unrepeated = -expm1(marginal.log_ratio + marginal.weight * log_stage)
        return complex(terms[:head].sum() + terms[head:].sum() / unrepeated)


class ErlangMixture(Duration):
    """A mixture of Erlang distributions."""

    _name = "sojourn"
    _visits: tuple[QueueSojourn, ...]

    def __init__(self, visits: Sequence[QueueSojourn]) -> None:
        self._set(_visits=tuple(visit for visit in visits if visit.share))

    def _pdf(self, x: Floats) -> Floats:
        return self._evaluate(x)[:, _PDF]

    def _cdf(self, x: Floats) -> Floats:
        return self._evaluate(x)[:, _CDF]

    def _sf(self, x: Floats) -> Floats:
        return np.where(x == 0, 1, self._evaluate(x)[:, _SF])

    def _moment(self, order: int, unit: float = 1.0) -> float:
        return sum(visit.share * visit.moment(order, unit) for visit in self._visits)

    def _std(self) -> float:
        mean = self.mean()
        return mean * math.sqrt(self._moment(2, mean) - 1)

    def _transform(self, s: complex) -> complex:
        return sum(visit.share * visit.lst(s) for visit in self._visits)

    @cached_property
    def _kernels(self) -> list[ErlangSum]:
        return [visit.kernel() for visit in self._visits]

    def _evaluate(self, x: Floats) -> Floats:
        table = np.zeros((len(x), 3))
        for (share, rate, _), kernel in zip(self._visits, self._kernels, strict=True):
            with np.errstate(over="ignore"):
                table += kernel.evaluate(x * rate) * (share * rate, share, share)
        return table

    def __reduce__(self) -> tuple[Any, ...]:
        return ErlangMixture, (self._visits,)
