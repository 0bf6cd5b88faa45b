"""The measures of a queue with a capacity, patience, batches, or rules by the number present."""

from functools import cached_property

import numpy as np

from qbdcore._errors import ModelError
from qbdcore._types import Floats
from qbdcore.distributions._count import Count
from qbdcore.distributions._phase_type import PhaseType
from qbdcore.models._queue.flows import ChainSolution
from qbdcore.models._queue.general_chain import Solved, solve_chain, solve_listed, solve_whole
from qbdcore.models._queue.rules import QueueRules
from qbdcore.models._queue.tagged import Journey, arrivals_by_rest, journey


class GeneralSolution(ChainSolution):
    _rules: QueueRules
    _solved: Solved
    _delayed: float

    def __init__(self, rules: QueueRules, method: str, tolerance: float) -> None:
        floor, levels = solved = solve_chain(rules, method, tolerance)
        short = (
            rules._replace(capacity=floor.top) if levels.chain.missing and rules.capacity else rules
        )
        weights = levels.folded().reshape(floor.size, -1)
        shares, admissions = weights.sum(axis=1), short.admissions(floor.top)[floor.present]
        arriving = arrivals_by_rest(short, floor, weights).sum(axis=(0, 2))
        admitted, blocked = _mean(arriving, admissions), _mean(arriving, 1 - admissions)
        if not admitted > 0:
            raise ModelError(
                "in the long run this queue admits too few for doubles. Raise admission."
            )
        completions = floor.finish.row_sums() * short.speeds(floor.top)[floor.present]
        served = _mean(shares, completions) / floor.timed
        abandoned = rules.patience_rate * _mean(shares, floor.abandon.row_sums())
        self._set(
            customers=levels.count(),
            blocking_probability=blocked / (admitted + blocked),
            abandonment_probability=abandoned / admitted,
            throughput=served,
            utilization=_mean(shares, np.minimum(floor.present, float(rules.servers)))
            / rules.servers,
            accuracy=levels.accuracy,
            _admitted=admitted,
            _delayed=float((arriving * admissions)[floor.all_busy.start :].sum()),
        )
        self._set(_rules=rules, _solved=solved, _tolerance=tolerance)

    @cached_property
    def waiting(self) -> Count:
        servers = self._rules.servers
        return self.customers._at_least(servers)._shifted(-servers)

    @property
    def delay_probability(self) -> float:
        return min(1.0, self._delayed / self._admitted)

    @cached_property
    def wait(self) -> PhaseType:
        return self._journey.wait()

    @cached_property
    def sojourn(self) -> PhaseType:
        return self._journey.sojourn()

    @cached_property
    def _journey(self) -> Journey:
        """It needs every level listed, or an endless line that later arrivals cannot affect."""
        rules, solved = self._rules, self._solved
        capacity = rules.capacity
        if not solved.levels.chain.missing or (capacity is None and rules.speed is None):
            return journey(rules, solved)
        if capacity is None or rules.speed is not None:
            return journey(rules, solve_listed(rules, self._tolerance))
        if self.customers.sf(capacity - rules.batch - 1) == 0:  # as good as endless
            rules = rules._replace(capacity=None)
            return journey(rules, solve_chain(rules, "auto", self._tolerance))
        return journey(rules, solve_whole(rules, capacity))


def _mean(weights: Floats, values: Floats) -> float:
    return float((weights * values).sum())
