"""A table of measures over a grid of parameters."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import closing
from typing import TYPE_CHECKING, Any

from qbdcore._numerics.progress import Progress
from qbdcore.planning._points import Job, Measures, columns_of, points_of, solved

if TYPE_CHECKING:
    import pandas as pd


def sweep(
    model: Any,
    grid: Mapping[str, Iterable[Any]],
    measures: Measures = None,
    executor: Any = None,
    *,
    method: str = "auto",
) -> pd.DataFrame:
    """Solve a model at every combination of the values in `grid`.

    Parameters
    ----------
    model
        A model; or a function that takes the parameters by name and returns one.
    grid : mapping
        The values of each parameter. Dots in a name lead into the model's parts.
    measures : mapping or list, optional
        For each column, a function of a solution or text such as "wait.p95"; or a list of such
        texts. By default, the numbers in the solution's table and the means of its distributions.
    executor : optional
        An executor of `concurrent.futures` or a Dask client, to solve the points on.
    method : str
        Passed to `solve`.

    Returns
    -------
    pandas.DataFrame
        A row for each point, the last parameter changing fastest. Where a point is unstable or
        fails, its measures are NaN and the column `reason` says why.

    Raises
    ------
    ModelError
        If a parameter, a measure or the method is unknown.

    Examples
    --------
    >>> import qbdcore as qc
    >>> desk = qc.Queue(arrivals=qc.Poisson(1), service=qc.Exponential(mean=1))
    >>> qc.sweep(desk, {"servers": [1, 2, 4]}, ["utilization"])["utilization"].round(6).tolist()
    [nan, 0.5, 0.25]
    """
    import pandas as pd

    points = points_of(grid)
    job, rows = Job(model, list(grid), measures, method), {}
    with (
        Progress("Sweeping", len(points)) as progress,
        closing(solved(job, dict(enumerate(points)), executor)) as results,
    ):
        for number, row in results:
            rows[number] = row
            progress.advance()
    table = pd.DataFrame(columns_of(job, points, [rows[n] for n in range(len(points))]))
    table.attrs["parameters"] = list(grid)
    return table
