"""From the times of arrivals, as users hold them, to gaps above zero."""

from typing import Any

import numpy as np

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._numerics.memory import require_memory
from qbdcore._types import Floats


def ascending_times(times: Any) -> Floats:
    """A new array that starts at 0. Dates become seconds."""
    values = as_numbers(times)
    if values.ndim == 0 or values.size != max(values.shape) or values.size == 0:
        raise ModelError(f"times is {checks.shown(times)}, but must be a list of times.")
    require_memory(64 * values.size, f"fitting {values.size:,} arrivals", "Use a part of them.")
    values = values.ravel()
    if not (valid := np.abs(values) < 1e300).all():
        raise ModelError(f"{checks.first_entry('times', values, ~valid)}, but must be finite.")
    if looks_like_gaps(values):
        raise ModelError(
            "times goes up and down like gaps, but must hold the times of the arrivals. "
            "Give the gaps' running total, numpy.cumsum(gaps); or if these are times, sort them."
        )
    values = np.sort(values)
    values -= values[0]
    return values


def is_dated(times: Any) -> bool:
    if isinstance(times, list | tuple):
        return bool(times) and hasattr(times[0], "tzinfo")
    return getattr(getattr(times, "dtype", None), "kind", "") == "M"


def as_numbers(times: Any) -> Floats:
    """Dates become seconds from the first of them."""
    if isinstance(times, list | tuple) and is_dated(times):
        import pandas as pd

        times = pd.to_datetime(list(times), utc=True)
    kind = getattr(getattr(times, "dtype", None), "kind", "")
    if kind in ("M", "m") and len(times):
        moments = np.asarray(times, f"{kind}8[ns]")
        return np.asarray((moments - moments.flat[0]) / np.timedelta64(1, "s"))
    values = checks.real_array("times", times)
    if values.size and values.max() > 2**53 and (exact := np.asarray(times)).dtype.kind in "iu":
        # Doubles near a count of nanoseconds since 1970 are 256 apart.
        return np.asarray(exact - exact.min(), float)
    return values


def looks_like_gaps(values: Floats) -> bool:
    """Out of order, and either crowded near zero or far from it with no room between them."""
    rises, falls = (values[1:] > values[:-1]).sum(), (values[1:] < values[:-1]).sum()
    if min(rises, falls) <= max(2, len(values) / 4) or not 0 <= values.min() < 1e8:
        return False
    # Times spread over their range, while gaps thin out long before its end.
    low, middle, high = np.quantile(values, [0, 0.9, 1])
    return bool(
        middle - low < 0.7 * (high - low) or 4 * len(np.unique(values)) <= len(values) < 100
    )


def tick_of(times: Floats) -> float:
    """The step of a clock that is too coarse to tell most arrivals apart, or else 0."""
    distinct = np.unique(times)
    return float(np.diff(distinct).min()) if 1 < len(distinct) < len(times) / 2 else 0.0


def untied(times: Floats) -> tuple[Floats, str | None]:
    """Spread equal times over the tick of their clock; and a note if there were any."""
    gaps = np.diff(times)
    ties = len(gaps) - np.count_nonzero(gaps)
    if not ties:
        return times, None
    tick = float(gaps[gaps > 0].min())
    spread = times + tick * np.random.default_rng(0).random(len(times))
    spread.sort()
    return spread, (
        f"{ties:,} arrivals share their time with the one before, so all were spread at random "
        f"over the clock's tick of {tick:.3g}."
    )
