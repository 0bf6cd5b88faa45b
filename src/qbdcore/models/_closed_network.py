"""A fixed population of users who think, and then visit stations."""

import math
from functools import cached_property, partial
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._engine.model import Model
from qbdcore._errors import ModelError, TooLargeError
from qbdcore._numerics import checks
from qbdcore._numerics.memory import counted, fits, require_memory
from qbdcore._solution import Solution
from qbdcore._solvers.closed.convolution import ClosedLoad, Convolution, MeanValues
from qbdcore._solvers.closed.linearizer import Linearizer
from qbdcore._types import Floats
from qbdcore.distributions._count import Count
from qbdcore.distributions._deferred import deferred_count

# Multiplications: some seconds, and some minutes.
_QUICK, _LONGEST = 2e9, 1e11
# The kernel's exponents come in steps a little wider than this.
_WIDEST_RATIO = 1e60

_Found = Convolution | MeanValues | Linearizer


class ClosedNetwork(Model):
    """A closed queueing network in product form, with one class of users or several.

    Each user thinks, visits the stations, and starts again. A station shares its servers among
    those present; or it serves in order of arrival, with one exponential time for all visits.

    Parameters
    ----------
    demands : array_like, shape (stations,) or (classes, stations)
        The mean service that a user needs of each station in one cycle, over all its visits.
    population : int or sequence of int
        The number of users, of each class.
    think_time : float or sequence of float
        The mean time between two cycles, for all classes or for each.
    servers : int or sequence of int
        At every station, or at each. With `math.inf`, nobody waits there.

    Raises
    ------
    ModelError
        If a demand is negative, the lists differ in length, or a cycle would take no time.

    References
    ----------
    Baskett, Chandy, Muntz and Palacios, "Open, closed, and mixed networks of queues with different
    classes of customers", Journal of the ACM 22, 1975.

    Examples
    --------
    >>> import qbdcore as qc
    >>> site = qc.ClosedNetwork(demands=[3, 0.15], servers=[32, 2], population=300, think_time=25)
    >>> round(site.solve().throughput, 4), round(site.solve().response_time, 4)
    (10.2679, 4.2172)
    """

    demands: Floats
    population: int | tuple[int, ...]
    think_time: float | tuple[float, ...]
    servers: float | tuple[float, ...]

    def __init__(
        self,
        *,
        demands: ArrayLike,
        population: ArrayLike,
        think_time: ArrayLike = 0.0,
        servers: ArrayLike = 1,
    ) -> None:
        work = checks.real_array("demands", demands).copy()
        if work.ndim not in (1, 2) or not work.size:
            raise ModelError(
                f"demands is {checks.shown(demands)}, but must list a time for each station, or "
                "have a row of those for each class."
            )
        if not (valid := (work >= 0) & (work < np.inf)).all():
            entry = checks.first_entry("demands", work, ~valid)
            raise ModelError(f"{entry}, but must be finite and at least 0.")
        classes, stations = np.atleast_2d(work).shape
        if classes > 1 and not np.iterable(population):
            raise ModelError(
                f"population is {checks.shown(population)}, but demands has {classes} classes. "
                "List the users of each."
            )
        self._set(
            demands=work,
            population=_each("population", population, classes, "classes", _users),
            think_time=_each("think_time", think_time, classes, "classes", checks.rate_or_zero),
            servers=_each("servers", servers, stations, "stations", _servers),
        )
        if not np.any(self.population):
            raise ModelError(f"population is {self.population}, but there must be some user.")
        for k, times in enumerate(np.column_stack([np.atleast_2d(work), self._think_times])):
            if not times.any():
                raise ModelError(f"a cycle of class {k} takes no time. Give it a demand above 0.")
            if (least := times[times > 0].min()) < times.max() / _WIDEST_RATIO:
                raise ModelError(
                    f"the times of class {k} run from {least:.3g} to {times.max():.3g}, but must "
                    f"be within a factor of {_WIDEST_RATIO:g}. Use 0 for a negligible one."
                )

    @property
    def _think_times(self) -> Floats:
        return np.full(len(np.atleast_2d(self.demands)), self.think_time, float)

    def solve(self, method: str = "auto", tol: float = checks.DEFAULT_TOLERANCE) -> Solution:
        """The steady state, by "convolution" or, where that takes over seconds, by "linearizer".

        The latter is an approximation. Nothing is cut, so `tol` changes nothing.

        Returns
        -------
        Solution
            With the `throughput` in cycles, and the mean `response_time` of one without its
            thinking; the same in `classes`; and in `stations` each one's `customers`,
            `utilization` and `residence_time`.

        Raises
        ------
        TooLargeError
            If "convolution" is asked for, and would not fit in memory or would take too long.
        """
        method = checks.choice("method", method, ("auto", "convolution", "linearizer"))
        checks.tolerance(tol)
        demands, users = np.atleast_2d(self.demands), np.atleast_1d(self.population)
        servers, active = np.full(demands.shape[1], self.servers, float), users > 0
        useful = np.clip(users @ (demands > 0), 1, servers).astype(np.intp)
        load = ClosedLoad(demands[active], users[active], self._think_times[active], useful)
        size, work = load.cost()
        if method == "convolution":
            mend = 'Use method="linearizer".'
            if work > _LONGEST:
                raise TooLargeError(
                    f"convolving {counted(users.sum())} users takes too long. {mend}"
                )
            require_memory(size, "the convolution", mend)
        is_exact = method == "convolution" or (method == "auto" and work <= _QUICK and fits(size))
        exact = Convolution if method == "convolution" or load.has_pools else MeanValues
        found: _Found = exact(load) if is_exact else Linearizer(load)

        throughput, classes = float(found.throughputs.sum()), [_IDLE_CLASS] * len(users)
        for k, rate, means in zip(
            np.flatnonzero(active), found.throughputs, found.means, strict=True
        ):
            classes[k] = Solution(
                {"throughput": float(rate), "response_time": float(means.sum() / rate)},
                residence_times=means / rate,
            )
        shares = np.minimum(found.throughputs @ load.demands / servers, 1).tolist()
        measures = {
            "throughput": throughput,
            "response_time": float(found.means.sum()) / throughput,
            "stations": tuple(ClosedStation(found, i, x) for i, x in enumerate(shares)),
        }
        by_class = {"classes": tuple(classes)}
        if len(classes) > 1:
            return Solution(measures | by_class, accuracy=found.accuracy)
        return Solution(measures, accuracy=found.accuracy, **by_class)

    def _description(self) -> NoReturn:
        raise ModelError("demands fix only the steady state of a closed network. Use solve().")


