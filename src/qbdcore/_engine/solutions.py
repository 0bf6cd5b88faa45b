"""The solutions of queues, whichever route found their measures."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property
from operator import attrgetter
from typing import Any, Generic, TypeVar, cast

import numpy as np

from qbdcore._engine.flows import TOO_RARE, Cut
from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._numerics.accuracy import Accuracy
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._solution import WaitingSolution
from qbdcore._solvers.queue_measures import QueueMeasures
from qbdcore._types import Floats
from qbdcore.distributions._count import Count
from qbdcore.distributions._phase_type import PhaseType
from qbdcore.distributions._tails import DenseTail
from qbdcore.streams._process import thinned
from qbdcore.streams._stream import Stream, process_of, stream_of

_Measure = TypeVar("_Measure")

# The rows of a table.
BASIC = (
    "customers",
    "waiting",
    "wait",
    "sojourn",
    "delay_probability",
    "throughput",
    "utilization",
)
WITH_LOSSES = (*BASIC[:5], "blocking_probability", "abandonment_probability", *BASIC[5:])


class Forwarded(Generic[_Measure]):
    """A measure that is read from the attribute `holder` of a solution, which computes it."""

    def __init__(self, holder: str = "_found") -> None:
        self._holder = holder

    def __set_name__(self, owner: type, name: str) -> None:
        self._read = attrgetter(f"{self._holder}.{name}")

    def __get__(self, solution: object, owner: type) -> _Measure:
        return cast(_Measure, self if solution is None else self._read(solution))


class QueueSolution(WaitingSolution):
    """The steady state of a queue.

    Attributes
    ----------
    customers, waiting : Count
        The number present at a random time, and the number not in service.
    wait, sojourn : Duration
        An admitted customer's time in the line, ended by service or by giving up; and its whole
        time present.
    mean_sojourn : float
        The mean of the latter, by Little's law.
    blocking_probability : float
        The share of arrivals who are turned away.
    delay_probability, abandonment_probability : float
        The shares of admitted customers who must wait, and who give up.
    throughput : float
        Served customers leaving in a unit of time.
    utilization : float
        The share of the time that a server is busy.
    accuracy : Accuracy
        The method, its measured residual, and any mass beyond a cut.
    """

    customers, waiting = Forwarded[Count](), Forwarded[Count]()
    wait, sojourn, mean_sojourn = Forwarded[Any](), Forwarded[Any](), Forwarded[float]()
    blocking_probability, abandonment_probability = Forwarded[float](), Forwarded[float]()
    delay_probability, throughput, utilization = (Forwarded[float]() for _ in range(3))
    accuracy = Forwarded[Accuracy]()
    _found: QueueMeasures

    def __init__(self, found: QueueMeasures, table: Iterable[str], **more: Any) -> None:
        self._set(_found=found, _measures=tuple(table), **more)

    def _served_within(self, times: Floats) -> Floats:
        wait, served = self._found.served_wait
        return self._found.admitted_share * served * wait.cdf(times)


def without_durations(table: Iterable[str]) -> tuple[str, ...]:
    """For where their percentiles would take minutes, or be refused."""
    return *(name for name in table if name not in ("wait", "sojourn")), "mean_sojourn"


class FlowSolution(QueueSolution):
    """The steady state of a queue, with its periods and streams as well.

    Attributes
    ----------
    served_wait, abandoned_wait : Duration
        The wait of the customers who are served, and of those who give up.
    idle_period, busy_period : Duration
        The length of a stay with nobody present, and with somebody.
    served_per_busy_period : Count
        How many customers leave served in one busy period.
    departures, overflow : Stream
        The customers who leave served, and the arrivals who are turned away.
    admitted_between_overflows : Count
        How many arrivals are admitted between two that are turned away.
    cut
        Where the chain of `departures` ends, unless that is the capacity or it needs no end.
    """

    idle_period, busy_period = Forwarded[PhaseType]("_flows"), Forwarded[Any]("_flows")
    served_per_busy_period = Forwarded[Count]("_flows")
    departures, cut = Forwarded[Stream]("_flows"), Forwarded[Cut | None]("_flows")
    _flows: Any
    # The arrivals, if nothing but a constant chance of admission turns any away.
    _thinned: Stream | None

    def __init__(
        self, found: QueueMeasures, flows: Any, thinned: Stream | None = None, **more: Any
    ) -> None:
        super().__init__(found, (*WITH_LOSSES, *more), _flows=flows, _thinned=thinned, **more)

    @property
    def served_wait(self) -> Any:
        return self._found.served_wait[0]

    @property
    def abandoned_wait(self) -> Any:
        if not self.abandonment_probability > TOO_RARE:
            raise ModelError(
                "nobody gives up in this queue, or too few for doubles, so it has no "
                "abandoned_wait. Use wait."
            )
        return self._found.abandoned_wait

    @cached_property
    def overflow(self) -> Stream:
        lost = self._losses()
        if self._thinned is None:
            return cast(Stream, self._flows.overflow)
        return stream_of(thinned(process_of(self._thinned), lost, self._found.admitted_share))

    @cached_property
    def admitted_between_overflows(self) -> Count:
        lost, kept = self._losses(), self._found.admitted_share
        if self._thinned is None:
            return cast(Count, self._flows.admitted_between_overflows)
        return Count([DenseTail(np.ones(1), np.array([[kept]]), np.array([lost]))])

    def _losses(self) -> float:
        if not self.blocking_probability > TOO_RARE:
            raise ModelError(
                f"this queue loses nobody, or too few for doubles (blocking_probability is "
                f"{self.blocking_probability:.3g}), so it has no overflow. "
                "Set a capacity that it fills, or an admission below 1."
            )
        return self.blocking_probability


class JointSolution(QueueSolution):
    """The steady state of a queue whose state is the number present and one other count.

    Attributes
    ----------
    joint : ndarray
        `joint[n, r]` is the probability of n present and r of the other. It leaves out a mass of
        at most `tol`.
    """

    _rows: Callable[[range], Floats]  # of `joint`
    _other: str
    _tolerance: float
    _length: int | None

    def __init__(
        self,
        found: QueueMeasures,
        table: Iterable[str],
        other: str,
        rows: Callable[[range], Floats],
        tolerance: float,
        length: int | None = None,
        **more: Any,
    ) -> None:
        super().__init__(found, table, _other=other, _rows=rows, **more)
        self._set(_tolerance=tolerance, _length=length)

    @cached_property
    def joint(self) -> Floats:
        length = self._length or int(self.customers.isf(self._tolerance)) + 1
        columns = self._rows(range(1)).shape[1]
        what = f"a joint distribution of {counted(length)} by {counted(columns)} states"
        require_memory(48 * length * columns, what, "Raise tol, or use probability(state).")
        joint = self._rows(range(length))
        joint.flags.writeable = False
        return joint

    def probability(self, state: tuple[int, int]) -> float:
        """The probability of one state, which is indexed as in `joint`."""
        try:
            present, other = state
        except (TypeError, ValueError):
            raise ModelError(
                f"state is {checks.shown(state)}, but must be a pair (present, {self._other})."
            ) from None
        present, other = (
            checks.whole_number("state[0]", present, 0),
            checks.whole_number("state[1]", other, 0),
        )
        row = self._rows(range(present, present + 1))[0]
        return float(row[other]) if other < len(row) else 0.0
