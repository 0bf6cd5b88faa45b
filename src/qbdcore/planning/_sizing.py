"""The smallest or the largest value of a parameter that meets a target."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from qbdcore._errors import ModelError
from qbdcore._numerics import checks, units
from qbdcore.models._template import Template
from qbdcore.planning._measures import Target
from qbdcore.planning._search import EndlessSearch, Search

Until = Callable[[Any], object] | str | Sequence[Callable[[Any], object] | str]

_ENDS = {"smallest": 1, "largest": -1}


@dataclass(frozen=True, repr=False)
class Sizing:
    """The answer of `smallest` or `largest`.

    Attributes
    ----------
    parameter, value
        The name of what was varied, and its best value.
    end
        "smallest" or "largest".
    model, solution
        At that value.
    tried
        Whether each value that was solved met the target, in the order of the search.
    """

    parameter: str
    value: Any
    end: str
    model: Any
    solution: Any
    tried: dict[Any, bool]

    def __repr__(self) -> str:
        return f"<{self.parameter} = {self.value}: the {self.end}, after {len(self.tried)} solves>"


def smallest(
    model: Any,
    parameter: str,
    until: Until,
    *,
    between: tuple[float | None, float | None] = (None, None),
    rtol: float = 1e-9,
    method: str = "auto",
) -> Sizing:
    """The smallest value of a parameter that meets a target, such as the fewest servers.

    The search starts from the model's own value. It strides until the verdict changes, bisects,
    and then looks for a better range of values beyond. An unstable model misses any target.

    Parameters
    ----------
    model
        A model; or a function that takes the parameter by name and returns one.
    parameter : str
        Dots lead into the model's parts, as in "arrivals.rate" or "arrival_rates.0".
    until : function, str or a list of them
        Each a function of a solution, or text such as "wait.p95 <= 20" or "80% within 20".
        For a model from a file with a unit, times may carry theirs: "80% within 20s".
    between : pair, optional
        The least and the greatest value to try; either may be None.
    rtol : float
        The relative precision of a value that need not be whole.
    method : str
        Passed to `solve`.

    Returns
    -------
    Sizing
        With the `value`, the `model` and its `solution` there, and each value that was `tried`.

    Raises
    ------
    ModelError
        If the parameter or a target is not understood, or no value meets the targets.

    Examples
    --------
    >>> import qbdcore as qc
    >>> desk = qc.Queue(arrivals=qc.Poisson(950), service=qc.Exponential(mean=1))
    >>> qc.smallest(desk, "servers", until="80% within 0.1").value
    962
    """
    return sized("smallest", model, parameter, until, between, rtol, method)


def largest(
    model: Any,
    parameter: str,
    until: Until,
    *,
    between: tuple[float | None, float | None] = (None, None),
    rtol: float = 1e-9,
    method: str = "auto",
) -> Sizing:
    """The largest value of a parameter that meets a target, such as the highest rate of arrivals.

    Parameters
    ----------
    model, parameter, until, between, rtol, method
        As for `smallest`, of which this is the mirror image.

    Returns
    -------
    Sizing
        With the `value`, the `model` and its `solution` there, and each value that was `tried`.

    Raises
    ------
    ModelError
        If the parameter or a target is not understood, or no value meets the targets.

    Examples
    --------
    >>> import qbdcore as qc
    >>> desk = qc.Queue(arrivals=qc.Poisson(0.1), service=qc.Exponential(mean=1))
    >>> round(qc.largest(desk, "arrivals.rate", until="sojourn.mean <= 4").value, 6)
    0.75
    """
    return sized("largest", model, parameter, until, between, rtol, method)


def sized(
    end: str | None,
    model: Any,
    parameter: str,
    until: Until,
    between: Any,
    rtol: float,
    method: str,
) -> Sizing:
    """Without an `end`, the one at which the targets bind."""
    unit, began = units.of_model(model), time.perf_counter()
    targets = targets_of(until, unit)
    bounds = checks.pair("between", between, lambda n, x: x if x is None else checks.number(n, x))
    if not 1e-15 <= checks.number("rtol", rtol) <= 0.1:
        raise ModelError(f"rtol is {rtol}, but must be from 1e-15 to 0.1.")
    template = Template(model, [parameter])
    search = Search(template, targets, bounds, rtol, method)
    sign = _ENDS[end] if end else search.binding_sign()
    try:
        best = search.best(sign)
    except EndlessSearch:
        if end:
            raise
        best = search.best(sign := -sign)
    except ModelError as error:
        if bounds[1] is None and search.tried and time.perf_counter() - began > 1:
            _blame_phases(error, template({parameter: max(search.tried)}))
        raise
    units.remember(best.model, unit)
    end = next(name for name in _ENDS if _ENDS[name] == sign)
    return Sizing(parameter, best.value, end, best.model, best.solution, search.tried)


def targets_of(until: Until, unit: str | None) -> list[Any]:
    """Each as a predicate of a solution."""
    given: Any = until if isinstance(until, list | tuple) else [until]
    targets = [Target.parsed(each, unit) if isinstance(each, str) else each for each in given]
    if not targets or not all(map(callable, targets)):
        raise ModelError(
            f"until is {checks.shown(until)}, but must be a function of a solution, or a target "
            'such as "wait.p95 <= 20".'
        )
    return targets


def _blame_phases(error: ModelError, model: Any) -> None:
    """A search that grew slow stopped early, and then the target is not at fault."""
    phases = getattr(getattr(model, "service", None), "phases", 0)
    found, easing, _ = str(error).partition("Ease the target")
    if easing and phases > 2:
        error.args = (
            f"{found}The search stopped where solves grew slow, since the service has {phases} "
            "phases. Fit it with phases = 2, or give bounds for a longer search.",
        )
