"""The exact ways to the steady state of a queue whose service is Markovian."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from qbdcore._engine.description import Description
from qbdcore._engine.measures import ChainMeasures
from qbdcore._engine.orbit import Orbit, OrbitMeasures
from qbdcore._engine.speed import among_later_arrivals
from qbdcore._engine.state_dependent import StateDependent
from qbdcore._engine.steady import SteadyState, by_explicit_r, methods_for, steady_state
from qbdcore._errors import ModelError
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._solvers.impatience.baccelli_hebuterne import MMcG, MMcKG
from qbdcore._solvers.impatience.fluid import MapPhCG
from qbdcore._solvers.impatience.patience import UNDERFLOW, longest_offer
from qbdcore._solvers.map_ph_c import MapPhC
from qbdcore._solvers.markovian_queue import ErlangA, poisson_reach
from qbdcore._solvers.passage import low_rank
from qbdcore._solvers.passage.methods import METHODS
from qbdcore._solvers.queue_measures import QueueMeasures
from qbdcore._solvers.tagged import TaggedCustomerChain
from qbdcore._types import Floats
from qbdcore.distributions._absorbing_chain import AbsorbingChain
from qbdcore.distributions._duration import Duration
from qbdcore.distributions._foreign import ends_of
from qbdcore.distributions._phase_type import PhaseType, chain_of
from qbdcore.models._queue.system import QueueSystem
from qbdcore.streams._process import thinned

# A birth-death chain with more places than this is left to the methods that skip levels.
_MOST_PLACES = 200_000
# With levels no larger than this, a chain is built too soon for an earlier refusal to matter.
_SMALL_LEVEL = 100


def exponential_rate(service: object) -> float:
    """Its rate if it is exponential, and otherwise 0."""
    if not isinstance(service, PhaseType):
        return 0.0
    chain = chain_of(service)
    return 0.0 if len(chain.exits) > 1 or chain.atom else chain.exits.item()


def by_birth_death(system: QueueSystem) -> QueueMeasures | None:
    """Poisson arrivals, exponential service, and a capacity or a patience; or else None."""
    rate, admission = exponential_rate(system.service), system.admission.constant
    if not (rate and system.source.is_poisson and system.speed.constant) or system.orbit:
        return None
    if system.servers == math.inf or not (system.last or system.patience_rate):
        return None
    arriving, servers, last = system.source.rate, int(system.servers), system.last or math.inf
    if system.patience and admission and not system.last:
        return MMcG(arriving, admission, rate, servers, system.patience)
    reach = math.inf  # of the line
    if system.patience:
        offer = longest_offer(system.patience, arriving, servers * rate, UNDERFLOW)
        reach = poisson_reach(arriving * min(offer, ends_of(system.patience)[1]))
    elif system.patience_rate:
        reach = poisson_reach(min(arriving / system.patience_rate, 1e18))
    if (load := arriving / rate / servers) < 1:
        reach = min(reach, 1 - UNDERFLOW / math.log(max(load, 1e-300)))
    top = min(servers + reach, last)
    if not system.patience and (not admission or top > servers + _MOST_PLACES):
        return None
    admissions = admissions_up_to(system.admission, int(top), last)
    if system.patience:
        return MMcKG(arriving, admissions, rate, servers, system.patience)
    assert isinstance(system.service, PhaseType)
    return ErlangA(arriving, admissions, system.service, servers, system.patience_rate)


def admissions_up_to(admission: StateDependent, top: int, last: float) -> Floats:
    what = f"the probabilities of up to {counted(top)} present"
    require_memory(100 * top, what, "Use fewer servers or places.")
    return np.append(admission.below(top), admission.at(top) if top < last else 0)


def by_offered_wait(system: QueueSystem, service: Callable[[], Duration]) -> QueueMeasures | None:
    """None unless an arrival's fate depends on nothing but the wait that it is offered."""
    source, admission, own = system.source, system.admission.constant, system.service
    if not (system.patience and admission and system.speed.constant and source.largest_batch == 1):
        return None
    if system.last or system.orbit or (isinstance(own, PhaseType) and chain_of(own).atom):
        return None
    kept = thinned(source, admission, 1 - admission).without_empty_batches()
    rate = system.draining(1)
    return MapPhCG(
        kept, admission, system.pool(int(system.servers)), rate, system.patience, service
    )


