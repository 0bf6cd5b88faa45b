"""A queue's periods and the streams that leave it (Sommereder, chapters 5 to 7)."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qbdcore._engine.busy_period import (
    InfiniteBusyPeriod,
    InfiniteLine,
    InfiniteServed,
    busy_period,
    served_after_the_first,
    stay,
)
from qbdcore._engine.description import BLOCK, FINISH, Description, EventChain
from qbdcore._engine.steady import SteadyState, level_chain, steady_state, whole_state
from qbdcore._errors import ModelError
from qbdcore._kernels.qbd import CensoredLevels
from qbdcore._numerics import checks
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._numerics.stationary import stationary_distributions
from qbdcore._solvers.queue_measures import QueueMeasures
from qbdcore._types import Floats
from qbdcore.distributions._absorbing_chain import require_room, stages
from qbdcore.distributions._count import Count
from qbdcore.distributions._duration import Duration
from qbdcore.distributions._events import EventTail
from qbdcore.distributions._phase_type import PhaseType, phase_type
from qbdcore.streams._process import ArrivalProcess
from qbdcore.streams._stream import Poisson, Stream, stream_of

# A capacity with up to this many states is never cut short.
_FEW_STATES = 20_000
# An event rarer than the first comes after a time that doubles cannot square. Below the second,
# the probabilities of the lowest levels may have lost digits to underflow.
TOO_RARE, _UNDERFLOWING = 1e-290, 1e-200


class Cut(NamedTuple):
    """Where the line of a stream's chain ends, and the probability of more present than that."""

    customers: int
    truncated_mass: float


