"""A column of a log as a stream of arrivals or as a duration, fitted to two moments."""

import re
from decimal import Decimal
from pathlib import Path

import numpy as np

from qbdcore import fit
from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._types import Floats
from qbdcore.distributions._phase_type import PhaseType
from qbdcore.files._table import Column, read_column

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_COMPACT_TIME = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d[0-2]\d[0-5]\d[0-5]\d(\.\d+)?")
_ZONE = re.compile(r":\d\d(\.\d*)?\s*(Z|[+-]\d\d(:?\d\d)?)$")
# Seconds since 1970 have been above this since 1973.
_LEAST_EPOCH = 1e8


def fitted_trace(path: Path, column: str | None, scale: float, *, timestamps: bool) -> PhaseType:
    """The distribution of a column's values, or of the gaps between them, times `scale`."""
    scale = checks.positive("scale", scale)
    table = read_column(path, column)
    if len(table.cells) < 2 + timestamps:
        raise ModelError(
            f"{path} has {len(table.cells)} rows of data. A fit needs at least {2 + timestamps}."
        )
    samples = np.diff(np.sort(_times(table))) if timestamps else _durations(table)
    if np.ptp(samples) <= 1e-6 * samples.max():
        what = "gap between the times in" if timestamps else "value of"
        raise ModelError(
            f"every {what} {table.name} is {samples.max():.6g}, and no phase-type distribution "
            'is constant. Use type = "erlang" with that mean and many stages.'
        )
    shares = samples / samples.max()
    mean = float(shares.mean() * samples.max()) * scale
    return fit.moments(mean=mean, scv=float(shares.var() / shares.mean() ** 2))


def _numbers(column: Column, complaint: str) -> Floats:
    import pandas as pd

    values: Floats = pd.to_numeric(pd.Series(column.cells), errors="coerce").to_numpy(float)
    if not (valid := np.abs(values) < 1e300).all():
        raise column.fault(int(valid.argmin()), complaint)
    return values


def _durations(column: Column) -> Floats:
    values = _numbers(column, "but must be a number, such as 12.5.")
    if values.min() < 0:
        raise column.fault(int((values < 0).argmax()), "but a duration cannot be negative.")
    return values


def _times(column: Column) -> Floats:
    """Plain numbers as they are, and dates as seconds."""
    if _ISO_DATE.match(column.cells[0]):
        return _seconds(column)
    if all(map(_COMPACT_TIME.fullmatch, column.cells)):
        iso = [
            f"{cell[:4]}-{cell[4:6]}-{cell[6:8]}T{cell[8:10]}:{cell[10:12]}:{cell[12:]}"
            for cell in column.cells
        ]
        return _seconds(column._replace(cells=iso))
    times = _numbers(column, "but must be a number or a time such as 2024-03-31 14:05:09.")
    rises, falls = (np.diff(times) > 0).sum(), (np.diff(times) < 0).sum()
    if min(rises, falls) > len(times) / 4 and times.min() < _LEAST_EPOCH:
        raise ModelError(
            f"{column.name} in {column.path} goes up and down like gaps, but arrivals are read "
            "from times. Sort the times, or replace gaps by their running total."
        )
    # In decimal, since doubles near a count of nanoseconds since 1970 are 256 apart.
    first = Decimal(column.cells[0])
    return np.array([float(Decimal(cell) - first) for cell in column.cells])


def _seconds(column: Column) -> Floats:
    import pandas as pd

    cells = pd.Series(column.cells)
    moments = pd.to_datetime(cells, format="ISO8601", utc=True, errors="coerce")
    if not (valid := (moments.notna() & cells.str.match(_ISO_DATE.pattern)).to_numpy()).all():
        raise column.fault(int(valid.argmin()), "but must be a time such as 2024-03-31 14:05:09.")
    zoned = [_ZONE.search(cell) is not None for cell in column.cells]
    if len(set(zoned)) > 1:
        raise column.fault(
            zoned.index(not zoned[0]), "but either all times or none must name their zone."
        )
    return np.asarray((moments - moments.min()) / pd.Timedelta(seconds=1), float)
