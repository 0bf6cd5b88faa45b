"""Small streams that stand in for large ones (Sommereder, 6.4 and 7.5). All keep the rate."""

import math
from collections.abc import Callable

import numpy as np

from qbdcore._errors import ModelError
from qbdcore._numerics import checks
from qbdcore._numerics.sparse_rates import SparseRates
from qbdcore._solvers.matching.moments import moments
from qbdcore.distributions._absorbing_chain import side_by_side, stages
from qbdcore.distributions._phase_type import PhaseType
from qbdcore.streams._families import IPP, Renewal, stream as checked_stream
from qbdcore.streams._lumping import lumped
from qbdcore.streams._process import ArrivalProcess
from qbdcore.streams._stream import MAP, Poisson, Stream, as_map, at_rate, process_of

DEFAULT_PHASES = 24
# A correlation below this is rounding.
_UNCORRELATED = 1e-12
_MOST_STAGES = 1000
# Gaps of the two kinds must not follow each other so surely that the stream falls apart.
_MOST_PERSISTENCE = 0.999


def stand_in(
    stream: Stream | PhaseType, kind: str = "lumped", *, phases: int | None = None
) -> Stream:
    """A small stream with the rate of this one, and more of it according to `kind`.

    Parameters
    ----------
    stream : MAP, BMAP or PhaseType
        The stream to imitate.
    kind : str
        "one_moment", "two_moments", "three_moments", "five_moments": independent gaps with
        these moments.
        "ipp": switched on and off as often, and on for as long, as the stream is in phases that
        have arrivals.
        "correlated": three moments of the gaps, or else two, and the correlation of neighbours.
        "lumped": the stream itself, with phases that have alike futures joined into one.
    phases : int, optional
        For "lumped", the most that are left; 24 by default.

    Returns
    -------
    Stream
        With the same long-run rate.

    Raises
    ------
    ModelError
        If no small stream of that kind has these figures.

    References
    ----------
    Sommereder, Advanced Markov Chain Techniques in Queueing Networks, 2009, 6.4 and 7.5.

    Examples
    --------
    >>> import qbdcore as qc
    >>> desk = qc.Queue(arrivals=qc.Poisson(2), service=qc.Exponential(rate=1), capacity=3)
    >>> round(qc.fit.stand_in(desk.solve().overflow, "ipp").on_rate, 4)
    1.1429
    """
    stream, (kind, phases) = checked_stream("stream", stream), kind_and_phases("kind", kind, phases)
    if kind == "lumped":
        return lumped(stream, phases or DEFAULT_PHASES)
    return Poisson(stream.rate) if process_of(stream).is_poisson else _MAKERS[kind](stream)


def kind_and_phases(name: str, kind: object, phases: object) -> tuple[str, int | None]:
    kind = checks.choice(name, kind, ("lumped", *_MAKERS))
    if phases is not None and kind != "lumped":
        raise ModelError(
            f'phases is {checks.shown(phases)}, but only "lumped" takes it. Leave it out.'
        )
    return kind, None if phases is None else checks.whole_number("phases", phases, least=1)


def _gaps(stream: Stream) -> PhaseType:
    """In units of their mean, so that no moment overflows."""
    return at_rate(stream, 1).interarrival


def _two_moments(stream: Stream) -> MAP:
    return Renewal(moments(1 / stream.rate, _gaps(stream).scv()))


def _three_moments(stream: Stream) -> MAP:
    gaps = _gaps(stream)
    return Renewal(moments(1, gaps.scv(), gaps.moment(3)) / stream.rate)


def _five_moments(stream: Stream) -> MAP:
    gaps = _gaps(stream)
    third, fourth, fifth = (gaps.moment(k) for k in (3, 4, 5))
    return Renewal(moments(1, gaps.scv(), third, fourth=fourth, fifth=fifth) / stream.rate)


def _switched(stream: Stream) -> MAP:
    """(7.118) and (7.119)."""
    events = process_of(stream)
    shares, moves, is_on = events.stationary, events.phase_moves(), events.event_rates() > 0
    switches = float(moves.where(is_on[moves.rows] & ~is_on[moves.columns]).flow_from(shares).sum())
    on, off = float(shares[is_on].sum()), float(shares[~is_on].sum())
    if not (switches > 1e-300 and off > 1e-300):
        return Poisson(stream.rate)
    return IPP(stream.rate / on, switches / off, switches / on)


def _correlated(stream: Stream) -> MAP:
    """Gaps of two kinds, short and long, each Erlang; a gap's kind depends on the last one's.

    The means of the kinds are the two points with the right moments, as in Johnson and Taaffe's
    mixture. More stages put more of the variance between the kinds, where it can be correlated.
    """
    at_unit_rate = at_rate(stream, 1)
    gaps, correlation = at_unit_rate.interarrival, at_unit_rate.autocorrelation(1)
    if abs(correlation) < _UNCORRELATED:
        return _three_moments(stream)
    scv, third = gaps.scv(), gaps.moment(3)
    fewest = math.floor(1 / scv) + 1
    # The third moment is given up sooner than the stream is made large for it.
    for skewed, most in ((True, 2 * fewest + 8), (False, fewest + _MOST_STAGES)):
        for count in range(fewest, most):
            variance = (count * scv - 1) / (count + 1)  # of the mean of a gap's kind
            persistence = correlation * scv / variance if variance > 0 else math.inf
            if abs(persistence) > _MOST_PERSISTENCE:
                continue
            if skewed:
                central = third * count**2 / ((count + 1) * (count + 2)) - 1 - 3 * variance
                odds = _odds_of_short(central / variance**1.5)
            else:
                odds = min(2 * variance + 1, -1 / persistence if persistence < 0 else math.inf)
            if variance < odds and -persistence * max(odds, 1 / odds) <= 1 + 1e-15:
                return _two_kinds(count, variance, odds, persistence, stream.rate)
    raise ModelError(
        f"no small stream has an scv of {scv:.6g} and a correlation of {correlation:.6g}. "
        'Use the kind "lumped".'
    )


def _odds_of_short(skewness: float) -> float:
    """Of the lower of two points."""
    root = (abs(skewness) + math.hypot(skewness, 2)) / 2
    return root * root if skewness > 0 else 1 / root / root


def _two_kinds(count: int, variance: float, odds: float, persistence: float, rate: float) -> MAP:
    means = np.array([1 - math.sqrt(variance / odds), 1 + math.sqrt(variance * odds)]) / rate
    shares = np.array([odds, 1]) / (1 + odds)
    following = np.maximum((1 - persistence) * shares + persistence * np.eye(2), 0)
    kinds = [stages(np.full(count, count / mean), np.ones(count - 1)) for mean in means]
    ends = SparseRates.from_dense(following * (count / means)[:, None])
    arriving = ends.kron(SparseRates.shift(count, 1 - count))
    stationary = np.repeat(shares * means * rate / count, count)
    return as_map(ArrivalProcess([side_by_side([1, 1], kinds).moves, arriving], stationary))


_MAKERS: dict[str, Callable[[Stream], MAP]] = {
    "one_moment": lambda stream: Poisson(stream.rate),
    "two_moments": _two_moments,
    "three_moments": _three_moments,
    "five_moments": _five_moments,
    "ipp": _switched,
    "correlated": _correlated,
}
