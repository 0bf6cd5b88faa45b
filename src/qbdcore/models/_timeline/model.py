"""A model whose parameters change from one interval to the next."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from qbdcore._engine.model import Model
from qbdcore._errors import ModelError
from qbdcore._numerics import checks, units
from qbdcore._numerics.progress import Progress
from qbdcore._value import Value
from qbdcore.models._queue import Queue
from qbdcore.models._template import Template, dotted
from qbdcore.models._timeline.course import Course
from qbdcore.models._timeline.passage import Stages
from qbdcore.models._timeline.queue import QueueRegime
from qbdcore.models._timeline.regime import Regime
from qbdcore.models._timeline.solution import TimelineSolution

Changes = dict[str, tuple[Any, ...]]

_ARRIVAL_RATES = ("arrivals.rate", "arrival_rate")
_MOST_EFFORT = 6e9  # products: about ten seconds
_SIMPLIFIED = (
    "The service is replaced by an exponential one of the same mean, since its phases would take "
    'long to follow at so many servers. method="exact" follows them.'
)


class Timeline(Value):
    """A model whose load, staff or other parameters change by interval, solved exactly.

    A change applies at once, to those in service too, and phases carry over.

    Parameters
    ----------
    model : Queue
        Or another model with a `transient`, if no change alters the meaning of its states.
    changes : mapping
        For parameters named as in `sweep`, a value for each interval, or one number for all.
        "arrivals.rate" and "servers" may be 0.
    lengths : float or sequence
        One length for all intervals, or one for each.
    start : str or int
        "empty"; a number present; "steady", for the first interval's values; or "periodic", if the
        timeline repeats for ever. Otherwise the last interval's values hold after the end.
    shift_end : str
        When servers fall: with "finish", those who go are picked at random, and a busy one
        finishes its customer, who leaves the counts. With "requeue" the idle go first, and an
        unfinished customer returns to the head of the line and starts again.
    scenarios : list of mappings, optional
        Further changes, equally likely, of which one holds for a whole run.

    Raises
    ------
    ModelError
        If the lists differ in length, a parameter is unknown, or an interval's model is not valid.

    References
    ----------
    Jensen's uniformisation, as in Sommereder, Advanced Markov Chain Techniques in Queueing
    Networks, 2009, chapter 2.

    Examples
    --------
    >>> import qbdcore as qc
    >>> desk = qc.Queue(arrivals=qc.Poisson(1), service=qc.Exponential(mean=1))
    >>> day = qc.Timeline(desk, {"arrivals.rate": [2, 7, 1], "servers": [3, 5, 4]}, lengths=4)
    >>> [round(x.service_level(0.5), 3) for x in day.solve().intervals]
    [0.911, 0.479, 0.493]
    """

    _parameters = ("model", "changes", "lengths", "start", "shift_end", "scenarios")
    model: Any
    lengths: tuple[float, ...]
    start: str | int
    shift_end: str
    _changes: Changes
    _scenarios: tuple[Changes, ...] | None
    _schedules: list[Schedule]

    def __init__(
        self,
        model: Any,
        changes: Mapping[str, Any],
        *,
        lengths: float | Sequence[float],
        start: str | int = "empty",
        shift_end: str = "finish",
        scenarios: Sequence[Mapping[str, Any]] | None = None,
    ) -> None:
        if getattr(type(model), "_description", Model._description) is Model._description:
            raise ModelError(
                f"model is {checks.shown(model)}, whose states a timeline cannot follow. "
                "Use a Queue."
            )
        if scenarios is not None and not (isinstance(scenarios, list | tuple) and scenarios):
            raise ModelError(
                f"scenarios is {checks.shown(scenarios)}, but must be a list of one or more "
                'mappings, such as [{"arrivals.rate": [2, 4]}].'
            )
        given = [_checked("changes", changes)]
        given += [_checked(f"scenarios[{i}]", x) for i, x in enumerate(scenarios or ())]
        spans = _checked("lengths", {"lengths": lengths})
        count = _interval_count([*given, spans])
        own, *others = ({name: _listed(x, count) for name, x in each.items()} for each in given)
        self._set(
            model=model,
            lengths=tuple(
                checks.positive_vector("lengths", _listed(spans["lengths"], count)).tolist()
            ),
            start=checks.choice("start", start, ("empty", "steady", "periodic"))
            if isinstance(start, str)
            else checks.size("start", start, least=0),
            shift_end=checks.choice("shift_end", shift_end, ("finish", "requeue")),
            _changes=own,
            _scenarios=tuple(others) or None,
        )
        shared: dict[Any, Regime] = {}
        self._set(_schedules=[Schedule(model, own | x, count, shared) for x in others or [{}]])
        if unit := units.of_model(model):
            units.remember(self, unit)

    @property
    def changes(self) -> Changes:
        """For each parameter, its value in each interval."""
        return dict(self._changes)

    @property
    def scenarios(self) -> tuple[Changes, ...] | None:
        """The further changes of each scenario, if there are any."""
        return self._scenarios and tuple(map(dict, self._scenarios))

    def solve(self, method: str = "auto", tol: float = 1e-12) -> TimelineSolution:
        """The measures of each interval, and of the whole.

        Parameters
        ----------
        method : str
            "exact"; "exponential", which approximates the service by its mean; or "auto", which is
            exact unless the phases of the service would take more than some seconds.
        tol : float
            About what each interval may add to the sum of the errors of the probabilities.

        Returns
        -------
        Solution
            With the counts `customers` and `waiting`, averaged over time; `utilization`; and for
            those who arrive, `wait`, `service_level(t)`, `delay_probability`,
            `blocking_probability` and `abandonment_probability`. `intervals[i]` and
            `scenarios[k]` have the same; `at(t)` has the counts at a time; `to_frame()` is a table.

        Raises
        ------
        UnstableError
            If a periodic timeline has more work than it can do.
        ModelError
            If customers would wait for ever after the last server has left.
        """
        return solution_of(*courses_of(self, method, tol))

    def _key(self) -> tuple[object, ...]:
        changes = (self._changes, *(self._scenarios or ()))
        frozen = (frozenset((name, _frozen(x)) for name, x in each.items()) for each in changes)
        return Timeline, self.model, self.lengths, self.start, self.shift_end, *frozen


class Schedule:
    """The `regimes` of one scenario. Intervals with the same values have one that is `shared`."""

    def __init__(self, model: Any, changes: Changes, count: int, shared: dict[Any, Regime]) -> None:
        self._template, self._changes, self._shared = (
            Template(model, list(changes)),
            changes,
            shared,
        )
        self.regimes = [self.regime(i) for i in range(count)]
        for i, regime in enumerate(self.regimes[1:], 1):
            for what, first in self.regimes[0].layout.items():
                if regime.layout.get(what) != first:
                    raise ModelError(
                        f"{what} of this {type(model).__name__} changes in interval {i}, so its "
                        "states cannot carry over. Keep it the same, and change only rates."
                    )

    def regime(self, interval: int, simplified: bool = False, **others: Any) -> Regime:
        values = {name: x[interval] for name, x in self._changes.items()} | others
        key = simplified, *((name, type(x), _frozen(x)) for name, x in values.items())
        if key not in self._shared:
            try:
                self._shared[key] = (
                    self.regime(interval, **others).simplified()
                    if simplified
                    else self._made(values)
                )
            except ModelError as error:
                error.args = (f"in interval {interval}, {error}",)
                raise
        return self._shared[key]

    def _made(self, values: dict[str, Any]) -> Regime:
        zeros = {
            name: 1
            for name in ("servers", *_ARRIVAL_RATES)
            if isinstance(x := values.get(name), int | float) and x == 0 and x is not False
        }
        model = self._template(values | zeros)
        closed, silent = "servers" in zeros, any(name in zeros for name in _ARRIVAL_RATES)
        usual = partial(QueueRegime if isinstance(model, Queue) else Regime, model)
        regime: Regime = getattr(model, "_regime", usual)(closed, silent)
        return regime


def schedules_of(timeline: Timeline) -> list[Schedule]:
    return timeline._schedules


def courses_of(timeline: Timeline, method: str, tol: float) -> tuple[list[Course], bool]:
    """One for each scenario, with nothing solved yet; and whether their service is simplified."""
    method = checks.choice("method", method, ("auto", "exact", "exponential"))
    stages, lengths = (
        Stages(timeline.shift_end, checks.tolerance(tol, least=1e-14)),
        timeline.lengths,
    )
    effort = max(np.dot([x.effort for x in each.regimes], lengths) for each in timeline._schedules)
    # A longer timeline may take longer: it is the cost of an interval that decides.
    allowed = {"auto": _MOST_EFFORT * max(len(lengths) / 48, 1), "exact": math.inf}.get(method, 0)
    simplified, intervals = bool(effort > allowed), range(len(lengths))
    days = ([each.regime(i, simplified) for i in intervals] for each in timeline._schedules)
    return [Course(stages, regimes, lengths, timeline.start) for regimes in days], simplified


def solution_of(courses: Sequence[Course], simplified: bool) -> TimelineSolution:
    count = len(courses[0].regimes)
    with Progress("Solving the intervals", count * len(courses)) as progress:
        for course in courses:
            for interval in range(count):
                course[interval]
                progress.advance()
            if course.strands:
                raise ModelError(
                    f"interval {count - 1}, the last, has no servers, so customers who are still "
                    "in line would wait for ever. Add an interval with servers, or a patience."
                )
    probed = next((x.description.probed for y in courses for x in y.regimes), "")
    is_assumed = probed and courses[0].start in ("steady", "periodic")
    notes = [_SIMPLIFIED] * simplified
    notes += [f"{probed} is assumed to let no mass gather beyond the cut."] * bool(is_assumed)
    return TimelineSolution(courses, " ".join(notes))


def _checked(name: str, changes: Any) -> dict[str, Any]:
    """Each parameter's values as a tuple, or as the one number that is given."""
    if not hasattr(changes, "items"):
        raise ModelError(
            f"{name} is {checks.shown(changes)}, but must be a mapping, "
            'such as {"servers": [3, 5]}.'
        )
    found: dict[str, Any] = {}
    for key, values in changes.items():
        path = dotted(checks.text("a parameter's name", key))
        values = values.tolist() if hasattr(values, "tolist") else values
        if path in found:
            raise ModelError(f"{name} names {path} twice. Leave one out.")
        if isinstance(values, list | tuple | range):
            found[path] = tuple(map(_plain, values))
        elif isinstance(values, int | float):
            found[path] = values
        else:
            raise ModelError(
                f"{key} is {checks.shown(values)}, but must be a number, or a list with a value "
                "for each interval."
            )
    return found


def _plain(value: Any) -> Any:
    """Numbers of Python's own, in lists that cannot be changed afterwards."""
    value = value.tolist() if isinstance(value, np.generic | np.ndarray) else value
    return tuple(map(_plain, value)) if isinstance(value, list | tuple) else value


def _frozen(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_frozen, value))
    return value if value.__hash__ else id(value)


def _listed(values: Any, count: int) -> tuple[Any, ...]:
    return values if isinstance(values, tuple) else (values,) * count


def _interval_count(tables: Sequence[Mapping[str, Any]]) -> int:
    lists = [(name, len(x)) for each in tables for name, x in each.items() if isinstance(x, tuple)]
    first, count = lists[0] if lists else ("", 1)
    for name, length in lists:
        if length != count:
            raise ModelError(
                f"{first} has {count} values, but {name} has {length}. Give one for each interval."
            )
    if not count:
        raise ModelError(f"{first} is empty. Give a value for each of one or more intervals.")
    return count
