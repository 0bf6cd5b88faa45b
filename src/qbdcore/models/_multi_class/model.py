"""A queue whose classes of customers each have their own arrivals, service and patience."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._engine.description import Description
from qbdcore._engine.model import Model
from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._solvers.classes.system import DISCIPLINES, ClassSystem
from qbdcore.distributions._phase_type import PhaseType, chain_of, positive_duration
from qbdcore.models._multi_class.over_time import counts_at
from qbdcore.models._multi_class.regime import ClassRegime, description_of
from qbdcore.models._multi_class.routes import CLASS_METHODS, stable_classes
from qbdcore.models._multi_class.solution import MultiClassSolution
from qbdcore.streams._marked import MarkedMAP, MarkedProcess, marked, marked_process_of
from qbdcore.streams._stream import Stream

_DEFAULT_OUTSIDE = 1e-12


class MultiClassQueue(Model):
    """Several classes of customers before alike servers, in order of arrival or of priority.

    Parameters
    ----------
    arrivals : MarkedMAP or sequence of streams
        One stream with a class on each arrival, or an independent stream for each class.
    services : sequence of PhaseType
        One for each class.
    servers : int
        How many customers can be served at once.
    capacity : int, optional
        How many can be present in all, those in service included.
    patience : sequence of Exponential or None, optional
        For each class, how long a customer will go without service before giving up.
    discipline : str
        "fcfs" serves in order of arrival. "priority" takes the highest class that waits, and class
        0 ranks first. With "preemptive", an arrival also takes the server of the latest customer
        of the lowest class, whose service resumes later.

    Raises
    ------
    ModelError
        If the lists differ in length, or an argument is not valid.

    References
    ----------
    He, "Analysis of a continuous time SM[K]/PH[K]/1/FCFS queue", Journal of Systems Science and
    Complexity 25, 2012. Horváth, "Efficient analysis of the MMAP[K]/PH[K]/1 priority queue",
    European Journal of Operational Research 246, 2015.

    Examples
    --------
    >>> import qbdcore as qc
    >>> desk = qc.MultiClassQueue(
    ...     arrivals=[qc.Poisson(0.25), qc.Poisson(0.25)],
    ...     services=[qc.Erlang(2, mean=1), qc.Exponential(mean=2)],
    ...     discipline="priority",
    ... )
    >>> [round(each.wait.mean(), 4) for each in desk.solve().classes]
    [1.5833, 6.3333]
    """

    arrivals: MarkedMAP | tuple[MarkedMAP | Stream, ...]
    services: tuple[PhaseType, ...]
    servers: int
    capacity: int | None
    patience: tuple[PhaseType | None, ...] | None
    discipline: str

    def __init__(
        self,
        *,
        arrivals: MarkedMAP | Sequence[MarkedMAP | Stream | PhaseType],
        services: Sequence[PhaseType],
        servers: int = 1,
        capacity: int | None = None,
        patience: Sequence[PhaseType | None] | None = None,
        discipline: str = "fcfs",
    ) -> None:
        servers, capacity = checks.servers_and_capacity(servers, capacity)
        is_marked = isinstance(arrivals, MarkedMAP)
        self._set(
            arrivals=arrivals if is_marked else checks.one_or_more("arrivals", arrivals, marked),
            services=checks.one_or_more("services", services, positive_duration),
            servers=checks.size("servers", servers, least=1),
            capacity=capacity,
            patience=None
            if patience is None
            else checks.one_or_more("patience", patience, _patience),
            discipline=checks.choice("discipline", discipline, DISCIPLINES),
        )
        classes = sum(len(source.marks) for source in self._sources)
        checks.same_length("services", len(self.services), "arrivals", classes)
        if self.patience is not None:
            checks.same_length("patience", len(self.patience), "arrivals", classes)

    @cached_property
    def _sources(self) -> list[MarkedProcess]:
        streams = self.arrivals if isinstance(self.arrivals, tuple) else [self.arrivals]
        return [marked_process_of(each) for each in streams]

    @cached_property
    def _system(self) -> ClassSystem:
        patience = self.patience or [None] * len(self.services)
        quitting = np.array([0.0 if x is None else chain_of(x).exits[0] for x in patience])
        source = reduce(MarkedProcess.beside, self._sources)
        return ClassSystem(
            source, self.services, quitting, self.servers, self.capacity, self.discipline
        )

    def solve(self, method: str = "auto", tol: float = _DEFAULT_OUTSIDE) -> MultiClassSolution:
        """The steady state.

        Parameters
        ----------
        method : str
            "auto" is exact where that takes no more than some seconds, and otherwise uses
            "approximation". "exact" never does, and "chain" takes no shortcut either.
        tol : float
            Where a chain is cut, the mass that may lie beyond.

        Returns
        -------
        Solution
            With the `utilization` and the `service_level(t)` of all; and in `classes` each one's
            `customers`, `wait` until service first begins, `sojourn`, `service_level(t)`,
            `mean_sojourn`, `delay_probability`, `blocking_probability`, `abandonment_probability`,
            `throughput` and `utilization`. Without preemption a class also has `waiting`.

        Raises
        ------
        UnstableError
            If no class has a steady state. If only lower ones lack one, their measures raise it.
        TooLargeError
            If the chain would not fit in memory.
        """
        method, tol = checks.choice("method", method, CLASS_METHODS), checks.tolerance(tol)
        return MultiClassSolution(self._system, *stable_classes(self._system, method, tol))

    def transient(self, t: ArrayLike, tol: float = _DEFAULT_OUTSIDE) -> Any:
        """Each class's `customers` at time t, or a list of such solutions for several times.

        The queue starts empty, and need not be stable. The errors of the probabilities at one time
        sum to at most `tol`.
        """
        return counts_at(self._system, checks.times("t", t), checks.tolerance(tol, least=1e-14))

    def _description(self) -> Description:
        return description_of(self._system)

    def _regime(self, closed: bool, silent: Collection[str]) -> ClassRegime:
        """`silent` names the rates of arrival that are 0 in a timeline's interval."""
        sources = [
            x.faster(0) if {"arrivals.rate", f"arrivals.{i}.rate"} & set(silent) else x
            for i, x in enumerate(self._sources)
        ]
        source, servers = reduce(MarkedProcess.beside, sources), 0 if closed else self.servers
        return ClassRegime(self, replace(self._system, source=source, servers=servers))


def _patience(name: str, value: object) -> PhaseType | None:
    """A model file has no None, so infinity stands in for it."""
    if value is None or (isinstance(value, float | str) and value in (np.inf, "Infinity")):
        return None
    if (patience := positive_duration(name, value)).phases > 1:
        raise ModelError(
            f"{name} has {patience.phases} phases, but must be exponential. "
            f"Use Exponential(mean={patience.mean():.6g})."
        )
    return patience
