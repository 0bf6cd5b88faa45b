"""Durations that are known by their functions alone, and mixtures of any durations."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from qbdcore._errors import ModelError
from qbdcore._numerics.memory import require_memory
from qbdcore._numerics.quadrature import gauss_rule
from qbdcore._types import Floats
from qbdcore.distributions._duration import Duration
from qbdcore.distributions._quantile_search import TimeFunction


class PanelIntegral:
    """The integrals of a function that is smooth between `edges`, up to a point and beyond it."""

    def __init__(self, function: TimeFunction, edges: Floats) -> None:
        self._function, self._edges = function, edges
        panels = self._between(edges[:-1], edges[1:])
        self._below = np.append(0, panels.cumsum())
        self._above = np.append(panels[::-1].cumsum()[::-1], 0)
        self.total = float(self._above[0])

    def below(self, x: Floats) -> Floats:
        x = np.minimum(x, self._edges[-1])
        edge = np.searchsorted(self._edges, x, side="right") - 1
        return np.asarray(self._below[edge] + self._between(self._edges[edge], x))

    def above(self, x: Floats) -> Floats:
        x = np.minimum(x, self._edges[-1])
        edge = np.searchsorted(self._edges, x)
        return np.asarray(self._above[edge] + self._between(x, self._edges[edge]))

    def _between(self, starts: Floats, stops: Floats) -> Floats:
        nodes, weights = _UNIT_RULE
        points = starts[:, None] + np.outer(stops - starts, nodes)
        values = self._function(points.ravel()).reshape(points.shape)
        return np.asarray((values * weights).sum(axis=1) * (stops - starts))


_UNIT_RULE = gauss_rule(np.array([0.0, 1.0]))


class IntegratedDuration(Duration):
    """Its moments and its transform are integrals of its `sf`."""

    _precision = 1e-12

    @property
    @abstractmethod
    def _edges(self) -> Floats:
        """Of panels on which `sf` is smooth. It is negligible beyond the last."""

    @cached_property
    def _rule(self) -> tuple[Floats, Floats, Floats]:
        nodes, weights = gauss_rule(self._edges)
        return nodes, weights, self._sf(nodes)

    def _moment(self, order: int) -> float:
        nodes, weights, sf = self._rule
        if order == 1:
            return float((weights * sf).sum())
        with np.errstate(over="ignore"):
            return order * float(
                (((weights * sf) ** (1 / (order - 1)) * nodes) ** (order - 1)).sum()
            )

    def _std(self) -> float:
        # Each tail on its own side of the mean, so that nothing cancels.
        mean, unit = self.mean(), float(self._edges[-1])
        nodes, weights = gauss_rule(np.union1d(self._edges, [mean]))
        early = nodes < mean
        tails = np.append(self._cdf(nodes[early]), self._sf(nodes[~early]))
        return unit * math.sqrt(2 * (weights / unit * np.abs(nodes - mean) / unit * tails).sum())

    def _transform(self, s: complex) -> complex:
        if s.real < 0:
            raise ModelError(f"s is {s}, but this transform is known only for a real part from 0.")
        if not s:
            return 1
        stop = min(750 / s.real if s.real else math.inf, float(self._edges[-1]))
        require_memory(4000 * abs(s) * stop, f"the transform at {s}", "Take s nearer to 0.")
        cuts = np.linspace(0, stop, int(abs(s) * stop / 8) + 2)
        nodes, weights = gauss_rule(np.union1d(self._edges[self._edges < stop], cuts))
        return complex(
            s * (weights * np.exp(-s * nodes) * self._cdf(nodes)).sum() + np.exp(-s * stop)
        )


class MixedDuration(Duration):
    """One of some durations, chosen with these probabilities."""

    _name, _precision = "mixture of durations", 1e-9
    _terms: list[tuple[float, Duration]]

    def __init__(self, shares: Sequence[float], durations: Sequence[Duration]) -> None:
        self._set(_terms=list(zip(shares, durations, strict=True)))

    def _pdf(self, x: Floats) -> Floats:
        return np.asarray(sum(share * each.pdf(x) for share, each in self._terms))

    def _cdf(self, x: Floats) -> Floats:
        return np.asarray(sum(share * each.cdf(x) for share, each in self._terms))

    def _sf(self, x: Floats) -> Floats:
        return np.asarray(sum(share * each.sf(x) for share, each in self._terms))

    def _moment(self, order: int) -> float:
        return sum(share * each.moment(order) for share, each in self._terms)

    def _std(self) -> float:
        mean = self.mean()
        spreads = (x**0.5 * math.hypot(each.std(), each.mean() - mean) for x, each in self._terms)
        return math.hypot(*spreads)

    def _transform(self, s: complex) -> complex:
        return complex(sum(share * each.lst(s) for share, each in self._terms))

    @property
    def _split(self) -> tuple[float, float]:
        atom, mass = sum(share * np.array(each._split) for share, each in self._terms) + np.zeros(2)
        return float(atom), float(mass)

    def _atoms(self, x: float) -> tuple[Floats, Floats]:
        atoms = [np.array(each._atoms(x)) * [[1], [share]] for share, each in self._terms]
        places, masses = np.hstack(atoms)
        return places, masses
