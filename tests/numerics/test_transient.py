import mpmath as mp
import numpy as np
import pytest
from chain_examples import generator_of, geometric, independent, line
from oracles import close, exact_m_matrix
from processes import output_of
from scipy import sparse, stats
from scipy.linalg import expm

import qbdcore as qc
from qbdcore._numerics.transient.poisson import PoissonSteps


def total_error(found, exact):
    return np.abs(found - exact).sum(axis=-1).max()


@pytest.mark.parametrize("mean", [1e-9, 0.7, 800.5, 1e10])
def test_poisson_weights_are_right_for_any_mean_and_leave_out_little(mean):
    steps = PoissonSteps(mean, 1e-20)
    for k in (steps.first, int(mean), steps.last):
        exact = mp.exp(k * mp.log(mean) - mean - mp.loggamma(k + 1))
        close(steps.weights(k, k + 1), float(exact), 1e-10)
    assert max(stats.poisson.sf(steps.last, mean), stats.poisson.cdf(steps.first - 1, mean)) < 1e-20


@pytest.mark.parametrize("tol", [1e-4, 1e-8, 1e-12])
@pytest.mark.parametrize("order", ["natural", "shuffled"])
def test_the_total_error_is_within_the_tolerance(order, tol):
    parts = line(230, 1.4), line(301, np.linspace(2, 0.1, 300))
    times = [40, 0, 150, 0.01, 41, 40]
    exact = np.array([np.kron(*(expm(p.toarray() * t)[7] for p in parts)) for t in times])
    states = np.arange(230 * 301)
    if order == "shuffled":
        states = np.random.default_rng(0).permutation(states)
    chain = qc.CTMC(independent(*parts)[states][:, states])
    found = chain.transient(times, np.flatnonzero(states == 7 * 301 + 7)[0], tol=tol)
    assert total_error(found, exact[:, states]) < tol


def test_a_wave_of_mass_is_followed_along_a_long_chain():
    found = qc.CTMC(line(300_000, 2.0, 0.0)).transient(5000, 100_000)
    steps = np.arange(9000, 11_000)
    exact = [
        float(mp.exp(k * mp.log(10_000) - 10_000 - mp.loggamma(k + 1))) for k in steps.tolist()
    ]
    assert total_error(found[100_000 + steps], exact) < 1e-12


def test_a_small_chain_keeps_its_smallest_probabilities():
    found = qc.CTMC(line(200, 1.0, 0.0)).transient([1, 500], 0)
    close(found[:, :140], stats.poisson.pmf(np.arange(140), [[1], [500]]))


def test_any_number_of_threads_gives_the_same_bits():
    code = """
import hashlib, numpy as np, qbdcore as qc
from chain_examples import independent, line
for shape in ((400, 90), (9, 7000)):
    chain = qc.CTMC(independent(*(line(size, 0.9) for size in shape)))
    initial = np.random.default_rng(0).dirichlet(np.ones(len(chain.states)))
    found = chain.transient([3, 30], initial=initial), chain.transient(300, 20_000)
    found += (chain.accumulated_reward(initial, [30], initial=initial),)
    print(hashlib.sha256(b"".join(array.tobytes() for array in found)).hexdigest())
"""
    assert len({output_of(code, QBDCORE_THREADS=n) for n in ("1", "2", "7")}) == 1


def test_a_late_time_is_answered_once_the_chain_has_settled():
    chain = qc.CTMC(independent(line(100, 0.5), line(120, 0.6)))
    limit, lengths = np.kron(geometric(100, 0.5), geometric(120, 0.6)), np.arange(12_000) // 120
    assert total_error(chain.transient([1e5, 1e18], 0), limit) < 1e-12
    close(chain.expected_reward(lengths, 1e12, 0), 1, 1e-10)
    # An M/M/1 queue that starts empty stays short of its mean by load / (1 - load)^3 in all.
    close(chain.accumulated_reward(lengths, 1e6, 0), 1e6 - 0.5 / 0.5**3, 1e-10)


def test_a_slow_chain_is_not_taken_for_a_settled_one():
    chain = qc.CTMC(independent(line(2, 1e-13, 1e-13), line(60, 0.2), line(60, 0.2)))
    switched = chain.transient(3e4, 0)[3600:].sum()
    close(switched, -np.expm1(-2e-13 * 3e4) / 2, 1e-3)  # 1e-12 of 3e-9


def test_a_chain_with_several_closed_classes_settles_into_their_mixture():
    chain = qc.CTMC(independent(generator_of([[0, 1, 3], [0, 0, 0], [0, 0, 0.0]]), line(4000, 0.5)))
    exact = np.kron([0, 0.25, 0.75], geometric(4000, 0.5))
    assert total_error(chain.transient(1e15, 0), exact) < 1e-12


def test_a_periodic_chain_settles_into_its_cycle():
    walk = sparse.eye_array(3000) + line(3000, 0.25, 0.5)
    chain = qc.DTMC(sparse.kron(np.roll(np.eye(3), 1, axis=1), walk))
    late, weights = 3 * 10**12, np.repeat([1.0, 10, 100], 3000)
    exact = np.kron(np.eye(3), geometric(3000, 0.5))
    assert total_error(chain.transient(late + np.arange(3), 0), exact) < 1e-12
    times = 3 * 10**7 + np.arange(3)
    close(chain.accumulated_reward(weights, times, 0), 111e7 + np.array([0, 1, 11]), 1e-11)


@pytest.mark.parametrize("t", [1e-9, 1, 1e6, 1e9])
def test_a_small_stiff_chain_agrees_with_mpmath(t):
    rates = np.array([[0, 1e6, 0, 0], [2e6, 0, 1e-6, 0], [0, 0, 0, 3], [1e-7, 0, 1, 0]])
    chain, reward = qc.CTMC(generator_of(rates)), [1, 2, 0, 5]
    # The reward flows into one more state, which keeps it.
    augmented = mp.zeros(5)
    augmented[:4, :4] = -exact_m_matrix(rates, np.zeros(4))
    for i, rate in enumerate(reward):
        augmented[i, 4] = rate
    exact = np.array(mp.expm(augmented * t)[0, :].tolist()[0], float)
    close(chain.transient(t, 0), exact[:4])
    close(chain.expected_reward(reward, t, 0), exact[:4] @ reward)
    close(chain.accumulated_reward(reward, t, 0), exact[4])


def test_rewards_of_the_infinite_server_queue():
    chain = qc.CTMC(independent(line(200, 30.0, np.arange(1.0, 200)), line(50, 1.0)))
    times, present = np.array([0, 0.5, 9]), lambda state: state // 50
    close(chain.expected_reward(present, times, 0), -30 * np.expm1(-times), 1e-10)
    close(chain.accumulated_reward(present, times, 0), 30 * (times + np.expm1(-times)), 1e-10)


@pytest.mark.parametrize("steps", [0, 1, 6, 1001, 10**9 + 1])
def test_discrete_time_counts_the_reward_before_each_step(steps):
    flip = qc.DTMC([[0, 1], [1, 0]])
    close(flip.transient(steps, 0), np.eye(2)[steps % 2])
    close(flip.accumulated_reward({0: 1, 1: -3}, steps, 0), -2 * (steps // 2) + steps % 2)


def test_a_chain_that_never_moves_stays_where_it_is():
    close(qc.CTMC(np.zeros((2, 2))).transient([[0], [1e30]], 1), [[[0, 1]], [[0, 1]]])
