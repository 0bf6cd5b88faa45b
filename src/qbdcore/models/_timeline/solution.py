"""The measures of a timeline: of the whole, of each interval, and at a moment."""

from __future__ import annotations

import html
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._engine.transient import one_or_all
from qbdcore._errors import ModelError, QbdError
from qbdcore._numerics import checks
from qbdcore._numerics.accuracy import Accuracy
from qbdcore._numerics.progress import Progress
from qbdcore._solution import Solution, WaitingSolution, aligned, formatted, remarks
from qbdcore._types import Floats
from qbdcore.distributions._count import Count, count_of
from qbdcore.distributions._duration import Duration
from qbdcore.models._timeline.course import Course
from qbdcore.models._timeline.passage import IntervalPassage
from qbdcore.models._timeline.regime import SERVED
from qbdcore.models._timeline.waits import Cohort, TimelineWait

if TYPE_CHECKING:
    import pandas as pd

_SHARES = ("delay_probability", "blocking_probability", "abandonment_probability", "utilization")


class SpanSolution(WaitingSolution):
    """The measures of some intervals of a timeline, over some of its scenarios.

    Attributes
    ----------
    start, length : float
        Of this span of time.
    arrivals, load, servers : float
        The mean number who arrive; and the erlangs offered and the servers, averaged over time.
    customers, waiting : Count
        At a random time. A model's other counts are here too.
    wait : Duration
        Of the admitted customers who arrive in the span, until service begins or they give up.
    delay_probability, blocking_probability, abandonment_probability : float
        Of those who arrive in the span, as for a `Queue`; 0 if nobody does.
    utilization, occupancy : float
        Two names for the share of the servers' time in which they are busy; 0 without servers.
    """

    _courses: Sequence[Course]
    _span: range
    _part: int | None

    def __init__(self, courses: Sequence[Course], span: range, part: int | None = None) -> None:
        self._set(_courses=courses, _span=span, _part=part)

    @cached_property
    def _passages(self) -> list[IntervalPassage]:
        return [course[i] for course in self._courses for i in self._span]

    @cached_property
    def _count_names(self) -> tuple[str, ...]:
        first = self._passages[0]
        return tuple(first.regime.counts(first.stage.chain, self._part))

    @cached_property
    def _measures(self) -> tuple[str, ...]:  # type: ignore[override]
        if self._passages[0].stage.chain.join is None:
            return self._count_names
        classes = ("classes",) * bool(self._passages[0].regime.classes and self._part is None)
        return *self._count_names, "wait", *_SHARES, *classes

    @cached_property
    def _cohorts(self) -> list[Cohort]:
        if self._passages[0].stage.chain.join is None:
            raise ModelError("this model describes no line of customers. Use its counts.")
        every: Sequence[int | None] = range(self._passages[0].regime.classes) or [None]
        parts = every if self._part is None else [self._part]
        return [Cohort(x, i, part) for x in self._courses for i in self._span for part in parts]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._count_names:
            raise AttributeError(f"a timeline's solution has no measure {name!r}")
        return self._averaged(name)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *self._count_names})

    def _averaged(self, name: str) -> Count:
        total = self.length * len(self._courses)
        return _count(name, self._part, [(x, x.spent / total) for x in self._passages])

    @cached_property
    def customers(self) -> Count:
        return cast(Count, self.__getattr__("customers"))

    @cached_property
    def waiting(self) -> Count:
        return cast(Count, self.__getattr__("waiting"))

    @cached_property
    def classes(self) -> tuple[SpanSolution, ...]:
        """The same measures for each class of customers, if the model has classes."""
        parts = range(self._passages[0].regime.classes)
        return tuple(SpanSolution(self._courses, self._span, part) for part in parts)

    @cached_property
    def scenarios(self) -> tuple[SpanSolution, ...]:
        """The same measures in each scenario."""
        return tuple(SpanSolution([course], self._span, self._part) for course in self._courses)

    @property
    def start(self) -> float:
        return float(sum(self._courses[0].lengths[: self._span.start]))

    @property
    def length(self) -> float:
        return float(sum(self._courses[0].lengths[self._span.start : self._span.stop]))

    def _time_average(self, name: str) -> float:
        values = [getattr(x.regimes[i], name) for x in self._courses for i in self._span]
        lengths = [x.lengths[i] for x in self._courses for i in self._span]
        return float(values[0] if len(set(values)) == 1 else np.average(values, weights=lengths))

    @property
    def servers(self) -> float:
        return self._time_average("servers")

    @property
    def load(self) -> float:
        return self._time_average("load")

    @property
    def arrivals(self) -> float:
        return sum(x.admitted + x.blocked for x in self._cohorts) / len(self._courses)

    @cached_property
    def wait(self) -> Duration:
        for passage in self._passages:
            passage.regime.require_waits()
        return TimelineWait(self._cohorts)

    def _of_admitted(self, number: float) -> float:
        return min(float(number / sum(x.admitted for x in self._cohorts)), 1.0) if number else 0.0

    @property
    def delay_probability(self) -> float:
        return self._of_admitted(sum(x.split[1] for x in self._cohorts))

    @property
    def abandonment_probability(self) -> float:
        return self._of_admitted(sum(x.totals(1)[0] for x in self._cohorts))

    @property
    def blocking_probability(self) -> float:
        blocked = sum(x.blocked for x in self._cohorts) / len(self._courses)
        return blocked and blocked / self.arrivals

    @property
    def utilization(self) -> float:
        offered = sum(x.regime.servers * x.length for x in self._passages)
        return float(offered and min(sum(x.busy(self._part) for x in self._passages) / offered, 1))

    occupancy = utilization

    def _served_within(self, times: Floats) -> Floats:
        if not (arrivals := self.arrivals * len(self._courses)):
            return (times >= 0).astype(float)
        served = np.zeros(len(times))
        with Progress("Following the waits", len(self._cohorts)) as progress:
            for cohort in self._cohorts:
                served += [_served(cohort, t) for t in times.tolist()]
                progress.advance()
        return np.minimum(served / arrivals, 1)


