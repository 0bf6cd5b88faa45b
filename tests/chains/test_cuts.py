"""Lists are read to their end, functions are probed, and only the former are called exact."""

import pickle

import mpmath as mp
import numpy as np
import pytest
from oracles import close

import qbdcore as qc

ONE = qc.Exponential(rate=1)


def birth_death_mean(fall, levels=30_000):
    logarithms = np.append(0, np.cumsum([-np.log(fall(n)) for n in range(1, levels)]))
    weights = np.exp(logarithms - logarithms.max())
    return weights @ np.arange(levels) / weights.sum()


def by_levels(fall):
    return qc.LevelDependentQBD(
        lambda n: qc.Level(
            down=[[fall(n)]] if n else None, local=[[-1 - fall(n) * (n > 0)]], up=[[1]]
        )
    )


@pytest.mark.parametrize(("method", "theta"), [("auto", 0), ("level_reduction", 0), ("auto", 1e-6)])
def test_a_slow_band_far_out_in_a_list_holds_the_mass(method, theta):
    speed = [0.5 if 1100 <= n < 1500 else 1.2 for n in range(1501)]
    patience = qc.Exponential(rate=theta) if theta else None
    found = qc.Queue(arrivals=qc.Poisson(1), service=ONE, speed=speed, patience=patience).solve(
        method
    )
    close(
        found.customers.mean(),
        birth_death_mean(lambda n: speed[min(n, 1500)] + theta * (n - 1)),
        1e-9,
    )
    assert found.accuracy.exact


def test_a_band_in_a_function_is_found_and_the_answer_says_what_it_assumes():
    def near(n):
        return 0.01 if 100 <= n < 135 else 3.0

    def far(n):
        return 0.9 if 11000 <= n < 16000 else 1.01

    rules = qc.QBD.from_rules(
        (0, 0), lambda s: [((s[0] + 1, 0), 1), ((s[0] - 1, 0), far(s[0]) * (s[0] > 0))]
    )
    queue = qc.Queue(arrivals=qc.Poisson(1), service=ONE, speed=far)
    for fall, model in (
        (near, by_levels(near)),
        (far, pickle.loads(pickle.dumps(rules))),
        (far, queue),
    ):
        found = model.solve()
        count = found.customers if model is queue else found.level
        close(count.mean(), birth_death_mean(fall), 1e-8)
        assert not found.accuracy.exact
        assert "level" in found.accuracy.note
    assert "assumed" in str(by_levels(near).solve())


@pytest.mark.parametrize(
    "falls", [(0.8, 3.0), (3.0, 0.8), (0.9,) * 4 + (3.0,), (0.99,) * 100 + (1.1,) * 50]
)
def test_levels_that_alternate_are_stable_if_a_period_falls(falls):
    def fall(n):
        return falls[n % len(falls)]

    close(by_levels(fall).solve().level.mean(), birth_death_mean(fall), 1e-9)
    with pytest.raises(qc.UnstableError):
        by_levels(lambda n: 1 / fall(n)).solve()


def test_the_moments_of_a_power_tail_are_right_or_refused():
    """The probabilities fall as 1 / ((n + 1) ... (n + 6)), and the fifth moment is infinite."""
    found = qc.Queue(
        arrivals=qc.Poisson(1), service=ONE, admission=lambda n: (n + 1) / (n + 7)
    ).solve()
    sums = [mp.nsum(lambda n, k=k: n**k / mp.rf(n + 1, 6), [0, mp.inf]) for k in range(3)]
    close([found.customers.moment(k) for k in (1, 2)], [float(x / sums[0]) for x in sums[1:]], 1e-8)
    for measure in (found.customers, found.waiting, found.wait):
        with pytest.raises(qc.ConvergenceError, match="may be infinite"):
            measure.moment(5)


def test_a_high_moment_looks_beyond_the_cut():
    """With a patience as long as a service, the number present is Poisson."""
    customers = qc.Queue(arrivals=qc.Poisson(1), service=ONE, patience=ONE).solve().customers
    close(customers.moment(120), float(mp.bell(120)), 1e-9)
