"""The roots and the product forms that solve the balance equations (Selen, 3.3 to 3.5)."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from qbdcore._numerics.checks import EPSILON
from qbdcore._solvers.separation.servers import TwoPhaseServers
from qbdcore._types import Indices
from qbdcore.distributions._exponential_sums import Numbers

# The decays between which real roots are first bracketed.
_GRID = np.geomspace(1e-16, 200, 256)
_MOST_STEPS = 40


class NotSeparable(Exception):
    """The method does not apply to this model. The message says why."""


class Forms(NamedTuple):
    """Row j of each array is for one form: exp(-decay level) times its vector over the phases."""

    decays: Numbers
    minus: Indices  # by kind, how many servers have the sign x = -1
    factors: Numbers  # by kind and sign
    vectors: Numbers


def product_forms(servers: TwoPhaseServers) -> Forms:
    """Those that decay. A root that was not found, or overflows, leaves a NaN."""
    if not servers.switching.all():
        raise NotSeparable("a server changes its phase in one direction only")
    minus = np.indices(tuple(servers.counts + 1)).reshape(len(servers.counts), -1).T
    if servers.rises == 1:
        minus = minus[_has_root(servers, minus)]
        first, second, gaps = *_brackets(servers, minus), None
    elif (servers.rates == servers.rates[0]).all():
        minus, second, gaps = _roots_in_disc(servers, minus)
        first = second + 1e-7
    else:
        raise NotSeparable("it is proved for unlike servers only without batches")
    decays = _polished(servers, minus, first, second, gaps)
    factors = servers.spectrum(decays, gaps).factors
    return Forms(decays, minus, factors, _vectors(servers.counts, minus, factors))


def _by_sign(servers: TwoPhaseServers, minus: Indices) -> Indices:
    return np.stack([servers.counts - minus, minus], axis=-1)


def _has_root(servers: TwoPhaseServers, minus: Indices) -> np.ndarray:
    """As in lemma 3.9, the sum of the eigenvalues must end up positive as alpha nears 0."""
    rising = np.sort(np.linalg.eigvals(servers.rates[:, -1]).real)[:, ::-1]
    return np.asarray((_by_sign(servers, minus) * rising).sum(axis=(1, 2)) > 0)


def _brackets(servers: TwoPhaseServers, minus: Indices) -> tuple[Numbers, Numbers]:
    """Without batches, each choice of signs has one root, which is real (corollary 3.11)."""
    eigenvalues = servers.spectrum(_GRID).eigenvalues.reshape(len(_GRID), -1)
    sums = _by_sign(servers, minus).reshape(len(minus), eigenvalues.shape[1]) @ eigenvalues.T
    above = (sums > 0).argmax(axis=1)
    return _GRID[above - 1], _GRID[above]


def _roots_in_disc(servers: TwoPhaseServers, minus: Indices) -> tuple[Indices, Numbers, Numbers]:
    """For alike servers: K roots for each choice of signs, with the branch that each is on.

    Squaring (3.28) gives the polynomial (3.31), which a choice shares with its opposite.
    """
    rises, total = servers.rises, int(servers.counts.sum())
    q = servers.rates[0, ::-1] / servers.rates.max()  # Q times alpha^K, by ascending power
    q[rises] -= np.diag(q.sum(axis=(0, 2)))
    trace = q[:, 0, 0] + q[:, 1, 1]
    determinant = np.convolve(q[:, 0, 0], q[:, 1, 1]) - np.convolve(q[:, 0, 1], q[:, 1, 0])
    signs, roots = [], []
    for fewer in range(total // 2 + 1):
        eta = 1 - 2 * fewer / total
        equation = (1 - eta**2) * np.convolve(trace, trace) + 4 * eta**2 * determinant
        if fewer == 0:
            equation = polynomial.polydiv(equation, [-1, 1])[0]  # without its root at 1
        found = polynomial.polyroots(equation if eta else trace).astype(complex)
        found = found[np.argsort(abs(found))][: 2 * rises if eta else rises]
        chosen = minus[minus.sum(axis=1) == fewer]
        signs.append(np.repeat(chosen, len(found), axis=0))
        roots.append(np.tile(found, len(chosen)))
    minus, decays = np.vstack(signs), -np.log(np.concatenate(roots))
    # The eigenvalues sum to 0 on one branch of the square root; the other has the opposite signs.
    eigenvalues, _, gaps = servers.spectrum(decays)
    opposite = (eigenvalues.sum(axis=2) * gaps.conj()).real[:, :1] > 0
    return np.where(opposite, servers.counts - minus, minus), decays, gaps


def _polished(
    servers: TwoPhaseServers,
    minus: Indices,
    earlier: Numbers,
    decays: Numbers,
    gaps: Numbers | None,
) -> Numbers:
    """By the secant method on (3.17), divided by the decay to remove its root at alpha = 1."""
    counts = _by_sign(servers, minus)

    def total(at: Numbers) -> Numbers:
        return np.asarray((counts * servers.spectrum(at, gaps).eigenvalues).sum(axis=(1, 2)) / at)

    before, now, moving = total(earlier), total(decays), np.ones(len(decays), bool)
    best, least = decays, abs(now)
    for _ in range(_MOST_STEPS):
        moving &= now != before
        step = np.where(moving, now * (decays - earlier) / (now - before), 0)
        earlier, before, decays = decays, now, decays - step
        now = total(decays)
        # Near load 1 the last steps are led by rounding, and need not be the best.
        best, least = np.where(abs(now) < least, decays, best), np.fmin(abs(now), least)
        moving &= abs(step) > 1000 * EPSILON * abs(decays)
        if not moving.any():
            break
    # No balance equation would show an error in a root so near 1, so it is judged here.
    rounding = 64 * EPSILON * sum(servers.drifts()) / servers.rates.max()
    return np.where((abs(best) < 1e-3) & (least > rounding), np.nan, best)


def _vectors(counts: Indices, minus: Indices, factors: Numbers) -> Numbers:
    """(3.50): among alike servers, the coefficients of the product of their 1 + beta z."""
    vectors = np.ones((1, len(minus)), factors.dtype)  # a column each, which suits LAPACK
    for kind in range(len(counts) - 1, -1, -1):
        own = np.zeros((counts[kind] + 1, len(minus)), factors.dtype)
        own[0] = 1
        for server in range(counts[kind]):
            beta = np.where(server < minus[:, kind], factors[:, kind, 1], factors[:, kind, 0])
            own[1:] += beta * own[:-1]
        vectors = (own[:, None] * vectors).reshape(len(own) * len(vectors), len(minus))
    return vectors.T
