"""Marked arrivals and phase-type services at one server, under any discipline, without a cut.

The work that a class cannot pass is a fluid: it rises by each service as its customer arrives, and
falls while time runs. That is the dual of He's age process (Advances in Applied Probability 37,
2005). Without preemption it also rises from 0 whenever a lower customer starts, so the classes are
solved from the lowest, each handing on the stream's phase at its starts.
"""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from qbdcore._kernels.dense import matmul
from qbdcore._numerics.accuracy import Accuracy, audited
from qbdcore._solvers.classes.clearing import (
    Clearing,
    ClearingTime,
    Work,
    count_in_order,
    fluid_of,
    returns_of,
)
from qbdcore._solvers.classes.system import FCFS, PREEMPTIVE, PRIORITY, ClassMeasures, ClassSystem
from qbdcore._solvers.fluid.level import stationary
from qbdcore._solvers.fluid.riccati import Returns, require_fluid_room
from qbdcore._types import Floats
from qbdcore.distributions._count import Count
from qbdcore.distributions._duration import Duration
from qbdcore.distributions._phase_type import dense_phase_type

_RAREST = 1e-280


class ClearedClass(ClassMeasures):
    """One whose wait is a `Clearing`. `service` is its own, as work."""

    def __init__(
        self, system: ClassSystem, k: int, clearing: Clearing, service: Work, accuracy: Accuracy
    ) -> None:
        super().__init__(system, k)
        self._clearing, self._service, self.accuracy = clearing, service, accuracy
        self.delay_probability = min(1.0, float(clearing.work.initial.sum()))

    @cached_property
    def wait(self) -> Duration:
        return self._clearing.duration("wait")

    @cached_property
    def _interrupted(self) -> Clearing | None:
        """The clearing of the service as well, if higher classes interrupt that."""
        work, atom = self._clearing[:2]
        if self.system.discipline != PREEMPTIVE or not self.k:
            return None
        return self._clearing._replace(work=work.then(atom, self._service), atom=0 * atom)

    @cached_property
    def sojourn(self) -> Duration:
        if self._interrupted:
            return self._interrupted.duration("sojourn")
        if self._clearing.higher:
            return self.wait + self.system.services[self.k]
        (initial, moves, exits), atom = self._clearing[:2]
        work = Work(initial, moves, exits.sum(axis=1, keepdims=True))
        work = work.then(atom.sum(keepdims=True), Work.of(self.system.chains[self.k], 1))
        return dense_phase_type(work.initial[0], 0.0, work.moves, work.exits[:, 0])

    @cached_property
    def customers(self) -> Count:  # type: ignore[override]
        clearing, service = self._interrupted, None
        if clearing is None:
            clearing, service = self._clearing, self._service
        return count_in_order(
            self.admitted, self.sojourn, partial(clearing.later_arrivals, service)
        )

    @cached_property
    def _waiting(self) -> Count:
        times = partial(self._clearing.later_arrivals, None)
        return count_in_order(self.admitted, self.wait, times)


def at_one_server(system: ClassSystem) -> list[ClearedClass]:
    """The classes that have a steady state."""
    phases, size = system.source.phases, system.size
    require_fluid_room(phases * (1 + sum(chain.size for chain in system.chains)))
    silent, marks = system.source.D0.dense(), [x.dense() for x in system.source.marks]
    services = [Work.of(chain, phases) for chain in system.chains]
    loads, found = system.served_rates * system.means, []
    # By the phase of the stream: the rates at which lower classes start, and the time idle.
    lower_starts: list[Floats] = []
    idle, returns = np.zeros(phases), None
    for k in reversed(system.answered):
        ahead = size if system.discipline == FCFS else k + 1
        held = size if system.discipline == PRIORITY else ahead
        if returns is None or system.discipline != FCFS:
            moves = fluid_of(sum(marks[ahead:], silent), services[:held], marks[:ahead])
            returns, load = returns_of(moves, phases), float(loads[:held].sum())
            if system.saturated and not lower_starts:
                last = services[-1].initial
                cycle = matmul(last, returns.psi[-last.shape[1] :])
                lower_starts = [matmul(stationary(cycle), last) * system.served_rates[-1]]
            elif not lower_starts:
                idle = stationary(returns.descent) * (1 - load)
            starts = matmul(idle, returns.turning)
            if lower_starts:
                from_lower = np.concatenate(lower_starts)
                starts[-len(from_lower) :] += from_lower
            # The work is above 0 whenever the server is busy, which the solver never used.
            residual = abs(float(starts @ returns.times) / load - 1)
            accuracy = audited("fluid", residual, float(loads[:ahead].sum()))
        passing = 0 if system.discipline == FCFS else k
        others = sum((marks[j] for j in range(passing, size) if j != k), silent)
        seen = marks[k] / system.rates[k]
        work, atom = _work_seen(returns, starts, seen), matmul(idle, seen)
        clearing = Clearing(work, atom, others, marks[k], marks[:passing], services[:passing])
        found.append(own := ClearedClass(system, k, clearing, services[k], accuracy))
        if system.discipline == PRIORITY and k:
            ends = own.wait.ends if isinstance(own.wait, ClearingTime) else atom
            lower_starts.insert(0, matmul(ends, services[k].initial) * system.rates[k])
    return found[::-1]


def _work_seen(returns: Returns, starts: Floats, seen: Floats) -> Work:
    """Its density is starts exp(K x) Psi seen, and scaling by its sums makes that phase-type."""
    exits = matmul(returns.psi, seen)
    sums = returns.summed(exits.sum(axis=1))
    moves = returns.climb
    if not (kept := sums > _RAREST).all():
        if not kept.any():
            return Work(np.zeros((1, 1)), np.zeros((1, 1)), np.ones((1, len(seen))))
        starts, sums, exits, moves = starts[kept], sums[kept], exits[kept], moves[kept][:, kept]
    return Work((starts * sums)[None], moves * sums / sums[:, None], exits / sums[:, None])
