"""Whether the rate of a trace moves in a way that no stationary stream would."""

import numpy as np

from qbdcore._types import Floats

# A swing of the rate, relative to its mean, that changes a queue's answers.
_SWING = 0.2
_WINDOWS = 32
_FINE_WINDOWS = 8192


def drift(times: Floats) -> str | None:
    """A warning about ascending times, or None."""
    edges = np.linspace(times[0], times[-1], _FINE_WINDOWS + 1)
    counts = np.diff(np.searchsorted(times, edges))
    rates = counts / counts.mean()
    found = _trend(rates.reshape(_WINDOWS, -1).mean(axis=1))
    found = found or _cycle(rates, edges[-1] - edges[0], len(times))
    return found and (
        f"{found} A stationary model takes that for chance, and averages over good times and bad: "
        "fit the busiest stretch on its own."
    )


def work_drifts(durations: Floats) -> bool:
    """Whether the mean of durations, in the order of arrival, has a trend."""
    means = np.array([part.mean() for part in np.array_split(durations, _WINDOWS)])
    return _trend(means / means.mean()) is not None


def changed_volume(amounts: Floats) -> str | None:
    """A warning if the later days, the rows, hold more or less than the earlier (Welch's test)."""
    halves = np.array_split(amounts.sum(axis=1) / amounts.sum() * len(amounts), 2)
    if len(halves[1]) < 3:
        return None
    earlier, later = (half.mean() for half in halves)
    error = sum(half.var(ddof=1) / len(half) for half in halves) ** 0.5
    if abs(later - earlier) <= max(3.5 * error, _SWING / 4):
        return None
    return (
        f"The later days bring {abs(later - earlier):.0%} of a mean day "
        f"{'more' if later > earlier else 'less'} than the earlier ones, which chance does not "
        "explain. Fit the recent days alone, and allow for growth."
    )


def _trend(rates: Floats) -> str | None:
    """Bursts leave neighbouring windows unlike each other; drift does not (von Neumann's ratio)."""
    lasting = rates.var(ddof=1) - (np.diff(rates) ** 2).mean() / 2
    if lasting <= max(rates.var(ddof=1) / 2, _SWING**2 / 3):
        return None
    eighths = rates.reshape(8, -1).mean(axis=1)
    return (
        f"The rate drifts: over eighths of the trace it ranges from {eighths.min():.2g} to "
        f"{eighths.max():.2g} times its mean."
    )


def _cycle(rates: Floats, span: float, arrivals: int) -> str | None:
    """One frequency that stands far above those around it."""
    window = np.hanning(len(rates))
    amplitudes = 2 * np.abs(np.fft.rfft((rates - 1) * window)) / window.sum()
    # A cycle of few arrivals is only the beat of a regular stream.
    most = min(len(amplitudes), arrivals // 50)
    if most <= 4:
        return None
    peak = 4 + int(amplitudes[4:most].argmax())
    around = np.median(amplitudes[max(1, peak - 16) : peak + 17])
    if amplitudes[peak] < max(_SWING, 6 * around):
        return None
    return (
        f"The rate drifts in a cycle of about {span / peak:.3g}, by {amplitudes[peak]:.0%} of its "
        "mean each way."
    )
