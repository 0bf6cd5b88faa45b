"""Pictures. Each function draws on the Matplotlib axes `ax`, or on new ones, and returns them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._types import Floats
from qbdcore.planning._measures import usual_names
from qbdcore.planning._points import REASON, functions_of

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

__all__ = ["distribution", "fit", "joint", "over_time", "sweep", "tail", "timeline"]

_POINTS = 300
_UNSEEN = 1e-3  # the mass that a picture on a linear scale may leave out at each end
_MOST_LINES = 10


def distribution(measure: Any, *, ax: Axes | None = None, label: str | None = None) -> Axes:
    """The probabilities of a count, or the density of a duration with any mass at zero noted.

    Parameters
    ----------
    measure
        A count or a duration, such as `solution.wait`.
    label : str, optional
        For the legend.
    ax : matplotlib.axes.Axes, optional
        To draw on; by default new ones.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    ModelError
        If `measure` is no distribution, or Matplotlib is missing.

    Examples
    --------
    >>> import qbdcore as qc
    >>> from matplotlib.figure import Figure
    >>> qc.plot.distribution(qc.Erlang(3, mean=1), ax=Figure().subplots()).get_ylabel()
    'density'
    """
    ax = _axes(ax)
    if _is_count(measure):
        n = _whole_numbers(measure.ppf(_UNSEEN), measure.isf(_UNSEEN))
        if len(n) < _POINTS:
            ax.bar(n, measure.pmf(n), 0.8 if len(n) < 50 else 1, label=label, alpha=0.8)
        else:
            ax.plot(n, measure.pmf(n), label=label)
        ax.set(xlabel="n", ylabel="P(N = n)")
        ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    else:
        atom = float(measure.cdf(0))
        t = np.linspace(0, measure.isf(5 * _UNSEEN * measure.sf(0)) or 1, _POINTS)
        if atom:
            label = f"{label + ': ' if label else ''}{100 * atom:.3g}% at zero"
        ax.plot(t, measure.pdf(t), label=label)
        ax.set(xlabel="t", ylabel="density")
    ax.set_ylim(bottom=0, auto=True)
    return _finished(ax)


def tail(
    measure: Any, *, down_to: float = 1e-6, ax: Axes | None = None, label: str | None = None
) -> Axes:
    """The chance of exceeding each value, on a logarithmic scale, until it is `down_to`.

    Parameters
    ----------
    measure
        A count or a duration, such as `solution.wait`.
    down_to : float
        The least probability to show.
    label : str, optional
        For the legend.
    ax : matplotlib.axes.Axes, optional
        To draw on; by default new ones.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    ModelError
        If `measure` is no distribution, or Matplotlib is missing.

    Examples
    --------
    >>> import qbdcore as qc
    >>> from matplotlib.figure import Figure
    >>> qc.plot.tail(qc.Erlang(3, mean=1), ax=Figure().subplots()).get_yscale()
    'log'
    """
    ax, is_count = _axes(ax), _is_count(measure)
    least = checks.probability("down_to", checks.positive("down_to", down_to))
    if is_count:
        x = _whole_numbers(measure.ppf(_UNSEEN), measure.isf(least))
    else:
        x = np.linspace(0, measure.isf(least) or measure.isf(least * measure.sf(0)) or 1, _POINTS)
    ax.plot(x, measure.sf(x), drawstyle="steps-post" if is_count else "default", label=label)
    ax.set(xlabel="n" if is_count else "t", ylabel="P(N > n)" if is_count else "P(T > t)")
    if measure.sf(x[0]) > 0:
        ax.set_yscale("log", nonpositive="mask")
    return _finished(ax)


def joint(solution: Any, *, axes: tuple[int, int] = (0, 1), ax: Axes | None = None) -> Axes:
    """A heat map of `solution.joint`, or of an array, summed over all but these two `axes`.

    Parameters
    ----------
    solution
        A solution that has a `joint`, or an array of probabilities.
    axes : pair of int
        The dimensions to show across and up.
    ax : matplotlib.axes.Axes, optional
        To draw on; by default new ones.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    ModelError
        If there are no two such dimensions, or Matplotlib is missing.

    Examples
    --------
    >>> import qbdcore as qc
    >>> from matplotlib.figure import Figure
    >>> qc.plot.joint([[0.5, 0.2], [0.2, 0.1]], ax=Figure().subplots()).get_xlabel()
    'count 0'
    """
    ax = _axes(ax)
    from matplotlib.colors import LogNorm

    given = getattr(solution, "joint", solution)
    if np.ndim(given) < 2:
        raise ModelError("a heat map needs a solution with a `joint` of two or more dimensions.")
    masses = checks.real_array("joint", given)
    across, up = checks.pair("axes", axes, lambda name, x: checks.whole_number(name, x, least=0))
    if across == up or max(across, up) >= masses.ndim:
        raise ModelError(f"axes is {axes}, but must be two of 0 to {masses.ndim - 1}.")
    masses = np.moveaxis(masses, (up, across), (0, 1)).sum(axis=tuple(range(2, masses.ndim)))
    floor = masses.max() * 1e-6
    rows, columns = np.nonzero(masses >= floor)
    image = ax.imshow(
        np.ma.masked_less(masses[: rows.max() + 1, : columns.max() + 1], floor),
        norm=LogNorm(floor, masses.max()),
        origin="lower",
        aspect="auto",
        interpolation="nearest",
    )
    ax.figure.colorbar(image, ax=ax, label="probability")
    ax.locator_params(integer=True)
    ax.set(xlabel=f"count {across}", ylabel=f"count {up}")
    return ax


def over_time(
    model: Any,
    times: ArrayLike,
    measures: Mapping[str, Callable[[Any], float] | str] | Sequence[str] | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Measures of `model.transient(times)`, given as for a sweep; by default, the mean counts.

    Parameters
    ----------
    model
        A model that has `transient`.
    times : array_like
        At which to evaluate it.
    measures : mapping or list, optional
        As for `qbdcore.sweep`.
    ax : matplotlib.axes.Axes, optional
        To draw on; by default new ones.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    ModelError
        If the model cannot be followed over time, or Matplotlib is missing.

    Examples
    --------
    >>> import qbdcore as qc
    >>> from matplotlib.figure import Figure
    >>> desk = qc.Queue(arrivals=qc.Poisson(1), service=qc.Exponential(rate=2))
    >>> len(qc.plot.over_time(desk, [0, 1], ["customers.mean"], ax=Figure().subplots()).lines)
    1
    """
    ax, times = _axes(ax), checks.vector("times", times)
    if not hasattr(model, "transient"):
        raise ModelError(f"{checks.shown(model)} must be a model that can be followed over time.")
    states = model.transient(times)
    means = [name for name in usual_names(states[0]) if name.endswith(".mean")]
    for name, measure in functions_of(measures or means).items():
        ax.plot(times, [measure(state) for state in states], label=_literal(name))
    ax.set_xlabel("time")
    return _finished(ax)


