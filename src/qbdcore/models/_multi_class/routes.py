"""Which classes have a steady state, and which method finds it."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from qbdcore._errors import TooLargeError, UnstableError
from qbdcore._numerics.accuracy import HIGHEST_LOAD, unstable
from qbdcore._solvers.classes.system import FCFS, PREEMPTIVE, ClassMeasures, ClassSystem
from qbdcore._solvers.classes.workload import at_one_server
from qbdcore._solvers.server_pool import state_count
from qbdcore.models._multi_class import shortcuts
from qbdcore.models._multi_class.approximation import approximated
from qbdcore.models._multi_class.chain import ChainLayout
from qbdcore.models._multi_class.shortcuts import CountedApart, HandedOver, LoneClass
from qbdcore.models._multi_class.steady import SolvedChain, exact_layout, states_needed

CLASS_METHODS = ("auto", "exact", "chain", "approximation")
# What "auto" solves exactly, in some seconds: the states of a chain, and of a level of MAP/PH/c.
_MOST_STATES, _WIDEST_LEVEL = 300_000, 700
# The recursion for two classes takes the fourth power of the servers.
_MOST_RECURSED_SERVERS = 200


def stable_classes(
    system: ClassSystem, method: str, tolerance: float
) -> tuple[list[ClassMeasures], UnstableError | None]:
    """Those above the first that is unstable, and the error of that one."""
    offered, is_patient, c = system.offered, system.patience == 0, system.servers
    if system.capacity is not None or offered.sum() <= HIGHEST_LOAD * c:
        return _solved(system, method, tolerance), None
    if system.discipline == FCFS:
        if (erlangs := float(offered[is_patient].sum())) > HIGHEST_LOAD * c:
            raise _overloaded(erlangs, c, "the classes that never give up")
        return _solved(system, method, tolerance), None
    for k in np.flatnonzero(is_patient & (offered.cumsum() > HIGHEST_LOAD * c)).tolist():
        if not k:
            raise _overloaded(float(offered[0]), c, "the customers of class 0")
        # What the higher classes leave to one that always has somebody waiting.
        above = (
            system.highest(k) if system.discipline == PREEMPTIVE else system.highest(k + 1, True)
        )
        found = _solved(above, method, tolerance)
        erlangs = float(offered[k]) + c * sum(each.utilization for each in found)
        if erlangs > HIGHEST_LOAD * c:
            return found, _overloaded(erlangs, c, f"classes 0 to {k}")
    return _solved(system, method, tolerance), None


def _overloaded(erlangs: float, servers: int, who: str) -> UnstableError:
    return unstable(
        erlangs / servers,
        f"{who} need {erlangs:.6g} erlangs of {servers} server{'s' * (servers > 1)}. "
        f"Use more servers than the erlangs offered, or set a capacity or a patience.",
    )


def _solved(system: ClassSystem, method: str, tolerance: float) -> list[ClassMeasures]:
    is_single = system.servers == 1 and system.loses_nobody and method != "chain"
    if system.discipline != PREEMPTIVE or system.capacity is not None or is_single:
        return _together(system, method, tolerance)
    # No class is affected by those below it.
    upper = [
        replace(system.highest(1), discipline=FCFS),
        *map(system.highest, range(2, system.size + 1)),
    ]
    return [_together(each, method, tolerance)[-1] for each in upper]


def _together(system: ClassSystem, method: str, tolerance: float) -> list[ClassMeasures]:
    """Under preemption at several servers without a capacity, it may give only the last class."""
    most = _MOST_STATES if method == "auto" else math.inf
    if method == "chain":
        return _by_chain(system, tolerance, most)
    if system.servers == 1 and system.loses_nobody:
        return _at_one_server(system, tolerance)
    if method == "approximation":
        return approximated(system)
    try:
        return _by_shortcut(system, tolerance, most) or _by_chain(system, tolerance, most)
    except TooLargeError:
        if method == "exact":
            raise
    return approximated(system)


def _by_chain(system: ClassSystem, tolerance: float, most: float) -> list[ClassMeasures]:
    return [*SolvedChain(system, exact_layout(system), tolerance, most).classes()]


def _at_one_server(system: ClassSystem, tolerance: float) -> list[ClassMeasures]:
    is_ranked = system.discipline != FCFS and not system.saturated
    if not (is_ranked and system.is_poisson and system.is_exponential):
        return [*at_one_server(system)]
    solution = shortcuts.Later(partial(shortcuts.as_priority_queue(system).solve, tol=tolerance))
    return [HandedOver(system, k, solution) for k in system.answered]


def _by_shortcut(system: ClassSystem, tolerance: float, most: float) -> list[ClassMeasures] | None:
    is_plain = system.loses_nobody and system.is_poisson
    if system.loses_nobody and (system.size == 1 or (is_plain and system.discipline == FCFS)):
        width = state_count(system.mixed_service().phases, system.servers) * system.source.phases
        if width > _WIDEST_LEVEL * most / _MOST_STATES:
            return None
        if system.size == 1:
            return [LoneClass(system)]
        waits: list[ClassMeasures] = [*shortcuts.in_order_of_arrival(system)]
    elif system.discipline == PREEMPTIVE:
        return _as_two_classes(system, tolerance, most) if is_plain else None
    elif is_plain and system.is_alike and system.is_exponential:
        waits = [*shortcuts.with_alike_services(system)]
    elif system.is_alike and system.discipline != FCFS and system.size > 1:
        waits = [*SolvedChain(system, ChainLayout((), pooled=True), tolerance, most).classes()]
    else:
        return None
    chain = shortcuts.Later(partial(_by_chain, system, tolerance, 4 * most))
    is_small = states_needed(system, tolerance) <= most
    return [CountedApart(each, chain, is_small) for each in waits]


def _as_two_classes(
    system: ClassSystem, tolerance: float, most: float
) -> list[ClassMeasures] | None:
    """Under preemption, higher classes with one exponential service are as one to the last."""
    k = system.size - 1
    if not (system.is_exponential and system.highest(k).is_alike):
        return None
    pair = system.grouped([range(k), [k]], system.services[-2:])
    solution = shortcuts.Later(partial(shortcuts.as_priority_queue(pair).solve, tol=tolerance))
    if system.is_alike:
        return [HandedOver(system, k, solution, shortcuts.with_alike_services(system)[k])]
    is_large = states_needed(pair, tolerance) > most
    if is_large or system.servers > _MOST_RECURSED_SERVERS:
        return None
    return [HandedOver(system, k, solution)]
