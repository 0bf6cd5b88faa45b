"""Servers that each have two phases, and that move the level independently (Selen, 3.1.2).

Put a level's probabilities at alpha^level times a vector. One server's moves then act on its two
phases as a matrix Q(alpha), in which a jump of k has the factor alpha^-k, and all servers act as
the Kronecker sum of those. So the balance equations hold if the vector is a product of left
eigenvectors, one for each server, whose eigenvalues sum to 0. That is (3.15) and (3.17).

Throughout, alpha is held as its decay, -log(alpha), which keeps the digits of 1 - alpha too.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._types import Floats, Indices
from qbdcore.distributions._exponential_sums import Numbers


class Spectrum(NamedTuple):
    """By decay and kind of server; the last axis, if any, is for the signs x = 1 and x = -1."""

    eigenvalues: Numbers
    factors: Numbers  # Selen's beta: an eigenvector is (1, beta)
    gap: Numbers  # the first eigenvalue less the second


class TwoPhaseServers(NamedTuple):
    """`rates[kind, i]` is the 2 by 2 block of one server for a jump of i - `falls`."""

    rates: Floats
    counts: Indices  # of the servers of each kind
    falls: int

    @classmethod
    def of(
        cls,
        servers: Sequence[dict[int, Floats]],
        counts: Sequence[int],
        shared: dict[int, float],
    ) -> "TwoPhaseServers":
        """From blocks by jump. The `shared` jumps change no phase, and are spread over all."""
        jumps = [jump for blocks in servers for jump, block in blocks.items() if block.any()]
        jumps += [jump for jump, rate in shared.items() if rate]
        falls, rises = -min([-1, *jumps]), max([1, *jumps])
        rates = np.zeros((len(servers), falls + 1 + rises, 2, 2))
        for kind, blocks in enumerate(servers):
            for jump in range(-falls, rises + 1):
                spread = np.eye(2) * (shared.get(jump, 0) / sum(counts))
                rates[kind, falls + jump] = blocks.get(jump, 0) + spread
        rates[:, falls] *= 1 - np.eye(2)
        return cls(rates, np.array(counts), falls)

    @property
    def jumps(self) -> Indices:
        return np.arange(self.rates.shape[1]) - self.falls

    @property
    def rises(self) -> int:
        """The longest jump up, Selen's K."""
        return int(self.jumps[-1])

    @property
    def switching(self) -> Floats:
        """For each kind, the whole rate from phase 0 to 1, and from 1 to 0."""
        return np.asarray(self.rates.sum(axis=1)[:, [0, 1], [1, 0]])

    def drifts(self) -> tuple[float, float]:
        """The mean rates at which the level rises and falls (lemma 3.5)."""
        shares = self.switching[:, ::-1] / self.switching.sum(axis=1)[:, None]
        by_jump = np.einsum("k,ki,kjil->j", self.counts, shares, self.rates) * self.jumps
        return float(by_jump.clip(0).sum()), float(-by_jump.clip(None, 0).sum())

    def stiffness(self) -> float:
        """About how many moves the slowest server takes to forget its phase."""
        fastest = self.counts @ self.rates.sum(axis=(1, 3)).max(axis=1)
        return float(fastest / self.switching.sum(axis=1).min())

    def require_room(self, noun: str) -> None:
        counts = self.counts.tolist()
        phases = math.prod(count + 1 for count in counts)
        require_memory(
            64 * (phases * max(self.rises, self.falls)) ** 2,
            f"{counted(sum(counts))} {noun}, with {counted(phases)} phases,",
            f"Use fewer {noun}, or make more of them one kind.",
        )

    def blocks(self) -> list[SparseRates]:
        """For each jump, the rates between the numbers of each kind that are in phase 1 (3.5)."""
        return [
            reduce(SparseRates.kron_sum, map(among_alike, self.rates[:, i], self.counts))
            for i in range(self.rates.shape[1])
        ]

    def spectrum(self, decays: Numbers, near_gap: Numbers | None = None) -> Spectrum:
        """Of each kind's Q, in a unit of time of its own. `near_gap` picks a root's branch."""
        rates, exponents = self.rates / self.rates.max(), np.outer(decays, self.jumps)
        # The row sums vanish with the decay, so they are not left to cancel.
        sum0, sum1 = np.expm1(exponents) @ rates.sum(axis=3).T
        a, d = np.exp(exponents) @ rates[:, :, [0, 1], [1, 0]].T
        trace, spread = sum0 + sum1 - a - d, (sum1 - d) - (sum0 - a)
        gap = np.sqrt(spread * spread + 4 * a * d)
        if near_gap is not None:
            gap = np.where((gap * near_gap.conj()).real < 0, -gap, gap)
        determinant = sum0 * sum1 - sum0 * d - sum1 * a
        eigenvalues = _pair(trace, gap, determinant)
        return Spectrum(eigenvalues, _pair(spread / d, gap / d, -a / d), gap)


def _pair(total: Numbers, gap: Numbers, product: Numbers) -> Numbers:
    """(total + gap) / 2 and (total - gap) / 2. The one that would cancel comes from the product."""
    adds = (total * gap.conj()).real >= 0
    larger = np.where(adds, total + gap, total - gap) / 2
    smaller = product / larger
    return np.stack([np.where(adds, larger, smaller), np.where(adds, smaller, larger)], axis=-1)


def among_alike(block: Floats, count: int) -> SparseRates:
    """One server's block, as rates between the numbers of `count` servers that are in phase 1."""
    ones = np.arange(count + 1.0)
    zeros = count - ones
    moves = [
        SparseRates.diagonal(zeros * block[0, 0] + ones * block[1, 1]),
        SparseRates.shift(count + 1, 1).scaled_rows(zeros * block[0, 1]),
        SparseRates.shift(count + 1, -1).scaled_rows(ones * block[1, 0]),
    ]
    return SparseRates.total(moves)
