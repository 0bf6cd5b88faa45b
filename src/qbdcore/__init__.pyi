from qbdcore import fit as fit
from qbdcore._errors import (
    ConvergenceError as ConvergenceError,
    ModelError as ModelError,
    QbdError as QbdError,
    TooLargeError as TooLargeError,
    UnstableError as UnstableError,
)
from qbdcore.chains._ctmc import CTMC as CTMC
from qbdcore.chains._dtmc import DTMC as DTMC
from qbdcore.chains._fundamental import fundamental_matrices as fundamental_matrices
from qbdcore.chains._level import Level as Level
from qbdcore.chains._qbd import QBD as QBD
from qbdcore.distributions._combinations import (
    maximum as maximum,
    minimum as minimum,
    mixture as mixture,
)
from qbdcore.distributions._discrete_phase_type import DiscretePhaseType as DiscretePhaseType
from qbdcore.distributions._families import (
    Coxian as Coxian,
    Erlang as Erlang,
    Exponential as Exponential,
    HyperExponential as HyperExponential,
    HypoExponential as HypoExponential,
)
from qbdcore.distributions._phase_type import PhaseType as PhaseType
from qbdcore.files._model_file import read_model as read_model
from qbdcore.models._queue.model import Queue as Queue
from qbdcore.streams._families import (
    IPP as IPP,
    MMPP as MMPP,
    Poisson as Poisson,
    Renewal as Renewal,
)
from qbdcore.streams._map import MAP as MAP

__version__: str
__all__ = [
    "CTMC",
    "DTMC",
    "IPP",
    "MAP",
    "MMPP",
    "QBD",
    "ConvergenceError",
    "Coxian",
    "DiscretePhaseType",
    "Erlang",
    "Exponential",
    "HyperExponential",
    "HypoExponential",
    "Level",
    "ModelError",
    "PhaseType",
    "Poisson",
    "QbdError",
    "Queue",
    "Renewal",
    "TooLargeError",
    "UnstableError",
    "fit",
    "fundamental_matrices",
    "maximum",
    "minimum",
    "mixture",
    "read_model",
]
