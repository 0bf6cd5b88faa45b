"""The closest queue that can be solved in a few seconds, where the true one cannot."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from qbdcore._engine.measures import ChainMeasures
from qbdcore._engine.solutions import Forwarded
from qbdcore._errors import ConvergenceError, TooLargeError
from qbdcore._solvers.impatience.baccelli_hebuterne import offer_by_place
from qbdcore._solvers.impatience.patience import abandonment_rates
from qbdcore._solvers.matching.fewer_phases import Shape
from qbdcore._solvers.queue_measures import QueueMeasures, sojourn_of
from qbdcore.distributions._count import Count
from qbdcore.distributions._duration import Duration
from qbdcore.distributions._families import Exponential
from qbdcore.distributions._parts import FinitePart
from qbdcore.distributions._phase_type import PhaseType, chain_of
from qbdcore.distributions._tails import DenseTail
from qbdcore.models._queue.routes import (
    by_birth_death,
    by_chain,
    by_offered_wait,
)
from qbdcore.models._queue.system import BY_PLACE, QueueSystem

# In the units of `QueueSystem.work`, of which a core does some 5e9 a second: for an exact answer,
# for a stand-in of more than two phases, and for one of two, which has no good successor.
EXACT_WORK, _STAND_IN_WORK, _LAST_WORK = 6e10, 3e9, 1e11
# A window's deviations, and the mass that may lie on its rim: if exact, and for a stand-in.
_WIDE, _NARROW = (7.5, 1e-12), (4.0, 1e-4)
_ROUGH_TOLERANCE, _MOST_FLUID_PHASES, _FLUID_WINDOW = 1e-7, 200, 4.5
# A fluid with more states of several servers than this takes seconds, which no stand-in is worth.
_FEW_MIXES = 25
_REOFFERED = (
    "Each place in the line has the rate of giving up and the offered wait that it has in M/M/c+G. "
    "That would be exact if the attempts were Poisson."
)
NARROWED = "Only the likelier mixes of the service's phases are kept. Expect errors under 0.1%."
_TRUST = "Simulated waits lie within 10% up to an scv of 3, and within 21% at 4.4."


def in_window(system: QueueSystem, tol: float, *, exact: bool) -> QueueMeasures:
    """For two phases of service. The window widens until its rim is seldom reached."""
    window, allowed = _WIDE if exact else _NARROW
    while (trial := replace(system, window=window)).work(tol) <= _LAST_WORK:
        found = by_chain(trial, "auto", tol, trial.height(tol))
        assert isinstance(found, ChainMeasures)
        if (rim := _on_rim(trial, found)) <= allowed:
            beyond = found.accuracy.truncated_mass + rim
            found.accuracy = replace(found.accuracy, truncated_mass=beyond)
            return found
        window *= max(1.2, min(2, math.sqrt(math.log(allowed) / math.log(min(rim, 0.5)))))
    raise TooLargeError("even two phases of service would take too long. Use an Exponential one.")


def _on_rim(system: QueueSystem, found: ChainMeasures) -> float:
    counts = found.state.chain.counts
    levels, busy = counts["customers"], counts["customers"] - counts["waiting"]
    least, most = (x[busy] for x in system.bounds(int(busy.max())))
    second = least + np.arange(len(levels)) - np.searchsorted(levels, levels)
    return found.state.mean(((second == least) & (least > 0)) | ((second == most) & (most < busy)))


def closest(
    system: QueueSystem, services: Sequence[Any], tol: float, service: Callable[[], Duration]
) -> tuple[QueueMeasures, Any, str]:
    """The measures with the first of the services that is within reach, that service, and a note.

    The shape of a patience matters more than that of the service, so it is given up last.
    """
    trials, tol = [replace(system, service=x) for x in services], max(tol, _ROUGH_TOLERANCE)
    for trial in trials if system.patience else ():
        with suppress(TooLargeError, ConvergenceError):
            narrowed = replace(trial, window=_FLUID_WINDOW) if has_two_phases(trial) else trial
            found = by_birth_death(trial)
            is_quick = narrowed.window or trial.servers == 1 or trial.service_states <= _FEW_MIXES
            if not found and is_quick and is_small_fluid(narrowed, tol):
                found = by_offered_wait(narrowed, service)
            if found:
                return found, trial.service, ""
    note = BY_PLACE * bool(system.patience)
    for trial in trials[:-1]:
        with suppress(TooLargeError):
            if trial.work(tol) <= _STAND_IN_WORK / (1 + 100 * has_two_phases(trial)):
                return by_chain(trial, "auto", tol), trial.service, note
            if has_two_phases(trial):
                return in_window(trial, tol, exact=False), trial.service, note
    last = trials[-1]
    found = None if system.patience else by_birth_death(last)
    return found or by_chain(last, "auto", tol), last.service, note


def is_small_fluid(system: QueueSystem, tol: float) -> bool:
    return system.service_states == 1 or bool(system.sizes(tol).max() <= _MOST_FLUID_PHASES)


def has_two_phases(system: QueueSystem) -> bool:
    """Whether its service is one that a window can hold."""
    if not isinstance(system.service, PhaseType) or system.servers == 1:
        return False
    service = chain_of(system.service)
    return service.trimmed().size == 2 and not service.atom


def service_note(shape: Shape, stand_in: PhaseType) -> str:
    """What was done, and how far to trust it."""
    scv, third = stand_in.scv(), (stand_in / shape.mean).moment(3)
    done = f"The service is replaced by one of {stand_in.phases} phase{'s' * (stand_in.phases > 1)}"
    if not math.isclose(scv, shape.scv, rel_tol=1e-3):
        return (
            f"{done} with the same mean, but an scv of {scv:.3g} for {shape.scv:.3g}. Long waits "
            f"may be {(1 + scv) / (1 + shape.scv):.3g} times the true ones; shares are nearer."
        )
    matched = "three" if math.isclose(third, shape.third, rel_tol=1e-3) else "two"
    return f"{done} with the same first {matched} moments. {_TRUST}"


class Approximated(QueueMeasures):
    """Those `found` for a stand-in. A sojourn holds the true service, where that is given."""

    def __init__(
        self, found: QueueMeasures, note: str, service: Callable[[], Duration] | None
    ) -> None:
        self._found, self._service = found, service
        note = f"{note} {found.accuracy.note}".strip()
        self.accuracy = replace(found.accuracy, exact=False, note=note)
        self.blocking_probability = found.blocking_probability
        self.abandonment_probability = found.abandonment_probability

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._found, name)

    waiting, wait, served_wait, abandoned_wait, admitted_share, mean_sojourn = (
        Forwarded[Any]() for _ in range(6)
    )

    @cached_property
    def sojourn(self) -> Duration:
        return sojourn_of(self, self._service()) if self._service else self._found.sojourn


class Reoffered(Approximated):
    """For a chain with rates of giving up by place, and exponential service.

    An arrival who joins at a place is offered the wait that it would be in M/M/c+G.
    """

    def __init__(self, found: ChainMeasures, system: QueueSystem) -> None:
        assert system.patience
        super().__init__(found, _REOFFERED, partial(Exponential, rate=system.draining(1)))
        chain, draining = found.state.chain, system.draining(system.all_busy)
        places = np.bincount(chain.counts["waiting"], chain.admitting.flow_from(found.found))
        leaving = abandonment_rates(system.patience, draining, len(places) - 1)
        offer = offer_by_place(
            system.patience, draining, leaving, np.asarray(places / places.sum())
        )
        self.wait, self.served_wait = offer.wait(), offer.served_wait()
        self.abandoned_wait = offer.abandoned_wait()


class Smoothed(Approximated):
    """For a service more regular than two phases can be, where nobody is lost.

    The mean wait is nearly linear in the scv, so it is extrapolated from an scv of 1 and of 0.5.
    """

    def __init__(
        self,
        found: QueueMeasures,
        system: QueueSystem,
        shape: Shape,
        service: Callable[[], Duration] | None,
    ) -> None:
        note = (
            f"The wait is extrapolated to an scv of {shape.scv:.3g} from services of one and of "
            f"two equal phases. {_TRUST}"
        )
        super().__init__(found, note, service)
        plain = replace(system, service=Exponential(mean=shape.mean))
        line, servers = found.waiting.mean(), int(system.servers)
        ratio = line / by_chain(plain, "auto", _ROUGH_TOLERANCE).waiting.mean()
        step = 1 - 2 * shape.scv
        factor = max(1 - step * (1 / ratio - 1), ratio ** (2 * step))
        # With all servers busy, the line is geometric, with the mean that Little's law asks for.
        idle, busy = found.customers.pmf(np.arange(servers)), found.customers.sf(servers - 1)
        grows, ends = np.array([[factor * line], [busy]]) / (factor * line + busy)
        self.customers = Count([FinitePart(idle), DenseTail(np.array([busy]), grows[None], ends)])
        nobody = FinitePart(idle.sum() + busy * ends)
        self.waiting = Count([nobody, DenseTail(busy * grows, grows[None], ends)])
        self.wait = found.wait * factor
        self.served_wait, self.mean_sojourn = (
            (self.wait, 1.0),
            self.customers.mean() / found.admitted,
        )
