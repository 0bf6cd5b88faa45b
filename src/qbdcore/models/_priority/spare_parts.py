"""A fleet whose failed parts share one repair shop (Selen, 4.3)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._engine.model import Model
from qbdcore._engine.transient import one_or_all
from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._solvers.priority.availability import availability
from qbdcore._solvers.priority.redundancy import Redundancy
from qbdcore._solvers.priority.stocking import StockSearch
from qbdcore._types import Floats
from qbdcore._value import arguments_of
from qbdcore.models._priority.model import DEFAULT_OUTSIDE, PriorityQueue
from qbdcore.models._priority.over_time import PriorityAtTime, tables_at
from qbdcore.models._priority.part import Part
from qbdcore.models._priority.solution import PrioritySolution

_METHODS = ("auto", "first_passage")


class SpareParts(Model):
    """Machines that each need enough of every kind of part, and one shop that repairs the parts.

    A failed part is replaced from stock, or else its place stays empty until one is repaired. The
    shop always works on the first kind that it has, and interrupts other repairs for it.

    Parameters
    ----------
    machines : int
        The size of the fleet.
    parts : sequence of Part
        From the highest priority of repair.

    Raises
    ------
    ModelError
        If an argument is not valid.

    References
    ----------
    Selen, Analysis of structured multi-dimensional Markov processes, 4.3.

    Examples
    --------
    >>> import qbdcore as qc
    >>> fleet = qc.SpareParts(machines=1, parts=[qc.Part(failure_rate=1, repair_rate=2, stock=2)])
    >>> round(fleet.solve().availability, 4)
    0.875
    """

    machines: int
    parts: tuple[Part, ...]
    _shop: PriorityQueue

    def __init__(self, *, machines: int, parts: Sequence[Part]) -> None:
        if not (isinstance(parts, list | tuple) and parts):
            raise ModelError(
                f"parts is {checks.shown(parts)}, but must be a list of one or more Part."
            )
        for k, part in enumerate(parts):
            if not isinstance(part, Part):
                raise ModelError(
                    f"parts[{k}] is {checks.shown(part)}, but must be a Part, such as "
                    "qc.Part(failure_rate=0.1, repair_rate=1)."
                )
        shop = PriorityQueue(
            arrival_rates=[part.failure_rate for part in parts],
            service_rates=[part.repair_rate for part in parts],
        )
        self._set(machines=checks.size("machines", machines, least=1))
        self._set(parts=tuple(parts), _shop=shop)

    def solve(self, method: str = "auto", tol: float = DEFAULT_OUTSIDE) -> SparePartsSolution:
        """The steady state. `tol` bounds the availability's relative error.

        Returns
        -------
        Solution
            With the `availability`, the mean share of the machines that work, and the measures of a
            `PriorityQueue` for the shop.

        Raises
        ------
        UnstableError
            If the shop cannot keep up with the failures.
        """
        checks.choice("method", method, _METHODS)
        self._require_stable()
        return SparePartsSolution(self, checks.tolerance(tol))

    def transient(self, t: ArrayLike, tol: float = DEFAULT_OUTSIDE) -> Any:
        """The availability and counts at time t, or a list of them for several times.

        Nothing is in repair at the start, and the shop need not be stable.
        """
        times, tol = checks.times("t", t), checks.tolerance(tol, least=1e-14)
        tables = tables_at(self._shop._classes, times.ravel(), "auto", tol)
        found = [
            PriorityAtTime(time, table, availability=self._availability(table.joint))
            for time, table in zip(times.flat, tables, strict=True)
        ]
        return one_or_all(times, found)

    def _availability(self, joint: Floats) -> float:
        for part in reversed(self._redundancies):
            joint = joint @ part.covered(self.machines, joint.shape[-1])
        return min(1.0, float(joint))

    @property
    def _redundancies(self) -> list[Redundancy]:
        return [Redundancy(part.installed, part.needed, part.stock) for part in self.parts]

    def best_plan(
        self,
        budget: float,
        prices: ArrayLike | None = None,
        *,
        reorder: bool = True,
        tol: float = 1e-6,
    ) -> Plan:
        """The stocks, and the order of priority, with the highest availability within a budget.

        Parameters
        ----------
        budget : float
            For all the stock; what the parts have now is ignored.
        prices : array_like, optional
            Of one spare of each part. By default 1, so that the budget is a number of spares.
        reorder : bool
            If false, the order of priority is kept.
        tol : float
            A gain in availability below this is not sought.

        Returns
        -------
        Plan
            With the `order`, `stocks`, `cost`, `availability` and `model`, and whether it is
            `optimal`.
        """
        if (funds := checks.number("budget", budget)) < 0:
            raise ModelError(f"budget is {checks.shown(budget)}, but must be at least 0.")
        count = len(self.parts)
        costs = np.ones(count) if prices is None else checks.positive_vector("prices", prices)
        checks.same_length("prices", len(costs), "parts", count)
        reorder, tol = checks.flag("reorder", reorder), checks.tolerance(tol, least=1e-12)
        self._require_stable()
        search = StockSearch(
            self._shop._classes, self.machines, self._redundancies, costs, funds, tol
        )
        best, optimal = search.best(reorder)
        pairs = zip(best.order, best.stocks, strict=True)
        parts = [Part(**arguments_of(self.parts[k]) | {"stock": stock}) for k, stock in pairs]
        model = SpareParts(machines=self.machines, parts=parts)
        stocks = tuple(best.stocks[best.order.index(k)] for k in range(count))
        cost = math.fsum(costs * stocks)
        return Plan(best.order, stocks, cost, model.solve().availability, optimal, model)

    def _require_stable(self) -> None:
        self._shop._classes.require_stable(
            lambda offered: (
                f"failures bring the shop {offered:.6g} units of work in a unit of time. "
                "Raise the repair rates."
            )
        )


@dataclass(frozen=True)
class Plan:
    """What `SpareParts.best_plan` found.

    Attributes
    ----------
    order
        The places of the parts as they were given, from the highest priority.
    stocks
        Of each part, in the order in which they were given.
    cost, availability
        Of this plan.
    optimal
        Whether all other plans were ruled out. False if there were too many.
    model
        The fleet with this order and these stocks.
    """

    order: tuple[int, ...]
    stocks: tuple[int, ...]
    cost: float
    availability: float
    optimal: bool
    model: SpareParts


class SparePartsSolution(PrioritySolution):
    """The steady state of `SpareParts`. Its `classes` are the kinds of parts in the repair shop."""

    _measures = ("availability", *PrioritySolution._measures)
    _fleet: SpareParts
    _tolerance: float

    def __init__(self, fleet: SpareParts, tolerance: float) -> None:
        super().__init__(fleet._shop._classes, "first_passage", tolerance)
        self._set(_fleet=fleet, _tolerance=tolerance)

    @cached_property
    def availability(self) -> float:
        """The mean share of the machines that work."""
        fleet, counts = self._fleet, [each.customers for each in self.classes]
        classes = fleet._shop._classes
        return availability(classes, counts, fleet.machines, fleet._redundancies, self._tolerance)
