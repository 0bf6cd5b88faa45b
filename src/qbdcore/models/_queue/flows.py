"""A queue's periods and the streams that leave it (Sommereder, chapters 5 to 7)."""

import math
from abc import abstractmethod
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from qbdcore._errors import ModelError
from qbdcore._numerics.checks import DEFAULT_TOLERANCE
from qbdcore._solvers.server_pool import state_count
from qbdcore.distributions._count import Count
from qbdcore.distributions._phase_type import PhaseType
from qbdcore.distributions._tails import DenseTail
from qbdcore.models._queue.endless import EndlessLine, EndlessPeriod, EndlessServed
from qbdcore.models._queue.idle import Idle, idle
from qbdcore.models._queue.listed import ListedQueue
from qbdcore.models._queue.rules import QueueRules
from qbdcore.models._queue.solution import QueueSolution
from qbdcore.streams._batches import BMAP
from qbdcore.streams._families import Poisson, stream_of
from qbdcore.streams._map import MAP
from qbdcore.streams._process import ArrivalProcess, thinned

# A capacity with up to this many states is never cut short.
_FEW_STATES = 20_000
# An event rarer than this comes after a time that doubles cannot square.
_TOO_RARE = 1e-290


class Cut(NamedTuple):
    """Where the line of a stream's chain ends, and the probability of more present than that."""

    customers: int
    truncated_mass: float


class FlowSolution(QueueSolution):
    """The steady state of a `Queue`, with its periods and streams."""

    @property
    @abstractmethod
    def idle_period(self) -> PhaseType:
        """The length of a stay with nobody present."""

    @property
    @abstractmethod
    def busy_period(self) -> Any:
        """The length of a stay with somebody present."""

    @property
    @abstractmethod
    def served_per_busy_period(self) -> Count:
        """How many customers leave served in one busy period."""

    @property
    @abstractmethod
    def departures(self) -> MAP | BMAP:
        """The stream of the customers who leave served."""

    @property
    @abstractmethod
    def overflow(self) -> MAP | BMAP:
        """The stream of the arrivals who are turned away, by capacity or by admission."""

    @property
    @abstractmethod
    def admitted_between_overflows(self) -> Count:
        """How many arrivals are admitted between two that are turned away."""

    @property
    def cut(self) -> Cut | None:
        """Where the chain of `departures` ends, unless that is the capacity or it needs no end."""
        return None

    def _require_losses(self) -> None:
        if not self.blocking_probability > _TOO_RARE:
            raise ModelError(
                f"this queue loses nobody, or too few for doubles (blocking_probability is "
                f"{self.blocking_probability:.3g}), so it has no overflow. "
                "Set a capacity that it fills, or an admission below 1."
            )

    def _refused_at_random(self, arrivals: MAP | BMAP, admission: float) -> MAP | BMAP:
        self._require_losses()
        return stream_of(thinned(arrivals._events, 1 - admission, admission))

    def _admitted_at_random(self, admission: float) -> Count:
        self._require_losses()
        return Count([DenseTail(np.ones(1), np.array([[admission]]), np.array([1 - admission]))])


class ChainSolution(FlowSolution):
    """Of a queue that is a Markov chain."""

    _given: QueueRules  # as the user gave them, whatever form the solver took
    _tolerance: float

    @property
    def idle_period(self) -> PhaseType:
        return self._idle.period

    @cached_property
    def busy_period(self) -> PhaseType:
        if (line := self._busy_line) is not None:
            return EndlessPeriod(line)
        return self._whole.busy_period(self._idle.shares)

    @cached_property
    def served_per_busy_period(self) -> Count:
        if (line := self._busy_line) is not None:
            return Count([EndlessServed(line)], first=1)
        return Count([self._whole.served_after_the_first(self._idle.shares)], first=1)

    @cached_property
    def departures(self) -> MAP | BMAP:
        return stream_of(self._departure_events(self._tolerance))

    @cached_property
    def overflow(self) -> MAP | BMAP:
        if (admission := self._only_admission) is not None:
            return self._refused_at_random(self._given.arrivals, admission)
        return stream_of(self._losing.overflow())

    @cached_property
    def admitted_between_overflows(self) -> Count:
        if (admission := self._only_admission) is not None:
            return self._admitted_at_random(admission)
        return self._losing.admitted_between_overflows()

    @cached_property
    def cut(self) -> Cut | None:
        top = self._top(self._tolerance * self.customers.sf(0))
        if self._is_reversible or top == self._given.capacity:
            return None
        return Cut(top, self.customers.sf(top))

    def _described_by(self, rules: QueueRules) -> Self:
        self._set(_given=rules)
        return self

    def _departure_events(self, tolerance: float, highest: float = math.inf) -> ArrivalProcess:
        if self._is_reversible:
            return Poisson(self.throughput)._events
        return self._listed(min(self._top(tolerance * self.customers.sf(0)), highest)).departures()

    @property
    def _is_reversible(self) -> bool:
        """Then its departures are Poisson, by Burke's theorem."""
        rules = self._given
        is_birth_death = rules.arrivals.phases == rules.batch == rules.service.phases == 1
        is_plain = not (rules.patience_rate or rules.service._chain.atom)
        return is_birth_death and is_plain and self._only_admission is not None

    @property
    def _only_admission(self) -> float | None:
        """If nothing but a constant admission turns customers away."""
        return self._given.admission.constant if self._given.capacity is None else None

    def _top(self, neglected: float) -> int:
        """The capacity, or a number present with at most this mass beyond it."""
        rules, capacity = self._given, self._given.capacity or math.inf
        if self._is_short:
            return int(capacity)
        beyond = self.customers.isf(max(neglected, 1e-300))
        return int(min(max(beyond, rules.servers) + rules.batch, capacity))

    @property
    def _is_short(self) -> bool:
        rules = self._given
        level = state_count(rules.service.phases, rules.servers) * rules.arrivals.phases
        return (
            rules.capacity is not None and (rules.capacity - rules.servers) * level <= _FEW_STATES
        )

    def _listed(self, top: float) -> ListedQueue:
        return self._whole if top == self._given.capacity else ListedQueue(self._given, int(top))

    @cached_property
    def _whole(self) -> ListedQueue:
        assert self._given.capacity is not None
        return ListedQueue(self._given, self._given.capacity)

    @cached_property
    def _losing(self) -> ListedQueue:
        """What its top turns away is negligible beside the real losses."""
        self._require_losses()
        rarest = min(self.blocking_probability, self.customers.sf(0))
        return self._listed(self._top(self._tolerance * rarest))

    @cached_property
    def _idle(self) -> Idle:
        return idle(self._given, self._top(self._tolerance), self._tolerance)

    @cached_property
    def _busy_line(self) -> EndlessLine | None:
        """None if the capacity matters."""
        rules = self._given
        if not (empty := self.customers.pmf(0)) > _TOO_RARE:
            raise ModelError(
                f"this queue is empty with a probability of {empty:.3g}, so its busy period is too "
                "long for doubles. Lower the load, or use fewer servers or places."
            )
        if rules.capacity and (
            self._is_short or self.customers.sf(rules.capacity - rules.batch - 1) > 0
        ):
            return None
        cut = self._top(min(self._tolerance, DEFAULT_TOLERANCE) * self.customers.sf(0))
        return EndlessLine(rules._replace(capacity=None), self._idle.shares, cut)
