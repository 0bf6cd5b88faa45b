"""The checks of those arguments of `Queue` that take several forms."""

import math
from typing import Any

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore.distributions._duration import Duration
from qbdcore.distributions._foreign import any_duration
from qbdcore.distributions._general import GeneralDuration, is_general
from qbdcore.distributions._phase_type import PhaseType, chain_of, duration, positive_duration
from qbdcore.models._queue.retry import Retry
from qbdcore.models._queue.routes import exponential_rate
from qbdcore.streams._stream import MAP


def servers_and_capacity(servers: object, capacity: object) -> tuple[Any, int | None]:
    if not (isinstance(servers, float | str) and servers in (math.inf, "Infinity")):
        return checks.servers_and_capacity(servers, capacity)
    if (places := checks.limit("capacity", capacity)) is not None:
        raise ModelError(
            f"capacity is {places}, but the servers are infinitely many. Use servers={places}."
        )
    return math.inf, None


def general_service(service: Any, servers: float, speed: float) -> GeneralDuration | None:
    """None if it is phase-type or a `MAP`."""
    if isinstance(service, PhaseType):
        if chain_of(service).atom and not service.initial.any():
            raise ModelError("service always takes 0. Give it an initial probability above 0.")
    elif isinstance(service, MAP):
        if servers > 1:
            raise ModelError(
                f"service is a MAP, which one server can follow, but there are {servers}. "
                "Use servers=1, or its independent gaps: service.interarrival."
            )
    elif is_general(service):
        return GeneralDuration(service, speed)
    else:
        duration("service", service)
    return None


def patience_of(given: object) -> tuple[float, Duration | None]:
    """Its rate, if it is exponential. Otherwise a rate of about its size, and the duration."""
    patience = any_duration("patience", given)
    if isinstance(patience, PhaseType):
        positive_duration("patience", patience)
    if rate := exponential_rate(patience):
        return rate, None
    if not 0 < (usual := patience.isf(patience.sf(0.0) / math.e)) < math.inf:
        raise ModelError(
            f"patience is usually {usual}, but must be finite and above 0. Leave it out."
        )
    return 1 / usual, patience


def require_failures(retry: object, *, may_fail: bool) -> None:
    """Somebody must be able to be turned away, or to give up."""
    if not isinstance(retry, Retry):
        raise ModelError(
            f"retry is {checks.shown(retry)}, but must be a Retry, such as "
            "Retry(Exponential(mean=1))."
        )
    if not may_fail:
        raise ModelError(
            "retry is given, but nobody can fail in this queue. Set an admission below 1 or, with "
            "finitely many servers, a capacity; or leave retry out."
        )
