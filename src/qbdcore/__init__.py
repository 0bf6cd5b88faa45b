"""Exact, fast answers about queues and structured Markov chains.

The public interface is the names in `__all__`; the modules behind them may move. Each is loaded
on first use, so that importing costs the same however many models there are.
"""

from importlib import import_module as _import_module

# Loaded now, so that a broken build or a bad setting shows at once.
_import_module("._kernels.dense", __name__)

__version__ = "0.1.0"

# __init__.pyi lists the same names for type checkers and editors.
_MODULES = {
    "_errors": "ConvergenceError ModelError QbdError TooLargeError UnstableError",
    "_numerics.accuracy": "Accuracy",
    "_solution": "Solution",
    "chains._ctmc": "CTMC",
    "chains._dtmc": "DTMC",
    "chains._finite_qbd": "FiniteQBD",
    "chains._fundamental": "fundamental_matrices",
    "chains._level": "Level",
    "chains._level_dependent_qbd": "LevelDependentQBD",
    "chains._qbd": "QBD",
    "chains._skip_free": "GIM1Type MG1Type",
    "distributions._combinations": "maximum minimum mixture with_breakdowns",
    "distributions._count": "Count",
    "distributions._deterministic": "Deterministic",
    "distributions._discrete_phase_type": "DiscretePhaseType",
    "distributions._duration": "Duration",
    "distributions._families": "Coxian Erlang Exponential HyperExponential HypoExponential",
    "distributions._phase_type": "PhaseType",
    "files._log": "Log",
    "files._model_file": "read_model",
    "files._read_log": "read_log",
    "files._trace": "read_trace",
    "fit._replay": "replay",
    "models._breakdown": "BreakdownQueue",
    "models._closed_network": "ClosedNetwork",
    "models._fluid": "FluidQueue",
    "models._heterogeneous": "HeterogeneousQueue",
    "models._multi_class.model": "MultiClassQueue",
    "models._network.model": "Network",
    "models._network.parts": "Route Station",
    "models._on_off": "OnOffQueue",
    "models._priority.model": "PriorityQueue",
    "models._priority.part": "Part",
    "models._priority.spare_parts": "SpareParts",
    "models._product_form": "ProductFormQueue",
    "models._queue.model": "Queue",
    "models._queue.retry": "Retry",
    "models._routing.parallel_queues": "ParallelQueues",
    "models._routing.server_farm": "ServerFarm",
    "models._separable.model": "SeparableQueue ServerPhases",
    "models._setup": "SetupQueue",
    "models._slowdown": "SlowdownQueue",
    "models._timeline.model": "Timeline",
    "models._two_nodes.closed_tandem": "ClosedTandem",
    "models._two_nodes.paired_queue": "PairedQueue",
    "models._two_nodes.transfer_line": "TransferLine",
    "planning._erlang": "erlang_a erlang_b erlang_c",
    "planning._shifts": "Shift",
    "planning._sizing": "largest smallest",
    "planning._staffing": "staff",
    "planning._sweep": "sweep",
    "plans._plan": "plan",
    "streams._families": "BatchPoisson IPP MMPP Renewal",
    "streams._marked": "MarkedMAP",
    "streams._stream": "BMAP MAP Poisson Stream",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}
_SUBMODULES = ("fit", "plot")
__all__ = sorted([*_HOMES, *_SUBMODULES])


def __getattr__(name: str) -> object:
    if name in _SUBMODULES:
        return _import_module(f".{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module 'qbdcore' has no attribute {name!r}")
    globals()[name] = getattr(_import_module(f".{_HOMES[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
