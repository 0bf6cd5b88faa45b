import itertools
import math
import pickle

import mpmath as mp
import numpy as np
import pytest
from effort import cases
from oracles import close, erlang_c, marginal
from scipy import integrate
from servers_oracle import Slowdown, check_balance

import qbdcore as qc

METHODS = ["column_sweep", "first_passage"]


def with_loads(servers, fast_load, slow_load, **options):
    rates = {"fast_rate": 1 / fast_load, "slow_rate": 1 / slow_load}
    return qc.SlowdownQueue(arrival_rate=servers, servers=servers, **rates, **options)


def enumerated(model, top=0):
    return Slowdown(model, qc.Poisson(model.arrival_rate), top)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "model",
    [
        with_loads(1, 0.25, 0.6),
        with_loads(4, 0.3, 0.6),
        with_loads(3, 0.6, 0.6),
        with_loads(5, 0.8, 1.3, capacity=5),
        with_loads(5, 0.8, 1.3, capacity=6),
        with_loads(6, 0.5, 1.0, capacity=30),
        with_loads(4, 0.7, 1.5, abandonment_rate=0.4),
        with_loads(4, 1.7, 2.5, abandonment_rate=0.1, capacity=12),
    ],
    ids=range(8),
)
def test_every_measure_is_that_of_the_enumerated_chain(model, method):
    solution, chain = model.solve(method), enumerated(model, 120)
    chain.check(solution)
    assert solution.accuracy.method == method
    for (present, fast, _), share in chain.steady.items():
        if present < 15:
            close([solution.probability((present, fast)), solution.joint[present, fast]], share)
    undelayed = marginal(chain.steady, lambda state: state[1])
    close(solution.undelayed.pmf(range(len(undelayed))), undelayed)
    customers, waiting = chain.counts(chain.steady)
    close(solution.blocking_probability, customers[-1] if model.capacity else 0)
    admitted = sum(chain.found.values())
    giving_up = model.abandonment_rate * (waiting @ np.arange(len(waiting)))
    close(solution.abandonment_probability, giving_up / admitted)
    close(solution.throughput, admitted - giving_up)
    busy = np.minimum(np.arange(len(customers)), model.servers)
    close(solution.utilization, customers @ busy / model.servers)


@pytest.mark.parametrize(
    ("slow_rate", "delay_probability", "needed"),
    [
        (0.9, 0.1, [16, 18, 22, 28]),
        (0.9, 0.5, [13, 15, 19, 24]),
        (0.7, 0.1, [17, 19, 23, 30]),
        (0.7, 0.5, [15, 18, 22, 29]),
    ],
)
def test_the_fewest_servers_are_those_of_selens_table_2_1(slow_rate, delay_probability, needed):
    def fewest(rate):
        for servers in itertools.count(int(rate / slow_rate) + 1):
            model = qc.SlowdownQueue(
                arrival_rate=rate, servers=servers, fast_rate=1, slow_rate=slow_rate
            )
            if model.solve().delay_probability <= delay_probability:
                return servers
        return None

    assert [fewest(rate) for rate in (10, 12, 15, 20)] == needed


def test_the_delays_and_carried_loads_are_those_of_selens_figure_2_4():
    solutions = [with_loads(15, load, 0.98).solve() for load in (0.8, 0.95)]
    assert [round(each.delay_probability, 2) for each in solutions] == [0.80, 0.90]
    assert [round(each.utilization, 3) for each in solutions] == [0.944, 0.977]


def test_a_finite_buffer_can_have_two_modes():
    customers = with_loads(81, 0.8, 1.25, capacity=93).solve().customers
    pmf = np.pad(customers.pmf(range(94)), 1)
    assert np.count_nonzero((pmf[1:-1] > pmf[:-2]) & (pmf[1:-1] > pmf[2:])) == 2
    close(customers.mean(), 76.66351101562346)


@pytest.mark.parametrize("load", [1e-6, 0.5, 0.95, 1 - 2.0**-30])
@pytest.mark.parametrize("servers", [1, 32, 256])
def test_equal_rates_give_erlangs_formula(servers, load):
    model = qc.SlowdownQueue(arrival_rate=load * servers, servers=servers, fast_rate=1, slow_rate=1)
    solution, delayed = model.solve(), erlang_c(servers, load * servers)
    close(solution.delay_probability, delayed)
    draining = servers * (1 - load)
    close(solution.wait.sf(np.array([1, 50]) / draining), delayed * np.exp([-1, -50]), 1e-9)


