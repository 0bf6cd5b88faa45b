"""A log itself through first-come-first-served servers: the yardstick for every fit."""

from __future__ import annotations

import bisect
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._errors import ModelError
from qbdcore._kernels.replay import offered_waits
from qbdcore._numerics import checks
from qbdcore._numerics.memory import require_memory
from qbdcore._solution import WaitingSolution
from qbdcore._types import Floats, Indices
from qbdcore.distributions._empirical import Empirical
from qbdcore.fit._times import as_numbers, is_dated

PATIENT: Floats = np.empty(0)


class Customers(NamedTuple):
    """The rows of a log, in the order of their times."""

    times: Floats
    durations: Floats
    patience: Floats = PATIENT

    def rows(self, chosen: Any) -> Customers:
        return Customers(*(column[chosen] if len(column) else column for column in self))

    def in_order(self) -> Customers:
        return self.rows(np.argsort(self.times, kind="stable"))

    def offered_waits(self, servers: Indices, starts: Floats | None = None) -> Floats:
        """Each one's time until a server is free for it. `servers[k]` work from `starts[k]` on."""
        servers = np.minimum(servers, len(self.times))
        nodes, waits = 2 * max(int(servers.max()), 1), np.empty(len(self.times))
        starts = np.append(-np.inf, [] if starts is None else starts[1:])
        offered_waits(
            *self, starts, servers, np.full(nodes, np.inf), np.ones(nodes, np.intp), waits
        )
        return waits

    def replayed(self, servers: Indices, starts: Floats | None = None) -> Replay:
        return Replay(self.offered_waits(servers, starts), self.patience)


class Replay(WaitingSolution):
    """What `replay` returns. `offered` is how long each customer would wait if patient."""

    waits: Floats
    _offered: Floats

    def __init__(self, offered: Floats, patience: Floats = PATIENT) -> None:
        waits = np.minimum(offered, patience) if len(patience) else offered
        table = ("wait", "delay_probability", "abandonment_probability")
        self._set(_measures=table, _offered=offered, waits=waits, wait=Empirical(waits))

    @cached_property
    def delay_probability(self) -> float:
        return float(np.mean(self._offered > 0))

    @cached_property
    def abandonment_probability(self) -> float:
        return float(np.mean(self._offered > self.waits))

    def _served_within(self, times: Floats) -> Floats:
        served = self.waits[self._offered == self.waits]
        return np.array([np.count_nonzero(served <= t) for t in times]) / len(self.waits)

    def among(self, chosen: Any) -> Replay:
        """The same measures of some of the customers, chosen by a mask or by their places."""
        return Replay(self._offered[chosen], self.waits[chosen])


def joined(parts: Sequence[Replay]) -> Replay:
    """The customers of them all."""
    offered, waits = zip(*((x._offered, x.waits) for x in parts), strict=True)
    return Replay(np.concatenate(offered), np.concatenate(waits))


def replay(
    times: ArrayLike,
    durations: ArrayLike,
    *,
    servers: int | ArrayLike,
    lengths: ArrayLike | None = None,
    patience: ArrayLike | None = None,
) -> Replay:
    """The waits of a log's own customers at first-come-first-served servers, started empty.

    Parameters
    ----------
    times, durations : array_like
        When each customer came, in any order, and how long its service takes. Dates become
        seconds from the earliest. Equal times are served in the order of their rows.
    servers : int or list of int
        One number, or one for each interval; the last holds from then on. As in a `Timeline`,
        those who go are picked at random, the same in every run, and finish their customers.
    lengths : float or list of float, optional
        Of the intervals, the first of which begins at time 0.
    patience : array_like, optional
        How long each customer will wait before giving up.

    Returns
    -------
    Solution
        With the duration `wait`, `service_level(t)`, `delay_probability` and
        `abandonment_probability`; the array `waits`, by row; and `among(rows)`, the same of some.

    Raises
    ------
    ModelError
        If the columns do not line up, a value is not valid, or someone would wait for ever.

    References
    ----------
    Kiefer and Wolfowitz, "On the theory of queues with many servers" (1955).

    Examples
    --------
    >>> import qbdcore as qc
    >>> found = qc.replay([0, 1, 2, 9], [5, 5, 1, 1], servers=2)
    >>> found.waits.tolist(), found.wait.mean(), found.service_level(1)
    ([0.0, 0.0, 3.0, 0.0], 0.75, 0.75)
    """
    log = checked_rows(times, durations, patience)
    counts, starts = _schedule(servers, lengths, float(log.times.min()))
    if (log.times[1:] >= log.times[:-1]).all():
        offered = log.offered_waits(counts, starts)
    else:
        order, offered = np.argsort(log.times, kind="stable"), np.empty(len(log.times))
        offered[order] = log.rows(order).offered_waits(counts, starts)
    found = Replay(offered, log.patience)
    if found.waits.max() == np.inf:
        raise ModelError(
            f"{np.isinf(found.waits).sum():,} customers would wait for ever after the last server "
            "has left. End servers with 1 or more."
        )
    return found


