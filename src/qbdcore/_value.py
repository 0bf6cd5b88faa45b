"""What all models, streams and distributions share: they are immutable values."""

from collections.abc import Hashable
from functools import partial
from typing import Any, ClassVar, NoReturn

import numpy as np

import qbdcore


class Frozen:
    """An object whose attributes are set once, by `_set`. Cached properties still work."""

    def _set(self, **attributes: object) -> None:
        for value in attributes.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        vars(self).update(attributes)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        kind = type(self).__name__
        raise AttributeError(f"a {kind} is immutable: make a new one instead of changing {name!r}")

    def __delattr__(self, name: str) -> NoReturn:
        self.__setattr__(name, None)


class Value(Frozen):
    """Compares, hashes, prints and pickles by the arguments of its constructor."""

    _parameters: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # Pickles then name a class by the path that lasts.
        if cls.__module__.startswith("qbdcore.") and cls.__name__ in qbdcore.__all__:
            cls.__module__ = "qbdcore"

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._parameters}

    def _key(self) -> tuple[object, ...]:
        return type(self), *((name, _hashable(x)) for name, x in self._arguments().items())

    def __eq__(self, other: object) -> bool:
        return self._key() == other._key() if isinstance(other, Value) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        arguments = (f"{name}={_shown(value)}" for name, value in self._arguments().items())
        return f"{type(self).__name__}({', '.join(arguments)})"

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self), **self._arguments()), ()


def arguments_of(value: Value) -> dict[str, Any]:
    """Those with which its constructor makes an equal one."""
    return value._arguments()


def array_key(array: np.ndarray[Any, Any]) -> Hashable:
    """Equal for equal arrays; adding 0 turns -0.0 into 0.0."""
    return array.shape, (array + 0).tobytes()


def _hashable(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_hashable, value))
    return array_key(value) if isinstance(value, np.ndarray) else value


def _shown(value: object) -> str:
    if isinstance(value, tuple) and value and isinstance(value[0], np.ndarray):
        return f"[{', '.join(map(_shown, value))}]"
    if not isinstance(value, np.ndarray):
        return repr(value)
    if value.size > 36:
        return f"<{' by '.join(map(str, value.shape))} array>"
    return repr(value.tolist())