@pytest.mark.parametrize("slow_load", [1e-6, 0.5, 1 - 2.0**-30])
def test_one_server_is_mg1_with_an_exceptional_first_service(slow_load):
    slow, fast = mp.mpf(slow_load), mp.mpf(slow_load) / 4
    empty = (1 - slow) / (1 - slow + fast)
    mean_wait = (empty * fast**2 + (1 - empty) * slow**2) / (1 - slow)
    model = qc.SlowdownQueue(arrival_rate=slow_load, servers=1, fast_rate=4, slow_rate=1)
    solution = model.solve()
    close(solution.customers.pmf(0), float(empty))
    close([solution.waiting.mean(), solution.wait.mean() * slow_load], float(mean_wait))


def random_model(seed):
    rng = np.random.default_rng(seed)
    servers, unit = int(rng.choice([1, 2, 5, 17, 40])), 10.0 ** rng.uniform(-12, 12)
    load = rng.choice([1e-6, 1e-2, 0.5, 0.9, 0.999, 1 - 1e-9])
    speedup, options = rng.choice([1, 1 + 1e-12, 1.01, 1.5, 30, 1e6]), {}
    if rng.random() < 0.4:
        options["capacity"] = servers + rng.choice([0, 1, 7, 200])
    if rng.random() < 0.4:
        options["abandonment_rate"] = unit * 10 ** rng.uniform(-1, 4)
    if options:
        load *= rng.choice([1, 1, 1.5])
    return qc.SlowdownQueue(
        arrival_rate=load * servers * unit,
        servers=servers,
        fast_rate=speedup * unit,
        slow_rate=unit,
        **options,
    )


@pytest.mark.parametrize("seed", cases(30))
def test_any_queue_is_in_balance_obeys_littles_law_and_lies_between_its_bounds(seed):
    model = random_model(seed)
    solution, other = (model.solve(method) for method in METHODS)
    check_balance(enumerated(model, 1000), solution, model.servers + 4)
    close(*(x.customers.pmf(range(50)).clip(1e-280) for x in (other, solution)), 1e-10)
    admitted = model.arrival_rate * (1 - solution.blocking_probability)
    if solution.delay_probability > 1e-280:
        close(solution.wait.mean() * admitted, solution.waiting.mean(), 1e-10)
    close(solution.sojourn.mean() * admitted, solution.customers.mean(), 1e-10)
    fast, slow = (bound.solve().customers.mean() for bound in model.bounds())
    assert fast * (1 - 1e-5) <= solution.customers.mean() <= slow * (1 + 1e-5)


@pytest.mark.parametrize("slow_load", [0.99, 1.0, 1.01])
def test_a_long_line_is_that_of_the_chain_solved_level_by_level(slow_load):
    model = with_loads(3, 0.5, slow_load, capacity=2500)
    solution, chain = model.solve(), enumerated(model)
    steady = chain.by_elimination()
    customers = marginal(steady, lambda state: state[0])
    close(solution.customers.pmf(range(2501)), customers, 1e-10)
    close(solution.blocking_probability, customers[-1], 1e-10)
    close(solution.probability((300, 1)), steady[300, 1, 0], 1e-10)
    close(solution.sojourn.mean(), solution.mean_sojourn, 1e-10)


def test_a_huge_capacity_is_no_limit_or_else_is_always_nearly_full():
    unlimited, limited = (with_loads(10, 0.7, 0.9, capacity=n).solve() for n in (None, 10**12))
    close(limited.customers.var(), unlimited.customers.var())
    overloaded = with_loads(10, 0.7, 1.25, capacity=10**12).solve()
    close([overloaded.blocking_probability, overloaded.throughput], [0.2, 8])


def two_regimes(depth, places):
    """Four servers are all fast, or all slow under a full line, with a deep valley between."""
    return with_loads(4, 10 ** (-depth / 8), 10 ** (depth / places), capacity=4 + places)


