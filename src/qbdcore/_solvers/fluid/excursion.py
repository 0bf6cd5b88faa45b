"""The time that an excursion of a fluid takes, from its Laplace transform.

A clock runs in some of the phases. Taking s times its speeds from the generator turns Psi into the
transform of the time on that clock (Ahn and Ramaswami, 2005). At complex s there are no signs to
keep, so the doubling is done in plain arithmetic, at all the points of an inversion together.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from functools import cached_property, partial
from typing import Literal, NamedTuple

import numpy as np

from qbdcore._errors import ConvergenceError
from qbdcore._numerics.accuracy import not_converged
from qbdcore._numerics.inversion import Complexes, invert
from qbdcore._solvers.fluid.riccati import require_fluid_room
from qbdcore._types import Floats
from qbdcore.distributions._duration import Duration, infinite_transform
from qbdcore.distributions._moments import moment_of_sum
from qbdcore.distributions._phase_type import PhaseType, chain_of

_SOUGHT, _ACCEPTED, _MOST_TERMS = 1e-8, 1e-5, 2048
_MOST_DOUBLINGS, _SECTIONS = 200, 70
_BATCH_ENTRIES, _GOLDEN = 2**20, (3 - math.sqrt(5)) / 2
# Up to this share of the mean, a density is constant to rounding.
_INSTANT = 1e-30


class TransformedDuration(Duration):
    """One that is known by its transform, and by a rate that its tail falls at least as fast as."""

    _precision, _rank = _SOUGHT, 2

    @abstractmethod
    def _transforms(self, s: Complexes) -> tuple[Complexes, Complexes]:
        """That of the density, which leaves out the mass at 0, and that of the tail."""

    @property
    @abstractmethod
    def _decay(self) -> float: ...

    def _inverted(self, function: Literal["pdf", "cdf", "sf"], x: Floats) -> Floats:
        def transform(precision: type, s: Complexes) -> Complexes:
            density, tail = self._transforms(s.astype(precision))
            return tail if function == "sf" else density / s if function == "cdf" else density

        values, mass = np.zeros(len(x)), self._split[1]
        decay = 0 if function == "cdf" else self._decay
        # A density may be 0 in places, and is then judged beside its usual size.
        least = 1e-4 * mass / self._scale if function == "pdf" else 0
        for i, t in enumerate(np.maximum(x, _INSTANT * self._scale).tolist()):
            if not (fall := math.exp(-decay * t)):
                continue
            # Doubles fall short where the fluid hardly drifts.
            for precision in (np.complex128, np.clongdouble):
                values[i], error = invert(
                    partial(transform, precision),
                    t,
                    known=self._split[0] * (function == "cdf"),
                    decay=decay,
                    least=least * fall,
                    most_terms=_MOST_TERMS,
                    tolerance=_SOUGHT,
                )
                if error <= 10 * _SOUGHT:
                    break
            if not error <= _ACCEPTED:
                raise ConvergenceError(
                    f"inverting the transform of this {self._name} at {t:.6g} leaves a relative "
                    f"error of {error:.1g}. Ask for a point nearer to its mean, or for a moment.",
                    error,
                )
        return np.maximum(values, 0)

    def _pdf(self, x: Floats) -> Floats:
        return self._inverted("pdf", x)

    def _cdf(self, x: Floats) -> Floats:
        values, is_late = np.full(len(x), self._split[0]), x > self._scale
        is_early = ~is_late & (x > 0)
        values[is_late] = 1 - self._inverted("sf", x[is_late])
        values[is_early] = self._inverted("cdf", x[is_early])
        return values

    def _sf(self, x: Floats) -> Floats:
        values = np.full(len(x), self._split[1])
        values[x > 0] = np.minimum(self._inverted("sf", x[x > 0]), self._split[1])
        return values

    def _std(self) -> float:
        return math.sqrt(self._moment(2) - self.mean() ** 2)

    def _transform(self, s: complex) -> complex:
        if s.real < 0 and s.real <= -self._decay:
            raise infinite_transform(s)
        return self._split[0] + complex(self._transforms(np.array([s], complex))[0][0])

    def _added_to(self, other: Duration) -> Duration:
        return (
            _WithPhases(self, other) if isinstance(other, PhaseType) else super()._added_to(other)
        )


class _WithPhases(TransformedDuration):
    """The sum with an independent phase-type duration."""

    _name = "sum of durations"
    _first: TransformedDuration
    _second: PhaseType

    def __init__(self, first: TransformedDuration, second: PhaseType) -> None:
        self._set(_first=first, _second=second)

    @property
    def _split(self) -> tuple[float, float]:
        (atom, mass), second = self._first._split, chain_of(self._second)
        return atom * second.atom, mass + atom * second.mass

    @cached_property
    def _phases(self) -> tuple[Floats, Floats, Floats]:
        chain = chain_of(self._second).trimmed()
        require_fluid_room(chain.size)
        return chain.initial, chain.moves.with_diagonal(-chain.total_rates).dense(), chain.exits

    @cached_property
    def _decay(self) -> float:
        return min(self._first._decay, -float(np.linalg.eigvals(self._phases[1]).real.max()))

    def _transforms(self, s: Complexes) -> tuple[Complexes, Complexes]:
        (initial, generator, exits), same = self._phases, np.eye(len(self._phases[0]))
        times = np.array([_solve(x * same - generator.T, initial) for x in s])
        density, tail = self._first._transforms(s)
        whole = self._first._split[0] + density
        return (
            whole * (times @ exits) + density * chain_of(self._second).atom,
            tail + whole * times.sum(axis=1),
        )

    def _moment(self, order: int) -> float:
        return moment_of_sum(self._first.moment, self._second.moment, order)


class Excursion(NamedTuple):
    """Its phases are in order: falling, rising, and neither. `start` is over the rising ones."""

    moves: Floats
    rates: Floats
    clock: Floats
    start: Floats
    capacity: float | None = None

    @property
    def generator(self) -> Floats:
        return np.asarray(self.moves - np.diag(self.moves.sum(axis=1)))

    def saddle(self) -> tuple[float, float]:
        """A tilt of the level, and the decay of the time's tail that it proves: nearly the best.

        Those are the theta and the sigma at which Q + theta rates + sigma clock turns singular.
        Sigma is concave in theta, and is searched by golden sections.
        """
        if self.capacity is not None:
            return 0.0, 0.0
        generator, timed, rising = self.generator, self.clock > 0, self.rates > 0

        def decay(tilt: float) -> float:
            try:
                times = np.linalg.solve(
                    -generator - np.diag(tilt * self.rates), np.diag(self.clock)[:, timed]
                )
            except np.linalg.LinAlgError:
                return 0.0
            is_finite = times.sum(axis=1).min() > 0
            return 1 / float(np.abs(np.linalg.eigvals(times[timed])).max()) if is_finite else 0.0

        low, high = 0.0, float((-generator.diagonal()[rising] / self.rates[rising]).min())
        tilt = _GOLDEN * high
        best = decay(tilt)
        for _ in range(_SECTIONS):
            other = tilt + _GOLDEN * max(high - tilt, low - tilt, key=abs)
            (left, at_left), (right, at_right) = sorted([(tilt, best), (other, decay(other))])
            if at_right > at_left:
                low, tilt, best = left, right, at_right
            else:
                high, tilt, best = right, left, at_left
            if high - low < 1e-4 * high:
                break
        return (tilt, best) if best else (0.0, 0.0)

    def transforms(self, s: Complexes, tilt: float) -> tuple[Complexes, Complexes]:
        """Of the density and of the tail. The latter flows into a phase that falls for ever."""
        generator, rates = np.pad(self.moves, (1, 0)).astype(s.dtype), np.append(-1, self.rates)
        generator -= np.diag(generator.sum(axis=1))
        generator[1:, 0], rates[0] = self.clock, self.rates.min()
        generator += np.diag(tilt * rates.astype(s.dtype))
        clock = np.diag(np.append(0, self.clock))
        batches = np.array_split(s, min(len(s), 1 + len(s) * generator.size // _BATCH_ENTRIES))
        ends = np.vstack(
            [
                self.start @ _psi(generator - x[:, None, None] * clock, rates, self.capacity)
                for x in batches
            ]
        )
        return ends[:, 1:].sum(axis=1), ends[:, 0]

    def moments(self, order: int, unit: float) -> Floats:
        """Those from 0 over their factorials, in a unit of time. A nilpotent -s holds them all."""
        require_fluid_room((order + 1) * len(self.rates))
        same, shift = np.eye(order + 1), np.eye(order + 1, k=1)
        generator = np.kron(self.generator, same) + np.kron(np.diag(self.clock / unit), shift)
        psi = _psi(generator[None], self.rates.repeat(order + 1), self.capacity)[0]
        return np.asarray((self.start @ psi[:: order + 1]).reshape(-1, order + 1).sum(axis=0))


def _solve(a: Complexes, b: Complexes) -> Complexes:
    """In extended precision too, by refining what LAPACK finds in doubles."""
    if a.dtype in (np.float64, np.complex128):
        return np.linalg.solve(a, b)
    inverse = np.linalg.inv(a.astype(complex))
    found = inverse @ b.astype(a.dtype)
    return np.asarray(found + inverse @ (b - a @ found))


def _psi(generators: Complexes, rates: Floats, capacity: float | None) -> Complexes:
    """For each of a stack of matrices in the place of the generator."""
    falls, size = int((rates < 0).sum()), int(np.count_nonzero(rates))
    down, up, moving, still = slice(falls), slice(falls, size), slice(size), slice(size, None)
    t = generators[:, moving, moving]
    if size < len(rates):
        resting = _solve(-generators[:, still, still], generators[:, still, moving])
        t = t + generators[:, moving, still] @ resting
    t = t / np.abs(rates[moving, None])
    pace = np.abs(t.diagonal(axis1=1, axis2=2)).max(axis=1)[:, None, None]
    steps, same = _MOST_DOUBLINGS, np.eye(size)
    half = t / pace
    if capacity is not None:
        steps = max(0, math.frexp(capacity * pace.max())[1]) + 1
        half = _exact_half(t * math.ldexp(capacity, -steps), np.sign(rates[moving]))
    exits = _solve(same - half, same + half)
    sinks, turns, psi, climbs = (exits[:, a, b] for a in (down, up) for b in (down, up))
    for _ in range(steps):
        if np.abs(sinks).max() * np.abs(climbs).max() < 1e-20:
            return np.asarray(psi)
        loops = _solve(same[down, down] - turns @ psi, same[None, down, down])
        through, turned, bounced = loops @ sinks, loops @ (turns @ climbs), climbs @ psi
        psi, climbs = psi + bounced @ through, climbs @ climbs + bounced @ turned
        sinks, turns = sinks @ through, turns + sinks @ turned
    if capacity is None:
        raise not_converged("doubling", "the transform of an excursion did not settle")
    full = _solve(-t[:, up, up], t[:, up, down])
    escapes = _solve(same[down, down] - turns @ full, sinks)
    return np.asarray(psi + climbs @ full @ escapes)


def _exact_half(t: Complexes, signs: Floats) -> Complexes:
    """What stands for T / 2 in the trapezoidal rule, to make it exact on a strip of width 1.

    With H = signs T, the exact rule has tanh(H / 2) in the place of H / 2. Lambert's continued
    fraction gives that.
    """
    half, same = signs[:, None] * t / 2, np.eye(len(signs))
    square, fraction = half @ half, 19 * same
    for odd in range(17, 0, -2):
        fraction = odd * same + _solve(fraction, square)
    return np.asarray(signs[:, None] * _solve(fraction, half))


class ExcursionTime(TransformedDuration):
    """With this mean. What the excursion's `start` lacks of 1 is the `atom` at 0."""

    _excursion: Excursion
    _mean: float
    _split: tuple[float, float] = 0.0, 1.0

    def __init__(self, name: str, excursion: Excursion, mean: float, atom: float = 0.0) -> None:
        self._set(_name=name, _excursion=excursion, _mean=mean)
        self._set(_split=(atom, float(excursion.start.sum())))

    @cached_property
    def _saddle(self) -> tuple[float, float]:
        return self._excursion.saddle()

    @property
    def _decay(self) -> float:
        return self._saddle[1]

    def _transforms(self, s: Complexes) -> tuple[Complexes, Complexes]:
        return self._excursion.transforms(s, self._saddle[0])

    def _coefficient(self, order: int) -> float:
        """The moment over its factorial, in units of `_scale`."""
        found = self._excursion.moments(order, self._scale)
        if not (error := abs(found[1] / self._split[1] - 1)) <= 1e-7:
            raise ConvergenceError(
                f"this {self._name} is too long for its higher moments to keep their digits. "
                "Ask for its mean.",
                error,
            )
        return float(found[order])

    def _moment(self, order: int) -> float:
        if order == 1:
            return self._mean
        factors = (k * self._scale for k in range(1, order + 1))
        return math.prod(factors, start=self._coefficient(order))
