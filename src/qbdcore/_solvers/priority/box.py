"""What every solver offers, and the box of states that a joint distribution is listed on."""

import math
from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from qbdcore._errors import TooLargeError
from qbdcore._numerics.accuracy import Accuracy, not_converged
from qbdcore._numerics.checks import EPSILON
from qbdcore._numerics.memory import counted, fits, require_memory
from qbdcore._solvers.priority.classes import PriorityRates
from qbdcore._solvers.priority.layers import Cost, Shape
from qbdcore._types import Floats
from qbdcore.distributions._count import Count
from qbdcore.distributions._parts import FinitePart

# About ten minutes' worth.
MOST_MULTIPLICATIONS = 3e12
# The most axes of an array in NumPy.
MOST_AXES = 64
# A box of this many states is found in about a millisecond.
_SMALL_BOX = 50_000


class PrioritySolver(ABC):
    classes: PriorityRates

    @abstractmethod
    def customers(self, k: int) -> Count: ...

    @abstractmethod
    def delay_probability(self, k: int) -> float: ...

    @abstractmethod
    def probability(self, state: Shape) -> float: ...

    @property
    @abstractmethod
    def joint(self) -> Floats: ...

    @property
    @abstractmethod
    def accuracy(self) -> Accuracy: ...


class ExactSolver(PrioritySolver):
    """It knows each class's own distribution, and can list any box without cutting the chain."""

    def __init__(self, classes: PriorityRates, tolerance: float) -> None:
        self.classes, self._tolerance = classes, tolerance
        self._listed = np.empty((0,) * min(classes.size, MOST_AXES))

    @abstractmethod
    def _box(self, shape: Shape) -> Floats: ...

    @abstractmethod
    def _cost(self, shape: Shape) -> Cost: ...

    @abstractmethod
    def _audit(self) -> Accuracy: ...

    def _sides(self, tolerance: float) -> list[tuple[int, float]]:
        """Each class gets an equal share of the mass that may lie outside."""
        share = 0.999 * tolerance / self.classes.size  # with room for rounding in a sum
        return [side_within(self.customers(k), share) for k in range(self.classes.size)]

    def _shape_at(self, tolerance: float) -> Shape:
        return tuple(length for length, _ in self._sides(tolerance))

    @cached_property
    def _own_sides(self) -> list[tuple[int, float]]:
        return self._sides(self._tolerance)

    @cached_property
    def accuracy(self) -> Accuracy:
        return replace(self._audit(), truncated_mass=sum(mass for _, mass in self._own_sides))

    @cached_property
    def joint(self) -> Floats:
        shape, beyond = zip(*self._own_sides, strict=True)
        require_box(shape, self._cost, self._shape_at, self._tolerance)
        joint = self._listed = self._box(shape) if self.classes.arrivals.any() else np.ones(1)
        # The classes' own tails, which are found apart from the box, say what it must lack.
        lacking, least, most = 1 - float(joint.sum()), max(beyond), sum(beyond)
        excess = max(lacking - most, least - lacking)
        if not excess <= 1e-11 + 100 * EPSILON / self.classes.idle():
            reason = f"the joint distribution lacks {lacking:.3g}, not about {most:.3g}"
            raise not_converged(self.accuracy.method, reason, abs(excess))
        return joint

    def probability(self, state: Shape) -> float:
        require_axes(len(state))
        if not self.classes.arrivals.any():
            return float(not any(state))
        listed = self._listed
        if not is_inside(state, listed.shape):
            if any(n > 100 and not self.customers(k).sf(n - 1) for k, n in enumerate(state)):
                return 0.0
            # With room for the neighbours, which tend to be asked for next.
            shape = tuple(max(2 * n + 2, old) for n, old in zip(state, listed.shape, strict=True))
            if math.prod(shape) > _SMALL_BOX:
                shape = tuple(n + 1 for n in state)
            require_box(shape, self._cost, mend="Ask for a state with fewer customers.")
            listed = self._box(shape)
            if listed.size >= self._listed.size:
                self._listed = listed
        return float(listed[state])


class JointTable(PrioritySolver):
    """A joint distribution on a box, with nothing known outside it."""

    def __init__(self, classes: PriorityRates, joint: Floats, accuracy: Accuracy) -> None:
        self.classes, self._joint, self._accuracy = classes, joint, accuracy

    @property
    def joint(self) -> Floats:
        return self._joint

    @property
    def accuracy(self) -> Accuracy:
        return self._accuracy

    def customers(self, k: int) -> Count:
        return Count([FinitePart(marginal(self._joint, k))])

    def delay_probability(self, k: int) -> float:
        counts = np.indices(self._joint.shape, sparse=True)
        ahead = sum(counts[: k + 1 if self.classes.preemptive else None])
        return min(1.0, float((self._joint * (ahead >= self.classes.servers)).sum()))

    def probability(self, state: Shape) -> float:
        return float(self._joint[state]) if is_inside(state, self._joint.shape) else 0.0


def side_within(count: Count, mass: float) -> tuple[int, float]:
    """How many values hold all of a count but this mass at most, and the mass that they lack."""
    tails = count.sf(np.arange(128))  # a short list is quicker than a search
    if tails[-1] <= mass:
        last = int(np.argmax(tails <= mass))
        return last + 1, float(tails[last])
    last = int(count.isf(mass))
    return last + 1, count.sf(last)


def is_inside(state: Shape, shape: Shape) -> bool:
    return all(n < length for n, length in zip(state, shape, strict=True))


def nobody() -> Count:
    return Count([FinitePart(np.ones(1))])


def marginal(joint: Floats, k: int) -> Floats:
    return np.asarray(joint.sum(axis=tuple(axis for axis in range(joint.ndim) if axis != k)))


def require_axes(count: int) -> None:
    if count > MOST_AXES:
        raise TooLargeError(
            f"a joint distribution of {count} classes has too many axes for an array, which may "
            f"have {MOST_AXES}. Merge classes."
        )


def require_box(
    shape: Shape,
    cost: Callable[[Shape], Cost],
    shape_at: Callable[[float], Shape] | None = None,
    tolerance: float = 0,
    mend: str = "Use fewer classes or a lower load.",
) -> None:
    """Refuse a box that is past the memory or would take too long, and name a tol that would do."""
    if _is_within_reach(cost(shape)):
        return
    if shape_at is not None:
        powers = range(-2, math.floor(math.log10(tolerance) + 1e-9), -1)
        fitting = bisect_left(
            powers, True, key=lambda p: not _is_within_reach(cost(shape_at(10.0**p)))
        )
        mend = f"Use tol=1e{powers[fitting - 1]}." if fitting else f"No tol would fit. {mend}"
    what = f"a box of {' by '.join(map(counted, shape))} customers"
    require_within_reach(cost(shape), what, mend)


def _is_within_reach(cost: Cost) -> bool:
    return cost.multiplications <= MOST_MULTIPLICATIONS and fits(8 * cost.doubles)


def require_within_reach(cost: Cost, what: str, mend: str) -> None:
    require_memory(min(8 * cost.doubles, 1e300), what, mend)
    if cost.multiplications > MOST_MULTIPLICATIONS:
        work = f"about {cost.multiplications:.1g} multiplications"
        raise TooLargeError(f"{what} would take {work}, which is too long. {mend}")
