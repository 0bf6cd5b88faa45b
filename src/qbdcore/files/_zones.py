"""Local clocks, and their changes to and from summer time."""

import datetime
import zoneinfo

import numpy as np

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore.files._column import Column, Int64s, Mask
from qbdcore.files._dates import DAY, EPOCH, SECOND

HOUR = 3600 * SECOND
# Every zone changes its clocks at a whole quarter of an hour.
_QUARTER = HOUR // 4
_START = datetime.datetime(1970, 1, 1)


def zone_named(name: str) -> zoneinfo.ZoneInfo:
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ModelError(
            f'unknown zone {checks.shown(name)}. Use a name such as "Europe/Berlin" or "UTC".'
        ) from None


def _offsets(times: Int64s, zone: datetime.tzinfo, fold: int | None) -> Int64s:
    """Of local times in their first or second `fold`; without one, of times in UTC."""
    quarters, codes = np.unique(times // _QUARTER, return_inverse=True)
    moments = (_START + datetime.timedelta(minutes=15 * n) for n in quarters.tolist())
    if fold is None:
        moments = (x.replace(tzinfo=datetime.UTC).astimezone(zone) for x in moments)
    else:
        moments = (x.replace(tzinfo=zone, fold=fold) for x in moments)
    seconds = [(x.utcoffset() or datetime.timedelta()).total_seconds() for x in moments]
    return np.array(seconds, np.int64)[codes] * SECOND


def offsets_at(utc: Int64s, zone: datetime.tzinfo) -> Int64s:
    return _offsets(utc, zone, None)


def local_offsets(
    column: Column, local: Int64s, is_time: Mask, zone: datetime.tzinfo, starts: Int64s | None
) -> tuple[Int64s, int]:
    """The offsets of local times, and how many in a repeated hour had to be guessed.

    The order of the rows tells the two passes of that hour apart. An end follows its start.
    """
    first, second = _offsets(local, zone, 0), _offsets(local, zone, 1)
    column.require(
        ~is_time | (first >= second), f"a time that the clocks of {zone} skip. Check zone."
    )
    repeated = np.flatnonzero(is_time & (first > second))
    if starts is not None:
        return np.where(local - first < starts, second, first), 0
    steps, guessed = np.sign(np.diff(local[is_time])), 0
    for day in np.unique(local[repeated] // DAY):
        rows = repeated[local[repeated] // DAY == day][:: -1 if steps.sum() < 0 else 1]
        falls = np.flatnonzero(np.diff(local[rows]) < -60 * SECOND)
        is_ordered = len(falls) == 1 and abs(steps.sum()) > 0.8 * np.count_nonzero(steps)
        later = rows[falls[0] + 1 :] if is_ordered else rows[np.argsort(local[rows])][1::2]
        first[later] = second[later]
        guessed += 0 if is_ordered else len(rows)
    return first, guessed


def clock_change(local: Int64s) -> datetime.date | None:
    """A Sunday on which an hour of the night is missing from these times, or comes twice."""
    if np.ptp(local) < HOUR:
        return None
    for day in range(int(local.min() // DAY), int(local.max() // DAY) + 1):
        date = EPOCH + datetime.timedelta(day)
        week = (date.day - 1) // 7 + 1 if (date + datetime.timedelta(7)).day > 7 else -1
        # North America, Europe and Australia.
        changes = ((3, 2), (11, 1), (3, -1), (10, -1), (4, 1), (10, 1))
        if date.weekday() == 6 and (date.month, week) in changes:
            night = local[(local >= day * DAY) & (local < day * DAY + 5 * HOUR)] - day * DAY
            if _skips_or_repeats(night):
                return date
    return None


def _skips_or_repeats(night: Int64s) -> bool:
    counts, steps = np.bincount(night // HOUR, minlength=5), np.diff(night)
    for before, count, after in (counts[hour - 1 : hour + 2] for hour in (1, 2, 3)):
        usual = (before + after) / 2
        if min(before, after) >= 3 and (
            count == 0 < usual - 5 or count > 1.5 * usual + 3 * usual**0.5
        ):
            return True
    against = steps[np.sign(steps) == -np.sign(np.sign(steps).sum())]
    return len(night) > 4 and len(against) == 1 and HOUR / 2 < abs(against[0]) <= HOUR
