"""Durations of mean 1 with a given scv and raw third moment.

The fewest phases come from one of two shapes (Bobbio, Horváth and Telek): a run of k equal stages
and one other stage, where either the run or the other stage may be skipped. Once the share y of the
mean that falls to the part that may be skipped is chosen, the mean and the variance fix the rest,
and the third moment is a quartic equation in y.
"""

import bisect
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from qbdcore._errors import ConvergenceError, ModelError
from qbdcore._numerics.memory import counted
from qbdcore._solvers.matching.two_moments import ROUNDING, fewest_stages, plain_erlang
from qbdcore.distributions._absorbing_chain import require_room, stages
from qbdcore.distributions._families import Coxian, Erlang, HyperExponential
from qbdcore.distributions._phase_type import PhaseType, chain_of, phase_type

_MATCH = 1e-12
# A stage this short is mass at zero in all but name, and makes the chain stiff.
_SHORTEST = 1e-9


class _Run(NamedTuple):
    """Equal stages in a row."""

    length: int
    stage_mean: float

    def moments(self) -> list[float]:
        return list(np.cumprod((self.length + np.arange(3.0)) * self.stage_mean))


class _Shape(NamedTuple):
    """`optional` is run with the probability `taken`, and then `sure`."""

    taken: float
    optional: _Run
    sure: _Run

    def matches(self, scv: float, third: float) -> bool:
        a1, a2, a3 = (self.taken * moment for moment in self.optional.moments())
        b1, b2, b3 = self.sure.moments()
        variance = a2 - a1 * a1 + b1 * self.sure.stage_mean
        found = a1 + b1, variance, a3 + 3 * (a2 * b1 + a1 * b2) + b3
        return bool(np.allclose(found, (1, scv, third), rtol=_MATCH, atol=0))

    def stiffness(self) -> float:
        return abs(math.log(self.optional.stage_mean / self.sure.stage_mean))

    def duration(self) -> PhaseType:
        runs = self.optional, self.sure
        rates = np.repeat([1 / run.stage_mean for run in runs], [run.length for run in runs])
        initial = np.zeros(len(rates))
        initial[[0, self.optional.length]] = self.taken, 1 - self.taken
        return phase_type(stages(rates, np.ones(len(rates) - 1), initial))


def fewest_phases(scv: float, third: float) -> PhaseType:
    least_third = (1 + scv) ** 2
    enough = max(fewest_stages(scv), math.floor(least_third / (third - least_third))) + 1
    mend = f"A third moment so near its bound takes {counted(enough)}: use a larger one."
    require_room(enough, enough, mend)
    lengths = range(max(1, fewest_stages(scv) - 1), enough + 1)
    place = bisect.bisect_left(lengths, True, key=lambda k: any(_shapes(k, scv, third)))
    if place == len(lengths):
        raise ConvergenceError(
            f"doubles cannot match an scv of {scv!r} with a third moment of {third!r} times the "
            "cubed mean. Fit two moments instead."
        )
    return min(_shapes(lengths[place], scv, third), key=_Shape.stiffness).duration()


def _shapes(k: int, scv: float, third: float) -> Iterator[_Shape]:
    """All that have k + 1 phases and these moments."""
    y = Polynomial([0, 1])
    for optional, sure in ((1, k), (k, 1)):
        # What the optional part must bring, in raw moments.
        second = scv - (1 - y) ** 2 / sure + y**2
        cumulant = (third - 1 - 3 * scv) - 2 * (1 - y) ** 3 / sure**2
        cubed = cumulant + 3 * second * y - 2 * y**3
        equation = second**2 * ((optional + 2) / (optional + 1)) - y * cubed
        never_skipped = second - y**2 * (1 + 1 / optional)
        for share in (*_near_roots(equation), *_near_roots(never_skipped)):
            if 0 < share < 1 and second(share) > 0:
                stage_mean = float(second(share)) / (share * (optional + 1))
                first, last = _Run(optional, stage_mean), _Run(sure, (1 - share) / sure)
                shape = _Shape(min(1, share / (optional * stage_mean)), first, last)
                if 1 - share > _SHORTEST / k**2 and shape.matches(scv, third):
                    yield shape


def _near_roots(equation: Polynomial) -> Iterator[float]:
    """Real parts, since rounding may part a double root; polished, since small ones are rough."""
    slope = equation.deriv()
    for root in np.real(equation.roots()).tolist():
        yield root
        for _ in range(4):
            if abs(root) < 2 and slope(root):
                root -= float(equation(root)) / float(slope(root))
        yield root


def whitt(scv: float, third: float) -> HyperExponential:
    """Two branches (Sommereder 3.143 to 3.147), whose means are a two-point distribution."""
    second, cubed = (1 + scv) / 2, third / 6
    spread = (scv - 1) / 2
    if not (spread > 0 and cubed > second**2):
        raise ModelError(
            f"two branches need an scv above 1 and a third moment above {6 * second**2:.6g} times "
            f'the cubed mean, but these are {scv:.6g} and {third:.6g}. Use method="auto".'
        )
    skew = (cubed - 1 - 3 * spread) / (2 * spread)
    root = math.hypot(skew, math.sqrt(spread))
    above = skew + root if skew > 0 else spread / (root - skew)
    shorter = (cubed - second**2) / (spread * (1 + above))
    weights = np.array([above**2, spread]) / (above**2 + spread)
    return HyperExponential(weights, [1 / shorter, 1 / (1 + above)])


def osogami_harchol_balter(scv: float, third: float) -> PhaseType:
    """Equal stages and then two Coxian ones, perhaps with mass at zero (3.116 to 3.142)."""
    m2, m3 = 1 + scv, third / (1 + scv)
    if m3 < (2 * m2 - 1) * (1 - ROUNDING):
        positive = 1 / (2 * m2 - m3)
    elif plain_erlang(1, scv) and m3 > (2 * m2 - 1) * (1 + ROUNDING):
        # The stages would take the whole mean; mass at zero moves the scv off 1 / k.
        positive = (m2 * m2 + 2 * m2 - 1) / (2 * m2 * m2)
    else:
        positive = 1
    chain = chain_of(_erlang_coxian(positive * m2 - 1, third * positive**2) / positive)
    return phase_type(chain._replace(initial=chain.initial * positive, atom=1 - positive))


def _erlang_coxian(scv: float, third: float) -> PhaseType:
    """Equations (3.133) to (3.137) amount to stages of mean scv, as many as leave some mean."""
    count = round(1 / scv)
    if count and abs(count * scv - 1) < _MATCH and is_gamma(scv, third):
        return Erlang(count, mean=1)
    count = math.floor(1 / scv)
    rest = 1 - count * scv
    cumulant = third - 1 - 3 * scv - 2 * count * scv**3
    # The rest is at least as skewed as a gamma distribution, but for rounding.
    rest_scv = scv / rest
    rest_third = 1 + 3 * rest_scv + max(cumulant / rest**3, 2 * rest_scv**2)
    branches = whitt(rest_scv, rest_third)
    fast, slow = branches.rates
    coxian = Coxian([fast, slow], [branches.probabilities[1] * (1 - slow / fast)]) * rest
    return Erlang(count, rate=1 / scv) + coxian if count else coxian


def is_gamma(scv: float, third: float) -> bool:
    return math.isclose(third, (1 + scv) * (1 + 2 * scv), rel_tol=_MATCH)
