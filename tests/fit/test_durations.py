import pickle

import numpy as np
import pytest
from effort import cases
from oracles import close
from scipy import stats
from scipy.linalg import expm

import qbdcore as qc


def density(duration, x):
    exits = -duration.generator.sum(axis=1)
    return np.array([duration.initial @ expm(duration.generator * each) @ exits for each in x])


def test_one_phase_is_the_exponential_of_the_mean():
    fitted = qc.fit.samples([1, 2, 6], 1)
    close(fitted.generator, [[-1 / 3]])
    close(fitted.quality.log_likelihood, -np.log(3) - 1)


def test_a_mixture_of_erlangs_is_found_again():
    random = np.random.default_rng(1)
    x = np.where(random.random(40_000) < 0.7, random.gamma(3, 0.1, 40_000), 0)
    x[x == 0] = random.gamma(2, 5, (x == 0).sum())
    true = 0.7 * stats.gamma(3, scale=0.1).pdf(x) + 0.3 * stats.gamma(2, scale=5).pdf(x)
    fitted = qc.fit.samples(x, 5)
    assert 0 <= fitted.quality.log_likelihood - np.log(true).mean() < 1e-3
    close(np.sort(-np.diag(fitted.generator)), [0.2, 0.2, 10, 10, 10], 0.02)


@pytest.mark.parametrize("seed", cases(8))
def test_a_fit_keeps_the_mean_and_states_its_likelihood_in_any_unit(seed):
    random = np.random.default_rng(seed)
    x = random.lognormal(0, random.uniform(0.1, 2), 60) * 10 ** random.uniform(-12, 12)
    phases = int(random.integers(1, 9))
    fitted = qc.fit.samples(x, phases)
    assert fitted.phases <= phases
    close([fitted.mean(), fitted.quality.data["scv"]], [x.mean(), x.var() / x.mean() ** 2])
    close(np.exp(fitted.quality.log_likelihood), stats.gmean(density(fitted, x)), 1e-7)
    assert fitted.quality.log_likelihood >= -np.log(x.mean()) - 1 - 1e-9
    assert fitted == qc.fit.samples(x, phases)


def test_weights_count_as_repeats():
    x, counts = np.array([0.1, 0.5, 1, 4, 30]), np.array([5, 9, 4, 2, 1])
    weighted, repeated = qc.fit.samples(x, 3, weights=counts), qc.fit.samples(x.repeat(counts), 3)
    close(weighted.sf(x), repeated.sf(x), 1e-6)


def test_zeros_become_mass_at_zero():
    fitted = qc.fit.samples([0, 0, 1, 2, 5], 2)
    close([fitted.cdf(0), fitted.mean()], [0.4, 1.6])
    assert "0.4 of the samples is 0" in str(fitted.quality)


def test_equal_samples_give_the_longest_erlang():
    close(qc.fit.samples([2.0] * 9, 6).scv(), 1 / 6)


def test_timedeltas_are_seconds():
    close(qc.fit.samples(np.array([1, 3], "m8[m]"), 1).mean(), 120)


def test_a_fit_pickles_with_its_quality():
    fitted = qc.fit.samples([1, 2, 9], 2)
    twin = pickle.loads(pickle.dumps(fitted))
    assert (twin, twin.quality) == (fitted, fitted.quality)


def test_a_gamma_of_whole_shape_is_found_again():
    close(qc.fit.distribution(stats.gamma(4, scale=2), 4).sf(20), stats.gamma(4).sf(10), 1e-9)


@pytest.mark.parametrize(
    "frozen",
    [stats.lognorm(1.0), stats.weibull_min(0.5, scale=1e-9), stats.lomax(2.2, scale=1e9)],
    ids=["lognormal", "weibull", "pareto"],
)
def test_a_long_tail_is_followed_to_one_in_ten_thousand(frozen):
    fitted, shares = qc.fit.distribution(frozen, 12), [0.5, 0.1, 1e-2, 1e-3, 1e-4]
    close(fitted.mean(), frozen.mean())
    close(fitted.isf(shares), frozen.isf(shares), 0.06)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qc.fit.samples([1, -2, 3], 1), r"x\[1\] is -2"),
        (lambda: qc.fit.samples([1, np.nan], 1), r"x\[1\] is nan"),
        (lambda: qc.fit.samples([1, 2], 5), "2 samples are too few"),
        (lambda: qc.fit.samples([0, 0], 1), "every sample is 0"),
        (lambda: qc.fit.samples([1, 2], 0), "phases is 0"),
        (lambda: qc.fit.samples([1, 2], 1, weights=[1]), "same length"),
        (lambda: qc.fit.samples([1, 2], 1, weights=[0, 0]), "every weight is 0"),
        (lambda: qc.fit.distribution(stats.norm(1), 3), "negative with probability 0.159"),
        (lambda: qc.fit.distribution(stats.pareto(0.9), 3), "mean of inf"),
        (lambda: qc.fit.distribution(stats.lognorm, 3), "all its parameters set"),
        (lambda: qc.fit.distribution([1, 2], 3), "use fit.samples"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(qc.ModelError, match=message):
        call()
