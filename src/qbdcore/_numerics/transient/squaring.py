"""A small chain at any time, however stiff, by squaring its matrix."""

import math
from functools import partial

import numpy as np

from qbdcore._kernels.dense import matmul
from qbdcore._kernels.transient import TICKS_A_STEP, ContinuousPowers, Powers
from qbdcore._numerics.memory import counted, fits, require_memory
from qbdcore._numerics.transient.poisson import PoissonSteps
from qbdcore._numerics.transient.problem import TransientProblem
from qbdcore._types import Floats

_MULTIPLICATIONS_A_SECOND = 15e9


def squaring_seconds(problem: TransientProblem) -> float:
    """A rough estimate; infinite if the squares would not fit in memory."""
    size, squares = problem.moves.size, 4 + math.log2(problem.times[-1] + 1)
    if not fits(8 * size**2 * (squares + 4)):
        return math.inf
    multiplications = size**2 * ((squares + 8) * size + 8 * (squares + 16) * len(problem.times))
    return 3e-4 + multiplications / _MULTIPLICATIONS_A_SECOND


def by_squaring(problem: TransientProblem) -> Floats:
    step = (problem.moves * problem.scale).with_diagonal(problem.stays).dense()
    what = f"squaring a chain of {counted(len(step))} states"
    reserve = partial(require_memory, what=what, mend="Ask for an earlier time.")
    powers = (Powers if problem.discrete else ContinuousPowers)(step, reserve)
    if problem.reward is None:
        return powers.walk(problem.initial, problem.times)
    if not problem.accumulated:
        return powers.walk(problem.initial, problem.times, problem.reward[:, None].copy())[:, 0]

    # From each state, the reward over 1, 2, 4, ... ticks.
    ticks_a_step = 1 if problem.discrete else TICKS_A_STEP
    spans = [
        problem.reward if problem.discrete else _briefly(step, problem.reward, 1 / ticks_a_step)
    ]
    earned = np.zeros(len(problem.times))
    for i, time in enumerate(problem.times):
        ticks, vector = int(time * ticks_a_step), problem.initial
        for depth in range(ticks.bit_length()):
            if depth == len(spans):
                spans.append(spans[-1] + matmul(powers.square(depth - 1), spans[-1]))
            if ticks >> depth & 1:
                earned[i] += (vector * spans[depth]).sum()
                vector = matmul(vector, powers.square(depth))
        earned[i] += (vector * _briefly(step, problem.reward, time - ticks / ticks_a_step)).sum()
    return earned


def _briefly(step: Floats, reward: Floats, time: float) -> Floats:
    """From each state, the reward over less than a mean step."""
    count, earned = PoissonSteps(time, 1e-18), np.zeros(len(step))
    for tail in count.tails(count.last + 1)[::-1]:
        earned = tail * reward + matmul(step, earned)
    return earned
