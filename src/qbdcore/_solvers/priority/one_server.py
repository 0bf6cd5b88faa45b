"""Any number of classes at one server, with or without preemption."""

import numpy as np

from qbdcore._numerics.accuracy import Accuracy, audited, mismatch
from qbdcore._solvers.priority.box import ExactSolver
from qbdcore._solvers.priority.classes import PriorityRates
from qbdcore._solvers.priority.delays import ClassTransforms
from qbdcore._solvers.priority.distributions import class_count
from qbdcore._solvers.priority.layers import Cost, Shape, joint_box, joint_cost
from qbdcore._types import Floats
from qbdcore.distributions._count import Count


class OneServer(ExactSolver):
    def __init__(self, classes: PriorityRates, tolerance: float) -> None:
        super().__init__(classes, tolerance)
        self.delays = [ClassTransforms(classes, k) for k in range(classes.size)]
        self._counts = [class_count(delays) for delays in self.delays]

    def customers(self, k: int) -> Count:
        return self._counts[k]

    def delay_probability(self, k: int) -> float:
        return self.delays[k].delay_probability

    def _box(self, shape: Shape) -> Floats:
        return joint_box(self.classes, shape)

    def _cost(self, shape: Shape) -> Cost:
        return joint_cost(self.classes, shape)

    def _audit(self) -> Accuracy:
        """Each class's tail against its probabilities, and its mean against the classical one."""
        residual, first = 0.0, np.arange(100)
        for delays, count in zip(self.delays, self._counts, strict=True):
            found = np.append(count.pmf(first) + count.sf(first), count.mean())
            expected = np.append(count.sf(first - 1), delays.arrival_rate * delays.mean_sojourn())
            residual = max(residual, mismatch(found, expected, 1e-200))
        return audited("first_passage", residual, 1 - self.classes.idle())