def checked_rows(times: Any, durations: Any, patience: Any = None) -> Customers:
    """Still in the order in which they were given."""
    moments = as_numbers(times)
    if moments.ndim != 1 or not len(moments):
        raise ModelError(f"times is {checks.shown(times)}, but must be a list of times.")
    require_memory(48 * len(moments), f"replaying {len(moments):,} rows", "Use a part of them.")
    if not -1e300 < moments.min() <= moments.max() < 1e300:
        faulty = checks.first_entry("times", moments, ~(np.abs(moments) < 1e300))
        raise ModelError(f"{faulty}, but must be finite.")
    return Customers(
        moments - moments.min() if is_dated(times) else moments,
        _column("durations", durations, len(moments)),
        PATIENT if patience is None else _column("patience", patience, len(moments)),
    )


def _column(name: str, given: Any, rows: int) -> Floats:
    if getattr(getattr(given, "dtype", None), "kind", "") == "m":
        given = np.asarray(given) / np.timedelta64(1, "s")
    values = checks.real_array(name, given)
    if values.shape != (rows,):
        raise ModelError(
            f"times has {rows:,} entries and {name} has {values.size:,}, so they do not line up. "
            "Give a list with one for each row, as read_log does."
        )
    if not 0 <= values.min() <= values.max() < 1e290:
        faulty = checks.first_entry(name, values, ~((values >= 0) & (values < 1e290)))
        raise ModelError(f"{faulty}, but must be finite and at least 0. Mend or drop that row.")
    return values


def server_counts(servers: Any) -> Indices:
    """One number, or one for each interval."""
    if not np.iterable(servers) or getattr(servers, "ndim", 1) == 0:
        return np.array([checks.whole_number("servers", servers, least=1)], np.intp)
    counts = checks.one_or_more("servers", servers, lambda n, x: checks.whole_number(n, x, 0))
    return np.array(counts, np.intp)


def interval_lengths(lengths: Any, name: str, count: int) -> Floats:
    """One for each of the `count` entries of `name`."""
    if not np.iterable(lengths):
        return np.full(count, checks.positive("lengths", lengths))
    each = checks.positive_vector("lengths", lengths)
    checks.same_length(name, count, "lengths", len(each))
    return each


def _schedule(servers: Any, lengths: Any, first: float) -> tuple[Indices, Floats | None]:
    counts = server_counts(servers)
    if len(counts) == 1:
        return counts, None
    if lengths is None:
        raise ModelError(f"servers has {len(counts)} intervals, of no known length. Give lengths.")
    edges = np.append(0, np.cumsum(interval_lengths(lengths, "servers", len(counts))))
    if not 0 <= first < edges[-1]:
        raise ModelError(
            f"the first arrival is at {first:.6g}, but the intervals run from 0 to "
            f"{edges[-1]:.6g}. Count the times from the start of the first interval."
        )
    return counts, edges[:-1]


def fewest_servers(is_enough: Callable[[int], bool], guess: int = 1) -> int:
    """By strides from the guess, and then by bisection. Some number must be enough."""
    low, high, stride = guess - 1, guess, 1
    while not is_enough(high):
        low, high, stride = high, high + stride, 2 * stride
    while 0 < low < guess and is_enough(low):
        low, high, stride = max(low - stride, 0), low, 2 * stride
    return bisect.bisect(range(high), False, low + 1, key=is_enough)


def day_after_day(servers: Indices, days: int) -> Indices:
    """One day's servers by interval on each of the days, and then some for whoever is left."""
    if len(servers) == 1:
        return servers
    return np.append(np.tile(servers, days), max(servers[-1], 1))
