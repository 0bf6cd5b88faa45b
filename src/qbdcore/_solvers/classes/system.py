"""A queue of several classes as its solvers take it, and what they all yield for a class."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qbdcore._errors import ModelError
from qbdcore._kernels.dense import MMatrix
from qbdcore._solvers.queue_measures import QueueMeasures
from qbdcore._types import Floats
from qbdcore.distributions._absorbing_chain import AbsorbingChain, side_by_side
from qbdcore.distributions._count import Count
from qbdcore.distributions._phase_type import PhaseType, chain_of, phase_type
from qbdcore.streams._marked import MarkedProcess

FCFS, PRIORITY, PREEMPTIVE = DISCIPLINES = "fcfs", "priority", "preemptive"


@dataclass(frozen=True)
class ClassSystem:
    """`patience` holds rates. If it is `saturated`, the last class always has somebody waiting."""

    source: MarkedProcess
    services: tuple[PhaseType, ...]
    patience: Floats
    servers: int
    capacity: int | None
    discipline: str
    saturated: bool = False

    @property
    def size(self) -> int:
        return len(self.services)

    @property
    def answered(self) -> range:
        """The classes that have a steady state."""
        return range(self.size - self.saturated)

    @cached_property
    def rates(self) -> Floats:
        return self.source.rates

    @cached_property
    def chains(self) -> list[AbsorbingChain]:
        return [chain_of(service).trimmed() for service in self.services]

    @cached_property
    def means(self) -> Floats:
        return np.array([_mean(chain) for chain in self.chains])

    @cached_property
    def offered(self) -> Floats:
        """In erlangs."""
        return self.rates * self.means

    @cached_property
    def served_rates(self) -> Floats:
        """Where nobody is lost."""
        if not self.saturated:
            return self.rates
        return np.append(self.rates[:-1], (self.servers - self.offered[:-1].sum()) / self.means[-1])

    @property
    def loses_nobody(self) -> bool:
        return self.capacity is None and not self.patience.any()

    @property
    def is_poisson(self) -> bool:
        return self.source.phases == 1

    @property
    def is_exponential(self) -> bool:
        return all(chain.size == 1 for chain in self.chains)

    @property
    def is_alike(self) -> bool:
        return all(service == self.services[0] for service in self.services[1:])

    def mixed_service(self) -> PhaseType:
        """That of a customer picked at random."""
        if self.is_alike:
            return self.services[0]
        return phase_type(side_by_side((self.rates / self.rates.sum()).tolist(), self.chains))

    def highest(self, count: int, saturated: bool = False) -> ClassSystem:
        """Without the other classes."""
        if count == self.size:
            return replace(self, saturated=True) if saturated else self
        return self.grouped([[k] for k in range(count)], self.services[:count], saturated)

    def grouped(
        self,
        groups: Sequence[Sequence[int]],
        services: Sequence[PhaseType],
        saturated: bool = False,
    ) -> ClassSystem:
        """With one class for each group, of its mean rate of giving up."""
        patience = [np.average(self.patience[x], weights=self.rates[x]) for x in map(list, groups)]
        return replace(
            self,
            source=self.source.grouped(groups),
            services=tuple(services),
            patience=np.array(patience),
            saturated=saturated,
        )


def _mean(chain: AbsorbingChain) -> float:
    if not chain.moves.is_dense():
        return phase_type(chain).mean()
    return float(MMatrix(chain.moves.dense(), chain.exits).solve_left(chain.initial).sum())


class ClassMeasures(QueueMeasures):
    """Of class k, unless a subclass finds that some are lost."""

    # Whether the distribution of `customers` is within reach, and not only its mean.
    has_customers = True

    def __init__(self, system: ClassSystem, k: int) -> None:
        self.system, self.k = system, k
        self.admitted = self.throughput = float(system.rates[k])
        self.utilization = float(system.offered[k]) / system.servers

    @property
    def mean_sojourn(self) -> float:
        return self.sojourn.mean()

    @property
    def waiting(self) -> Count:
        if self.system.discipline == PREEMPTIVE:
            raise ModelError("under preemption a class has no count of waiting. Use customers.")
        return self._waiting

    @property
    def _waiting(self) -> Count:
        raise NotImplementedError
