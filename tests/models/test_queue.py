import math

import mpmath as mp
import numpy as np
import pytest
from oracles import EnumeratedQueue, close, erlang_c, raw_moments, survival
from scipy.optimize import brentq

import qbdcore as qc

STREAMS = {
    "poisson": qc.Poisson(1.0),
    "renewal": qc.Renewal(qc.HyperExponential([0.25, 0.75], [0.5, 3.0])),
    "bursty": qc.MMPP([[-0.5, 0.5], [1.0, -1.0]], [0.5, 3.0]),
    "general": qc.MAP(
        [[-4, 1, 0], [0, -2, 0.5], [0.25, 0, -1]], [[0, 2, 1], [1.5, 0, 0], [0, 0.25, 0.5]]
    ),
}
SERVICES = {
    "exponential": qc.Exponential(rate=1),
    "stages": qc.HypoExponential([1, 2, 4]),
    "cyclic": qc.PhaseType([0.5, 0.5], [[-4, 2], [1, -2]]),
    "sometimes instant": qc.PhaseType([0.5, 0.125], [[-4, 2], [0, -2]]),
}
NAMED = [
    "cyclic_reduction",
    "low_rank",
    "logarithmic_reduction",
    "successive_substitution",
    "spectral_expansion",
]


def assert_matches_enumeration(stream, service, servers, method="auto"):
    service = service * (0.25 * servers / (stream.rate * service.mean()))
    exact = EnumeratedQueue(stream, service, servers, room=60)
    solution = qc.Queue(arrivals=stream, service=service, servers=servers).solve(method)
    for count, pmf in ((solution.customers, exact.customers), (solution.waiting, exact.waiting)):
        values = np.arange(len(pmf))
        close(count.pmf(values[:8]), pmf[:8], 1e-9)
        close([count.mean(), count.moment(2)], [pmf @ values, pmf @ values**2], 1e-9)
    initial, generator = exact.wait()
    times = np.array([0.3, 4]) * service.mean()
    close(solution.wait.sf(times), survival(initial, generator, times), 1e-9)
    close([solution.wait.moment(k) for k in (1, 2, 3)], raw_moments(initial, generator, 3), 1e-9)
    close([solution.delay_probability, 1 - solution.wait.cdf(0)], initial.sum(), 1e-9)
    little = exact.customers @ np.arange(len(exact.customers)) / stream.rate
    close([solution.sojourn.mean(), solution.mean_sojourn], little, 1e-9)
    close([solution.utilization, solution.throughput], [0.25, stream.rate])
    return solution


@pytest.mark.parametrize("servers", [1, 3])
@pytest.mark.parametrize("service", SERVICES)
@pytest.mark.parametrize("stream", STREAMS)
def test_every_measure_matches_the_enumerated_chain(stream, service, servers):
    assert_matches_enumeration(STREAMS[stream], SERVICES[service], servers)


@pytest.mark.parametrize("method", NAMED)
@pytest.mark.parametrize(("stream", "service"), [("renewal", "stages"), ("bursty", "cyclic")])
def test_each_named_method_matches_the_enumerated_chain(stream, service, method):
    solution = assert_matches_enumeration(STREAMS[stream], SERVICES[service], 2, method)
    assert solution.accuracy.method == method


def test_a_multi_server_sojourn_has_the_values_of_its_enumerated_chain():
    service = qc.Coxian([3.0, 1.5, 2.0], [0.75, 0.5])
    solution = qc.Queue(arrivals=qc.Erlang(2, mean=0.4), service=service, servers=4).solve()
    found = solution.sojourn.var(), solution.sojourn.sf(3), solution.wait.ppf(0.95)
    close(found, [0.8292577184393155, 0.04380249717585374, 0.7276395585505445], 1e-9)


def test_m_hypo_1_is_solved_symbolically():
    queue = qc.Queue(arrivals=qc.Poisson(0.33333), service=qc.HypoExponential([2, 2.5, 1, 6, 3]))
    solution = queue.solve()
    assert solution.accuracy.method == "symbolic"
    found = solution.customers.var(), solution.wait.sf(1), solution.sojourn.sf(3)
    close(found, [8.817164364871529, 0.7223299409693927, 0.7811773182274022], 1e-9)


@pytest.mark.parametrize(
    ("servers", "offered"), [(2, 1e-8), (10, 9.99), (500, 250), (50_000, 49_900), (50_000, 45_000)]
)
def test_mmc_follows_erlang_c(servers, offered):
    queue = qc.Queue(arrivals=qc.Poisson(offered), service=qc.Exponential(rate=1), servers=servers)
    solution, delayed, spare = queue.solve(), erlang_c(servers, offered), servers - offered
    close(solution.delay_probability, delayed, 1e-10)
    close(solution.wait.sf(3 / spare), delayed * math.exp(-3), 1e-10)
    close(solution.customers.mean(), offered + delayed * offered / spare)


def test_where_nobody_waits_the_number_present_is_poisson():
    queue = qc.Queue(arrivals=qc.Poisson(25_000), service=qc.Exponential(rate=1), servers=50_000)
    solution = queue.solve()
    close([solution.customers.mean(), solution.customers.var()], 25_000)
    assert [solution.delay_probability, solution.wait.ppf(0.99), solution.waiting.mean()] == [0] * 3
    close(solution.sojourn.sf(2), math.exp(-2))


