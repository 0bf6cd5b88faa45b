"""Fitting a stream to the times of its arrivals.

Many first guesses are improved by their likelihood on an excerpt. The best few are then steered,
on the whole trace, toward the waits that it causes.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qbdcore._errors import ModelError
from qbdcore._kernels.threads import serial_blas
from qbdcore._numerics import checks
from qbdcore._numerics.progress import Progress
from qbdcore._types import Floats
from qbdcore.fit._backlog import LOADS, Backlog, model_waits
from qbdcore.fit._bins import coarse_bits
from qbdcore.fit._drift import drift
from qbdcore.fit._durations import SHORTEST, phase_count
from qbdcore.fit._hidden_states import Gaps, HiddenStates, first_guesses
from qbdcore.fit._quality import FittedStream, Quality, duration_figures, sample_figures
from qbdcore.fit._times import ascending_times, untied
from qbdcore.streams._stream import MAP

_BLOCKS, _BLOCK = 16, 1024  # of an excerpt
_FINALISTS = 3
_STEERING_STEPS = 18
# A finalist passes over about this many gaps, and at least three times over the trace.
_PASSED = 2_000_000
_LAGS = (1, 10, 100)
_SHOWN_LOADS = (0.1, 0.3, 0.5, 0.7)


def arrivals(times: ArrayLike, phases: int) -> FittedStream:
    """Markovian arrival process (MAP) fitted to the times of arrivals.

    It has their rate. Each gap is Erlang distributed given a hidden Markov state, and the fit
    balances the likelihood against the mean waits that the trace causes at one server.

    Parameters
    ----------
    times : array_like
        When each arrival came, in any order: numbers, or dates, which give rates by the second.
    phases : int
        The most phases to use. A bursty trace wants 8 to 16.

    Returns
    -------
    FittedStream
        A `MAP`, whose `quality` compares it with the trace.

    Raises
    ------
    ModelError
        If a time is not finite, if all are equal, or if there are fewer gaps than phases.

    Warns
    -----
    UserWarning
        If the rate drifts so much that a stationary model misleads.

    Examples
    --------
    >>> import qbdcore as qc
    >>> round(qc.fit.arrivals([0, 1, 5, 6, 8], phases=1).rate, 6)
    0.5
    """
    phases = phase_count(phases)
    gaps, mean, notes = _scaled_gaps(ascending_times(times), phases)
    with serial_blas, Progress("Fitting arrivals", 3 + _FINALISTS) as progress:
        binned = Gaps.of(gaps, coarse_bits(phases) + 2)
        finalists = _likeliest(_excerpt(binned), phases)
        progress.advance()
        backlog = Backlog.of(gaps)
        progress.advance()
        steered = [_steered(each, binned, backlog, progress) for each in finalists]
        states = max(steered, key=lambda each: each.score).states
        stream = states.stream(mean)
        data, fit = _figures(stream, states, gaps, mean, backlog)
        quality = Quality(states.log_likelihood(gaps) - math.log(mean), data, fit, notes)
    return FittedStream(stream, quality)


def _scaled_gaps(times: Floats, phases: int) -> tuple[Floats, float, tuple[str, ...]]:
    if len(times) <= max(2, phases):
        raise ModelError(
            f"{len(times)} arrivals are too few: a fit of {phases} phases needs at least "
            f"{max(2, phases) + 1}. Give more arrivals, or use fewer phases."
        )
    if times[-1] == 0:
        raise ModelError("all the arrivals have the same time. Record the times in finer steps.")
    mean = checks.positive("the mean gap", times[-1] / (len(times) - 1))
    if warning := drift(times):
        warnings.warn(warning, stacklevel=3)
    times, note = untied(times)
    gaps = np.diff(times)
    gaps /= gaps.mean()
    return np.maximum(gaps, SHORTEST, out=gaps), mean, tuple(filter(None, [note, warning]))


def _excerpt(gaps: Gaps) -> Gaps:
    """Blocks from all over a long trace, with its slowest and its fastest among them."""
    count = len(gaps.bins) // _BLOCK
    if count <= _BLOCKS:
        return gaps
    blocks = gaps.bins[: count * _BLOCK].reshape(count, _BLOCK)
    spans = gaps.values[blocks].sum(axis=1)
    evenly = np.linspace(0, count - 1, _BLOCKS - 2).astype(int)
    chosen = np.union1d(evenly, [spans.argmin(), spans.argmax()])
    return gaps._replace(bins=blocks[chosen].ravel())


class _Scored(NamedTuple):
    score: float
    states: HiddenStates


def _likeliest(gaps: Gaps, phases: int) -> list[HiddenStates]:
    """By successive halving. Each free parameter must earn a unit of log-likelihood (Akaike)."""

    def improved(states: HiddenStates, steps: int) -> _Scored:
        likelihood = -np.inf
        for _ in range(steps):
            before, (likelihood, counts) = likelihood, states.expected(gaps)
            states = counts.likeliest(phases)
            if abs(likelihood - before) * len(gaps.bins) < 0.01:
                break
        return _Scored(likelihood * len(gaps.bins) - len(states.means) ** 2, states)

    candidates, steps = list(first_guesses(gaps, phases)), 8
    simplest = improved(candidates[0], 2)
    while True:
        tried = sorted((improved(each, steps) for each in candidates), key=lambda x: -x.score)
        candidates = [each.states for each in tried[: max(_FINALISTS, len(tried) // 2)]]
        steps += steps // 2
        if len(tried) <= _FINALISTS:
            break
    # Where one state explains the gaps, steering could only copy the luck of this trace.
    doubt = math.log(len(gaps.bins)) / 2 - 1
    if all(simplest.score >= x.score - doubt * (len(x.states.means) ** 2 - 1) for x in tried):
        return [simplest.states]
    return candidates


def _steered(states: HiddenStates, gaps: Gaps, backlog: Backlog, progress: Progress) -> _Scored:
    passes = min(max(3, _PASSED // len(gaps.bins)), _STEERING_STEPS) if len(states.means) > 1 else 0
    states, best = states.of_mean_one(), _Scored(-np.inf, states.of_mean_one())
    for done in range(passes + 1):
        likelihood, counts = states.expected(gaps)
        waits, slopes = model_waits(states)
        score = backlog.score(likelihood, waits, len(states.means) ** 2)
        if score > best.score:
            best = _Scored(score, states)
        if done == passes:
            break
        for step in range(_STEERING_STEPS // passes):
            waits, slopes = model_waits(states) if step else (waits, slopes)
            # Shorter steps toward the end, where long ones would swing about the peak.
            states = backlog.steered(states, counts, waits, slopes, 1 - 0.8 * done / passes)
        progress.advance(1 / passes)
    return best


def _figures(
    stream: MAP, states: HiddenStates, gaps: Floats, mean: float, backlog: Backlog
) -> tuple[dict[str, float], dict[str, float]]:
    data, fit = sample_figures(gaps, None, mean), duration_figures(stream.interarrival)
    centred = gaps - 1
    for lag in (lag for lag in _LAGS if lag < len(gaps) and data["scv"] > 0):
        name = f"autocorrelation, lag {lag}"
        data[name] = float(centred[lag:] @ centred[:-lag] / (centred @ centred))
        fit[name] = stream.autocorrelation(lag)
    for load, *waits in zip(LOADS, backlog.waits, model_waits(states)[0], strict=True):
        if load in _SHOWN_LOADS:
            name = f"wait at load {load}"
            data[name], fit[name] = (max(float(wait), 0) for wait in waits)
    return data, fit