class Flows:
    """They need the levels listed, however the measures were `found`.

    `is_reversible` makes the departures Poisson, by Burke's theorem.
    """

    def __init__(
        self,
        describe: Callable[[], Description],
        found: QueueMeasures,
        tolerance: float,
        is_reversible: bool = False,
    ) -> None:
        self._describe, self.found, self.tolerance = describe, found, tolerance
        self._is_reversible, self._listed = is_reversible, dict[int, SteadyState]()

    @cached_property
    def description(self) -> Description:
        return self._describe()

    @cached_property
    def idle_period(self) -> PhaseType:
        chain = self.description.chain(self.description.lowest_top + 1)
        if chain.edges[1] == 1:  # it starts in that state, whatever the rest of the chain does
            return phase_type(stages(chain.moves.row_sums()[:1], np.zeros(0)))
        chain, weights = self._lowest_levels
        empty, busy = range(chain.edges[1]), range(chain.edges[1], len(weights))
        period = stay(chain.moves, empty, busy, weights[busy] / weights[empty].sum())
        return phase_type(period._replace(sparse=chain.source.sparse))

    @cached_property
    def busy_period(self) -> Duration:
        line = self._infinite_line
        return InfiniteBusyPeriod(line) if line else busy_period(self._whole, self._empty)

    @cached_property
    def served_per_busy_period(self) -> Count:
        line = self._infinite_line
        served = InfiniteServed(line) if line else served_after_the_first(self._whole, self._empty)
        return Count([served], first=1)

    @cached_property
    def departures(self) -> Stream:
        return self.departures_within(self.tolerance)

    @cached_property
    def cut(self) -> Cut | None:
        top = self.top(self.tolerance * self.found.customers.sf(0))
        if self._is_reversible or top == self.description.last:
            return None
        return Cut(top, self.found.customers.sf(top))

    @cached_property
    def overflow(self) -> Stream:
        return self.stream(BLOCK, self._losing_top)

    @cached_property
    def admitted_between_overflows(self) -> Count:
        """The phase also holds how much of a batch is still to come, as its order matters."""
        state = self.listed(self._losing_top)
        chain, source = state.chain, state.chain.source
        size, blocked = source.largest_batch * source.phases, 1 - chain.admissions
        firsts = [x.placed(0, k * source.phases, size) for k, x in enumerate(source.batches)]
        within_batch = SparseRates.shift(size, -source.phases) * source.rate  # any rate would do
        arriving = SparseRates.total([*firsts, within_batch])
        require_room(chain.size * size, len(chain.admitting.values) * len(arriving.values))
        between_batches = SparseRates.identity(source.phases).placed(0, 0, size)
        quiet = SparseRates.total(list(chain.events.values())).kron(between_batches)
        quiet += SparseRates.identity(chain.size).kron(source.D0.placed(0, 0, size))
        lost = SparseRates.diagonal(blocked).kron(arriving)
        ending = SparseRates(lost.rows, np.full_like(lost.rows, lost.size), lost.values, lost.shape)
        parts = [quiet, chain.admitting.kron(arriving), ending]
        counts = np.repeat([0, 1, 0], [len(part.values) for part in parts])
        starts = chain.arrivals(state.weights).transpose(1, 0, 2) * blocked[:, None, None]
        return Count([EventTail.of(starts.ravel(), SparseRates.total(parts), counts)])

    def departures_within(self, tolerance: float, highest: float = math.inf) -> Stream:
        if self._is_reversible:
            return Poisson(self.found.throughput)
        return self.stream(
            FINISH, int(min(self.top(tolerance * self.found.customers.sf(0)), highest))
        )

    def stream(self, label: str, top: int) -> Stream:
        """The events with this label, in the chain that ends at `top`."""
        state = self.listed(top)
        return stream_of(ArrivalProcess.of(*state.chain.counted(label), state.levels.weights))

    def top(self, neglected: float) -> int:
        """The capacity, or a number present with at most this mass beyond it."""
        description, last = self.description, self.description.last or math.inf
        if self._is_short:
            return int(last)
        beyond = self.found.customers.isf(max(neglected, 1e-300))
        return int(min(max(beyond, description.lowest_top) + description.jump, last))

    def listed(self, top: int) -> SteadyState:
        if top not in self._listed:
            self._listed = {top: whole_state(self.description, top)}
        return self._listed[top]

    @property
    def _is_short(self) -> bool:
        places = (self.description.last or math.inf) - self.description.lowest_top
        return places * self.description.level_size <= _FEW_STATES

    @cached_property
    def _whole(self) -> EventChain:
        assert self.description.last is not None
        return self.description.chain(self.description.last)

    @property
    def _losing_top(self) -> int:
        """What it turns away is negligible beside the real losses."""
        rarest = min(self.found.blocking_probability, self.found.customers.sf(0))
        return self.top(self.tolerance * rarest)

    @cached_property
    def _lowest_levels(self) -> tuple[EventChain, Floats]:
        """A chain, and a multiple of the probabilities of the levels next to the empty one."""
        state = steady_state(self.description, tolerance=self.tolerance)
        if state.levels.masses[0] >= _UNDERFLOWING:
            return state.chain, state.levels.weights
        chain = self.description.chain(self.top(self.tolerance))
        jump = level_chain(chain).jump
        groups = np.concatenate([[0], chain.edges[:-1][jump + 1 :: jump], chain.edges[-1:]])
        sizes = np.diff(groups)
        what = f"{counted(len(sizes))} levels of size up to {counted(sizes.max())}"
        require_memory(8 * int(sizes @ sizes + 3 * sizes.max() ** 2), what, "Use fewer phases.")
        above = CensoredLevels(*chain.moves.compressed, groups, np.zeros((sizes[-1], sizes[-1])))
        return chain, np.pad(stationary_distributions(above.lowest)[0], (0, groups[-1] - sizes[0]))

    @cached_property
    def _empty(self) -> Floats:
        """The distribution within level 0."""
        if self.idle_period.phases == 1:
            return np.ones(1)
        chain, weights = self._lowest_levels
        return np.asarray(weights[: chain.edges[1]] / weights[: chain.edges[1]].sum())

    @cached_property
    def _infinite_line(self) -> InfiniteLine | None:
        """None if the capacity matters."""
        description, customers = self.description, self.found.customers
        if not (empty := customers.pmf(0)) > TOO_RARE:
            raise ModelError(
                f"this queue is empty with a probability of {empty:.3g}, so its busy period is too "
                "long for doubles. Lower the load, or use fewer servers or places."
            )
        if (last := description.last) and (
            self._is_short or customers.sf(last - description.jump - 1)
        ):
            return None
        cut = self.top(min(self.tolerance, checks.DEFAULT_TOLERANCE) * customers.sf(0))
        rate = self.found.admitted / self.found.admitted_share
        return InfiniteLine(description._replace(last=None), self._empty, cut, rate)
