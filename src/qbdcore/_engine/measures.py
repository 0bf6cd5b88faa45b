"""The measures of any queue, read off its steady state."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from qbdcore._engine.description import ABANDON, FINISH
from qbdcore._engine.steady import SteadyState, steady_state, whole_state
from qbdcore._engine.tagged import (
    Drained,
    drained,
    drained_with_tail,
    joins_in_place,
    own_events,
)
from qbdcore._engine.truncation import TruncatedDuration
from qbdcore._errors import ModelError
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._solvers.queue_measures import TaggedMeasures
from qbdcore._solvers.tagged import TaggedCustomerChain
from qbdcore._types import Floats, Indices, Mask
from qbdcore.distributions._count import Count
from qbdcore.distributions._duration import Duration
from qbdcore.distributions._phase_type import PhaseType, chain_of


class ChainMeasures(TaggedMeasures):
    """`retries` holds the rate of any attempts beside the source's, by the state that they find."""

    def __init__(self, state: SteadyState, retries: Floats | float = 0.0) -> None:
        self.state, self.accuracy, chain = state, state.accuracy, state.chain
        self.found: Floats = chain.arrivals(state.weights).sum(axis=(0, 2)) + retries  # by state
        self._joined = chain.admitting.flow_from(self.found)
        self.admitted = float(self._joined.sum())
        if not self.admitted > 0:
            raise ModelError(
                "in the long run this queue admits too few for doubles. Raise admission."
            )
        # What a cut turns away is not a loss of the model.
        is_real = chain.levels < chain.levels[-1] + (not state.is_cut)
        self._blocked = float((self.found * (1 - chain.admissions))[is_real].sum())
        joins, waiting = chain.admitting, chain.counts["waiting"]
        instant = joins.where(chain.levels[joins.rows] == chain.levels[joins.columns])
        self.undelayed = float(self._joined[waiting == 0].sum())
        self.customers = state.count("customers")
        self.delay_probability = min(1.0, float(self._joined[waiting > 0].sum()) / self.admitted)
        self.blocking_probability = self._blocked / (self.admitted + self._blocked)
        self.abandonment_probability = state.rate(ABANDON) / self.admitted
        self.throughput = state.rate(FINISH) + float(instant.flow_from(self.found).sum())
        busy = state.mean(chain.counts["customers"] - waiting)
        self.utilization = min(1.0, busy / state.description.servers)

    @property
    def admitted_share(self) -> float:
        return self.admitted / (self.admitted + self._blocked)

    @cached_property
    def waiting(self) -> Count:
        return self.state.count("waiting")

    @cached_property
    def followed(self) -> ChainMeasures:
        """Those of a chain with every level listed, or with a tail that can be drained."""
        state, description = self.state, self.state.description
        if state.levels.middle is None or (description.last is None and joins_in_place(state)):
            return self
        if description.last is None:
            return ChainMeasures(state.listed())
        if self.customers.sf(description.last - description.jump - 1) == 0:  # as good as infinite
            infinite = steady_state(description._replace(last=None), tolerance=state.tolerance)
            return ChainMeasures(infinite).followed
        return ChainMeasures(whole_state(description, description.last))

    def drained(self, inside: Mask, own: Mapping[str, Floats]) -> Drained:
        """An admitted customer's time until the system leaves the states `inside`."""
        if self.state.levels.middle is None:
            return drained(self.state.chain.events, self._joined, inside, own)
        return drained_with_tail(self.state, self.state.chain.events, self._joined, inside, own)

    @cached_property
    def in_line(self) -> Drained:
        return self._until_none("waiting")

    def _until_none(self, count: str) -> Drained:
        if refusal := self.state.description.unfollowed:
            raise ModelError(refusal)
        chain = self.followed.state.chain
        return self.followed.drained(chain.counts[count] > 0, own_events(chain))

    @property
    def tagged(self) -> TaggedCustomerChain:
        return self.in_line.tagged

    @cached_property
    def wait(self) -> Duration:
        return self._guarded(self.tagged.wait())

    @cached_property
    def sojourn(self) -> Duration:
        return self._guarded(self._sojourn())

    def _sojourn(self) -> PhaseType:
        description = self.state.description
        if description.service is not None:
            return self.tagged.sojourn(description.service.trimmed())
        if not description.leaves_in_order:
            raise ModelError("this model describes no service time. Use mean_sojourn.")
        return self._until_none("customers").tagged.wait()

    def _guarded(self, duration: PhaseType) -> PhaseType:
        """A probed function may give the line a tail so heavy that the cut decides a moment."""
        state = self.state
        if not (state.is_cut and state.description.probed):
            return duration
        height = len(state.levels.masses) - 1 - state.description.regular_from
        return TruncatedDuration(chain_of(duration), state.levels.masses, height)

    def joint_rows(self, labels: Indices, levels: range) -> Floats:
        """For each of some levels, the probability of each label. Every level has these phases."""
        phases, shape = np.arange(len(labels)), (len(labels), int(labels.max()) + 1)
        by_label = SparseRates(phases, labels, np.ones(len(labels)), shape).to_scipy()
        return np.asarray(self.state.levels.rows(levels) @ by_label)
