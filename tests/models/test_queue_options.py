import itertools
import math
import pickle

import mpmath as mp
import numpy as np
import pytest
from oracles import close, explore, raw_moments, survival
from queue_examples import BATCHES, BURSTY, CYCLIC, ONE, SOMETIMES_INSTANT
from queue_oracle import DescribedQueue
from scipy import stats
from scipy.linalg import expm

import qbdcore as qc

OPTIONS = {
    "patience": qc.Exponential(rate=0.75),
    "admission": [1, 0.9, 0.5, 0.7],
    "speed": lambda n: 1 + n / 2,
    "feedback": 0.25,
}


def assert_as_described(queue, room=None, method="auto", rtol=1e-10, journeys=True):
    exact, solution = DescribedQueue(queue, room), queue.solve(method)
    for count, pmf in ((solution.customers, exact.customers), (solution.waiting, exact.waiting)):
        values = np.arange(len(pmf))
        close(count.pmf(values[:7]), pmf[:7], rtol)
        close([count.mean(), count.moment(2)], [pmf @ values, pmf @ values**2], rtol)
    admitted = sum(exact.admitted.values())
    delayed = sum(flow for (found_all_busy, _), flow in exact.admitted.items() if found_all_busy)
    gave_up = exact.patience * (exact.waiting @ np.arange(len(exact.waiting)))
    busy = sum(p * len(state[1]) for state, p in exact.steady.items())
    close(1 - solution.blocking_probability, admitted / exact.offered, rtol)
    close(solution.delay_probability, delayed / admitted, rtol)
    close(solution.abandonment_probability, gave_up / admitted, rtol)
    close(
        [solution.throughput, solution.utilization],
        [admitted - gave_up, busy / queue.servers],
        rtol,
    )
    close(solution.mean_sojourn, solution.sojourn.mean(), rtol)
    for duration, only_waiting in ((solution.wait, True), (solution.sojourn, False))[
        : 2 * journeys
    ]:
        if only_waiting and not delayed:
            assert duration.sf(0) == 0
            continue
        initial, generator = exact.journey(only_waiting)
        close(duration.sf([0, 0.7]), survival(initial, generator, [0, 0.7]), rtol)
        close([duration.moment(k) for k in (1, 2)], raw_moments(initial, generator, 2), rtol)
    return solution


@pytest.mark.parametrize("servers", [1, 2])
@pytest.mark.parametrize(
    "names", [c for k in (0, 1, 4) for c in itertools.combinations(OPTIONS, k)], ids="+".join
)
@pytest.mark.parametrize(
    ("arrivals", "service"), [(BURSTY, CYCLIC), (BATCHES, SOMETIMES_INSTANT)], ids=["one", "batch"]
)
def test_each_option_and_all_at_once_match_the_description(arrivals, service, names, servers):
    options = {name: OPTIONS[name] for name in names}
    assert_as_described(
        qc.Queue(arrivals=arrivals, service=service, servers=servers, capacity=5, **options)
    )


@pytest.mark.parametrize("servers", [1, 3])
@pytest.mark.parametrize("admission", [1, [1, 0.9, 0.5, 0.7, 0.2, 0.6], [1, 1, 1, 0]])
def test_a_batching_server_matches_the_description(servers, admission):
    speed = [1, 1, 0.7, 0.6, 0.4][: servers + 2]
    options = {"servers": servers, "capacity": 9, "speed": speed, "admission": admission}
    assert_as_described(qc.Queue(arrivals=qc.Poisson(1.3), service=ONE, **options))


def test_a_large_batching_server_obeys_littles_law():
    speed = [1 / (1.22 + 0.0104 * max(n, 1)) for n in range(257)]
    queue = qc.Queue(arrivals=qc.Poisson(62), service=ONE, servers=256, capacity=2816, speed=speed)
    present = np.arange(1, 2817)
    weights = np.cumprod(62 / (np.minimum(present, 256) * np.take(speed, present, mode="clip")))
    close(queue.solve().sojourn.mean(), weights @ present / (1 + weights.sum()) / 62, 1e-11)


@pytest.mark.parametrize("speed", [1, OPTIONS["speed"]])
def test_a_queue_without_a_line_matches_the_description(speed):
    assert_as_described(
        qc.Queue(arrivals=BATCHES, service=CYCLIC, servers=3, capacity=3, speed=speed)
    )


