"""Gaps that are Erlang distributed given a hidden state, which takes a Markov step at each arrival.

That is a MAP (Okamura and Dohi; Horváth and Okamura), and also a hidden Markov model, whose
likelihood costs no matrix exponential.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from qbdcore._kernels.fitting import backward, forward, share_stages
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._numerics.stationary import irreducible_dense
from qbdcore._types import Floats, Indices
from qbdcore.fit._bins import bin_numbers
from qbdcore.streams._process import ArrivalProcess
from qbdcore.streams._stream import MAP, as_map

# Each row of transitions is given this many more than were seen, so that none is impossible.
_PRIOR = 1e-4
# Gaps in one backward pass, which bounds its memory.
_STRETCH = 1 << 14


class Gaps(NamedTuple):
    bins: NDArray[np.intc]  # of each gap, in the order of time
    values: Floats  # of each bin

    @staticmethod
    def of(gaps: Floats, bits: int) -> Gaps:
        numbers = bin_numbers(gaps, bits)
        counts, sums = np.bincount(numbers), np.bincount(numbers, gaps)
        held = counts > 0
        return Gaps((np.cumsum(held, dtype=np.intc) - 1)[numbers], sums[held] / counts[held])


class Counts(NamedTuple):
    """What the hidden states are expected to have done, in all."""

    transitions: Floats
    visits: Floats
    times: Floats
    logarithms: Floats  # of the gaps

    @staticmethod
    def of(transitions: Floats, by_bin: Floats, values: Floats) -> Counts:
        by_bin = by_bin + _PRIOR * by_bin.sum(axis=1, keepdims=True) / by_bin.sum()
        sums = [np.einsum("b,bs->s", each, by_bin) for each in (values, np.log(values))]
        return Counts(transitions + _PRIOR / len(transitions), by_bin.sum(axis=0), *sums)

    def likeliest(self, phases: int) -> HiddenStates:
        means, stages = self.times / self.visits, np.empty(len(self.visits), np.intp)
        share_stages(self.visits, np.log(means) - self.logarithms / self.visits, phases, stages)
        return HiddenStates(
            stages, means, self.transitions / self.transitions.sum(axis=1, keepdims=True)
        )


class HiddenStates(NamedTuple):
    stages: Indices
    means: Floats
    transitions: Floats

    def shares(self) -> Floats:
        """Of the gaps, in the long run."""
        return irreducible_dense(self.transitions)

    def of_mean_one(self) -> HiddenStates:
        return self._replace(means=self.means / (self.shares() @ self.means))

    def densities(self, values: Floats) -> tuple[Floats, Floats]:
        """At each value, over that of the likeliest state; and the logarithm of that one."""
        rates = self.stages / self.means
        logarithms = np.outer(np.log(values), self.stages - 1) - np.outer(values, rates)
        logarithms += self.stages * np.log(rates) - gammaln(self.stages)
        top = logarithms.max(axis=1)
        return np.exp(np.maximum(logarithms - top[:, None], -100)), top

    def expected(self, gaps: Gaps) -> tuple[float, Counts]:
        """The mean log-likelihood, and the counts behind the next step."""
        densities, top = self.densities(gaps.values)
        visits, pairs = np.zeros_like(densities), np.zeros_like(self.transitions)
        ahead, transposed = self.shares(), self.transitions.T.copy()
        filtered, likelihood = np.empty((min(len(gaps.bins), _STRETCH), len(ahead))), 0.0
        for start in range(0, len(gaps.bins), _STRETCH):
            bins = gaps.bins[start : start + _STRETCH]
            likelihood += forward(bins, densities, self.transitions, ahead, filtered)
            backward(bins, densities, transposed, filtered, visits, pairs)
        likelihood += visits.sum(axis=1) @ top
        return likelihood / len(gaps.bins), Counts.of(pairs * self.transitions, visits, gaps.values)

    def log_likelihood(self, gaps: Floats) -> float:
        """The mean over these gaps, without bins."""
        ahead, likelihood = self.shares(), 0.0
        for start in range(0, len(gaps), _STRETCH):
            densities, top = self.densities(gaps[start : start + _STRETCH])
            each = np.arange(len(top), dtype=np.intc)
            filtered = np.empty_like(densities)
            likelihood += top.sum() + forward(each, densities, self.transitions, ahead, filtered)
        return float(likelihood / len(gaps))

    def ends(self) -> tuple[Indices, Indices]:
        """Each state's first and last phase."""
        return np.cumsum(self.stages) - self.stages, np.cumsum(self.stages) - 1

    def rates(self) -> tuple[Floats, Floats]:
        """D0 and D1."""
        (first, last), rates = self.ends(), np.repeat(self.stages / self.means, self.stages)
        onward = rates.copy()
        onward[last] = 0
        arriving = np.zeros((len(rates), len(rates)))
        arriving[np.ix_(last, first)] = rates[last, None] * self.transitions
        return np.diag(onward[:-1], 1) - np.diag(rates), arriving

    def stream(self, mean_gap: float) -> MAP:
        silent, arriving = (
            SparseRates.from_dense(np.maximum(x, 0) / mean_gap) for x in self.rates()
        )
        return as_map(ArrivalProcess.solved([silent, arriving]))


def first_guesses(gaps: Gaps, phases: int) -> Iterator[HiddenStates]:
    """Label each gap by its own size and by the pace around it, in several ways."""
    sizes = gaps.values[gaps.bins]
    counts = sorted(
        {min(phases, n) for n in (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)} | {phases // 2 or 1}
    )
    for count in (n for n in counts if n * n <= max(len(sizes), 4) and n <= 32):
        for paces, window in ((1, 1), (2, 8), (2, 64), (4, 16), (4, 256), (count, 32)):
            if paces > count or 4 * window > len(sizes) or (paces == 1) != (window == 1):
                continue
            pace = _rank(np.convolve(np.sqrt(sizes), np.ones(window), "same"))
            regimes, labels = (pace * paces).astype(np.intp), np.empty(len(sizes), np.intp)
            for regime, own in enumerate(np.array_split(np.arange(count), paces)):
                inside = regimes == regime
                labels[inside] = own[(_position(sizes[inside]) * len(own)).astype(np.intp)]
            yield _counted(labels, count, gaps).likeliest(phases)


def _rank(values: Floats) -> Floats:
    return (np.argsort(np.argsort(values, kind="stable")) + 0.5) / len(values)


def _position(sizes: Floats) -> Floats:
    """From 0 to 1: halfway between the share of gaps and the share of time that lie below."""
    order, position = np.argsort(sizes, kind="stable"), np.empty(len(sizes))
    position[order] = (np.cumsum(sizes[order]) - sizes[order] / 2) / sizes.sum()
    return (position + _rank(sizes)) / 2


def _counted(labels: Indices, count: int, gaps: Gaps) -> Counts:
    pairs = np.bincount(labels[:-1] * count + labels[1:], minlength=count * count)
    visits = np.bincount(gaps.bins * count + labels, minlength=len(gaps.values) * count)
    # One more of each pair, since a step never brings back what has all but vanished.
    transitions = pairs.reshape(count, count).astype(float) + 1
    return Counts.of(transitions, visits.reshape(-1, count).astype(float), gaps.values)