@pytest.mark.parametrize("places", [100, 2300])
def test_two_regimes_are_weighed_across_a_deep_valley(places):
    model = two_regimes(90, places)
    chain, customers = enumerated(model), model.solve().customers
    steady = chain.by_elimination()
    close(customers.pmf(range(places + 5)), marginal(steady, lambda state: state[0]), 1e-10)
    assert min(customers.pmf([0, places + 4])) > 1e-20 > 1e-50 > customers.pmf(10)


@pytest.mark.parametrize("places", [100, 2300])
def test_a_valley_too_deep_for_doubles_is_refused(places):
    with pytest.raises(qc.ConvergenceError, match="doubles"):
        two_regimes(370, places).solve()


def test_the_wait_keeps_its_smallest_probabilities_without_the_phases_left_out():
    model = with_loads(6, 0.4, 1.3, capacity=150)
    wait, (initial, generator) = model.solve().wait, enumerated(model).duration(False)
    assert wait.phases < len(initial) / 2
    full, times = qc.PhaseType(initial, generator), [1e-3, 1, 10, 30, 200]
    close(wait.pdf(times), full.pdf(times), 1e-10)


def test_a_thousand_servers_carry_all_that_arrives():
    solution = with_loads(1000, 0.8, 0.98).solve()
    fast = solution.undelayed.mean()
    close(fast / 0.8, 1000 * (1 - solution.delay_probability))
    close((1000 * solution.utilization - fast) / 0.98, 1000 * solution.delay_probability, 1e-5)


def test_the_counts_at_a_time_are_those_of_the_matrix_exponential():
    model = with_loads(3, 0.7, 1.4, abandonment_rate=0.2)
    customers, waiting = enumerated(model, 50).at(2.5)
    start, later = model.transient([0, 2.5])
    assert start.customers.pmf(0) == 1
    close(later.customers.pmf(range(10)), customers[:10], 1e-9)
    close(later.waiting.pmf(range(7)), waiting[:7], 1e-9)


def test_the_heavy_traffic_limits_are_what_the_bounds_tend_to():
    servers, root = 40_000, 200
    model = qc.SlowdownQueue(
        arrival_rate=servers - 0.5 * root, servers=servers, fast_rate=1 + 0.7 / root, slow_rate=1
    )
    x = np.array([-1.5, -0.5, 0, 1.0])
    for limit, bound in zip(model.heavy_traffic(), model.bounds(), strict=True):
        exact = bound.solve()
        close(limit.delay_probability, exact.delay_probability, 0.01)
        close(limit.sf(x), exact.customers.sf(servers + root * x), 0.01)
        close(limit.mean() * root, exact.customers.mean() - servers, 0.01)
        close(limit.cdf(x) + limit.sf(x), 1)
        close(integrate.quad(limit.pdf, -1, 2, points=[0])[0], limit.cdf(2) - limit.cdf(-1))
        assert not limit.accuracy.exact


@pytest.mark.parametrize("options", [{}, {"capacity": 9}, {"capacity": 5000}])
def test_a_solution_pickles_after_use(options):
    solution = with_loads(3, 0.5, 0.99, **options).solve()
    before = solution.wait.sf(1), solution.customers.pmf(8), solution.probability((7, 1))
    solution = pickle.loads(pickle.dumps(solution))
    assert (solution.wait.sf(1), solution.customers.pmf(8), solution.probability((7, 1))) == before


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"slow_rate": 2.5}, "slow_rate is 2.5, above the fast_rate of 2.0"),
        ({"capacity": 3}, "capacity is 3, below the 4 servers"),
        ({"abandonment_rate": -1}, "abandonment_rate is -1, but must be at least 0"),
        ({"servers": 2.5}, "servers is 2.5, but must be a whole number"),
        ({"fast_rate": math.nan}, "fast_rate is nan"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(qc.ModelError, match=message):
        qc.SlowdownQueue(
            **{"arrival_rate": 3, "servers": 4, "fast_rate": 2, "slow_rate": 1} | changes
        )


def test_the_slow_load_decides_stability():
    with pytest.raises(qc.UnstableError, match="at least 11 servers, or set a capacity") as caught:
        with_loads(10, 0.5, 1.05).solve()
    close(caught.value.load, 1.05)


@pytest.mark.parametrize(("servers", "method"), [(10**6, "auto"), (20_000, "first_passage")])
def test_too_many_servers_are_refused(servers, method):
    with pytest.raises(qc.TooLargeError, match="servers would need"):
        with_loads(servers, 0.5, 0.9).solve(method)