@pytest.mark.parametrize(
    ("arrivals", "options"),
    [
        (qc.BatchPoisson([0.1, 0.05]), {}),
        (qc.BatchPoisson([0.1, 0.05]), {"servers": 2, "admission": [1, 1, 1, 1, 0.5]}),
        (qc.Poisson(1.5), {"admission": [1, 1, 0.1], "feedback": 0.1}),
        (qc.Poisson(1.5), {"admission": 0.1, "speed": 2, "feedback": 0.1}),
        (qc.Poisson(1), {"speed": [0, 1, 1, 9]}),
        (qc.Poisson(2), {"admission": lambda n: 1 / (n + 1) ** 2}),
        (qc.Poisson(2), {"patience": qc.Exponential(rate=4), "speed": [0, 1, 2]}),
    ],
)
def test_an_endless_line_matches_the_description(arrivals, options):
    assert_as_described(qc.Queue(arrivals=arrivals, service=CYCLIC, **options), room=24, rtol=1e-8)


def test_an_endless_line_of_correlated_batches_matches_the_description():
    queue = qc.Queue(arrivals=BATCHES, service=CYCLIC / 8, servers=2)
    assert_as_described(queue, room=45, journeys=False)
    endless, finite = (
        queue.solve(),
        qc.Queue(**queue._arguments(), capacity=200).solve("level_reduction"),
    )
    close(endless.wait.sf([0.1, 3]), finite.wait.sf([0.1, 3]))


def test_an_endless_line_with_instant_services_matches_the_description():
    queue = qc.Queue(arrivals=qc.BatchPoisson([0.1, 0.05]), service=SOMETIMES_INSTANT)
    assert_as_described(queue, room=28, rtol=1e-8, journeys=False)


@pytest.mark.parametrize("method", ["level_reduction", "strip_doubling"])
@pytest.mark.parametrize("arrivals", [BURSTY, BATCHES])
def test_a_long_buffer_matches_the_description_by_either_method(arrivals, method):
    queue = qc.Queue(arrivals=arrivals, service=CYCLIC, servers=2, capacity=27, admission=[1, 0.9])
    assert assert_as_described(queue, method=method, journeys=False).accuracy.method == method


@pytest.mark.parametrize("capacity", [1, 2, 6])
def test_the_explicit_r_matches_the_description(capacity):
    arrivals = qc.HyperExponential([0.25, 0.75], [0.5, 3.0])
    options = {"capacity": capacity, "admission": 0.875, "feedback": 0.25}
    assert_as_described(qc.Queue(arrivals=arrivals, service=CYCLIC, **options), method="explicit_r")


def test_batches_have_exact_far_tails_under_heavy_load():
    """Pairs at exponential servers are single customers of two stages."""
    rate = 0.49995
    pairs = qc.Queue(arrivals=qc.BatchPoisson([0, rate]), service=ONE).solve()
    singles = qc.Queue(arrivals=qc.Poisson(rate), service=qc.Erlang(2, rate=1)).solve()
    expected = qc.mixture([0.5, 0.5], [singles.wait, singles.wait + ONE])
    close(pairs.wait.sf([1, 4e6]), expected.sf([1, 4e6]), 1e-8)
    close(pairs.customers.mean(), 3 * rate / (1 - 2 * rate), 1e-10)


@pytest.mark.parametrize(
    ("load", "capacity"), [(0.5, 1000), (2, 5000), (1, 10**9), (1 + 2**-20, 10**7), (3, 10**15)]
)
def test_mm1k_follows_its_closed_form_at_any_size(load, capacity):
    solution = qc.Queue(arrivals=qc.Poisson(load), service=ONE, capacity=capacity).solve()
    ratio, size = mp.mpf(load) + mp.mpf(10) ** -25 * (load == 1), capacity + 1
    with mp.workdps(120):
        full = ratio**capacity * (1 - ratio) / (1 - ratio**size)
        mean = ratio / (1 - ratio) - size * ratio**size / (1 - ratio**size)
        variance = ratio / (1 - ratio) ** 2 - size**2 * ratio**size / (1 - ratio**size) ** 2
    count, rtol = solution.customers, 1e-10 + 1e-15 * min(capacity, 1 / (abs(load - 1) + 1e-99))
    found = solution.blocking_probability, count.pmf(capacity), count.mean(), solution.throughput
    close(found, [float(x) for x in (full, full, mean, load * (1 - full))], rtol)
    close(count.var(), float(variance), rtol + (capacity * 2e-16) ** 2)


