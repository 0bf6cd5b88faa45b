"""The errors that qbdcore raises. Each message names the value at fault and what would mend it."""

import math


class QbdError(Exception):
    """The base of every error that qbdcore raises."""


class ModelError(QbdError, ValueError):
    """The input does not describe a valid model or question."""


class UnstableError(ModelError):
    """The model has no steady state. `load` is the work offered over the work that can be done."""

    def __init__(self, message: str, load: float = math.nan) -> None:
        super().__init__(message)
        self.load = load


class TooLargeError(QbdError):
    """The answer would need more memory than is available."""


class ConvergenceError(QbdError):
    """A method cannot vouch for its answer. `residual` is the relative error that it measured."""

    def __init__(self, message: str, residual: float = math.nan) -> None:
        super().__init__(message)
        self.residual = residual


# Tracebacks then name each error as users catch it.
for _error in (QbdError, ModelError, UnstableError, TooLargeError, ConvergenceError):
    _error.__module__ = "qbdcore"
