"""A model with some parameters left open, however deep in it they lie."""

import inspect
import operator
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

from qbdcore._call import Call, Open, as_dict, as_list, made
from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._solution import parts_of
from qbdcore._value import Value, arguments_of
from qbdcore.distributions._deterministic import Deterministic
from qbdcore.distributions._phase_type import PhaseType
from qbdcore.streams._families import Renewal
from qbdcore.streams._marked import MarkedMAP
from qbdcore.streams._stream import BMAP, MAP, Poisson, Stream

_SCALES = {"rate", "mean"}


class Template:
    """Calling it with a value for each name gives a model.

    `model` is a model, the `Call` of a model file, or a function of the names.
    """

    def __init__(self, model: Any, names: Sequence[str]) -> None:
        paths = {dotted(checks.text("a parameter's name", name)): name for name in names}
        if len(paths) < len(names):
            raise ModelError(f"{', '.join(names)} name one parameter twice. Leave one out.")
        if isinstance(model, Template):
            self._tree: Any = model._tree
        elif isinstance(model, Call) or (isinstance(model, Value) and hasattr(model, "solve")):
            self._tree = _opened(model, paths, "")
        elif callable(model):
            self._tree = _of_function(model, names)
        else:
            raise ModelError(
                f"{checks.shown(model)} must be a model, or a function that makes one."
            )
        self.current: dict[str, Any] = {
            each.name: each.current for each in _open_arguments(self._tree)
        }

    def __call__(self, values: Mapping[str, Any]) -> Any:
        return made(self._tree, values)


class _Part(Call):
    """It is made again only when its own values change, as they seldom do within a grid."""

    @cached_property
    def _names(self) -> list[str]:
        return [each.name for each in _open_arguments(self)]

    def made(self, values: Mapping[str, Any]) -> Any:
        own = [values[name] for name in self._names]
        latest = vars(self).get("_latest")
        if latest is None or not all(map(operator.is_, own, latest[0])):
            latest = vars(self)["_latest"] = own, super().made(values)
        return latest[1]


def dotted(name: str) -> str:
    """`classes[0].wait` as `classes.0.wait`."""
    return re.sub(r"""\[(['"]?)([^\]]*?)\1]""", r".\2", name.strip())


def first_step(path: str, known: Any) -> tuple[str, str]:
    """The name that a path begins with, and the rest. A known name may hold dots."""
    heads = [name for name in known if f"{path}.".startswith(f"{name}.")]
    head = max(heads, key=len, default=path.partition(".")[0])
    return head, path[len(head) + 1 :]


def _of_function(function: Callable[..., Any], names: Sequence[str]) -> Call:
    signature = inspect.signature(function)
    try:
        signature.bind(**dict.fromkeys(names))
    except TypeError as error:
        raise ModelError(
            f"a function of {signature} cannot make a model from {', '.join(names)}: {error}."
        ) from None
    defaults = {name: each.default for name, each in signature.parameters.items()}
    return Call(function, {name: Open(name, defaults.get(name)) for name in names})


def _opened(part: Any, paths: dict[str, str], prefix: str) -> Any:
    """`paths` leads from each path within this part to the name that it has outside."""
    if not paths:
        return made(part, {})
    if "" in paths:
        if len(paths) > 1:
            raise ModelError(f"{' and '.join(paths.values())} overlap. Vary only one of them.")
        return Open(paths[""], part)
    call = _as_call(part, prefix)
    known = _defaults(call)
    for scale in sorted(_SCALES & paths.keys() - known.keys()):
        if _is_stream(whole := made(part, {})) or isinstance(whole, PhaseType | Deterministic):
            name, mean = paths.pop(scale), _mean(whole)
            if other := _SCALES & paths.keys():
                raise ModelError(f"{name} and {paths[min(other)]} overlap. Vary only one of them.")
            current = Open(name, mean if scale == "mean" else 1 / mean)
            return Call(_rescaled, {"part": _opened(part, paths, prefix), scale: current})
    within: dict[str, dict[str, str]] = {name: {} for name in call.arguments}
    for path, name in paths.items():
        head, rest = first_step(path, known)
        if head not in known:
            scales = _SCALES if isinstance(part, Stream | PhaseType) else set()
            hint = checks.suggestion(head, [*known, *sorted(scales - known.keys())])
            raise ModelError(f"unknown parameter {prefix + head!r}. {hint}")
        within.setdefault(head, {})[rest] = name
    varied = _SCALES & paths.keys()
    if len(varied) == 1 and known.keys() >= _SCALES and known[scale := varied.pop()] is None:
        # Given by its mean and varied by its rate, or the other way round.
        whole = made(part, {})
        known[scale] = whole.mean() if scale == "mean" else whole.rate
        del within[(_SCALES - {scale}).pop()]
    arguments = {name: _opened(known[name], x, f"{prefix}{name}.") for name, x in within.items()}
    return (_Part if prefix else Call)(call.make, arguments, call.place)


def _as_call(part: Any, prefix: str) -> Call:
    if isinstance(part, Call):
        return part
    if isinstance(part, Value):
        # A fit is varied as the plain distribution or stream that it is.
        kind = next(x for x in type(part).__mro__ if x.__module__ != "qbdcore.fit")
        return Call(kind, arguments_of(part))
    if (parts := parts_of(part)) is None:
        raise ModelError(
            f"{prefix[:-1]} is {checks.shown(part)}, which has no parts to vary. Vary it whole."
        )
    return Call(as_dict if isinstance(part, Mapping) else as_list, parts)


def _defaults(call: Call) -> dict[str, Any]:
    parameters = inspect.signature(call.make).parameters.values()
    named = (each for each in parameters if each.kind is not each.VAR_KEYWORD)
    return {x.name: None if x.default is x.empty else x.default for x in named} | call.arguments


def _open_arguments(part: Any) -> Iterator[Open]:
    if isinstance(part, Open):
        yield part
    elif isinstance(part, Call):
        for each in part.arguments.values():
            yield from _open_arguments(each)


def _is_stream(part: Any) -> bool:
    """The streams of several classes count as one."""
    parts = part if isinstance(part, list | tuple) and part else [part]
    return all(isinstance(each, Stream | MarkedMAP) for each in parts)


def _mean(part: Any) -> float:
    if isinstance(part, list | tuple):
        return 1 / float(sum(each.rate for each in part))
    return float(1 / part.rate if _is_stream(part) else part.mean())


def _rescaled(part: Any, rate: float | None = None, mean: float | None = None) -> Any:
    """The same shape on a faster or slower clock."""
    mean = checks.positive("mean", mean) if rate is None else 1 / checks.positive("rate", rate)
    pace = _mean(part) / mean
    if isinstance(part, list | tuple):
        return [_rescaled(each, each.rate * pace) for each in part]
    if isinstance(part, MarkedMAP):
        return MarkedMAP(part.D0 * pace, [marks * pace for marks in part.arrivals])
    if isinstance(part, Poisson):
        return Poisson(1 / mean)
    if isinstance(part, Renewal):
        return Renewal(part.duration / pace)
    if isinstance(part, MAP):
        return MAP(part.D0 * pace, part.D1 * pace)
    if isinstance(part, BMAP):
        return BMAP(part.D0 * pace, [batch * pace for batch in part.batches])
    return Deterministic(mean) if isinstance(part, Deterministic) else part / pace