def _served(cohort: Cohort, t: float) -> float:
    if t == np.inf:
        return cohort.admitted - float(cohort.totals(1)[0])
    return float(cohort.after(t)[SERVED]) if t >= 0 else 0.0


def _count(name: str, part: int | None, shares: list[tuple[IntervalPassage, Floats]]) -> Count:
    """From the shares of the states of some passages' whole chains."""
    chains = ((x.regime, x.stage.chain) for x, _ in shares)
    values = [regime.counts(x, part)[name].repeat(x.source.phases) for regime, x in chains]
    return count_of(np.concatenate(values), np.concatenate([x for _, x in shares]))


class TimelineSolution(SpanSolution):
    """The measures of a whole timeline. It prints as a table with a row for each interval.

    Attributes
    ----------
    intervals, scenarios : tuple
        The same measures for each interval, and the whole solution for each scenario.
    accuracy : Accuracy
        Its `truncated_mass` bounds what the cuts add to the errors of the probabilities at a time.
    """

    _note: str

    def __init__(self, courses: Sequence[Course], note: str = "") -> None:
        super().__init__(courses, range(len(courses[0].regimes)))
        self._set(_note=note)

    @cached_property
    def intervals(self) -> tuple[SpanSolution, ...]:
        return tuple(SpanSolution(self._courses, range(i, i + 1)) for i in self._span)

    @cached_property
    def scenarios(self) -> tuple[TimelineSolution, ...]:
        return tuple(TimelineSolution([course], self._note) for course in self._courses)

    @cached_property
    def accuracy(self) -> Accuracy:
        lost = max(sum(course[i].lost for i in self._span) for course in self._courses)
        drift = (abs(float(x.spent.sum()) / x.length - 1) for x in self._passages)
        residual = max(*drift, *(course.residual for course in self._courses))
        return Accuracy("uniformisation", residual, lost, not self._note, self._note)

    def at(self, t: ArrayLike) -> Any:
        """The counts at a time, or a list of them for several. At a change, those just after it.

        A periodic timeline takes any time from 0, and another any up to its end.
        """
        given, lengths = checks.times("t", t), self._courses[0].lengths
        edges, answers = np.append(0, np.cumsum(lengths)), []
        for time in given.ravel().tolist():
            within = time % edges[-1] if self._courses[0].is_periodic else time
            if within > edges[-1] * (1 + 1e-12):
                raise ModelError(
                    f"t is {time}, but the timeline ends at {edges[-1]:.6g}. Add an interval."
                )
            i = min(int(np.searchsorted(edges, within * (1 + 1e-13), "right")), len(lengths)) - 1
            offset, passages = (
                min(max(within - edges[i], 0), lengths[i]),
                self.intervals[i]._passages,
            )
            shares = [(x, x.until(offset)[0] / len(passages)) for x in passages]
            counts = {name: _count(name, None, shares) for name in self._count_names}
            answers.append(Solution(counts, t=time, accuracy=self.accuracy))
        return one_or_all(given, answers)

    def to_frame(self, within: float | None = None) -> pd.DataFrame:
        """A row for each interval, with its `service_level` for a time `within` if one is given."""
        import pandas as pd

        return pd.DataFrame(columns_of(self, within)).rename_axis("interval")

    def _summary(self) -> dict[str, Any]:
        columns = columns_of(self)
        rows = [dict(zip(columns, x, strict=True)) for x in zip(*columns.values(), strict=True)]
        data = super()._summary()
        data["measures"]["intervals"] = rows
        return data

    def __repr__(self) -> str:
        return "\n\n".join([table_of(columns_of(self, whole=True)), *remarks(self.accuracy)])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def columns_of(
    solution: TimelineSolution, within: float | None = None, whole: bool = False
) -> dict[str, list[float]]:
    """Each figure that the model has, by interval; and last that of the `whole`, if it is asked."""
    names = [x for x in solution._measures if x != "classes"]
    names = ["start", "length", *["arrivals", "load", "servers"] * ("wait" in names), *names]
    spans, columns = [*solution.intervals, *[solution] * whole], {}
    with Progress("Tabulating", len(names) * len(spans)) as progress:
        for name in names:
            figures, heading = [], name
            try:
                for span in spans:
                    if hasattr(measure := getattr(span, name), "ppf"):
                        heading, measure = f"{name}.mean", measure.mean()
                    figures.append(float(measure))
                    progress.advance()
            except QbdError:
                continue  # `to_dict` and the measure itself give the reason
            if not np.isnan(figures).all():
                columns[heading] = figures
    if within is not None:
        time = checks.number("within", within)
        columns["service_level"] = [span.service_level(time) for span in spans]
    return columns


def table_of(columns: dict[str, list[float]]) -> str:
    """Its last row is that of the whole. A column of zeros is left out."""
    starts = [*map(formatted, columns["start"][:-1]), "all"]
    shown = [["start", *starts]] + [
        [name.removesuffix("_probability"), *(f"{x:.4g}" if x < 1e4 else f"{x:.0f}" for x in xs)]
        for name, xs in columns.items()
        if name not in ("start", "length") and any(xs)
    ]
    return aligned([list(row) for row in zip(*shown, strict=True)])
