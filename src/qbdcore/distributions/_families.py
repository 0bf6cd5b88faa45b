"""The named families of phase-type distributions."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._types import Floats
from qbdcore.distributions._absorbing_chain import require_room, stages
from qbdcore.distributions._phase_type import PhaseType


class _EqualStages(PhaseType):
    rate: float
    _given: dict[str, float]  # the rate or the mean, as it was given

    def __init__(self, count: int, rate: float | None, mean: float | None) -> None:
        if (rate is None) == (mean is None):
            given = "neither" if rate is None else f"both rate={rate} and mean={mean}"
            raise ModelError(f"{type(self).__name__} was given {given}. Give a rate or a mean.")
        if mean is None:
            scale = {"rate": checks.positive("rate", rate)}
            rate = scale["rate"]
        else:
            scale = {"mean": checks.positive("mean", mean)}
            rate = count / scale["mean"]
        require_room(count, count, "Use fewer stages.")
        self._set(rate=rate, _given=scale, _chain=stages(np.full(count, rate), np.ones(count - 1)))

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | self._given


class Exponential(_EqualStages):
    """The exponential distribution: a duration without memory.

    Parameters
    ----------
    rate, mean : float
        Give one of the two.

    Raises
    ------
    ModelError
        If neither or both are given, or the one is not above 0.

    Examples
    --------
    >>> import qbdcore as qc
    >>> qc.Exponential(mean=4).rate
    0.25
    """

    _parameters = ()

    def __init__(self, *, rate: float | None = None, mean: float | None = None) -> None:
        super().__init__(1, rate, mean)


class Erlang(_EqualStages):
    """The Erlang distribution: equal exponential stages in a row.

    Parameters
    ----------
    stages : int
        How many there are. The scv is one over this.
    rate, mean : float
        Give one of the two: the rate of one stage, or the mean of the whole.

    Raises
    ------
    ModelError
        If neither or both are given, or a number is not above 0.

    Examples
    --------
    >>> import qbdcore as qc
    >>> qc.Erlang(4, mean=2).std()
    1.0
    """

    _parameters = ("stages",)
    stages: int

    def __init__(
        self, stages: int, *, rate: float | None = None, mean: float | None = None
    ) -> None:
        self._set(stages=checks.whole_number("stages", stages, least=1))
        super().__init__(self.stages, rate, mean)


class HypoExponential(PhaseType):
    """The hypoexponential distribution: exponential stages in a row.

    Parameters
    ----------
    rates : array_like
        The rate of each stage. They need not differ.

    Raises
    ------
    ModelError
        If a rate is not above 0.

    Examples
    --------
    >>> import qbdcore as qc
    >>> qc.HypoExponential([1, 4]).mean()
    1.25
    """

    _parameters = ("rates",)
    rates: Floats

    def __init__(self, rates: ArrayLike) -> None:
        rates = checks.positive_vector("rates", rates)
        self._set(rates=rates, _chain=stages(rates, np.ones(len(rates) - 1)))


class HyperExponential(PhaseType):
    """The hyperexponential distribution: one exponential stage, whose rate is drawn at random.

    Parameters
    ----------
    probabilities, rates : array_like
        Of each branch.

    Raises
    ------
    ModelError
        If the probabilities do not sum to 1, or a rate is not above 0.

    Examples
    --------
    >>> import qbdcore as qc
    >>> qc.HyperExponential([0.5, 0.5], [1, 4]).mean()
    0.625
    """

    _parameters = ("probabilities", "rates")
    probabilities: Floats
    rates: Floats

    def __init__(self, probabilities: ArrayLike, rates: ArrayLike) -> None:
        probabilities = checks.distribution("probabilities", probabilities)
        rates = checks.positive_vector("rates", rates)
        checks.same_length("probabilities", len(probabilities), "rates", len(rates))
        chain = stages(rates, np.zeros(len(rates) - 1), probabilities)
        self._set(probabilities=probabilities, rates=rates, _chain=chain)


class Coxian(PhaseType):
    """Exponential stages in a row, which may end after any one.

    Parameters
    ----------
    rates : array_like, shape (n,)
        The rate of each stage.
    continuation : array_like, shape (n - 1,)
        The probability that another stage follows each but the last.

    Raises
    ------
    ModelError
        If a rate is not above 0, or the lengths do not fit.

    Examples
    --------
    >>> import qbdcore as qc
    >>> qc.Coxian([1, 2], [0.5]).mean()
    1.25
    """

    _parameters = ("rates", "continuation")
    rates: Floats
    continuation: Floats

    def __init__(self, rates: ArrayLike, continuation: ArrayLike) -> None:
        rates = checks.positive_vector("rates", rates)
        continuation = checks.probabilities("continuation", continuation).flatten()
        if len(continuation) != len(rates) - 1:
            raise ModelError(
                f"continuation has {len(continuation)} entries, but {len(rates)} stages need "
                f"{len(rates) - 1}: one for each stage but the last."
            )
        self._set(rates=rates, continuation=continuation, _chain=stages(rates, continuation))
