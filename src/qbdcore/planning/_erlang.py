"""Erlang's formulas B, C and A, for arrays and for any real number of agents.

All three rest on the odds that an agent is idle against that all are busy and nobody waits. With c
agents and a erlangs those are exp(a) a ** -c c Gamma(c, a), for any real c (Jagerman, 1974).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betainc, expit, gammaincc, gammaln

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._numerics.accuracy import HIGHEST_LOAD, unstable
from qbdcore._solvers.markovian_queue import numbers_up_to, poisson_reach
from qbdcore._types import Floats
from qbdcore._value import Frozen
from qbdcore.distributions._pointwise import shaped_like


class ErlangMeasures(Frozen):
    """The answers of `erlang_c` and `erlang_a`: floats, or arrays of the arguments' shape.

    Attributes
    ----------
    delay_probability, abandonment_probability
        The shares of callers who find every agent busy, and who give up.
    average_speed_of_answer
        The mean wait of those who are answered, at once or later.
    occupancy
        The share of the time that an agent is busy.
    """

    delay_probability: Any
    abandonment_probability: Any
    average_speed_of_answer: Any
    occupancy: Any
    _within: Callable[[Floats], Floats]

    def __init__(self, within: Callable[[Floats], Floats], **measures: Floats) -> None:
        self._set(_within=within, **{name: _plain(x) for name, x in measures.items()})

    def service_level(self, t: ArrayLike) -> Any:
        """The share of all callers who are answered within the time t."""
        times = checks.times("t", t)
        _broadcast(t=times, agents=np.asarray(self.occupancy))
        return _plain(self._within(times))

    def __repr__(self) -> str:
        shown = (f"{name}={checks.shown(x)}" for name, x in vars(self).items() if name[0] != "_")
        return f"<{', '.join(shown)}>"


def erlang_b(agents: ArrayLike, erlangs: ArrayLike) -> Any:
    """Erlang B: the share of calls that are lost where nobody can wait.

    Parameters
    ----------
    agents : float or array_like
        How many there are, or how many lines or beds. It need not be whole.
    erlangs : float or array_like
        The arrival rate times the mean handle time, whose distribution does not matter.

    Returns
    -------
    float or ndarray

    Raises
    ------
    ModelError
        If a number is negative or not finite, or the agents are 0.

    References
    ----------
    Jagerman, Some properties of the Erlang loss function, 1974.

    Examples
    --------
    >>> import qbdcore as qc
    >>> qc.erlang_b([1, 2], 1.0).round(9).tolist()
    [0.5, 0.2]
    """
    c, a = _broadcast(agents=_positive("agents", agents), erlangs=checks.times("erlangs", erlangs))
    return _plain(expit(-_log_idle_odds(c, a)))


def erlang_c(agents: ArrayLike, arrival_rate: ArrayLike, handle_time: ArrayLike) -> ErlangMeasures:
    """Erlang C: the measures of M/M/c, where every caller waits until answered.

    Parameters
    ----------
    agents : float or array_like
        How many there are. It need not be whole.
    arrival_rate, handle_time : float or array_like
        The calls in a unit of time, and the average handle time in that unit.

    Returns
    -------
    ErlangMeasures
        With `service_level(t)`, `average_speed_of_answer`, `occupancy`, `delay_probability` and
        `abandonment_probability`.

    Raises
    ------
    UnstableError
        If the agents are no more than the erlangs, anywhere in the arrays.
    ModelError
        If a number is negative or not finite, or the agents or a time are 0.

    References
    ----------
    Jagers and van Doorn, On the continued Erlang loss function, 1986.

    Examples
    --------
    >>> import qbdcore as qc
    >>> round(qc.erlang_c(14, arrival_rate=100 / 30, handle_time=3).service_level(20 / 60), 4)
    0.8884
    """
    c, rate, time = _broadcast(**_checked(agents, arrival_rate, handle_time))
    a = rate * time
    if (overloaded := a > HIGHEST_LOAD * c).any():
        offered, fault = float(a[overloaded][0]), checks.first_entry("agents", c, overloaded)
        raise unstable(
            offered / float(c[overloaded][0]),
            f"{fault}, for {offered:.6g} erlangs. Use more agents than erlangs, or erlang_a.",
        )
    odds, decay = _log_idle_odds(c, a) + np.log((c - a) / c), (c - a) / time
    delayed = expit(-odds)
    return ErlangMeasures(
        lambda t: expit(odds) - delayed * np.expm1(-decay * t),
        delay_probability=delayed,
        abandonment_probability=0 * delayed,
        average_speed_of_answer=delayed / decay,
        occupancy=a / c,
    )


def erlang_a(
    agents: ArrayLike, arrival_rate: ArrayLike, handle_time: ArrayLike, patience: ArrayLike
) -> ErlangMeasures:
    """Erlang A: the measures of M/M/c whose callers give up after an exponential time.

    Parameters
    ----------
    agents, arrival_rate, handle_time : float or array_like
        As for `erlang_c`, but the agents may be fewer than the erlangs.
    patience : float or array_like
        The mean time for which a caller will wait.

    Returns
    -------
    ErlangMeasures
        As from `erlang_c`. Those who give up count against the service level.

    Raises
    ------
    ModelError
        If a number is negative or not finite, or the agents or a time are 0.

    References
    ----------
    Mandelbaum and Zeltyn, Service engineering in action: the Palm/Erlang-A queue, 2007.

    Examples
    --------
    >>> import qbdcore as qc
    >>> round(qc.erlang_a(20, arrival_rate=21, handle_time=1, patience=2).occupancy, 4)
    0.9486
    """
    given = _checked(agents, arrival_rate, handle_time)
    c, rate, time, mean = _broadcast(**given, patience=_positive("patience", patience))
    # In mean patiences: the rates of service and of arrivals.
    queues = c / time * mean, rate * mean, _log_idle_odds(c, rate * time)
    delayed, lost, answered, waited = np.vectorize(_shares, otypes="dddd")(*queues)
    return ErlangMeasures(
        lambda t: np.vectorize(_answered_within, otypes="d")(*queues, t / mean),
        delay_probability=delayed,
        abandonment_probability=lost,
        average_speed_of_answer=mean * waited / answered,
        occupancy=np.minimum(rate * time * answered / c, 1),
    )


def _line(serving: float, arriving: float, idle: float) -> tuple[float, Floats, Floats]:
    """The chance of no delay; each place in line that a caller may take; and its chance."""
    if not arriving:
        return 1.0, np.ones(1), np.zeros(1)
    reach = (
        poisson_reach(arriving)
        if arriving >= serving
        else min(poisson_reach(arriving), 2 + 50 / math.log1p((serving - arriving) / arriving))
    )
    places = numbers_up_to(int(reach))
    logarithms = np.append([idle, 0], np.log(arriving / (serving + places[:-1])).cumsum())
    weights = np.exp(logarithms - logarithms.max())
    weights /= weights.sum()
    return weights[0], places, weights[1:]


def _shares(serving: float, arriving: float, idle: float) -> tuple[float, float, float, float]:
    """Those delayed, lost and answered, and the mean of the wait times being answered."""
    undelayed, places, chances = _line(serving, arriving, idle)
    lost, answered = (chances * x / (serving + places) for x in (places, serving))
    waits = (1 / (serving + places)).cumsum()
    return chances.sum(), lost.sum(), undelayed + answered.sum(), (answered * waits).sum()


def _answered_within(serving: float, arriving: float, idle: float, t: float) -> float:
    undelayed, places, chances = _line(serving, arriving, idle)
    in_time = betainc(places, serving + 1, -math.expm1(-t))
    return float(undelayed + (chances * serving / (serving + places) * in_time).sum())


def _log_idle_odds(c: Floats, a: Floats) -> Floats:
    tail = gammaincc(c, a)
    with np.errstate(divide="ignore"):
        found = np.array(np.log(tail) + a - c * np.log(a) + gammaln(c + 1))
    # Far into overload that underflows or cancels, but the sum of c (c - 1) ... / a ** k ends soon.
    far = (tail < 1e-30) & (a > c + 60)
    agents, erlangs, total = c[far], a[far], np.zeros(np.count_nonzero(far))
    term = agents / erlangs
    while (open_ := np.abs(term) > 1e-17 * total).any():
        total, agents = total + term * open_, agents - 1
        term = term * open_ * agents / erlangs
    found[far] = np.log(total)
    return found


def _checked(agents: ArrayLike, rate: ArrayLike, time: ArrayLike) -> dict[str, Floats]:
    return {
        "agents": _positive("agents", agents),
        "arrival_rate": checks.times("arrival_rate", rate),
        "handle_time": _positive("handle_time", time),
    }


def _positive(name: str, value: ArrayLike) -> Floats:
    array = checks.real_array(name, value)
    if not (valid := (array > 0) & (array < np.inf)).all():
        raise ModelError(
            f"{checks.first_entry(name, array, ~valid)}, but must be finite and above 0."
        )
    return array


def _broadcast(**arrays: Floats) -> tuple[Floats, ...]:
    try:
        return tuple(np.broadcast_arrays(*arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {x.shape}" for name, x in arrays.items())
        raise ModelError(f"the shapes do not match: {shapes}. Give them one length.") from None


def _plain(values: Floats) -> Any:
    return shaped_like(array := np.asarray(values), array.ravel())
