"""Solving the points of a grid, here or on other processes."""

import itertools
import math
import pickle
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, as_completed
from typing import Any, NamedTuple

from qbdcore._errors import ModelError, QbdError
from qbdcore._kernels.threads import one_thread
from qbdcore._numerics import checks
from qbdcore._numerics.memory import counted, require_memory
from qbdcore.models._template import Template
from qbdcore.planning._measures import Measure, UnknownMeasure, usual_names

Measures = Mapping[str, Callable[[Any], Any] | str] | Sequence[str] | None
Point = tuple[Any, ...]

REASON = "reason"
# Enough batches to keep many workers evenly busy, yet small enough to lose little with one.
_BATCHES, _LARGEST_BATCH = 256, 64
_BYTES_A_POINT = 1000


class Row(NamedTuple):
    figures: dict[str, Any]
    reason: str  # why any are missing


def points_of(grid: Mapping[str, Iterable[Any]]) -> list[Point]:
    """Every combination, the last parameter changing fastest."""
    if not isinstance(grid, Mapping) or not grid:
        raise ModelError(f'grid is {checks.shown(grid)}, but must be like {{"servers": [4, 5]}}.')
    axes = []
    for name, values in grid.items():
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise ModelError(
                f"the values of {name} are {checks.shown(values)}. Put them in a list."
            )
        axes.append(values if isinstance(values, Sequence) else list(values))
        if not axes[-1]:
            raise ModelError(f"{name} has no values. Give at least one.")
    count = math.prod(map(len, axes))
    require_memory(_BYTES_A_POINT * count, f"a sweep of {counted(count)} points", "Use fewer.")
    return list(itertools.product(*axes))


class Job:
    """What to do at each point. It pickles with its lambdas, which `pickle` alone would refuse."""

    def __init__(self, model: Any, names: Sequence[str], measures: Measures, method: str) -> None:
        self.names, self._template, self._method = names, Template(model, names), method
        self.measures = None if measures is None else functions_of(measures, names)
        self._pickled = b""

    def row(self, point: Point) -> Row:
        try:
            model = self._template(dict(zip(self.names, point, strict=True)))
            solution = model.solve(method=self._method)
        except Exception as error:  # a user's function may fail in any way, at some points
            if isinstance(error, NameError) or str(error).startswith("unknown method"):
                raise
            return Row({}, _reason(error))
        measures = self.measures or {name: Measure(name) for name in usual_names(solution)}
        figures, reason = {}, ""
        for name, measure in measures.items():
            try:
                figures[name] = measure(solution)
            except AttributeError as error:
                if error.obj is solution and error.name:
                    Measure(error.name)(solution)  # which suggests the nearest
                raise
            except (UnknownMeasure, NameError):
                raise
            except Exception as error:
                reason = reason or f"{name}: {_reason(error)}"
        return Row(figures, reason)

    def rows(self, points: Iterable[Point]) -> list[Row]:
        with one_thread():
            return [self.row(point) for point in points]

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        self._pickled = self._pickled or cloudpickle.dumps(vars(self))
        return _unpickled, (self._pickled,)


def _unpickled(pickled: bytes) -> Job:
    job = object.__new__(Job)
    vars(job).update(pickle.loads(pickled))
    return job


class _Batch:
    """Points, which may hold lambdas too."""

    def __init__(self, points: Iterable[Point]) -> None:
        self._points = list(points)

    def __iter__(self) -> Iterator[Point]:
        return iter(self._points)

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        return pickle.loads, (cloudpickle.dumps(self._points),)


def functions_of(measures: Measures, taken: Sequence[str] = ()) -> dict[str, Callable[[Any], Any]]:
    if isinstance(measures, str):
        measures = [measures]
    if isinstance(measures, list | tuple):
        measures = {checks.text("a measure in a list", name).strip(): name for name in measures}
    if not isinstance(measures, Mapping) or not measures:
        raise ModelError(
            f"measures is {checks.shown(measures)}, but must be like "
            '{"delay": lambda s: s.delay_probability} or ["wait.p95"].'
        )
    if clash := measures.keys() & {*taken, REASON}:
        raise ModelError(f"the table has a column {min(clash)!r} already. Rename that measure.")
    return {name: x if callable(x) else Measure(x) for name, x in measures.items()}


def _reason(error: BaseException) -> str:
    return str(error) if isinstance(error, QbdError) else f"{type(error).__name__}: {error}"


def solved(job: Job, points: Mapping[int, Point], executor: Any) -> Generator[tuple[int, Row]]:
    """Each point's number and row, as they come."""
    if executor is None:
        yield from ((number, job.row(point)) for number, point in points.items())
        return
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)  # a Dask client
    if not hasattr(executor, "submit"):
        raise ModelError(
            f"executor is {checks.shown(executor)}, but must be an executor of concurrent.futures, "
            "such as ProcessPoolExecutor(), or a Dask client."
        )
    numbers = list(points)
    size = min(max(len(numbers) // _BATCHES, 1), _LARGEST_BATCH)
    batches: dict[Future[list[Row]], list[int]] = {}
    try:
        for start in range(0, len(numbers), size):
            batch = numbers[start : start + size]
            batches[executor.submit(Job.rows, job, _Batch(points[n] for n in batch))] = batch
        for future in as_completed(batches):
            yield from zip(batches.pop(future), future.result(), strict=True)
    finally:
        for future in batches:
            future.cancel()


def columns_of(job: Job, points: Sequence[Point], rows: Sequence[Row]) -> dict[str, list[Any]]:
    """The parameters, the measures and the reasons."""
    columns = {name: [point[i] for point in points] for i, name in enumerate(job.names)}
    for name in job.measures or dict.fromkeys(name for row in rows for name in row.figures):
        columns.setdefault(name, [row.figures.get(name, math.nan) for row in rows])
    return columns | {REASON: [row.reason for row in rows]}
