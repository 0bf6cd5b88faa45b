"""The measures of a priority queue in its steady state, however it was solved."""

from functools import cached_property
from itertools import compress
from typing import Any, Literal

import numpy as np

from qbdcore._errors import ModelError, TooLargeError
from qbdcore._numerics import checks
from qbdcore._numerics.accuracy import Accuracy
from qbdcore._solution import Solution, WaitingSolution
from qbdcore._solvers.map_ph_c import MapPhC
from qbdcore._solvers.priority.box import PrioritySolver, nobody, require_axes
from qbdcore._solvers.priority.classes import PriorityRates
from qbdcore._solvers.priority.delays import ClassTransforms
from qbdcore._solvers.priority.distributions import ClassDuration
from qbdcore._solvers.priority.layers import Shape
from qbdcore._solvers.priority.one_server import OneServer
from qbdcore._solvers.priority.two_classes import OneClass, TwoClasses
from qbdcore._types import Floats
from qbdcore.distributions._count import Count
from qbdcore.distributions._duration import Duration
from qbdcore.distributions._families import Exponential
from qbdcore.models._priority.cut_chain import class_durations, steady_table
from qbdcore.streams._process import ArrivalProcess

PRIORITY_METHODS = ("auto", "first_passage", "matrix_analytic", "sparse")
# A class with this load changes nothing for the others, even under the heaviest load.
_TRACE = 1e-40


def _solver(classes: PriorityRates, method: str, tolerance: float) -> PrioritySolver:
    """For classes that all have arrivals, or for one without."""
    applies = {
        "first_passage": classes.servers == 1,
        "matrix_analytic": classes.size <= 1 + classes.preemptive,
        "sparse": True,
    }
    if method != "auto" and not applies[method]:
        scope = "one server" if method == "first_passage" else "two classes under preemption"
        raise ModelError(f'method "{method}" is for {scope}. Use method="auto".')
    if method in ("auto", "first_passage") and applies["first_passage"]:
        return OneServer(classes, tolerance)
    if method in ("auto", "matrix_analytic") and applies["matrix_analytic"]:
        try:
            return (OneClass if classes.size == 1 else TwoClasses)(classes, tolerance)
        except TooLargeError:  # a box may still do, if most of the servers are never needed
            if method != "auto":
                raise
    return steady_table(classes, tolerance)


