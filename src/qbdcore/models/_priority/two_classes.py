"""The steady state of one class, or of two under preemption, on any number of servers."""

from functools import cached_property, partial

import numpy as np

from qbdcore._kernels.dense import product
from qbdcore._kernels.squaring import Powers
from qbdcore._numerics.accuracy import Accuracy, audited, mismatch
from qbdcore._numerics.checks import DEFAULT_TOLERANCE
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._types import Floats
from qbdcore.chains._levels import EndlessMiddle, solve_endless
from qbdcore.distributions._count import Count
from qbdcore.distributions._parts import Listed
from qbdcore.distributions._tails import DenseTail
from qbdcore.models._priority.box import ExactSolver, nobody
from qbdcore.models._priority.classes import Classes, from_ratios
from qbdcore.models._priority.layers import Cost, Shape, fill_above, joint_cost
from qbdcore.models._priority.strip import busy_period, by_class, slowest_rate, strip

METHOD = "matrix_analytic"
# A busy period's tail is right until it underflows, if the quadrature is graded this much finer
# than its slowest rate.
_FAR_TAIL = 64


class OneClass(ExactSolver):
    """The M/M/c queue of the highest class."""

    def __init__(self, classes: Classes, tolerance: float) -> None:
        super().__init__(classes, tolerance)
        c, offered = classes.servers, classes.arrivals[0] / classes.services[0]
        require_memory(64 * c, f"listing {counted(c)} servers", "Use fewer servers.")
        weights = from_ratios(offered / np.arange(1, c + 1))
        weights[-1] /= classes.idle(1)
        self._head, self._delayed = np.split(weights / weights.sum(), [c])
        tail = DenseTail(self._delayed, classes.loads[:1, None], np.array([classes.idle(1)]))
        self._highest = Count([Listed(self._head), tail]) if offered else nobody()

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
    def __init__(self, classes: Classes, tolerance: float) -> None:
        super().__init__(classes, tolerance)
        self._strip = strip(classes, busy_period(classes, _margin(classes)))
        self._levels = solve_endless(self._strip.chain, "auto", DEFAULT_TOLERANCE)
        assert isinstance(self._levels.middle, EndlessMiddle)
        self._middle = self._levels.middle

    def customers(self, k: int) -> Count:
        return self._low if k else self._highest

    def delay_probability(self, k: int) -> float:
        if k == 0:
            return super().delay_probability(k)
        return min(1.0, float(self._levels.masses[self.classes.servers]) + self._middle.tail.mass)

    @cached_property
    def _readings(self) -> Floats:
        """Turns the state of the tail after n steps into the probabilities of level c + 1 + n."""
        middle = self._middle
        falls, rises = np.split(middle.ways.occupancy, [middle.ways.down.count])
        stays = product(middle.ratio, product(middle.returns, falls)) + rises
        return np.asarray(stays / middle._times[:, None])

    def _first_levels(self, count: int) -> Floats:
        """A row for each level, with the phases of the busy period as one."""
        c, tail, (_, high, low) = self.classes.servers, self._middle.tail, self._strip
        table = np.zeros((max(count, c + 3), c + 1))
        np.add.at(table, (high + low, high), self._levels.weights)
        if count > c + 1:
            readings = np.add.reduceat(self._readings, np.arange(c + 1), axis=1)
            reserve = partial(require_memory, what="the levels", mend="Use fewer servers.")
            steps = np.arange(count - c - 1.0)
            table[c + 1 : count] = Powers(tail.step, reserve).walk(tail.start, steps, readings)
        return table

    @cached_property
    def _low(self) -> Count:
        """The state with j of the high class lies j levels further up, so j steps further on."""
        c, tail = self.classes.servers, self._middle.tail
        head = by_class(self._first_levels(2 * c + 1), (c + 1, c + 1)).sum(axis=0)
        weights = self._readings[:, c:].sum(axis=1)
        for j in reversed(range(c)):
            weights = product(tail.step, weights) + self._readings[:, j]
        weights = np.maximum(weights, 1e-300)  # where the whole tail underflows, or nearly
        low, _ = DenseTail.geometric(tail.start, tail.step, weights, tail.visits.solve(weights))
        return Count([Listed(head), low])

    def _box(self, shape: Shape) -> Floats:
        c, joint = self.classes.servers, np.zeros(shape)
        rows = min(shape[0], c)
        joint[:rows] = by_class(self._first_levels(rows + shape[1]), (rows, shape[1]))
        if shape[0] > c:
            fill_above(self.classes, joint[c - 1 :])
        return joint

    def _cost(self, shape: Shape) -> Cost:
        c, phases = self.classes.servers, len(self._middle.tail.start)
        doubles, multiplications = joint_cost(self.classes, shape)
        return Cost(doubles + 4.0 * c * (shape[1] + c), multiplications + phases**2.0 * shape[1])

    def _audit(self) -> Accuracy:
        """The balance equations, and each class's throughput against its arrivals."""
        (_, high, low), classes, weights = self._strip, self.classes, self._levels.folded()
        busy = np.array([high, np.minimum(low, classes.servers - high)]) * weights
        residual = mismatch(classes.services * busy.sum(axis=1), classes.arrivals)
        return audited(METHOD, max(residual, self._levels.accuracy.residual), 1 - classes.idle())


def _margin(classes: Classes) -> float:
    """How near the branch point the transform of the busy period is needed.

    If the low class falls more slowly than busy periods do, their far tail never shows. That is so
    if the strip, with each of its customers weighted by z, grows for a z short of the branch point.
    """
    c, slowest = classes.servers, slowest_rate(classes)
    (rise, arrivals), (fall, service) = classes.arrivals.tolist(), classes.services.tolist()
    s = -slowest / 2
    z, total = 1 - s / arrivals, rise + c * fall + s
    returning = 2 * c * fall / (total + max(0, total * total - 4 * rise * c * fall) ** 0.5)
    kept = 1 - returning
    for j in reversed(range(c)):
        # What is lost from j, for good or by the weights, before j - 1 is reached.
        lost = s * (1 - (c - j) * service / (z * arrivals)) + rise * kept
        if lost + j * fall <= 0:
            return slowest / 2
        kept = lost / (lost + j * fall)
    return slowest / _FAR_TAIL
