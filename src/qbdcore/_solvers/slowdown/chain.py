"""The equilibrium of the slowdown queue (Selen, 2.4).

The level is the number present. Call the level with c present the full one. Each excursion below
or above it counts as one move, which leaves a chain of c + 1 states; the flows out of those then
fill the levels on either side.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from qbdcore._errors import ConvergenceError
from qbdcore._kernels.dense import MMatrix, SingularError, matmul
from qbdcore._kernels.slowdown import ColumnSweep, PhasePassages, rate_matrix
from qbdcore._numerics.accuracy import Accuracy, mismatch
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._numerics.segments import SegmentDistribution
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._numerics.stationary import stationary_distributions
from qbdcore._solvers.finite_levels import solve_finite
from qbdcore._solvers.level_chain import LevelChain, LevelDistribution
from qbdcore._solvers.slowdown.rates import SlowdownRates
from qbdcore._solvers.tails import MatrixGeometricTail
from qbdcore._types import Floats

# A probability below the first of these may have underflowed, and be wrong by the second.
_SMALLEST, _LOST = 1e-270, 1e-300
# The most probability that such an error may grow into.
_NEGLIGIBLE = 1e-100
# A long line lists these levels: the full one, two on either side of a gap, and the last.
_FIRST_REPEATING, _SHORT_LEVELS = 3, 6


class SlowdownEquilibrium(NamedTuple):
    head: Floats  # the probabilities by level and phase, up to and with the full level
    line: LevelDistribution  # by the number waiting
    residual: float


class _UpperLevels(NamedTuple):
    """The full level and those above it, up to a factor."""

    full: Floats
    mass: float  # of those above, in units of 2 ** exponent
    exponent: int
    # From the full level, and the probability that such a unit stands for.
    line: Callable[[Floats, float], LevelDistribution]
    doubt: float = -math.inf  # log2 of the mass that underflow may have hidden, on full's scale


def most_listed(servers: int) -> int:
    """Up to this many places are swept sooner than they are doubled."""
    return 2000 + 20 * servers


def equilibrium(rates: SlowdownRates, places: int | None, method: str) -> SlowdownEquilibrium:
    """With this many places to wait in, or with no limit."""
    rates, servers = rates.near_one(), rates.servers
    is_long = places is not None and not rates.abandonment and places > most_listed(servers)
    _require_room(servers, 0 if is_long else places or 0, method)
    kind = PhasePassages if method == "first_passage" else ColumnSweep
    below = kind(servers, rates.arrival, rates.fast, rates.slow)
    # Below the full level, the kernels count the slow customers instead.
    falling, returns = rates.departures().dense()[:, -2::-1], np.zeros((servers + 1, servers + 1))
    returns[:, :0:-1] = matmul(falling, below.returns())
    if places is None:
        upper = _infinite(rates, returns)
    else:
        upper = (_long if is_long else _listed)(rates, returns, places)
    times, exponent = below.occupancy(matmul(upper.full, falling))

    # Either side may outweigh the full level by more than doubles can hold.
    unit = max(exponent, upper.exponent)
    of_lower, of_upper = math.ldexp(1, exponent - unit), math.ldexp(1, upper.exponent - unit)
    total = float(
        times.sum() * of_lower + np.ldexp(upper.full.sum(), -unit) + upper.mass * of_upper
    )
    if upper.doubt - unit - math.log2(total) > math.log2(_NEGLIGIBLE):
        raise _two_regimes()
    head = np.zeros((servers + 1, servers + 1))
    for slow in range(servers):
        np.fill_diagonal(head[slow:-1], times[slow, : servers - slow][::-1] * (of_lower / total))
    head[-1] = np.ldexp(upper.full / total, -unit)
    line = upper.line(head[-1], of_upper / total)

    checked = 3 if places is None or is_long else places
    inflow, outflow = rates.flows(
        np.vstack([head[:-1], line.rows(range(checked + 1))]),
        None if places is None else servers + places,
    )
    complete = slice(None if checked == places else -1)
    return SlowdownEquilibrium(
        head, line, max(line.accuracy.residual, mismatch(inflow[complete], outflow[complete]))
    )


def _require_room(servers: int, listed: int, method: str) -> None:
    passages = servers**3 // 6 if method == "first_passage" else 0
    require_memory(
        8 * (passages + 14 * servers**2 + listed * (10 * servers + 80)),
        f"{counted(servers)} servers" + f" and a line of up to {counted(listed)}" * (listed > 0),
        'Use method="auto".' if passages else "Use fewer servers, or a smaller capacity.",
    )


def _infinite(rates: SlowdownRates, returns: Floats) -> _UpperLevels:
    r, totals = rate_matrix(rates.servers, rates.arrival, rates.fast, rates.slow)
    full = _full_level(returns + matmul(rates.departures().dense().T, r.T).T)
    mass = float(matmul(full, r) @ totals)

    def line(own: Floats, scale: float) -> LevelDistribution:
        tail = MatrixGeometricTail(matmul(full * scale, r), r, np.ones(len(r)), totals)
        return LevelDistribution(np.array([0, len(r)]), own, Accuracy("", tail.residual), tail, 1)

    return _UpperLevels(full, mass, 0, line)


def _listed_line(times: Floats, own: Floats, scale: float) -> LevelDistribution:
    edges = len(own) * np.arange(len(times) + 2)
    return LevelDistribution(edges, np.append(own, times * scale), Accuracy("", 0))


def _listed(rates: SlowdownRates, returns: Floats, places: int) -> _UpperLevels:
    if not places:
        # Nobody is ever delayed, so only the last phase recurs.
        full = np.eye(1, len(returns), rates.servers)[0]
        return _UpperLevels(full, 0, 0, partial(_listed_line, np.zeros(0)))
    above = ColumnSweep(*rates[:4], places, rates.abandonment)
    returns = returns + rates.arrival * above.returns()
    full = _full_level(returns)
    times, exponent = above.occupancy(rates.arrival * full)
    leaving = rates.servers * rates.slow + rates.abandonment * np.arange(1.0, places + 1)
    doubt = _doubt(rates, full, _log2_stay(rates.arrival / leaving), lambda: returns)
    return _UpperLevels(full, times.sum(), exponent, partial(_listed_line, times.T), doubt)


def _long(rates: SlowdownRates, returns: Floats, places: int) -> _UpperLevels:
    phases = rates.servers + 1
    moves = [
        SparseRates.from_dense(returns).off_diagonal().placed(0, 0, phases * _SHORT_LEVELS),
        SparseRates.shift(_SHORT_LEVELS, 1).kron(SparseRates.identity(phases) * rates.arrival),
        SparseRates.shift(_SHORT_LEVELS, -1).kron(rates.departures()),
    ]
    edges, missing = phases * np.arange(_SHORT_LEVELS + 1), places + 1 - _SHORT_LEVELS
    levels = solve_finite(LevelChain(SparseRates.total(moves), edges, _FIRST_REPEATING, missing))
    full = levels.rows(range(1))[0]
    stay = places * math.log2(max(rates.slow_load, 1))

    def with_shorter_line() -> Floats:
        """That enters the slow regime more rarely still."""
        return np.asarray(returns + rates.arrival * ColumnSweep(*rates[:4], 4 * phases).returns())

    doubt = _doubt(rates, full, stay, with_shorter_line)
    if not full.argmax():  # no more flow was lost than comes down so long a line
        doubt += min(0, math.log2(places) - stay - math.log2(_LOST))
    middle = levels.middle
    assert isinstance(middle, SegmentDistribution)

    def line(own: Floats, scale: float) -> LevelDistribution:
        weights = np.append(own, levels.weights[phases:] * scale)
        return LevelDistribution(
            edges, weights, levels.accuracy, middle.scaled(scale), _FIRST_REPEATING
        )

    return _UpperLevels(full, float(levels.masses[1:].sum()) + middle.mass, 0, line, doubt)


def _full_level(returns: Floats) -> Floats:
    full, *others = stationary_distributions(returns)
    if others:
        raise _two_regimes()
    return full


def _doubt(
    rates: SlowdownRates, full: Floats, line_stay: float, censored: Callable[[], Floats]
) -> float:
    """A regime that is entered too rarely for doubles may still last long enough to matter.

    `censored()` gives the rates between the phases of the full level.
    """
    if rates.slow_load <= 1 or full.min() >= _SMALLEST:
        return -math.inf
    returns, others = censored(), np.delete(np.arange(len(full)), anchor := full.argmax())
    try:
        until_anchor = MMatrix(returns[np.ix_(others, others)], returns[others, anchor])
    except SingularError:
        return math.inf
    longest = np.nan_to_num(
        until_anchor.solve(np.ones(len(others))).max(), nan=math.inf, posinf=math.inf
    )
    # The stays of the all-slow line and of the all-fast servers, where their entry is in doubt.
    idle_stay = _log2_stay(rates.fast * np.arange(1.0, len(full)) / rates.arrival)
    stays = line_stay * (anchor > 0 and full[0] < _SMALLEST), idle_stay * (full[-1] < _SMALLEST)
    return math.log2(_LOST) + math.log2(max(longest, 1)) + float(max(stays))


def _log2_stay(ratios: Floats) -> float:
    """Of an excursion from the full level, by the ratios of the masses of successive levels."""
    return float(np.log2(ratios.clip(1)).sum())


def _two_regimes() -> ConvergenceError:
    return ConvergenceError(
        "this queue has a fast and a slow regime, and passes between them too rarely for doubles "
        "to weigh one against the other. Use fewer servers, or study each regime by bounds()."
    )
