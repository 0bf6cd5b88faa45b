"""The steady state of one class, or of two under preemption, on any number of servers."""

from functools import cached_property, partial

import numpy as np

from qbdcore._kernels.dense import matmul
from qbdcore._kernels.transient import Powers
from qbdcore._numerics.accuracy import Accuracy, audited, mismatch
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._solvers.birth_death import from_ratios
from qbdcore._solvers.priority.box import ExactSolver, nobody
from qbdcore._solvers.priority.classes import PriorityRates, exponent
from qbdcore._solvers.priority.layers import Cost, Shape, fill_above, joint_cost
from qbdcore._solvers.priority.two_class_qbd import (
    busy_period_mixture,
    by_class,
    slowest_rate,
    two_class_steady_state,
)
from qbdcore._types import Floats
from qbdcore.distributions._count import Count
from qbdcore.distributions._parts import FinitePart
from qbdcore.distributions._tails import DenseTail

METHOD = "matrix_analytic"
# A busy period's tail is right until it underflows, if the quadrature is graded this much finer
# than its slowest rate.
_FAR_TAIL = 64
_QUADRATURE_ERROR = 1e-12
# Listed beyond those asked for, which often saves listing them all again.
_SPARE_LEVELS = 64


class OneClass(ExactSolver):
    """The M/M/c queue of the highest class."""

    def __init__(self, classes: PriorityRates, tolerance: float) -> None:
        super().__init__(classes, tolerance)
        c, offered = classes.servers, classes.arrivals[0] / classes.services[0]
        require_memory(64 * c, f"listing {counted(c)} servers", "Use fewer servers.")
        weights = from_ratios(offered / np.arange(1, c + 1))
        weights[-1] /= classes.idle(1)
        self._head, self._delayed = np.split(weights / weights.sum(), [c])
        tail = DenseTail(self._delayed, classes.loads[:1, None], np.array([classes.idle(1)]))
        self._highest = Count([FinitePart(self._head), tail]) if offered else nobody()

    def customers(self, k: int) -> Count:
        return self._highest

    def delay_probability(self, k: int) -> float:
        return float(self._delayed[0])

    def _box(self, shape: Shape) -> Floats:
        return self._highest.pmf(np.arange(shape[0]))

    def _cost(self, shape: Shape) -> Cost:
        return Cost(16.0 * shape[0], shape[0])

    def _audit(self) -> Accuracy:
        """The throughput against the arrivals."""
        busy = np.append(self._head, self._delayed) * np.arange(self.classes.servers + 1)
        served = self.classes.services[:1] * busy.sum()
        return audited(METHOD, mismatch(served, self.classes.arrivals[:1]))


class TwoClasses(OneClass):
    def __init__(self, classes: PriorityRates, tolerance: float) -> None:
        super().__init__(classes, tolerance)
        self._lower, self._tail, self._times, self._residual = two_class_steady_state(
            classes, busy_period_mixture(classes, _margin(classes), _QUADRATURE_ERROR)
        )
        self._levels = self._lower

    def customers(self, k: int) -> Count:
        return self._low if k else self._highest

    def delay_probability(self, k: int) -> float:
        if k == 0:
            return super().delay_probability(k)
        return min(1.0, float(matmul(self._tail.start, self._tail.step).sum()))

    def _by_high(self, states: Floats) -> Floats:
        """From the tail's states after n steps, level c - 1 + n by the number of the high class."""
        return np.add.reduceat(states / self._times, np.arange(self.classes.servers + 1), axis=-1)

    def _first_levels(self, count: int) -> Floats:
        """A row for each level, with the phases of the busy period as one."""
        if len(levels := self._levels) < count:
            reserve = partial(require_memory, what="the levels", mend="Use fewer servers.")
            steps = np.arange(1.0, count - self.classes.servers + 1 + _SPARE_LEVELS)
            above = Powers(self._tail.step, reserve).walk(self._tail.start, steps)
            levels = self._levels = np.vstack([self._lower, self._by_high(above)])
        return levels

    @cached_property
    def _low(self) -> Count:
        """The state with j of the high class lies j levels further up, so j steps further on."""
        c, tail = self.classes.servers, self._tail
        head = by_class(self._first_levels(2 * c - 1), (c + 1, c - 1)).sum(axis=0)
        weights = np.append(np.zeros(c), 1 / self._times[c:])
        back = tail.step.T.copy()  # a row times a matrix is the faster product
        for j in reversed(range(c)):
            weights = matmul(weights, back)
            weights[j] += 1 / self._times[j]
        weights = np.maximum(weights, 1e-300)  # where the whole tail underflows, or nearly
        low, _ = DenseTail.geometric(tail.start, tail.step, weights, tail.visits.solve(weights))
        return Count([FinitePart(head), low])

    def _box(self, shape: Shape) -> Floats:
        c, joint = self.classes.servers, np.zeros(shape)
        rows = min(shape[0], c)
        joint[:rows] = by_class(self._first_levels(rows + shape[1]), (rows, shape[1]))
        if shape[0] > c:
            fill_above(self.classes, joint[c - 1 :])
        return joint

    def _cost(self, shape: Shape) -> Cost:
        c, phases = self.classes.servers, len(self._times)
        doubles, multiplications = joint_cost(self.classes, shape) if shape[0] > c else (0, 0)
        return Cost(
            doubles + 5.0 * phases * (shape[1] + c), multiplications + phases**2.0 * shape[1]
        )

    def _audit(self) -> Accuracy:
        """The balance equations, and each class's throughput against its arrivals."""
        classes, c, tail = self.classes, self.classes.servers, self._tail
        above = self._by_high(tail.visits.solve_left(matmul(tail.start, tail.step)))
        levels, high = np.vstack([self._lower, above]), np.arange(c + 1)
        busy = np.array([(levels * high).sum(), (levels * (high[:, None] - high)).sum()])
        residual = mismatch(classes.services * busy, classes.arrivals)
        return audited(METHOD, max(residual, self._residual), 1 - classes.idle())


def _margin(classes: PriorityRates) -> float:
    """How near the branch point the transform of the busy period is needed.

    If the low class falls more slowly than busy periods do, their far tail never shows.
    """
    slowest = slowest_rate(classes)
    shares = (share for share in (2, 5, 16) if _grows(classes, slowest / share - slowest))
    return slowest / next(shares, _FAR_TAIL)


def _grows(classes: PriorityRates, s: float) -> bool:
    """Whether the strip grows, if each low customer is weighted by z = 1 - s / their arrivals."""
    c = classes.servers
    (rise, arrivals), (fall, service) = classes.arrivals.tolist(), classes.services.tolist()
    z, theta = 1 - s / arrivals, exponent(classes.on_one_server().interruptions(1), s)
    kept = theta / (c * fall + theta)
    for j in reversed(range(c)):
        # What is lost from j, for good or by the weights, before j - 1 is reached.
        lost = s * (1 - (c - j) * service / (z * arrivals)) + rise * kept
        if lost + j * fall <= 0:
            return True
        kept = lost / (lost + j * fall)
    return False