class _IdleClass(Solution):
    """One without users."""

    @property
    def response_time(self) -> NoReturn:
        raise ModelError("this class has no users, and so no response time. Give it one.")


_IDLE_CLASS: Solution = _IdleClass({"throughput": 0.0})


class ClosedStation(Solution):
    """One station of a `ClosedNetwork`.

    Attributes
    ----------
    utilization : float
        The share of the time that a server is busy.
    residence_time : float
        The mean time spent here in a cycle.
    """

    _measures = ("customers", "utilization", "residence_time")
    _found: _Found
    _station: int

    def __init__(self, found: _Found, station: int, utilization: float) -> None:
        self._set(_found=found, _station=station, utilization=utilization)
        self._set(residence_time=float(found.means[:, station].sum() / found.throughputs.sum()))

    @cached_property
    def customers(self) -> Count:
        """The number present at a random time, of all classes."""
        mean = float(self._found.means[:, self._station].sum())
        return deferred_count(mean, partial(self._found.distribution, self._station))


def _users(name: str, value: object) -> int:
    return checks.size(name, value, least=0)


def _servers(name: str, value: object) -> float:
    return checks.limit(name, value) or math.inf


def _each(name: str, given: Any, length: int, things: str, check: Any) -> Any:
    """One value for all, or a tuple of one for each."""
    if isinstance(given, str) or not np.iterable(given):
        return check(name, given)
    values = checks.one_or_more(name, given, check)
    if len(values) != length:
        raise ModelError(
            f"{name} has {len(values)} entries, but demands has {length} {things}. Give one each."
        )
    return values