def by_chain(system: QueueSystem, method: str, tol: float, height: int = 0) -> QueueMeasures:
    """A cut of the line starts at this `height`."""
    description, service = system.description()._replace(least_height=height), system.service
    if system.orbit:
        system.require_stable_orbit()
        heights = system.height(tol), _first_orbit(system, system.orbit)
        return OrbitMeasures(description, system.orbit, tol, heights)
    admission, varies = system.admission.constant, system.speed.constant is None
    if system.servers < math.inf and not (
        system.last or system.patience_rate or description.probed
    ):
        system.require_stable(description.regular_from + 1)
        is_plain = not (varies or system.window) and system.source.largest_batch == 1
        if is_plain and admission and isinstance(service, PhaseType) and method in METHODS:
            return MapPhC(system.source, service, int(system.servers), method, tol, admission)
    state = _steady_state(system, description, method, tol)
    is_followed = varies and not description.unfollowed
    return _VaryingSpeed(state, system) if is_followed else ChainMeasures(state)


def _first_orbit(system: QueueSystem, orbit: Orbit) -> int:
    """A cut above every size at which the orbit drifts up, as far as the mean rates tell."""
    again = max(orbit.blocked, orbit.abandoned * bool(system.patience_rate))
    failing = system.source.rate
    if system.speed.constant:  # otherwise a large orbit may slow the servers, and sustain itself
        failing = max(failing - system.servers * system.draining(1), 0)
    return 32 + int(min(2 * failing * again / (1 - again) / orbit.rate, 1e15) if again < 1 else 0)


def _steady_state(
    system: QueueSystem, description: Description, method: str, tol: float
) -> SteadyState:
    is_explicit = description.repeats and system.last and description.service
    methods = methods_for(description) + ("explicit_r",) * bool(is_explicit)
    if method not in methods:
        raise ModelError(
            f"method {method!r} does not apply to this queue. Use one of: {', '.join(methods)}."
        )
    if description.level_size > _SMALL_LEVEL and system.servers > 1:
        sizes = system.sizes(tol)
        what = f"this queue, whose levels are of size {counted(description.level_size)},"
        require_memory(8 * float(sizes @ sizes), what, "Use fewer service phases or servers.")
    if method != "explicit_r":
        return steady_state(description, method, tol)
    assert description.service
    source, gaps = system.source, low_rank.factorised(system.source.D1.dense()).right
    is_steady = system.admission.constant and system.speed.constant
    if not (system.servers == source.largest_batch == len(gaps) == 1 and is_steady):
        raise ModelError(
            'method "explicit_r" solves only the PH/PH/1/K queue, with a constant admission '
            'and speed. Use method="auto".'
        )
    return by_explicit_r(description, gaps[0], description.service.trimmed().initial)


class _VaryingSpeed(ChainMeasures):
    def __init__(self, state: SteadyState, system: QueueSystem) -> None:
        super().__init__(state)
        self._system = system

    @cached_property
    def _followed(self) -> tuple[TaggedCustomerChain, AbsorbingChain, SparseRates]:
        system, state = self._system, self.state.listed()
        chain, service, top = state.chain, state.description.service, int(state.chain.levels[-1])
        assert service
        line = system.line(top, int(min(system.servers, top)))
        admitted = chain.arrivals(state.weights) * chain.admissions[:, None]
        speeds, leaving = system.speed.below(top + 1), system.patience_rate
        return among_later_arrivals(line, chain, admitted, service.trimmed(), speeds, leaving)

    @property
    def tagged(self) -> TaggedCustomerChain:
        return self._followed[0]

    def _sojourn(self) -> PhaseType:
        return self.tagged.sojourn(*self._followed[1:])
