"""From rates and a rule to the steady state: which staircase to follow, and by which method."""

import math
from functools import cached_property
from typing import NamedTuple

from qbdcore._errors import ConvergenceError, ModelError
from qbdcore._numerics.accuracy import HIGHEST_LOAD, Accuracy, audited, unstable
from qbdcore._numerics.checks import EPSILON
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._solvers.routing.peeled import Peeled
from qbdcore._solvers.routing.result import RoutingSteadyState
from qbdcore._solvers.routing.series import CompensationSeries
from qbdcore._solvers.routing.staircase import (
    LOG_UNDERFLOW,
    MOST_STEPS,
    Staircase,
    steps_that_matter,
    whole_weights,
)
from qbdcore._types import Floats

ROUTING_METHODS = ("auto", "compensation", "peeling")
# A node of the series costs the cube of the period. Beyond the first of these, peeling is faster.
_CHEAP_PERIOD, _LONGEST_PERIOD = 32, 2048
_WIDEST_RATIO = 1e30


class RoutingRates(NamedTuple):
    """An arrival joins the queue whose length over its weight would be the smaller."""

    arrival: float
    services: tuple[float, float]
    weights: tuple[float, float]
    tie: float

    @property
    def load(self) -> float:
        return self.arrival / sum(self.services)

    def checked(self) -> "RoutingRates":
        least, most = min(self.arrival, *self.services), max(self.services)
        if not least * _WIDEST_RATIO >= most > 0 or most > 1e300:
            raise ModelError(
                f"the rates {least:.6g} and {most:.6g} are too far apart for doubles. "
                f"Keep them within a factor of {_WIDEST_RATIO:g}."
            )
        return self

    def log_load(self) -> float:
        """Raises UnstableError unless it is below 0."""
        load, capacity = self.load, sum(self.services)
        if not load <= HIGHEST_LOAD:
            raise unstable(
                load,
                f"{self.arrival:.6g} customers arrive in a unit of time, and the two servers can "
                f"finish {capacity:.6g}. Lower the arrival rate, or use faster servers.",
            )
        if load < 0.5:
            return math.log(load)
        return math.log1p(
            math.fsum([self.arrival, -self.services[0], -self.services[1]]) / capacity
        )

    def staircase(self, steps: int) -> Staircase:
        """One that is the true one for this many steps."""
        first, second = (rate / sum(self.services) for rate in self.services)
        routing = whole_weights(self.weights, self.tie, steps)
        return Staircase(self.load, self.log_load(), (first, second), *routing)


class RoutedQueues:
    """The solved chain. Its `state` is right as far as the probabilities matter."""

    def __init__(self, rates: RoutingRates, method: str, tolerance: float) -> None:
        self.rates, self.tolerance = rates, tolerance
        stairs = rates.staircase(steps_that_matter(rates.weights, rates.log_load(), tolerance))
        self.state = _audited(stairs, method)
        self.counts = tuple(marginal.count for marginal in self.state.marginals)
        beyond = 0.0
        if stairs.reach < math.inf:
            lengths = stairs.corner(int(stairs.reach))
            beyond = min(1.0, sum(x.sf(n) for x, n in zip(self.counts, lengths, strict=True)))
        exact = beyond <= tolerance
        self.accuracy = Accuracy(self.state.method, self.state.residual, beyond, exact)

    def probability(self, state: tuple[int, int]) -> float:
        if not all(count.pmf(n) for count, n in zip(self.counts, state, strict=True)):
            return 0.0
        ahead = max((0, 1), key=lambda k: self.state.stairs.step(k, state[k]))
        return self.reaching(ahead, state[ahead]).probability(state)

    def joint(self) -> Floats:
        rows, columns = (int(count.isf(self.tolerance / 2)) + 1 for count in self.counts)
        require_joint(rows, columns)
        return self.state.joint((rows, columns))

    def reaching(self, k: int, length: int) -> RoutingSteadyState:
        """A solution whose ratios of probabilities are right up to this length of queue k."""
        # The staircase ahead of a state feeds it, so it must be right well beyond.
        stairs, weights = self.state.stairs, self.rates.weights
        never_joined = weights[1 - k] / weights[k] * stairs.log_load < LOG_UNDERFLOW
        if never_joined or 2 * stairs.step(k, length + 1) <= stairs.reach:
            return self.state
        if self.repeating is not None:
            return self.repeating
        steps = math.ceil(2 * (length + 1) * (sum(weights) / weights[k])) + 2**10
        if steps > MOST_STEPS:
            raise ModelError(
                f"the routing cannot be followed as far as {counted(length)} customers at "
                f"queues[{k}]. Ask for fewer, or round the rates to fewer digits."
            )
        return _audited(self.rates.staircase(steps))

    @cached_property
    def repeating(self) -> RoutingSteadyState | None:
        """A solution that is right for ever, if the routing repeats."""
        if self.state.stairs.reach == math.inf:
            return self.state
        stairs = self.rates.staircase(MOST_STEPS)
        return _audited(stairs) if stairs.reach == math.inf else None


def require_joint(rows: int, columns: int) -> None:
    what = f"the joint distribution of {counted(rows)} by {counted(columns)} states"
    require_memory(8 * rows * columns, what, "Raise tol, or use probability(state).")


def _audited(stairs: Staircase, method: str = "auto") -> RoutingSteadyState:
    state = _solved(stairs, method)
    audited(state.method, state.residual, stairs.load)
    return state


def _solved(stairs: Staircase, method: str) -> RoutingSteadyState:
    if method == "peeling" or (method == "auto" and stairs.period > _CHEAP_PERIOD):
        return Peeled(stairs)
    if stairs.period > _LONGEST_PERIOD:
        raise ModelError(
            f"compensation needs rates in a ratio of whole numbers that sum to at most "
            f'{_LONGEST_PERIOD}, not {stairs.shares[1] / stairs.shares[0]:.15g}. Use method="auto".'
        )
    try:
        series = CompensationSeries(stairs)
    except ConvergenceError as error:
        residual, reason = math.inf, str(error)
    else:
        residual = series.residual
        reason = f"its answer has a relative residual of {residual:.2g}"
        # Peeling's own rounding grows with the steps that it takes to forget its start.
        if residual <= (1e-12 + 1000 * EPSILON / series.fading if method == "auto" else 1e-9):
            return series
    if method == "auto":
        return Peeled(stairs)
    raise ConvergenceError(
        f'compensation cannot solve this model: {reason}. Use method="auto".', residual
    )
