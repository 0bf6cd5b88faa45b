import pickle

import numpy as np
import pytest
from effort import cases
from oracles import close
from scipy import optimize, stats
from scipy.linalg import expm

import qbdcore as qc


def density(duration, x):
    exits = -duration.generator.sum(axis=1)
    return np.array([duration.initial @ expm(duration.generator * each) @ exits for each in x])


def test_one_phase_is_the_exponential_of_the_mean():
    with pytest.warns(UserWarning, match="scv of 1 where the data have 0.5185.*at least 2 phases"):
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
    t = np.array([0.1, 0.3, 1, 5, 10, 20])
    close(fitted.sf(t), 0.7 * stats.gamma(3).sf(t * 10) + 0.3 * stats.gamma(2).sf(t / 5), 0.02)


@pytest.mark.filterwarnings("ignore:The fit has an scv")
@pytest.mark.parametrize("seed", cases(8))
def test_a_fit_keeps_the_mean_and_states_its_likelihood_in_any_unit(seed):
    random = np.random.default_rng(seed)
    x = random.lognormal(0, random.uniform(0.1, 2), 60) * 10 ** random.uniform(-12, 12)
    phases = int(random.integers(1, 9))
    fitted = qc.fit.samples(x, phases)
    assert fitted.phases <= phases
    close([fitted.mean(), fitted.quality.data["scv"]], [x.mean(), x.var() / x.mean() ** 2])
    close(np.exp(fitted.quality.log_likelihood), stats.gmean(density(fitted, x)), 1e-7)
    close(fitted.scv(), max(x.var() / x.mean() ** 2, 1 / phases) if phases > 1 else 1, 1e-8)
    # Just above an scv of 1, two phases that keep the variance can be less likely than one.
    if not (phases == 2 and 1 < fitted.scv() < 1.1):
        assert fitted.quality.log_likelihood >= -np.log(x.mean()) - 1 - 1e-9
    assert fitted == qc.fit.samples(x, phases)


def test_weights_count_as_repeats():
    x, counts = np.array([0.1, 0.5, 1, 4, 30]), np.array([5, 9, 4, 2, 1])
    weighted, repeated = qc.fit.samples(x, 3, weights=counts), qc.fit.samples(x.repeat(counts), 3)
    close(weighted.sf(x), repeated.sf(x), 1e-6)


def test_zeros_become_mass_at_zero():
    fitted = qc.fit.samples([0, 0, 1, 1, 6], 2)
    close([fitted.cdf(0), fitted.mean()], [0.4, 1.6])
    assert "0.4 of the samples is 0" in str(fitted.quality)


def test_equal_samples_give_the_longest_erlang():
    with pytest.warns(UserWarning, match="all but constant"):
        close(qc.fit.samples([2.0] * 9, 6).scv(), 1 / 6)


def test_timedeltas_are_seconds():
    close(qc.fit.samples(np.array([1, 1, 10], "m8[m]"), 2).mean(), 240)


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


def gi_m_1_wait(transform, rate):
    root = optimize.brentq(lambda z: transform(rate * (1 - z)) - z, 1e-9, 1 - 1e-6)
    return root / (1 - root) / rate


def wait(arrivals, service):
    return qc.Queue(arrivals=arrivals, service=service).solve().wait.mean()


@pytest.mark.parametrize("phases", [2, 4, 8])
def test_gamma_gaps_keep_their_variance_and_their_wait(phases):
    fitted = qc.fit.distribution(stats.gamma(1 / 9, scale=9 / 0.8), phases)
    close(fitted.scv(), 9, 1e-8)
    exact = gi_m_1_wait(lambda s: (1 + s * 9 / 0.8) ** (-1 / 9), 1)
    close(wait(fitted, qc.Exponential(rate=1)), exact, 0.03)
    assert not fitted.quality.notes


def test_two_phases_find_a_coxian_again():
    random = np.random.default_rng(1)
    x = random.exponential(0.5, 20000)
    x += (random.random(20000) < 0.9) * random.exponential(2.5, 20000)
    fitted = qc.fit.samples(x, 2)
    close([fitted.moment(2), fitted.moment(3)], [np.mean(x**2), np.mean(x**3)], 1e-8)
    t = np.array([0.2, 1, 3, 8])
    close(fitted.sf(t), 1.125 * np.exp(-0.4 * t) - 0.125 * np.exp(-2 * t), 0.03)


@pytest.mark.parametrize(
    ("frozen", "phases"),
    [
        (stats.gamma(2.5), 3),
        (stats.gamma(24.5), 25),
        (stats.lognorm(0.5), 4),
        (stats.lognorm(2), 6),
        (stats.weibull_min(0.5), 3),
        (stats.weibull_min(2), 24),
        (stats.lomax(2.2), 4),
        (stats.pareto(3.5), 8),
        (stats.uniform(), 5),
    ],
    ids=lambda each: each if isinstance(each, int) else each.dist.name,
)
def test_any_shape_keeps_its_waits_as_service_and_as_gaps(frozen, phases):
    fitted, mean = qc.fit.distribution(frozen, phases), frozen.mean()
    assert fitted.phases <= phases
    close(wait(qc.Poisson(0.8 / mean), fitted), 2 * frozen.moment(2) / mean, 1e-7)
    t = np.geomspace(1e-9, 1e9, 4000) * mean
    areas = frozen.sf(t) * t * np.log(t[1] / t[0])
    exact = gi_m_1_wait(lambda s: 1 - s * np.exp(-s * t) @ areas, 1 / (0.8 * mean))
    close(wait(fitted, qc.Exponential(mean=0.8 * mean)), exact, 0.05)


@pytest.mark.parametrize("phases", [2, 5, 30])
def test_a_histogram_with_two_modes_and_zeros_keeps_its_wait_as_service(phases):
    x, counts = np.array([0, 0.9, 1, 1.1, 9, 10, 11]), np.array([30, 20, 40, 20, 5, 10, 5])
    mean, second = (np.average(x**k, weights=counts) for k in (1, 2))
    fitted = qc.fit.samples(x, phases, weights=counts)
    close(wait(qc.Poisson(0.8 / mean), fitted), 2 * second / mean, 1e-7)


def test_an_erlang_takes_no_more_phases_than_it_has():
    assert qc.fit.distribution(stats.gamma(3), 10).phases == 3


@pytest.mark.parametrize(
    ("frozen", "phases", "message"),
    [
        (stats.uniform(1, 1), 4, "too long. Use at least 27 phases"),
        (stats.gamma(0.5), 1, "too short. Use at least 2 phases"),
        (stats.lomax(1.5), 4, "infinite variance: truncate"),
        (stats.fisk(1.8), 4, "infinite variance: truncate"),
    ],
)
def test_a_lost_variance_is_a_warning_and_a_note_with_the_mend(frozen, phases, message):
    with pytest.warns(UserWarning, match=message) as said:
        fitted = qc.fit.distribution(frozen, phases)
    assert fitted.quality.notes == (str(said[0].message),)
    assert said[0].filename == __file__


def test_a_variance_that_is_kept_at_the_cost_of_the_shape_is_noted():
    assert "Use more phases" in qc.fit.distribution(stats.lognorm(2), 2).quality.notes[0]


def test_the_likelihood_counts_an_outlier_whose_density_underflows():
    x = np.append(np.ones(9999), 1e6)
    with pytest.warns(UserWarning, match="too short"):
        close(qc.fit.samples(x, 1).quality.log_likelihood, -np.log(x.mean()) - 1)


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
