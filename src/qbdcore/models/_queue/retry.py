"""Customers who try again."""

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._value import Value
from qbdcore.distributions._phase_type import PhaseType, positive_duration


class Retry(Value):
    """How the customers of a `Queue` try again after a failed attempt.

    Parameters
    ----------
    delay : Exponential
        The time from a failure to the next attempt.
    blocked, abandoned : float
        The probability of trying again after being turned away, and after giving up in the line.

    Raises
    ------
    ModelError
        If the delay is not exponential, or a probability is not from 0 to 1.

    References
    ----------
    Falin and Templeton, Retrial Queues, 1997.

    Examples
    --------
    >>> import qbdcore as qc
    >>> call, again = qc.Exponential(mean=1), qc.Retry(qc.Exponential(mean=2))
    >>> line = qc.Queue(arrivals=qc.Poisson(0.5), service=call, capacity=1, retry=again)
    >>> round(line.solve().orbit.mean(), 9)
    1.5
    """

    _parameters = ("delay", "blocked", "abandoned")
    delay: PhaseType
    blocked: float
    abandoned: float

    def __init__(self, delay: PhaseType, blocked: float = 1.0, abandoned: float = 0.0) -> None:
        if not isinstance(delay, PhaseType) or delay.phases > 1:
            raise ModelError(
                f"delay is {checks.shown(delay)}, but must be exponential. "
                "Use Exponential(mean=...)."
            )
        self._set(
            delay=positive_duration("delay", delay),
            blocked=checks.probability("blocked", blocked),
            abandoned=checks.probability("abandoned", abandoned),
        )