def sweep(
    table: pd.DataFrame,
    y: str | Sequence[str] | None = None,
    *,
    x: str | None = None,
    log: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """The measures `y` of a sweep against the parameter `x`, with a line for each of the others.

    By default `x` is the first parameter and `y` the first measure. A failed point is a gap.

    Parameters
    ----------
    table : pandas.DataFrame
        From `qbdcore.sweep`.
    y : str or list, optional
        The columns to draw.
    x : str, optional
        The column to draw them against.
    log : bool
        Whether the vertical scale is logarithmic.
    ax : matplotlib.axes.Axes, optional
        To draw on; by default new ones.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    ModelError
        If a column is unknown, or Matplotlib is missing.

    Examples
    --------
    >>> import qbdcore as qc
    >>> from matplotlib.figure import Figure
    >>> desk = qc.Queue(arrivals=qc.Poisson(1), service=qc.Exponential(rate=2))
    >>> table = qc.sweep(desk, {"servers": [1, 2]}, ["wait.mean"])
    >>> qc.plot.sweep(table, ax=Figure().subplots()).get_xlabel()
    'servers'
    """
    ax, columns = _axes(ax), [name for name in table.columns if name != REASON]
    parameters = [name for name in table.attrs.get("parameters", columns[:1]) if name in columns]
    x = parameters[0] if x is None else checks.choice("column", x, columns)
    measures = [name for name in columns if name not in parameters]
    names = [y] if isinstance(y, str) else measures[:1] if y is None else y
    others = [name for name in parameters if name != x]
    keys = [
        ", ".join(f"{name} = {_short(value)}" for name, value in zip(others, values, strict=True))
        for values in table[others].to_numpy(object)
    ]
    for name in names:
        checks.choice("column", name, columns)
        for key, line in table.groupby(np.array(keys), sort=False):
            is_numeric = line[x].dtype.kind in "iuf"
            line = line.sort_values(x) if is_numeric else line
            ax.plot(
                line[x] if is_numeric else [_literal(_short(value)) for value in line[x]],
                line[name],
                marker="o" if len(line) < 40 else "",
                markersize=4,
                label=_literal(", ".join(filter(None, [name * (len(names) > 1), str(key)]))),
            )
    ax.set(xlabel=_literal(x), ylabel=_literal(names[0]) if len(names) == 1 else "")
    if table[x].dtype.kind in "iu":
        ax.locator_params(axis="x", integer=True)
    if log:
        ax.set_yscale("log", nonpositive="mask")
    return _finished(ax)


def fit(fitted: Any, data: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """The tail of a fit beside that of its data, on logarithmic scales.

    The data of a duration are its samples; those of a stream are its times, and the gaps are shown.

    Parameters
    ----------
    fitted
        A duration or a stream.
    data : array_like
        Its samples, or its times.
    ax : matplotlib.axes.Axes, optional
        To draw on; by default new ones.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    ModelError
        If the data are all 0, or Matplotlib is missing.

    Examples
    --------
    >>> import qbdcore as qc
    >>> from matplotlib.figure import Figure
    >>> len(qc.plot.fit(qc.Exponential(mean=2), [1, 2, 3], ax=Figure().subplots()).lines)
    2
    """
    ax, is_stream = _axes(ax), hasattr(fitted, "interarrival")
    if is_stream:
        from qbdcore.fit._times import ascending_times

        fitted, data = fitted.interarrival, np.diff(ascending_times(data))
    values = np.sort(checks.vector("data", data))
    if not values.any():
        raise ModelError("every value in data is 0, which a logarithmic scale cannot show.")
    t = np.geomspace(np.quantile(values[values > 0], 0.01), values[-1], _POINTS)
    ax.loglog(t, 1 - np.searchsorted(values, t) / len(values), ".", markersize=4, label="data")
    ax.loglog(t, fitted.sf(t), label="fit")
    ax.set(xlabel="gap t" if is_stream else "t", ylabel="P(T > t)", ylim=(0.3 / len(values), 1.5))
    return _finished(ax)


def timeline(solution: Any, within: float | None = None, *, ax: Axes | None = None) -> Axes:
    """The load and the servers of a timeline by interval, and on a second scale its service level.

    Parameters
    ----------
    solution
        Of a `Timeline`.
    within : float, optional
        The time of the service level. By default it is the share who are served at once.
    ax : matplotlib.axes.Axes, optional
        To draw on; by default new ones.

    Returns
    -------
    matplotlib.axes.Axes
        Those of the load and the servers.

    Raises
    ------
    ModelError
        If `solution` is not that of a timeline, or Matplotlib is missing.

    Examples
    --------
    >>> import qbdcore as qc
    >>> from matplotlib.figure import Figure
    >>> desk = qc.Queue(arrivals=qc.Poisson(1), service=qc.Exponential(mean=1))
    >>> day = qc.Timeline(desk, {"arrivals.rate": [2, 7], "servers": [3, 5]}, lengths=4)
    >>> qc.plot.timeline(day.solve(), 0.5, ax=Figure().subplots()).get_xlabel()
    'time'
    """
    if not hasattr(solution, "intervals"):
        raise ModelError("only a timeline can be drawn so. Give the result of Timeline.solve().")
    ax, spans = _axes(ax), solution.intervals
    time = 0 if within is None else checks.number("within", within)
    edges = [*(x.start for x in spans), solution.length]
    if not np.isnan(solution.load):
        ax.stairs([x.load for x in spans], edges, fill=True, alpha=0.3, label="load")
    else:
        ax.stairs([x.customers.mean() for x in spans], edges, fill=True, alpha=0.3, label="present")
    ax.stairs([x.servers for x in spans], edges, baseline=None, color="C0", label="servers")
    ax.set(xlabel="time", ylabel="erlangs and servers", xlim=(0, edges[-1]), ylim=(0, None))
    with suppress(ModelError):  # a model whose customers cannot be followed
        levels = [100 * x.service_level(time) if x.arrivals else np.nan for x in spans]
        right = ax.twinx()
        right.plot(np.convolve(edges, [0.5, 0.5], "valid"), levels, ".-", color="C1")
        right.set_ylim(0, 102)
        right.set_ylabel(f"% served within {time:.3g}" if time else "% served at once", color="C1")
    return _finished(ax)


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ModelError('pictures need Matplotlib. Install "qbdcore[plot]".') from None
    return pyplot.subplots(layout="constrained")[1]


def _is_count(measure: object) -> bool:
    if not hasattr(measure, "ppf"):
        raise ModelError("only a distribution can be drawn so, such as solution.wait.")
    return hasattr(measure, "pmf")


def _whole_numbers(low: float, high: float) -> Floats:
    return np.unique(np.linspace(low, high, _POINTS).round())


def _short(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)[:40]


def _literal(text: object) -> str:
    """Matplotlib would take what lies between dollar signs for a formula."""
    return str(text).replace("$", r"\$")


def _finished(ax: Axes) -> Axes:
    ax.grid(alpha=0.3)
    ax.set_axisbelow(True)
    if 0 < len(ax.get_legend_handles_labels()[1]) <= _MOST_LINES:
        ax.legend()
    return ax
