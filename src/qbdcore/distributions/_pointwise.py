"""Arrays in, arrays out; a number in, a float out."""

from collections.abc import Callable
from functools import wraps
from typing import Any, Protocol, TypeVar, cast, overload

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._types import Floats

_Distribution = TypeVar("_Distribution")


class Bound(Protocol):
    @overload
    def __call__(self, x: float) -> float: ...
    @overload
    def __call__(self, x: ArrayLike) -> Floats: ...


class BoundQuantile(Protocol):
    @overload
    def __call__(self, q: float) -> float: ...
    @overload
    def __call__(self, q: ArrayLike) -> Floats: ...


def shaped_like(given: np.ndarray[Any, Any], flat: np.ndarray[Any, Any]) -> Any:
    return flat.reshape(given.shape) if given.ndim else flat.item()


def at_points(method: Callable[[_Distribution, Floats], Floats]) -> Bound:
    """Let a method on flat arrays take any numbers `x`."""

    @wraps(method)
    def checked(self: _Distribution, x: ArrayLike) -> Any:
        points = checks.points("x", x)
        return shaped_like(points, method(self, points.ravel()))

    return cast(Bound, checked)


def at_probabilities(method: Callable[[_Distribution, Floats], Floats]) -> BoundQuantile:
    """Let a method on flat arrays take any probabilities `q`."""

    @wraps(method)
    def checked(self: _Distribution, q: ArrayLike) -> Any:
        levels = checks.probabilities("q", q)
        return shaped_like(levels, method(self, levels.ravel()))

    return cast(BoundQuantile, checked)


def transform_points(s: ArrayLike) -> np.ndarray[Any, Any]:
    """Real or complex arguments of a transform."""
    if not np.iscomplexobj(s):
        return checks.points("s", s)
    checks.points("s", np.abs(np.asarray(s)))
    return np.asarray(s, complex)


def uniform_sample(size: Any, random_state: Any) -> Any:
    try:
        if not isinstance(random_state, np.random.RandomState):
            random_state = np.random.default_rng(random_state)
        return random_state.random(size)
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"size must be a shape and random_state a seed or a generator: {error}"
        ) from None