def test_a_buffer_that_never_fills_gives_the_wait_of_an_endless_one():
    solution = qc.Queue(arrivals=qc.Poisson(0.5), service=ONE, capacity=10**9).solve()
    close(solution.wait.sf(400), 0.5 * math.exp(-200))


def test_patience_as_long_as_a_service_makes_the_number_present_poisson():
    solution = qc.Queue(arrivals=qc.Poisson(1020), service=ONE, servers=1000, patience=ONE).solve()
    close([solution.customers.mean(), solution.customers.var()], 1020)
    close(solution.delay_probability, stats.poisson.sf(999, 1020))
    close(solution.sojourn.sf(2), math.exp(-2))
    assert (
        stats.poisson.sf(solution.customers.ppf(1), 1020)
        <= solution.accuracy.truncated_mass
        < 1e-14
    )


def test_erlang_b_keeps_a_tiny_loss():
    loss = mp.mpf(1)
    for n in range(1, 301):
        loss = 100 * loss / (n + 100 * loss)
    queue = qc.Queue(
        arrivals=qc.Poisson(100), service=qc.Erlang(2, mean=1), servers=300, capacity=300
    )
    close(queue.solve().blocking_probability, float(loss))


def test_admission_that_ends_acts_as_a_capacity():
    for admission in ([1, 1, 0], lambda n: n < 2):
        solution = qc.Queue(arrivals=qc.Poisson(2), service=ONE, admission=admission).solve()
        close(solution.customers.pmf([0, 1, 2, 3]), np.array([1, 2, 4, 0]) / 7)
        close([solution.blocking_probability, solution.wait.mean()], [4 / 7, 2 / 3])


def test_over_time_matches_the_description():
    queue = qc.Queue(arrivals=BATCHES, service=CYCLIC, servers=2, capacity=6, **OPTIONS)
    exact = DescribedQueue(queue, None)
    states, generator = explore([(0, (), 0, None, 0), (1, (), 0, None, 0)], exact.rules)
    for found, t in zip(queue.transient([3, 0.1]), [3, 0.1], strict=True):
        shares = np.array([0.25, 0.75]) @ expm(generator * t)[:2]
        close(found.customers.pmf(range(7)), np.bincount(list(map(exact.present, states)), shares))
        close(found.waiting.mean(), shares @ [state[2] for state in states])


def test_an_overloaded_queue_is_followed_as_far_as_it_grows():
    found = qc.Queue(arrivals=qc.Poisson(3), service=ONE).transient(500)
    # A walk that drifts up loses, in all, a mean of 1 / (3 - 1) steps down at the floor.
    close(found.customers.mean(), 2 * 500 + 0.5, 1e-10)
    assert found.accuracy.truncated_mass < 1e-12


def test_a_solution_pickles():
    solution = qc.Queue(arrivals=BATCHES, service=CYCLIC, capacity=50).solve()
    before = solution.wait.mean(), solution.customers.sf(30)
    twin = pickle.loads(pickle.dumps(solution))
    assert (twin.wait.mean(), twin.customers.sf(30)) == before


@pytest.mark.parametrize(
    "options", [{"admission": [1, 0.8]}, {"speed": lambda n: 1.2}, {"feedback": 0.5, "speed": 3}]
)
def test_a_queue_that_drifts_away_is_unstable(options):
    with pytest.raises(qc.UnstableError):
        qc.Queue(arrivals=qc.Poisson(2), service=ONE, **options).solve()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"servers": 4, "capacity": 3}, "capacity is 3, below the 4 servers"),
        ({"admission": 1.5}, "admission is 1.5"),
        ({"admission": [1, 2]}, r"admission\[1\] is 2"),
        ({"admission": lambda n: 1 - n / 3}, r"admission\(\d+\) is -"),
        ({"admission": 0}, "nobody"),
        ({"speed": [1, 1, 0]}, r"speed\[2\] is 0"),
        ({"feedback": 1}, "below 1"),
        ({"patience": "long"}, "must be a duration"),
        ({"patience": 3}, "bare number"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(qc.ModelError, match=message):
        qc.Queue(arrivals=qc.Poisson(0.5), service=ONE, **options).solve()
