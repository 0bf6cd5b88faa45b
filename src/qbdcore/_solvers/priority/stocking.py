"""The order of priority and the stocks that give a fleet the highest availability.

A first plan treats the kinds of parts as independent, which makes the stocks a knapsack problem and
needs only each kind's own distribution. Then every set of stocks is weighed on the joint
distribution, for each order that could do better: no fleet is more available than any one kind.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from qbdcore._numerics.memory import counted, fits, require_memory
from qbdcore._solvers.priority.availability import availability
from qbdcore._solvers.priority.box import MOST_AXES
from qbdcore._solvers.priority.classes import PriorityRates
from qbdcore._solvers.priority.delays import ClassTransforms
from qbdcore._solvers.priority.distributions import class_count
from qbdcore._solvers.priority.layers import Cost, Shape, joint_box, joint_cost
from qbdcore._solvers.priority.redundancy import Redundancy
from qbdcore._types import Floats
from qbdcore.distributions._count import Count

Order = tuple[int, ...]

_MOST_ORDERS = math.factorial(7)
# Up to a minute's worth.
_MOST_MULTIPLICATIONS = 1e11
# The knapsack keeps about this many of its best fillings, evenly spread.
_FILLINGS = 1000


class Offer(NamedTuple):
    availability: float
    order: Order
    stocks: tuple[int, ...]  # from the highest priority


class PartCurve(NamedTuple):
    """One kind of part below some others."""

    in_repair: Count
    working: Floats  # by backorders, for as many as there can be in the box
    by_stock: Floats  # the availability if no other kind mattered


class StockSearch:
    def __init__(
        self,
        classes: PriorityRates,
        machines: int,
        parts: Sequence[Redundancy],
        prices: Floats,
        budget: float,
        tolerance: float,
    ) -> None:
        self._classes, self._machines, self._parts, self._prices = classes, machines, parts, prices
        # Three spares at 0.1 are within a budget of 0.3.
        self._budget, self._tolerance = budget * (1 + 1e-14), tolerance / 2
        self._known: dict[tuple[int, frozenset[int]], PartCurve] = {}

    def best(self, reorder: bool) -> tuple[Offer, bool]:
        """The best plan found, and whether all others were ruled out."""
        given = tuple(range(len(self._parts)))
        best = self._weighed(self._improved_by_swaps(given) if reorder else self._knapsack(given))
        if best.availability + self._tolerance >= 1:
            return best, True
        if reorder and math.factorial(len(given)) > _MOST_ORDERS:
            return best, False
        orders = itertools.permutations(given) if reorder else [given]
        work, optimal = 0.0, True
        for bound, order in sorted(((self._bound(order), order) for order in orders), reverse=True):
            if bound <= best.availability + self._tolerance:
                break
            doubles, multiplications = self._cost(order)
            if work + multiplications > _MOST_MULTIPLICATIONS or not fits(8 * doubles):
                optimal = False
            else:
                work, best = work + multiplications, max(best, self._exhausted(order))
        return best, optimal

    def stocked(self, order: Order, stocks: Sequence[int]) -> list[Redundancy]:
        pairs = zip(order, stocks, strict=True)
        return [self._parts[k]._replace(stock=stock) for k, stock in pairs]

    def _kinds(self, order: Order) -> list[PartCurve]:
        """The order among the higher kinds makes no difference to one."""
        keys = [(k, frozenset(order[:place])) for place, k in enumerate(order)]
        for place, key in enumerate(keys):
            if key not in self._known:
                self._known[key] = self._last_kind(order[: place + 1])
        return [self._known[key] for key in keys]

    def _last_kind(self, order: Order) -> PartCurve:
        part, count = self._parts[order[-1]], len(order)
        in_repair = class_count(ClassTransforms(self._classes.only(np.array(order)), count - 1))
        most = in_repair.isf(self._tolerance / len(self._parts))
        stocks = int(min(most, self._budget / float(self._prices[order[-1]]))) + 1
        length = int(min(most + 1, stocks - 1 + part.fatal(self._machines)))
        what = f"weighing {counted(stocks)} stocks against {counted(length)} parts in repair"
        require_memory(8 * (stocks + 64) * length, what, "Use a lower budget or a larger tol.")
        working = part.working(self._machines, length)
        by_stock = _by_stock(working, stocks) @ in_repair.pmf(np.arange(length))
        return PartCurve(in_repair, working, np.maximum.accumulate(by_stock))

    def _knapsack(self, order: Order) -> Offer:
        """The best stocks for independent kinds. Its availability is a logarithm."""
        costs, values, stocks = np.zeros(1), np.zeros(1), np.zeros((1, 0), int)
        for k, kind in zip(order, self._kinds(order), strict=True):
            choices = len(kind.by_stock)
            costs = np.add.outer(costs, self._prices[k] * np.arange(choices)).ravel()
            values = np.add.outer(values, np.log(np.maximum(kind.by_stock, 1e-300))).ravel()
            kept = np.flatnonzero(costs <= self._budget)
            kept = kept[np.argsort(costs[kept], kind="stable")]
            kept = kept[np.append(True, np.diff(np.maximum.accumulate(values[kept])) > 0)]
            kept = np.append(kept[: -1 : 1 + len(kept) // _FILLINGS], kept[-1])
            costs, values = costs[kept], values[kept]
            stocks = np.column_stack([stocks[kept // choices], kept % choices])
        return Offer(float(values[-1]), order, tuple(stocks[-1].tolist()))

    def _improved_by_swaps(self, given: Order) -> Offer:
        """From the order that keeps the least money in the shop, or from the given one."""
        thrifty = np.argsort(-self._prices / self._prices.max() * self._classes.services)
        best, settled = max(self._knapsack(given), self._knapsack(tuple(thrifty.tolist()))), False
        while not settled:
            settled = True
            for i in range(len(given) - 1):
                order = best.order
                offer = self._knapsack((*order[:i], order[i + 1], order[i], *order[i + 2 :]))
                if offer.availability > best.availability + self._tolerance:
                    best, settled = offer, False
        return best

    def _weighed(self, offer: Offer) -> Offer:
        """With its true availability."""
        classes = self._classes.only(np.array(offer.order))
        counts = [kind.in_repair for kind in self._kinds(offer.order)]
        parts = self.stocked(offer.order, offer.stocks)
        found = availability(classes, counts, self._machines, parts, self._tolerance / 100)
        return offer._replace(availability=found)

    def _bound(self, order: Order) -> float:
        """The highest availability that the budget can buy for every kind on its own."""
        curves = [kind.by_stock for kind in self._kinds(order)]
        levels = np.concatenate(curves)
        levels = levels[levels <= min(curve[-1] for curve in curves)]
        costs = self._prices[list(order)] @ [np.searchsorted(curve, levels) for curve in curves]
        return float(levels[costs <= self._budget].max())

    def _box(self, order: Order) -> tuple[PriorityRates, Shape]:
        """Of the kinds that fail."""
        classes = self._classes.only(np.array(order))
        lengths = (len(kind.working) for kind in self._kinds(order))
        failing = classes.arrivals > 0
        return classes.only(failing), tuple(itertools.compress(lengths, failing))

    def _cost(self, order: Order) -> Cost:
        if len(order) > MOST_AXES:
            return Cost(0, math.inf)
        classes, shape = self._box(order)
        (doubles, multiplications), size = joint_cost(classes, shape), math.prod(map(float, shape))
        stocks = sum(len(kind.by_stock) for kind in self._kinds(order))
        return Cost(doubles + 3 * size, multiplications + size * (stocks + 100))

    def _exhausted(self, order: Order) -> Offer:
        """The best of all stocks. Each axis of the joint distribution becomes one of stocks."""
        kinds, costs = self._kinds(order), np.zeros(())
        values = joint_box(*self._box(order))
        for k, kind in zip(order, kinds, strict=True):
            matrix = _by_stock(kind.working, len(kind.by_stock))
            values = values.reshape(len(kind.working), -1).T @ matrix.T
            costs = np.add.outer(costs, self._prices[k] * np.arange(len(matrix)))
        values = np.where(costs <= self._budget, values.reshape(costs.shape), -1)
        stocks = np.unravel_index(values.argmax(), values.shape)
        return Offer(float(values[stocks]), order, tuple(map(int, stocks)))


def _by_stock(working: Floats, stocks: int) -> Floats:
    """The chance that a machine works: a row for each stock, a column for each number in repair."""
    padded = np.append(np.ones(stocks - 1), working)
    return np.array(sliding_window_view(padded, len(working))[::-1])
