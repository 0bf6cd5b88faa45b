"""Plain data as JSON can hold it. JSON has no infinity and no NaN."""

import math
from typing import Any

# Python's `float` and JavaScript's `Number` both read these.
_INFINITIES = {math.inf: "Infinity", -math.inf: "-Infinity"}


def encoded(data: Any) -> Any:
    """With each infinity as text, and each NaN as None."""
    if isinstance(data, dict):
        return {key: encoded(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [encoded(value) for value in data]
    return _INFINITIES.get(data) if isinstance(data, float) and not math.isfinite(data) else data


def decoded(number: Any) -> Any:
    """One number, as it was before `encoded`."""
    if number is None:
        return math.nan
    return float(number) if number in _INFINITIES.values() else number
