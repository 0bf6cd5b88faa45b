import numpy as np
import pytest
from oracles import close
from scipy import stats

import qbdcore as qc


@pytest.mark.parametrize(
    ("scv", "phases"),
    [
        *[(0.001, 1000), (0.249001, 5), (0.25, 4), (1 / 3, 3), (1 / 49, 49), (0.5 + 1e-12, 2)],
        *[(0.5 - 1e-12, 3), (1 - 1e-12, 2), (1, 1), (1 + 1e-12, 2), (25, 2), (1e14, 2)],
    ],
)
def test_both_moments_are_met_in_the_fewest_phases(scv, phases):
    fitted = qc.fit.moments(mean=3.0, scv=scv)
    close([fitted.mean(), fitted.scv()], [3, scv], 1e-10)
    assert (fitted.phases, fitted.cdf(0)) == (phases, 0)


def test_impossible_moments_are_refused():
    with pytest.raises(qc.ModelError, match="scv is 0"):
        qc.fit.moments(mean=1, scv=0)
    with pytest.raises(qc.TooLargeError, match="scv of 1e-15"):
        qc.fit.moments(mean=1, scv=1e-15)
    with pytest.raises(qc.ModelError, match="third is 24.0.* above 32"):
        qc.fit.moments(mean=2, scv=1, third=24)
    with pytest.raises(qc.ModelError, match="fourth is 19.0.* above 20"):
        qc.fit.moments(mean=1, scv=1, third=6, fourth=19, fifth=120)
    with pytest.raises(qc.ModelError, match="fifth is 100.0.* above 108"):
        qc.fit.moments(mean=1, scv=1, third=6, fourth=24, fifth=100)
    with pytest.raises(qc.TooLargeError, match="near its bound"):
        qc.fit.moments(mean=1, scv=1, third=4 + 1e-14)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scv": 2, "method": "two_erlangs"}, "at most 1"),
        ({"scv": 0.7, "method": "hyperexponential"}, "at least 1"),
        ({"scv": 2, "third": 12, "method": "whitt"}, "above 13.5"),
        ({"scv": 2, "method": "whitt"}, "fits 3 moments"),
        ({"scv": 2, "method": "mary"}, "Did you mean 'marie'"),
        ({"scv": 1, "third": 6, "fourth": 24}, "fifth is missing"),
    ],
)
def test_a_method_says_what_it_needs(arguments, message):
    with pytest.raises(qc.ModelError, match=message):
        qc.fit.moments(mean=1, **arguments)


def normalised(duration):
    return [duration.moment(k) / duration.moment(k - 1) / duration.mean() for k in (3, 4, 5)]


@pytest.mark.parametrize(
    ("scv", "third", "method", "published"),
    [
        (0.475, None, "hypoexponential", [2.016, 2.604, 3.220]),
        (0.475, None, "sauer_chandy", [1.885, 2.280, 2.669]),
        (3.51, None, "hyperexponential", [10.53, 15.47, 19.63]),
        (3.51, 4.51 * 7.247, "whitt", [7.247, 9.697, 12.12]),
    ],
)
def test_higher_moments_are_those_of_sommereders_tables(scv, third, method, published):
    close(normalised(qc.fit.moments(1, scv, third, method=method)), published, 1e-3)


def test_rates_are_those_of_sommereders_footnotes():
    close(qc.fit.moments(1, 0.499**2, method="erlang_exponential").rates, [6.64] * 4 + [2.51], 2e-3)
    close(qc.fit.moments(1, 0.499**2, method="two_erlangs").rates, [8.39] * 3 + [3.11] * 2, 2e-3)


@pytest.mark.parametrize("method", ["erlang_exponential", "two_erlangs", "sauer_chandy", "marie"])
@pytest.mark.parametrize("scv", [0.003, 0.2, 0.25 - 1e-12, 0.25 + 1e-12, 0.4, 0.7, 1 - 1e-12, 1])
def test_each_method_meets_two_moments(method, scv):
    fitted = qc.fit.moments(1e-9, scv, method=method)
    close([fitted.mean(), fitted.scv()], [1e-9, scv])


@pytest.mark.parametrize("method", ["auto", "osogami_harchol_balter"])
@pytest.mark.parametrize("scv", [0.002, 0.2, 0.3, 0.5, 0.9, 1, 1 + 1e-9, 2, 50, 1e8])
def test_three_moments_are_met_over_the_whole_range(method, scv):
    gamma = (1 + 2 * scv) / (1 + scv) - 1
    for excess in (0.001, gamma / 2, gamma, 0.5, 2, 1e3, 1e9):
        third = 27 * (1 + scv) ** 2 * (1 + excess)
        fitted = qc.fit.moments(3, scv, third, method=method)
        close([fitted.mean(), fitted.scv(), fitted.moment(3)], [3, scv, third], 1e-9)
        assert method != "auto" or fitted.cdf(0) == 0


@pytest.mark.parametrize("seed", range(40))
def test_three_moments_take_no_more_phases_than_their_source(seed):
    random = np.random.default_rng(seed)
    count = 1 + seed % 8
    source = qc.Coxian(random.lognormal(0, seed % 3, count), random.random(count - 1) ** (seed % 2))
    assert qc.fit.moments(source.mean(), source.scv(), source.moment(3)).phases <= count


def five(source, method):
    third, fourth, fifth = map(source.moment, (3, 4, 5))
    scv = source.var() / source.mean() ** 2
    return qc.fit.moments(source.mean(), scv, third, fourth=fourth, fifth=fifth, method=method)


@pytest.mark.parametrize(
    "source",
    [
        qc.Coxian([2.235, 2.235, 2.98], [0.95, 0.4]),
        qc.Coxian([70.2247, 7.9824, 0.4122], [0.9, 0.4]),
        qc.HyperExponential([0.5, 0.5], [1e6, 3e7]),
        qc.HypoExponential([1, 2, 3]),
        qc.Erlang(3, mean=2),
        qc.Exponential(mean=5),
    ],
)
def test_five_moments_find_the_coxian_behind_them(source):
    fitted, times = five(source, "coxian"), source.ppf([0.1, 0.5, 0.99])
    assert fitted.phases == source.phases
    close(fitted.sf(times), [0.9, 0.5, 0.01], 1e-7)


@pytest.mark.parametrize("source", [stats.uniform(), stats.lognorm(0.3), stats.gamma(7)])
def test_five_moments_of_no_short_coxian_take_more_phases(source):
    fitted = five(source, "auto")
    close([fitted.moment(k) for k in range(6)], [source.moment(k) for k in range(6)], 1e-9)
    with pytest.raises(qc.ModelError, match="no Coxian"):
        five(source, "coxian")
