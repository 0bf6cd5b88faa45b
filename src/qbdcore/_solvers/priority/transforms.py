"""Two classes that start empty: the Laplace transforms of Selen's chapter 5, and their inversion.

At the point w the transforms solve the balance equations of a chain that is killed at the rate w
and starts again. The rates are complex, so this is plain cyclic reduction and block elimination.
"""

from functools import partial

import numpy as np
from scipy import fft

from qbdcore._errors import ConvergenceError
from qbdcore._kernels.threads import serial_blas
from qbdcore._numerics.accuracy import Accuracy
from qbdcore._numerics.checks import EPSILON
from qbdcore._numerics.inversion import Complexes, invert_probabilities
from qbdcore._numerics.memory import counted, require_memory
from qbdcore._solvers.priority.box import require_box
from qbdcore._solvers.priority.classes import PriorityRates
from qbdcore._solvers.priority.layers import Cost, Shape
from qbdcore._solvers.priority.two_class_qbd import (
    BusyPeriodMixture,
    between_levels,
    busy_period_mixture,
    by_class,
    slowest_rate,
)
from qbdcore._types import Floats

METHOD = "euler_inversion"
# The total error that inversion aims at whatever the tolerance, and the most that it accepts then.
LEAST_ERROR, _ACCEPTED = 1e-9, 1e-7
_MOST_TERMS, _MOST_HALVINGS = 400, 200


class TransientTransforms:
    """For points whose real part is at least `least`."""

    def __init__(self, classes: PriorityRates, least: float) -> None:
        self._classes, c = classes, classes.servers
        probabilities, rates = busy_period_mixture(
            classes, slowest_rate(classes) + least, EPSILON / 16
        )
        # What the mixture lacks is a busy period that outlasts the killing, or never ends.
        if abs(lacking := 1 - probabilities.sum()) > 1e-13:
            probabilities, rates = np.append(probabilities, lacking), np.append(rates, 0)
        self._busy = BusyPeriodMixture(probabilities, rates)
        what = f"the transforms of {counted(c)} servers"
        require_memory(12 * c**3 + 1000 * (c + len(rates)) ** 2, what, "Use fewer servers.")
        blocks = (between_levels(classes, self._busy, n) for n in range(c + 1))
        self._ups, self._downs = zip(*blocks, strict=True)
        falls = [0, *(down.sum(axis=1) for down in self._downs)]
        self._leaving = [up.sum(axis=1) + falls[n] for n, up in enumerate(self._ups)]

    def levels(self, w: complex) -> tuple[Complexes, Complexes]:
        """A row for each level up to c, and the ratio that gives each further one from the last."""
        c, ratios = self._classes.servers, []
        stay = _censored(self._downs[c], np.diag(self._leaving[c] + w), self._ups[c])
        ratio = np.linalg.solve(stay.T, self._ups[c].T).T
        for n in reversed(range(c)):
            ratios.append(np.linalg.solve(stay.T, self._ups[n].T).T)
            stay = np.diag(self._leaving[n] + w) - ratios[-1] @ self._downs[n]
        rows = np.zeros((c + 1, len(ratio)), complex)
        rows[0, 0] = 1
        for n, step in enumerate(reversed(ratios)):
            rows[n + 1, : step.shape[1]] = rows[n, : n + 1] @ step
        beyond = rows[c] @ np.linalg.solve(np.eye(len(ratio)) - ratio, np.ones(len(ratio)))
        return rows / (w * (rows[:c].sum() + beyond)), ratio  # (5.88)

    def box(self, w: complex, shape: Shape) -> Complexes:
        """The transform of each state's probability."""
        classes, c = self._classes, self._classes.servers
        rows, ratio = self.levels(w)
        inside = min(shape[0], c)
        table = np.empty((c + 1 + shape[1], c), complex)
        table[: c + 1], row = rows[:, :c], rows[c]
        for n in range(c + 1, inside + shape[1]):
            row = row @ ratio
            table[n] = row[:c]
        box = np.empty(shape, complex)
        box[:inside] = by_class(table, (inside, shape[1]))
        if shape[0] > c:
            # Each row above the strip is the last times the low arrivals in a busy period, (5.8).
            totals = self._busy.rates + w + classes.arrivals[1]
            powers = (classes.arrivals[1] / totals[:, None]) ** np.arange(shape[1])
            arrivals = (self._busy.probabilities * self._busy.rates / totals) @ powers
            length = fft.next_fast_len(2 * shape[1])
            rise = fft.fft(classes.loads[0] * arrivals, length)
            for j in range(c, shape[0]):
                box[j] = fft.ifft(fft.fft(box[j - 1], length) * rise)[: shape[1]]
        return box


def _censored(down: Complexes, stay: Complexes, up: Complexes) -> Complexes:
    """By cyclic reduction, what `stay` becomes in a level once those above it are left out."""
    lowest, least = stay, EPSILON * np.abs(np.diag(stay)).min()
    for _ in range(_MOST_HALVINGS):
        fallen, risen = np.hsplit(np.linalg.solve(stay, np.hstack([down, up])), 2)
        back = up @ fallen
        lowest, stay = lowest - back, stay - back - down @ risen
        if np.abs(back).max() <= least:
            return np.asarray(lowest)
        down, up = down @ fallen, up @ risen
    raise _cannot_invert(float(np.abs(back).max()))


def joint_by_inversion(
    classes: PriorityRates, t: float, shape: Shape, longest: int, tolerance: float
) -> tuple[Floats, Accuracy]:
    """The low class's side of the box is doubled until little is outside, or up to `longest`."""
    transforms, sought = TransientTransforms(classes, 10 / t), max(tolerance, LEAST_ERROR)
    while True:
        require_box(shape, _cost, mend="Ask for an earlier time.")
        with serial_blas, np.errstate(all="ignore"):
            joint, error = invert_probabilities(
                partial(transforms.box, shape=shape),
                t,
                most_terms=_MOST_TERMS,
                tolerance=sought / 2,
            )
        outside = 1 - float(joint.sum())
        error = max(error, -outside, -float(joint[joint < 0].sum()))
        if not error <= max(tolerance, _ACCEPTED):
            raise _cannot_invert(error)
        if outside <= sought / 2 + error or shape[1] >= longest:
            return np.maximum(joint, 0), Accuracy(METHOD, error, max(outside, 0))
        shape = shape[0], min(2 * shape[1], longest)


def _cost(shape: Shape) -> Cost:
    size = float(shape[0]) * shape[1]
    return Cost(_MOST_TERMS * size + 400 * shape[1], 1e4 * size)


def _cannot_invert(error: float) -> ConvergenceError:
    return ConvergenceError(
        f'inverting the transforms leaves an error of {error:.1g}. Use method="uniformisation".',
        error,
    )
