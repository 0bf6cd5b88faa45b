from qbdcore import fit as fit, plot as plot
from qbdcore._errors import (
    ConvergenceError as ConvergenceError,
    ModelError as ModelError,
    QbdError as QbdError,
    TooLargeError as TooLargeError,
    UnstableError as UnstableError,
)
from qbdcore._numerics.accuracy import Accuracy as Accuracy
from qbdcore._solution import Solution as Solution
from qbdcore.chains._ctmc import CTMC as CTMC
from qbdcore.chains._dtmc import DTMC as DTMC
from qbdcore.chains._finite_qbd import FiniteQBD as FiniteQBD
from qbdcore.chains._fundamental import fundamental_matrices as fundamental_matrices
from qbdcore.chains._level import Level as Level
from qbdcore.chains._level_dependent_qbd import LevelDependentQBD as LevelDependentQBD
from qbdcore.chains._qbd import QBD as QBD
from qbdcore.chains._skip_free import GIM1Type as GIM1Type, MG1Type as MG1Type
from qbdcore.distributions._combinations import (
    maximum as maximum,
    minimum as minimum,
    mixture as mixture,
    with_breakdowns as with_breakdowns,
)
from qbdcore.distributions._count import Count as Count
from qbdcore.distributions._deterministic import Deterministic as Deterministic
from qbdcore.distributions._discrete_phase_type import DiscretePhaseType as DiscretePhaseType
from qbdcore.distributions._duration import Duration as Duration
from qbdcore.distributions._families import (
    Coxian as Coxian,
    Erlang as Erlang,
    Exponential as Exponential,
    HyperExponential as HyperExponential,
    HypoExponential as HypoExponential,
)
from qbdcore.distributions._phase_type import PhaseType as PhaseType
from qbdcore.files._log import Log as Log
from qbdcore.files._model_file import read_model as read_model
from qbdcore.files._read_log import read_log as read_log
from qbdcore.files._trace import read_trace as read_trace
from qbdcore.fit._replay import replay as replay
from qbdcore.models._breakdown import BreakdownQueue as BreakdownQueue
from qbdcore.models._closed_network import ClosedNetwork as ClosedNetwork
from qbdcore.models._fluid import FluidQueue as FluidQueue
from qbdcore.models._heterogeneous import HeterogeneousQueue as HeterogeneousQueue
from qbdcore.models._multi_class.model import MultiClassQueue as MultiClassQueue
from qbdcore.models._network.model import Network as Network
from qbdcore.models._network.parts import Route as Route, Station as Station
from qbdcore.models._on_off import OnOffQueue as OnOffQueue
from qbdcore.models._priority.model import PriorityQueue as PriorityQueue
from qbdcore.models._priority.part import Part as Part
from qbdcore.models._priority.spare_parts import SpareParts as SpareParts
from qbdcore.models._product_form import ProductFormQueue as ProductFormQueue
from qbdcore.models._queue.model import Queue as Queue
from qbdcore.models._queue.retry import Retry as Retry
from qbdcore.models._routing.parallel_queues import ParallelQueues as ParallelQueues
from qbdcore.models._routing.server_farm import ServerFarm as ServerFarm
from qbdcore.models._separable.model import (
    SeparableQueue as SeparableQueue,
    ServerPhases as ServerPhases,
)
from qbdcore.models._setup import SetupQueue as SetupQueue
from qbdcore.models._slowdown import SlowdownQueue as SlowdownQueue
from qbdcore.models._timeline.model import Timeline as Timeline
from qbdcore.models._two_nodes.closed_tandem import ClosedTandem as ClosedTandem
from qbdcore.models._two_nodes.paired_queue import PairedQueue as PairedQueue
from qbdcore.models._two_nodes.transfer_line import TransferLine as TransferLine
from qbdcore.planning._erlang import (
    erlang_a as erlang_a,
    erlang_b as erlang_b,
    erlang_c as erlang_c,
)
from qbdcore.planning._shifts import Shift as Shift
from qbdcore.planning._sizing import largest as largest, smallest as smallest
from qbdcore.planning._staffing import staff as staff
from qbdcore.planning._sweep import sweep as sweep
from qbdcore.plans._plan import plan as plan
from qbdcore.streams._families import (
    IPP as IPP,
    MMPP as MMPP,
    BatchPoisson as BatchPoisson,
    Renewal as Renewal,
)
from qbdcore.streams._marked import MarkedMAP as MarkedMAP
from qbdcore.streams._stream import BMAP as BMAP, MAP as MAP, Poisson as Poisson, Stream as Stream

__version__: str
__all__ = [
    "BMAP",
    "CTMC",
    "DTMC",
    "IPP",
    "MAP",
    "MMPP",
    "QBD",
    "BatchPoisson",
    "BreakdownQueue",
    "ClosedNetwork",
    "ClosedTandem",
    "ConvergenceError",
    "Coxian",
    "Deterministic",
    "DiscretePhaseType",
    "Erlang",
    "Exponential",
    "FiniteQBD",
    "FluidQueue",
    "GIM1Type",
    "HeterogeneousQueue",
    "HyperExponential",
    "HypoExponential",
    "Level",
    "LevelDependentQBD",
    "Log",
    "MG1Type",
    "MarkedMAP",
    "ModelError",
    "MultiClassQueue",
    "Network",
    "OnOffQueue",
    "PairedQueue",
    "ParallelQueues",
    "Part",
    "PhaseType",
    "Poisson",
    "PriorityQueue",
    "ProductFormQueue",
    "QbdError",
    "Queue",
    "Renewal",
    "Retry",
    "Route",
    "SeparableQueue",
    "ServerFarm",
    "ServerPhases",
    "SetupQueue",
    "Shift",
    "SlowdownQueue",
    "SpareParts",
    "Station",
    "Timeline",
    "TooLargeError",
    "TransferLine",
    "UnstableError",
    "erlang_a",
    "erlang_b",
    "erlang_c",
    "fit",
    "fundamental_matrices",
    "largest",
    "maximum",
    "minimum",
    "mixture",
    "plot",
    "read_log",
    "read_model",
    "read_trace",
    "smallest",
    "staff",
    "sweep",
    "with_breakdowns",
]