@pytest.mark.parametrize("method", ["auto", *NAMED[:3]])
@pytest.mark.parametrize("scv", [0.1, 0.7, 4, 1e12])
@pytest.mark.parametrize("load", [1e-9, 0.5, 1 - 2**-20])
def test_mg1_follows_pollaczek_and_khinchine(load, scv, method):
    queue = qc.Queue(arrivals=qc.Poisson(load), service=qc.fit.moments(mean=1, scv=scv))
    solution, wait = queue.solve(method), load * (1 + scv) / (2 * (1 - load))
    found = solution.wait.mean(), solution.waiting.mean(), solution.customers.pmf(0)
    close(found, [wait, load * wait, 1 - load], 1e-14 / (1 - load))


def test_a_load_a_billionth_below_one_keeps_six_digits():
    load = 1 - 2**-30
    solution = qc.Queue(arrivals=qc.Poisson(load), service=qc.Erlang(2, mean=1)).solve()
    close(solution.customers.mean(), load + 0.75 * load**2 / (1 - load), 1e-6)


def test_gm1_has_geometric_far_tails():
    root = brentq(lambda x: x - (1 + (1 - x) * 2 / 20) ** -20, 0, 0.9, xtol=1e-300)
    solution = qc.Queue(arrivals=qc.Erlang(20, mean=2), service=qc.Exponential(rate=1)).solve()
    close(solution.customers.sf(400), 0.5 * root**400)
    close(solution.wait.sf(700), root * math.exp(-(1 - root) * 700))


def test_a_thousand_phases_give_the_mean_that_butools_gives():
    queue = qc.Queue(arrivals=qc.Erlang(32, mean=1), service=qc.Erlang(32, mean=0.9))
    close(queue.solve().customers.mean(), 1.066002928, 1e-9)


@pytest.mark.parametrize("unit", [1e-100, 1e-12, 1e12, 1e100])
def test_the_unit_of_time_does_not_matter(unit):
    arrivals = qc.MMPP(np.array([[-0.5, 0.5], [1.0, -1.0]]) / unit, np.array([0.5, 3.0]) / unit)
    service = qc.HyperExponential([0.25, 0.75], [0.5, 3.0]) * unit
    solution = qc.Queue(arrivals=arrivals, service=service, servers=2).solve()
    found = solution.customers.mean(), solution.wait.ppf(0.95) / unit
    close(found, [2.042555468978803, 4.1010950805848125], 1e-9)


def test_phases_that_are_never_visited_change_nothing():
    arrivals, service = qc.MMPP([[0, 0], [1, -1]], [1, 9]), qc.Coxian([1, 1e-9], [0])
    solution = qc.Queue(arrivals=arrivals, service=service, servers=2).solve()
    close(solution.wait.sf(1), math.exp(-1) / 3)


def test_an_overloaded_queue_says_how_many_servers_it_needs():
    queue = qc.Queue(arrivals=qc.Poisson(15.9), service=qc.Exponential(rate=1), servers=14)
    with pytest.raises(qc.UnstableError, match="load 1.136.*15.9 erlangs.*at least 16") as caught:
        queue.solve()
    close(caught.value.load, 15.9 / 14)


def test_a_load_of_one_is_unstable_despite_rounding():
    with pytest.raises(qc.UnstableError, match="at least 4"):
        qc.Queue(arrivals=qc.Poisson(0.3), service=qc.Erlang(7, mean=10), servers=3).solve()


@pytest.mark.parametrize(("stages", "servers"), [(30, 200), (1, 10**15), (1000, 10**9)])
def test_an_oversized_queue_is_refused(stages, servers):
    queue = qc.Queue(arrivals=qc.Poisson(1), service=qc.Erlang(stages, mean=1), servers=servers)
    with pytest.raises(qc.TooLargeError, match="fewer service phases"):
        queue.solve("low_rank")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"servers": 0}, "servers is 0"),
        ({"servers": 2.5}, "servers is 2.5"),
        ({"arrivals": 2.0}, r"Poisson\(rate=2.0\)"),
        ({"service": 2}, r"Exponential\(mean=2\)"),
        ({"service": qc.BatchPoisson([1, 1])}, "phase-type"),
        ({"service": qc.PhaseType([0], [[-1]])}, "always takes 0"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(qc.ModelError, match=message):
        qc.Queue(**{"arrivals": qc.Poisson(0.5), "service": qc.Exponential(rate=1)} | changes)


@pytest.mark.parametrize("method", ["auto", "logarithmic_reduction"])
def test_a_loose_tolerance_does_not_stop_short_under_heavy_load(method):
    queue = qc.Queue(arrivals=qc.Erlang(2, mean=1), service=qc.Erlang(2, mean=0.9999))
    # The wait's transform has its poles where (2 - s)(2 / 0.9999 + s) = +-4 / 0.9999.
    rate = 2 / 0.9999
    poles = rate - 2, max(np.roots([1, 2 - rate, -4 * rate]))
    close(queue.solve(method, tol=0.01).wait.mean(), sum(1 / p for p in poles) - 2 / rate, 1e-9)


def test_service_that_nearly_always_takes_no_time():
    solution = qc.Queue(arrivals=qc.Poisson(0.5), service=qc.PhaseType([1e-10], [[-1e-10]])).solve()
    close([solution.wait.mean(), solution.waiting.mean()], [1e10, 0.5e10])


def test_a_high_moment_does_not_overflow_on_the_way():
    queue = qc.Queue(arrivals=qc.Poisson(0.5), service=qc.Exponential(rate=1), servers=100)
    close(queue.solve().customers.moment(147), float(mp.bell(147, 0.5)))
