"""The cheapest set of shifts that covers a number of people in each interval."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, milp

from qbdcore._errors import ConvergenceError, ModelError
from qbdcore._numerics import checks
from qbdcore._numerics.interruptible import in_a_thread
from qbdcore._types import Floats, Indices, Mask
from qbdcore._value import Value

_LONGEST_SEARCH = 60  # seconds


class Shift(Value):
    """The shape of one person's working day, for `staff`. Its times are in the model's unit.

    A person counts in the intervals that they work from beginning to end. In a periodic timeline
    a shift may run on into the next period.

    Parameters
    ----------
    length : float
        From its start to its end, breaks included.
    starts : sequence of float, optional
        The times at which it may start. By default, the start of any interval from which it fits.
    breaks : sequence of pairs
        For each break, how long after the start it begins, and how long it lasts.
    cost : float, optional
        Of one person. By default, the `length`.

    Raises
    ------
    ModelError
        If a time or the cost is negative, or a break does not lie within the shift.

    References
    ----------
    The covering problem of Dantzig, A Comment on Edie's "Traffic Delays at Toll Booths", 1954.

    Examples
    --------
    >>> import qbdcore as qc
    >>> qc.Shift(480, starts=[0, 240], breaks=[(240, 30)]).cost
    480.0
    """

    _parameters = ("length", "starts", "breaks", "cost")
    length: float
    starts: tuple[float, ...] | None
    breaks: tuple[tuple[float, float], ...]
    cost: float

    def __init__(
        self,
        length: float,
        *,
        starts: Sequence[float] | None = None,
        breaks: Sequence[tuple[float, float]] = (),
        cost: float | None = None,
    ) -> None:
        length = checks.positive("length", length)
        if not isinstance(breaks, list | tuple):
            raise ModelError(f"breaks is {checks.shown(breaks)}, but must be a list of pairs.")
        pauses = [checks.pair(f"breaks[{i}]", x, checks.positive) for i, x in enumerate(breaks)]
        for i, (after, lasting) in enumerate(pauses):
            if after + lasting > length:
                raise ModelError(
                    f"breaks[{i}] ends at {after + lasting:g}, after the shift of {length:g}. "
                    "Give how long after the start it begins, and how long it lasts."
                )
        self._set(
            length=length,
            starts=None
            if starts is None
            else tuple(checks.times("starts", starts).ravel().tolist()),
            breaks=tuple(pauses),
            cost=length if cost is None else checks.positive("cost", cost),
        )


class Assignment(NamedTuple):
    """So many people work this shift from this time."""

    shift: Shift
    start: float
    people: int


def cheapest_cover(
    shifts: Sequence[Shift], needed: Sequence[int], lengths: Sequence[float], is_periodic: bool
) -> tuple[tuple[Assignment, ...], Indices]:
    """The assignments, and how many people they put on duty in each interval."""
    edges = np.append(0, np.cumsum(lengths))
    slack = 1e-9 * edges[-1]
    options = [
        (shift, float(start))
        for shift in shifts
        for start in shift.starts or edges[:-1]
        if shift.starts or is_periodic or start + shift.length <= edges[-1] + slack
    ]
    covers = np.array([_worked(*option, edges, is_periodic) for option in options], np.intp)
    covers = covers.reshape(len(options), len(lengths))
    for i in np.flatnonzero((np.array(needed) > 0) & ~covers.any(axis=0)).tolist():
        raise ModelError(
            f"no shift is at work for the whole of interval {i}, from {edges[i]:g} to "
            f"{edges[i + 1]:g}, which needs {needed[i]} people. Add a start or a shift for it."
        )
    if not any(needed):
        return (), np.zeros(len(lengths), np.intp)
    costs = np.array([shift.cost for shift, _ in options])
    found = in_a_thread(
        milp,
        costs / costs.min(),
        integrality=np.ones(len(options), np.uint8),
        constraints=LinearConstraint(sparse.csr_array(covers.T), np.array(needed, float)),
        options={"mip_rel_gap": 0, "time_limit": _LONGEST_SEARCH},
    )
    if not found.success:
        raise ConvergenceError(
            f"no roster was proved the cheapest of {len(options)} shifts and starts within "
            f"{_LONGEST_SEARCH} seconds. Allow fewer starts, or staff a shorter timeline."
        )
    people = np.round(found.x).astype(np.intp)
    chosen = (Assignment(*x, int(n)) for x, n in zip(options, people, strict=True) if n)
    return tuple(sorted(chosen, key=lambda x: x.start)), people @ covers


def _worked(shift: Shift, start: float, edges: Floats, is_periodic: bool) -> Mask:
    """Whether somebody on this shift works each interval whole."""
    slack, lengths = 1e-9 * edges[-1], np.diff(edges)
    begins = edges[:-1] - start + slack
    if is_periodic:
        if shift.length > edges[-1] + slack:
            raise ModelError(
                f"a shift of {shift.length:g} is longer than the period, {edges[-1]:g}. Shorten it."
            )
        begins %= edges[-1]
    ends = begins + lengths - 2 * slack
    worked = (begins >= 0) & (ends <= shift.length)
    for after, lasting in shift.breaks:
        worked &= (ends <= after) | (begins >= after + lasting)
    return np.asarray(worked)
