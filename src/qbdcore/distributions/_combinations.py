"""Mixtures, minima and maxima of independent durations, and service with breakdowns."""

from collections.abc import Iterable
from functools import reduce

from numpy.typing import ArrayLike

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore.distributions._absorbing_chain import (
    AbsorbingChain,
    interrupted,
    side_by_side,
    until_first,
    until_last,
)
from qbdcore.distributions._phase_type import PhaseType, duration, positive_duration


def mixture(probabilities: ArrayLike, durations: Iterable[PhaseType]) -> PhaseType:
    """One of the `durations`, chosen with these `probabilities`."""
    weights = checks.distribution("probabilities", probabilities)
    chains = _chains(durations)
    if len(weights) != len(chains):
        raise ModelError(
            f"{len(weights)} probabilities do not fit {len(chains)} durations. Give one each."
        )
    return PhaseType._of(side_by_side(weights.tolist(), chains))


def minimum(*durations: PhaseType) -> PhaseType:
    """The time until the first of some independent durations ends."""
    return PhaseType._of(reduce(until_first, _chains(durations)))


def maximum(*durations: PhaseType) -> PhaseType:
    """The time until the last of some independent durations ends."""
    return PhaseType._of(reduce(until_last, _chains(durations)))


def with_breakdowns(service: PhaseType, *, up_time: PhaseType, repair_time: PhaseType) -> PhaseType:
    """The time to complete a service on a server that fails while it works.

    After each repair the service resumes where it stopped. The server starts each service as good
    as new, which for an exponential `up_time` is no assumption at all.
    """
    up, repair = (
        positive_duration("up_time", up_time),
        positive_duration("repair_time", repair_time),
    )
    return PhaseType._of(interrupted(duration("service", service)._chain, up._chain, repair._chain))


def _chains(durations: object) -> list[AbsorbingChain]:
    given = list(durations) if isinstance(durations, Iterable) else []
    if not given:
        raise ModelError(f"durations is {checks.shown(durations)}. Give one or more distributions.")
    if len(given) == 1 and isinstance(given[0], list | tuple):
        raise ModelError("durations was given as one list. Unpack it, as in minimum(*durations).")
    return [duration(f"durations[{i}]", item)._chain for i, item in enumerate(given)]