class PriorityClass(WaitingSolution):
    """One class of a `PriorityQueue` in the steady state.

    A class without arrivals has the measures that a single customer of it would meet.

    Attributes
    ----------
    throughput : float
        Its customers leaving in a unit of time.
    utilization : float
        The share of the time that a server spends on it.
    """

    throughput: float
    utilization: float
    _classes: PriorityRates
    _k: int
    _solver: PrioritySolver
    _tolerance: float

    def __init__(
        self, classes: PriorityRates, k: int, solver: PrioritySolver, tolerance: float
    ) -> None:
        self._set(_classes=classes, _k=k, _solver=solver, _tolerance=tolerance)
        self._set(throughput=float(classes.arrivals[k]) * classes.unit)
        self._set(utilization=float(classes.loads[k]))

    @property
    def _measures(self) -> tuple[str, ...]:  # type: ignore[override]
        times = ("wait", "sojourn") if self._classes.servers == 1 else ("mean_sojourn",)
        return "customers", *times, "delay_probability", "throughput", "utilization"

    @property
    def _place(self) -> int:
        """Among the classes with arrivals."""
        return int(np.count_nonzero(self._classes.arrivals[: self._k]))

    @cached_property
    def _with_arrivals(self) -> PrioritySolver:
        """A solver in which this class is at `_place`, if need be with a trace of arrivals."""
        classes, k = self._classes, self._k
        if classes.arrivals[k]:
            return self._solver
        arrivals = classes.arrivals.copy()
        arrivals[k] = _TRACE * classes.services.min()
        kept = (arrivals > 0) & ((np.arange(classes.size) <= k) | (not classes.preemptive))
        return _solver(classes._replace(arrivals=arrivals).only(kept), "auto", self._tolerance)

    @cached_property
    def customers(self) -> Count:
        """The number present at a random time, those in service included."""
        return self._solver.customers(self._place) if self.throughput else nobody()

    @cached_property
    def delay_probability(self) -> float:
        """The share of arrivals who cannot start their service at once."""
        if self._classes.servers == 1:
            return self._delays.delay_probability
        if self.throughput:
            return self._solver.delay_probability(self._place)
        # It waits when the last class that it cannot pass would.
        ahead = self._place if self._classes.preemptive else self._solver.classes.size
        return self._solver.delay_probability(ahead - 1) if ahead else 0.0

    @cached_property
    def mean_sojourn(self) -> float:
        """The mean of the whole time present."""
        if self._classes.servers == 1:
            return float(self.sojourn.mean())
        solver = self._with_arrivals
        mean = solver.customers(self._place).mean() / solver.classes.arrivals[self._place]
        return float(mean) / self._classes.unit

    @cached_property
    def wait(self) -> Any:
        """A customer's time until its service first starts."""
        return self._duration("wait")

    @cached_property
    def sojourn(self) -> Any:
        """A customer's whole time present."""
        return self._duration("sojourn")

    @cached_property
    def _delays(self) -> ClassTransforms:
        return ClassTransforms(self._classes, self._k)

    def _duration(self, name: Literal["wait", "sojourn"]) -> Duration:
        if self._classes.servers == 1:
            return ClassDuration(self._delays, name)
        return self._followed[name == "sojourn"]

    @cached_property
    def _followed(self) -> tuple[Duration, Duration]:
        """The wait and the sojourn at several servers."""
        solver, k = self._with_arrivals, self._place
        if (classes := solver.classes).preemptive and k + 1 < classes.size:
            classes = classes.only(np.arange(k + 1))
            solver = _solver(classes, "auto", self._tolerance)
        if classes.size > 1:
            return class_durations(solver, k)
        arrivals, service = classes.arrivals[0] * classes.unit, classes.services[0] * classes.unit
        alone = MapPhC(ArrivalProcess.poisson(arrivals), Exponential(rate=service), classes.servers)
        return alone.wait, alone.sojourn


class PrioritySolution(Solution):
    """The steady state of a `PriorityQueue`.

    Attributes
    ----------
    classes : tuple
        The measures of each class, from the highest priority.
    utilization : float
        The share of the time that a server is busy.
    """

    _measures: tuple[str, ...] = ("classes", "utilization")
    classes: tuple[PriorityClass, ...]
    utilization: float
    _solved: np.ndarray[Any, Any]
    _solver: PrioritySolver

    def __init__(self, classes: PriorityRates, method: str, tolerance: float) -> None:
        solved = classes.arrivals > 0
        solved[0] |= not solved.any()
        solver = _solver(classes.only(solved), method, tolerance)
        self._set(_solved=solved, _solver=solver, utilization=float(classes.loads.sum()))
        self._set(
            classes=tuple(PriorityClass(classes, k, solver, tolerance) for k in range(classes.size))
        )

    @property
    def accuracy(self) -> Accuracy:
        """The method and its measured residual. `truncated_mass` is the mass outside `joint`."""
        return self._solver.accuracy

    @property
    def joint(self) -> Floats:
        """The probability of each state, with an axis for each class. It is built on first use."""
        require_axes(len(self.classes))
        joint = np.expand_dims(self._solver.joint, np.flatnonzero(~self._solved).tolist())
        joint.flags.writeable = False
        return joint

    def probability(self, state: object) -> float:
        """The probability of these numbers of each class, from the highest priority."""
        counts = checked_state(state, len(self.classes))
        if any(compress(counts, ~self._solved)):
            return 0.0
        return self._solver.probability(tuple(compress(counts, self._solved)))


def checked_state(state: Any, classes: int) -> Shape:
    listed = isinstance(state, tuple | list) or (isinstance(state, np.ndarray) and state.ndim == 1)
    if not listed or len(state) != classes:
        raise ModelError(
            f"state is {checks.shown(state)}, but must list a number for each of the {classes} "
            f"classes, such as {(0,) * classes}."
        )
    return tuple(checks.size(f"state[{k}]", n, least=0) for k, n in enumerate(state))
