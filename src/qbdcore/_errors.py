"""The errors that qbdcore raises. Each message names the value at fault and what would mend it."""

import math


class QbdError(Exception):
    """The base of every error that qbdcore raises.

    Examples
    --------
    >>> import qbdcore as qc
    >>> issubclass(qc.UnstableError, qc.QbdError)
    True
    """


class ModelError(QbdError, ValueError):
    """The input does not describe a valid model or question.

    Examples
    --------
    >>> import qbdcore as qc
    >>> qc.Poisson(-1)
    Traceback (most recent call last):
    qbdcore.ModelError: rate is -1, but must be above 0.
    """


class UnstableError(ModelError):
    """The model has no steady state.

    Attributes
    ----------
    load : float
        The work offered over the work that can be done.

    Examples
    --------
    >>> import qbdcore as qc
    >>> try:
    ...     qc.Queue(arrivals=qc.Poisson(3), service=qc.Exponential(rate=2)).solve()
    ... except qc.UnstableError as error:
    ...     error.load
    1.5
    """

    def __init__(self, message: str, load: float = math.nan) -> None:
        super().__init__(message)
        self.load = load


class TooLargeError(QbdError):
    """The answer would need more memory than is available, or far too much time.

    Examples
    --------
    >>> import qbdcore as qc
    >>> try:
    ...     qc.Erlang(10**12, mean=1)
    ... except qc.TooLargeError as error:
    ...     str(error).endswith("Use fewer stages.")
    True
    """


class ConvergenceError(QbdError):
    """A method cannot vouch for its answer.

    Attributes
    ----------
    residual : float
        The relative error that it measured.

    Examples
    --------
    >>> import qbdcore as qc
    >>> chain = qc.QBD(down=[[1]], local=[[-2 + 1e-9]], up=[[1 - 1e-9]])
    >>> try:
    ...     chain.solve(method="spectral_expansion")
    ... except qc.ConvergenceError as error:
    ...     str(error).endswith('Use method="auto".')
    True
    """

    def __init__(self, message: str, residual: float = math.nan) -> None:
        super().__init__(message)
        self.residual = residual


# Tracebacks then name each error as users catch it.
for _error in (QbdError, ModelError, UnstableError, TooLargeError, ConvergenceError):
    _error.__module__ = "qbdcore"
