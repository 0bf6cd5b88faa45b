"""Fluid queues, against their differential equations solved in many digits."""

import mpmath as mp
import numpy as np
import pytest
from effort import LONG
from oracles import close
from scipy import special

import qbdcore as qc


def spectral(generator, rates, capacity, x):
    """P(level > x), P(level = 0) and the overflow, from F' R = F Q. A rate of 0 becomes tiny."""
    with mp.workdps(150):
        n, q = len(rates), mp.matrix(generator.tolist())
        for i in range(n):
            q[i, i] -= sum(q[i, :])
        rates = [mp.mpf(r) or mp.mpf("-1e-40") for r in rates]
        values, vectors = mp.eig((q * mp.diag([1 / r for r in rates])).T)
        steady = vectors[:, min(range(n), key=lambda j: abs(values[j]))]
        steady /= sum(steady)

        def terms(level):
            decays = [mp.exp(z * (level - capacity * (mp.re(z) > 1e-90))) for z in values]
            return vectors * mp.diag(decays)

        ends = mp.matrix([list(terms(capacity * (r < 0))[i, :]) for i, r in enumerate(rates)])
        weights = mp.lu_solve(ends, [steady[i] * (r < 0) for i, r in enumerate(rates)])
        full = steady - terms(capacity) * weights
        overflow = sum(full[i] * r for i, r in enumerate(rates))
        found = 1 - sum(terms(x) * weights), sum(terms(0) * weights), overflow
        return [float(mp.re(each)) for each in found]


def random_fluid(seed):
    rng = np.random.default_rng(seed)
    generator = rng.random((5, 5)) * 10.0 ** rng.uniform(-1, 1, (5, 5))
    generator -= np.diag(generator.sum(axis=1))
    return generator, np.array([-1, 1, 0, -2, 1]) * rng.uniform(0.2, 2, 5)


@pytest.mark.parametrize("seed", range(100 if LONG else 4))
def test_a_random_fluid_solves_its_differential_equations(seed):
    generator, rates = random_fluid(seed)
    found = qc.FluidQueue(generator=generator, rates=rates, capacity=7).solve()
    expected = spectral(generator, rates, 7, 4.3)
    close([found.level.sf(4.3), found.empty_probability, found.overflow_rate], expected, 1e-11)
    rates = rates * -np.sign(qc.CTMC(generator).stationary() @ rates)
    level = qc.FluidQueue(generator=generator, rates=rates).solve().level
    close([level.sf(9), level.cdf(0)], spectral(generator, rates, 1e7, 9)[:2], 1e-10)


def test_a_tiny_overflow_keeps_its_digits():
    generator, rates = np.array([[-1.0, 1], [3, -3]]), [-1, 1]
    found = qc.FluidQueue(generator=generator, rates=rates, capacity=100).solve()
    close(
        [found.level.sf(90), found.overflow_rate], spectral(generator, rates, 100, 90)[::2], 1e-11
    )


def test_a_level_without_drift_is_uniform_between_its_atoms():
    level = qc.FluidQueue(generator=[[-1, 1], [1, -1]], rates=[-1, 1], capacity=3).solve().level
    close(
        [level.cdf(0), level.pdf(1), level.sf(2), level.mean()], [1 / 8, 1 / 4, 3 / 8, 1.5], 1e-12
    )
    close([level.var(), level.lst(1)], [9 / 8, (3 - np.exp(-3)) / 8], 1e-10)
    close(level.ppf([0.1, 0.5, 0.9, 1]), [0, 1.5, 3, 3], 1e-10)


def test_a_vast_buffer_that_fills_is_the_mirror_of_one_that_drains():
    generator = [[-1, 1], [3, -3]]
    room = qc.FluidQueue(generator=generator, rates=[1, -4]).solve().level
    level = qc.FluidQueue(generator=generator, rates=[-1, 4], capacity=2**30).solve().level
    close([level.std(), level.cdf(2**30 - 8)], [room.std(), room.sf(8)], 1e-9)


@pytest.mark.parametrize("capacity", [None, 300])
def test_the_busy_period_is_twice_that_of_mm1(capacity):
    model = qc.FluidQueue(generator=[[-1, 1], [3, -3]], rates=[-1, 1], capacity=capacity)
    period, t = model.solve().busy_period / 2, np.array([0.01, 0.5, 3 if capacity else 400])
    density = 3**0.5 / t * special.ive(1, 2 * 3**0.5 * t) * np.exp((2 * 3**0.5 - 4) * t)
    close(period.pdf(t), density, 1e-6)
    close([period.mean(), period.moment(2)], [1 / 2, 3 / 4], 1e-10)


def test_the_busy_period_of_a_small_buffer_is_that_of_a_fine_chain():
    generator, rates = random_fluid(1)
    period = qc.FluidQueue(generator=generator, rates=rates, capacity=0.4).solve().busy_period

    def by_steps(n):
        steps = np.eye(n + 1, k=1), np.eye(n + 1, k=-1)
        speeds = np.maximum(rates, 0) * n / 0.4, np.maximum(-rates, 0) * n / 0.4
        q = np.kron(np.eye(n + 1), generator) + sum(map(np.kron, steps, map(np.diag, speeds)))
        q -= np.diag(q.sum(axis=1))
        start = qc.CTMC(q).stationary()[:5] @ q[:5, 5:]
        stay = qc.PhaseType(start / start.sum(), q[5:, 5:])
        return np.array([stay.mean(), stay.moment(2), stay.lst(1)])

    expected = (by_steps(32) - 6 * by_steps(64) + 8 * by_steps(128)) / 3
    close([period.mean(), period.moment(2), period.lst(1)], expected, 1e-4)


def test_a_fluid_that_moves_one_way_rests_at_one_end():
    generator = [[-1, 1], [1, -1]]
    assert qc.FluidQueue(generator=generator, rates=[-1, 0]).solve().level.mean() == 0
    full = qc.FluidQueue(generator=generator, rates=[1, 0], capacity=2).solve()
    assert (full.level.mean(), full.overflow_rate, full.full_probability) == (2, 0.5, 1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rates": [-1, 1]}, "load 1 is not below 1.*set a capacity"),
        ({"rates": [0, 0]}, "stays where it is"),
        ({"rates": [-1]}, "rates has 1 entries"),
        ({"rates": [-1, np.nan]}, "must be finite"),
        ({"generator": [[-1, 2], [1, -1]]}, "generator"),
        ({"generator": [[0, 0], [0, 0]]}, "never lead to each other"),
        ({"capacity": 0}, "above 0"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(qc.ModelError, match=message):
        qc.FluidQueue(**{"generator": [[-1, 1], [1, -1]], "rates": [-2, 1]} | changes).solve()
