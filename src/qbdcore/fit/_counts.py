"""A timeline from arrivals that were counted by interval on past days."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._numerics.memory import require_memory
from qbdcore._types import Floats, Indices
from qbdcore.fit._candidate import timeline
from qbdcore.fit._drift import changed_volume
from qbdcore.fit._fidelity import HELD_OUT, Fidelity, ReplayCheck, neighbours, staffing_name
from qbdcore.fit._replay import PATIENT, Customers, Replay, interval_lengths, joined, server_counts
from qbdcore.fit._shrinkage import expected_counts
from qbdcore.models._queue import Queue
from qbdcore.streams._stream import MAP, Stream


def counts(
    model: Any, counts: ArrayLike, *, lengths: ArrayLike, servers: int | ArrayLike | None = None
) -> Any:
    """A `Timeline` of one day, from the arrivals in each of its intervals on past days.

    Each past day is a scenario, drawn toward the mean day by as much as chance explains. Days that
    are truly alike give the mean day alone.

    Parameters
    ----------
    model : Queue
        With the service, the patience and the shape of the arrivals, whose rate is replaced.
    counts : array_like
        A row for each day, and a column for each interval.
    lengths : float or list of float
        Of the intervals.
    servers : int or list of int, optional
        One number, or one for each interval. By default, those of the model.

    Returns
    -------
    Timeline
        It starts empty. Its `quality` sets the predicted waits beside a replay of the counts, in
        which the arrivals fall at random within their intervals.

    Raises
    ------
    ModelError
        If a count is negative or missing, all are 0, or the lists do not line up.

    Warns
    -----
    UserWarning
        If the later days differ from the earlier ones beyond chance.

    Examples
    --------
    >>> import qbdcore as qc
    >>> desk = qc.Queue(arrivals=qc.Poisson(1), service=qc.Exponential(mean=4), servers=12)
    >>> len(qc.fit.counts(desk, [[30, 60], [60, 110], [45, 70]], lengths=30).scenarios)
    3
    """
    if not isinstance(getattr(model, "arrivals", None), Stream):
        raise ModelError(
            f"model is {checks.shown(model)}, but must have arrivals, as a Queue does."
        )
    table = np.atleast_2d(checks.real_array("counts", counts))
    if table.ndim > 2 or not table.any():
        raise ModelError(
            f"counts is {checks.shown(counts)}, but must have a row for each day, a column for "
            "each interval, and some arrivals."
        )
    if not (valid := (table >= 0) & (table < 1e15)).all():
        raise ModelError(
            f"{checks.first_entry('counts', table, ~valid)}, but must be finite and at least 0. "
            "Mend it, or leave out that day."
        )
    spans = interval_lengths(lengths, "a row of counts", table.shape[1])
    staff = None if servers is None else server_counts(servers)
    if staff is not None and len(staff) > 1:
        checks.same_length("a row of counts", table.shape[1], "servers", len(staff))
    notes = [trend] if (trend := changed_volume(table)) else []
    for note in notes:
        warnings.warn(note, stacklevel=2)
    day = _day(model, table, spans, staff)
    day._set(quality=Fidelity(partial(_checks, model, table, spans, staff), notes))
    return day


def _day(model: Any, table: Floats, lengths: Floats, servers: Indices | None) -> Any:
    stream = model.arrivals
    # Bursts in the model's own stream explain more of the spread than Poisson chance does.
    dispersion = stream.index_of_dispersion(np.maximum(table.mean(axis=0), 1) / stream.rate)
    rates = expected_counts(table, dispersion) / lengths
    return timeline(model, {"arrivals.rate": rates}, lengths, servers, "empty")


def scattered(starts: Floats, lengths: Any, counts: Floats) -> tuple[Floats, Indices]:
    """Times at random within their intervals, not in order; and the interval of each."""
    require_memory(96 * counts.sum(), f"replaying {counts.sum():,.0f} arrivals", "Use fewer days.")
    rows = np.arange(len(counts)).repeat(np.diff(counts.cumsum().round(), prepend=0).astype(int))
    offsets = np.random.default_rng(0).random(len(rows))
    return starts[rows] + np.broadcast_to(lengths, len(counts))[rows] * offsets, rows


def _checks(
    model: Any, table: Floats, lengths: Floats, servers: Indices | None
) -> Iterator[ReplayCheck]:
    parts = ("arrivals", "service", "servers", "patience")
    is_plain = isinstance(model, Queue) and model == Queue(**{x: getattr(model, x) for x in parts})
    if not (is_plain and isinstance(model.arrivals, MAP) and model.arrivals.phases == 1):
        raise ModelError(
            "counts can be replayed only through a Queue with Poisson arrivals and no options but "
            "patience, so this fit has no quality. Check it with such a model."
        )
    random, starts = np.random.default_rng(1), np.cumsum(lengths) - lengths

    def day_of(row: Floats) -> Customers:
        times = np.sort(scattered(starts, lengths, row)[0])
        patience = model.patience.rvs(len(times), random) if model.patience else PATIENT
        return Customers(times, model.service.rvs(len(times), random), patience)

    def replayed(days: list[Customers], staff: Indices) -> Replay:
        each = np.broadcast_to(staff, len(lengths))
        return joined([day.replayed(each, starts) for day in days if len(day.times)])

    days, given = (
        list(map(day_of, table)),
        server_counts(model.servers) if servers is None else servers,
    )
    for staff in sorted(neighbours(given), key=np.sum):
        yield ReplayCheck(
            staffing_name(staff), _day(model, table, lengths, staff), replayed(days, staff)
        )
    if table[: (half := (len(table) + 1) // 2)].any() and table[half:].any():
        earlier = _day(model, table[:half], lengths, given)
        yield ReplayCheck(HELD_OUT, earlier, replayed(days[half:], given))
