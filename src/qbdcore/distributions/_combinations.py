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
from qbdcore.distributions._phase_type import PhaseType, duration, phase_type, positive_duration


def mixture(probabilities: ArrayLike, durations: Iterable[PhaseType]) -> PhaseType:
    """A mixture: one of several phase-type durations, drawn at random.

    Parameters
    ----------
    probabilities : array_like
        Of each duration.
    durations : sequence of PhaseType

    Returns
    -------
    PhaseType
        With the phases of all.

    Raises
    ------
    ModelError
        If the probabilities do not sum to 1, or are not one for each duration.

    Examples
    --------
    >>> import qbdcore as qc
    >>> qc.mixture([0.5, 0.5], [qc.Erlang(2, mean=1), qc.Exponential(mean=2)]).mean()
    1.5
    """
    weights = checks.distribution("probabilities", probabilities)
    chains = _chains(durations)
    if len(weights) != len(chains):
        raise ModelError(
            f"{len(weights)} probabilities do not fit {len(chains)} durations. Give one each."
        )
    return phase_type(side_by_side(weights.tolist(), chains))


def minimum(*durations: PhaseType) -> PhaseType:
    """The time until the first of some independent durations ends.

    Parameters
    ----------
    *durations : PhaseType

    Returns
    -------
    PhaseType
        With the product of their numbers of phases.

    Raises
    ------
    ModelError
        If one is not phase-type.

    Examples
    --------
    >>> import qbdcore as qc
    >>> qc.minimum(qc.Exponential(rate=1), qc.Exponential(rate=3)).mean()
    0.25
    """
    return phase_type(reduce(until_first, _chains(durations)))


def maximum(*durations: PhaseType) -> PhaseType:
    """The time until the last of some independent durations ends.

    Parameters
    ----------
    *durations : PhaseType

    Returns
    -------
    PhaseType
        With somewhat more than the product of their numbers of phases.

    Raises
    ------
    ModelError
        If one is not phase-type.

    Examples
    --------
    >>> import qbdcore as qc
    >>> qc.maximum(qc.Exponential(rate=1), qc.Exponential(rate=1)).mean()
    1.5
    """
    return phase_type(reduce(until_last, _chains(durations)))


def with_breakdowns(service: PhaseType, *, up_time: PhaseType, repair_time: PhaseType) -> PhaseType:
    """The time to complete a service on a server that fails while it works.

    After each repair the service resumes where it stopped. The server starts each service as good
    as new, which for an exponential `up_time` is no assumption at all.

    Parameters
    ----------
    service, up_time, repair_time : PhaseType
        The work, the working time until a failure, and the time to repair one.

    Returns
    -------
    PhaseType
        The work and all the repairs during it.

    Raises
    ------
    ModelError
        If one is not phase-type, or an up time or a repair may be 0.

    Examples
    --------
    >>> import qbdcore as qc
    >>> up, repair = qc.Exponential(mean=4), qc.Exponential(mean=1)
    >>> round(qc.with_breakdowns(qc.Erlang(2, mean=2), up_time=up, repair_time=repair).mean(), 9)
    2.5
    """
    up, repair = (
        positive_duration("up_time", up_time),
        positive_duration("repair_time", repair_time),
    )
    return phase_type(interrupted(duration("service", service)._chain, up._chain, repair._chain))


def _chains(durations: object) -> list[AbsorbingChain]:
    given = list(durations) if isinstance(durations, Iterable) else []
    if not given:
        raise ModelError(f"durations is {checks.shown(durations)}. Give one or more distributions.")
    if len(given) == 1 and isinstance(given[0], list | tuple):
        raise ModelError("durations was given as one list. Unpack it, as in minimum(*durations).")
    return [duration(f"durations[{i}]", item)._chain for i, item in enumerate(given)]
