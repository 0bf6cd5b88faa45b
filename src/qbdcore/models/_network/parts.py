"""The stations of a network, and the routes between them."""

from collections.abc import Sequence
from typing import Any

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._value import Value
from qbdcore.distributions._phase_type import PhaseType, positive_duration

DEPARTURE, OVERFLOW = "departure", "overflow"


class Station(Value):
    """A line in front of alike servers, as a part of a `Network`.

    Parameters
    ----------
    service : PhaseType
        The time that a server spends on a customer; never 0.
    servers : int
        How many customers can be served at once.
    capacity : int, optional
        How many can be present, those in service included.

    Raises
    ------
    ModelError
        If the service may take no time, or the capacity is below the servers.

    Examples
    --------
    >>> import qbdcore as qc
    >>> qc.Station(qc.Exponential(mean=2), servers=3).capacity is None
    True
    """

    _parameters = ("service", "servers", "capacity")
    service: PhaseType
    servers: int
    capacity: int | None

    def __init__(self, service: PhaseType, servers: int = 1, capacity: int | None = None) -> None:
        servers, capacity = checks.servers_and_capacity(servers, capacity)
        self._set(service=positive_duration("service", service), servers=servers, capacity=capacity)


class Route(Value):
    """Where some of the customers from a source or a station go.

    Parameters
    ----------
    source : str
        The name of a source or a station.
    target : str or sequence of str
        The name of a station; or several, which take turns in this order.
    probability : float
        The share of the customers who take this route.
    on : str
        "departure" for those who have been served, or who come from a source;
        "overflow" for those who find the station full.

    Raises
    ------
    ModelError
        If a name is not text, or the probability is not from 0 to 1.

    Examples
    --------
    >>> import qbdcore as qc
    >>> qc.Route("front", ["left", "right"], probability=0.5).target
    ('left', 'right')
    """

    _parameters = ("source", "target", "probability", "on")
    source: str
    target: str | tuple[str, ...]
    probability: float
    on: str

    def __init__(
        self,
        source: str,
        target: str | Sequence[str],
        probability: float = 1.0,
        on: str = DEPARTURE,
    ) -> None:
        if isinstance(target, list | tuple) and target:
            target = tuple(checked_name(f"target[{i}]", name) for i, name in enumerate(target))
        else:
            target = checked_name("target", target)
        self._set(
            source=checked_name("source", source),
            target=target,
            probability=checks.probability("probability", probability),
            on=checks.choice("on", on, (DEPARTURE, OVERFLOW)),
        )

    @property
    def _targets(self) -> tuple[str, ...]:
        return (self.target,) if isinstance(self.target, str) else self.target

    def _arguments(self) -> dict[str, Any]:
        defaults = {"probability": 1, "on": DEPARTURE}
        return {name: x for name, x in super()._arguments().items() if defaults.get(name) != x}


def checked_name(what: str, name: object) -> str:
    if not isinstance(name, str):
        raise ModelError(f"{what} is {checks.shown(name)}, but must be a name in quotes.")
    return str(name)
