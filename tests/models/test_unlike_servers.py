"""The models that stand on separation of variables: unlike servers, breakdowns, on-off sources."""

import pickle
from functools import reduce

import numpy as np
import pytest
from effort import cases
from oracles import close, erlang_c, marginal
from scipy import stats
from servers_oracle import Breakdown, Heterogeneous, OneServer, check_balance

import qbdcore as qc

SEPARATION = "separation_of_variables"
ERLANG, HYPO = qc.Erlang(2, mean=1.0), qc.HypoExponential([1.5, 4.0])
COXIAN, HYPER = qc.Coxian([1.0, 0.8], [0.25]), qc.HyperExponential([0.3, 0.7], [0.8, 3.0])
ONE, TWO = qc.Exponential(rate=1), qc.Exponential(rate=2)
BURSTS = qc.MMPP([[-1, 1], [2, -2]], [0.4, 1.5])
BURSTY_BATCHES = qc.BMAP([[-1.5, 1], [1.5, -2]], [[[0.2, 0.1], [0, 0.1]], [[0, 0.2], [0.3, 0.1]]])
LOADS = [1e-6, 1e-2, 0.4, 0.9, 0.999, 1 - 1e-9]


def breakdowns(arrivals, servers, failure_rate=0.25, repair_rate=1.0, service_rate=1.0):
    rates = {"failure_rate": failure_rate, "repair_rate": repair_rate, "service_rate": service_rate}
    return qc.BreakdownQueue(arrivals=arrivals, servers=servers, **rates)


@pytest.mark.parametrize(
    ("arrivals", "services", "separates"),
    [
        (qc.Poisson(1.2), [ERLANG, HYPO, COXIAN], True),
        (qc.Poisson(0.4), [HYPER], True),
        (qc.Poisson(1.5), [ERLANG, HYPER, ERLANG], True),
        (qc.Poisson(1.5), [ONE, HYPO, TWO], True),
        (qc.BatchPoisson([0.3, 0.2]), [HYPO, HYPO], True),
        (qc.BatchPoisson([0.3, 0.1, 0.1]), [HYPER] * 3, True),
        (qc.BatchPoisson([0.3, 0.2]), [ERLANG, HYPO], False),
        (qc.Poisson(0.8), [qc.Erlang(3, mean=1), HYPER], False),
        (qc.Poisson(1.5), [ONE, TWO, ONE], False),
        (BURSTS, [ERLANG, TWO], False),
        (BURSTY_BATCHES, [HYPO, TWO], False),
    ],
    ids=range(11),
)
def test_unlike_servers_are_those_of_the_enumerated_chain(arrivals, services, separates):
    model = qc.HeterogeneousQueue(arrivals=arrivals, services=services)
    solution, chain = model.solve(), Heterogeneous(model, 75)
    assert (solution.accuracy.method == SEPARATION) == separates
    assert (solution.product_forms is not None) == separates
    chain.check(solution)
    chain.check(model.solve("logarithmic_reduction"))
    busy = [
        marginal(chain.steady, lambda x, i=i: int(x[1][i] is not None))[1]
        for i in range(len(services))
    ]
    close(solution.utilizations, busy)
    close(solution.utilization, np.mean(busy))
    if not separates:
        with pytest.raises(qc.ModelError, match="does not apply to this model"):
            model.solve(SEPARATION)


@pytest.mark.parametrize("nudge", [0, 1e-12, 1e-8, 1e-4])
def test_the_dependent_forms_of_selens_example_3_17_do_no_harm(nudge):
    services = [qc.HypoExponential([6.0, 2.0])] * 2
    model = qc.HeterogeneousQueue(arrivals=qc.BatchPoisson([0, 1 + nudge]), services=services)
    Heterogeneous(model, 200).check(model.solve())
    if not nudge:
        assert model.solve().accuracy.method != SEPARATION


def test_the_wait_at_unlike_servers_has_an_exponential_for_each_product_form():
    model = qc.HeterogeneousQueue(arrivals=qc.Poisson(2.0), services=[ERLANG, HYPO, COXIAN])
    solution, general = model.solve(), model.solve("cyclic_reduction").wait
    wait, roots = solution.wait, solution.product_forms.roots
    close(wait.rates, 2 * (1 / roots - 1))
    times, shares = np.array([0, 1e-9, 0.3, 5, 200]), [1e-30, 0.2, 0.5, 0.7, 0.999]
    close(np.exp(-np.outer(times, wait.rates)) @ wait.weights, general.sf(times), 1e-10)
    for name, points in {"pdf": times, "cdf": times, "lst": [0, 2, 1j], "isf": shares}.items():
        close(getattr(wait, name)(points), getattr(general, name)(points), 1e-10)
    close(
        [wait.var(), wait.scv(), wait.moment(5)], [general.var(), general.scv(), general.moment(5)]
    )
    close(wait.rvs(5, random_state=1), general.rvs(5, random_state=1), 1e-9)


@pytest.mark.parametrize(("arrivals", "first"), [(qc.Poisson(1.2), HYPER), (BURSTS, ONE)])
def test_six_unlike_servers_by_iteration_are_those_by_elimination(arrivals, first):
    services = [first, *(qc.Erlang(2, mean=1 + i / 4) for i in range(5))]
    model = qc.HeterogeneousQueue(arrivals=arrivals, services=services)
    customers = marginal(Heterogeneous(model, 30).by_elimination(), lambda state: state[0])
    close(model.solve().customers.pmf(range(10)), customers[:10], 1e-10)


def random_service(rng):
    rates = 10 ** rng.uniform(-1, 1, 2) if rng.random() < 0.7 else 10 ** rng.uniform(-4, 4, 2)
    return [
        qc.Exponential(rate=rates[0]),
        qc.Erlang(2, rate=rates[0]),
        qc.HypoExponential(rates),
        qc.HypoExponential([rates[0], rates[0] * (1 + 1e-9)]),
        qc.HyperExponential([0.1, 0.9], rates),
        qc.Coxian(rates, [rng.random()]),
    ][rng.integers(6)]


def random_arrivals(rng, rate):
    shares = np.array([[1.0], [1.0], [1.0], [0.5, 0.25], [0, 0, 1 / 3]][rng.integers(5)])
    return qc.BatchPoisson(rate * shares)


def check_against_a_general_method(model, load, seed):
    methods = ["cyclic_reduction", "logarithmic_reduction", "low_rank"]
    found, general = model.solve(), model.solve(methods[seed % 3])
    rtol = max(1e-9, 1e-14 / (1 - load))
    close(found.customers.pmf(range(12)), general.customers.pmf(range(12)), rtol)
    close(found.customers.var(), general.customers.var(), rtol)
    close(found.wait.moment(2), general.wait.moment(2), rtol)
    close(found.wait.sf(0), general.delay_probability, rtol)
    close(found.sojourn.mean() * found.throughput, found.customers.mean(), rtol)
    return found, rtol


@pytest.mark.parametrize("seed", cases(25))
def test_any_unlike_servers_serve_all_who_arrive_by_every_method(seed):
    rng = np.random.default_rng(seed)
    unit, load = 10 ** rng.uniform(-12, 12), rng.choice(LOADS)
    services = [random_service(rng) * unit for _ in range(rng.integers(1, 4))]
    services += [services[0] * rng.choice([1, 1, 1 + 1e-10, 1.001])] * rng.integers(3)
    speeds = np.array([1 / service.mean() for service in services])
    arrivals = random_arrivals(rng, load * speeds.sum())
    model = qc.HeterogeneousQueue(arrivals=arrivals, services=services)
    solution, rtol = check_against_a_general_method(model, load, seed)
    close(solution.utilizations @ speeds, arrivals.rate, rtol)
    close(solution.wait.mean() * arrivals.rate, solution.waiting.mean(), rtol)


@pytest.mark.parametrize("servers", [1, 6, 60])
def test_equal_services_make_a_queue(servers):
    arrivals = qc.Poisson(0.9 * servers)
    found = qc.HeterogeneousQueue(arrivals=arrivals, services=[ERLANG] * servers).solve()
    expected = qc.Queue(arrivals=arrivals, service=ERLANG, servers=servers).solve()
    close(found.customers.pmf(range(99)), expected.customers.pmf(range(99)), 1e-10)
    close(found.sojourn.sf([0.1, 9]), expected.sojourn.sf([0.1, 9]), 1e-10)


@pytest.mark.parametrize(
    ("model", "separates"),
    [
        (breakdowns(qc.Poisson(0.3), 1), True),
        (breakdowns(qc.Poisson(1.2), 4), True),
        (breakdowns(qc.BatchPoisson([0.3, 0.15, 0.1]), 3), True),
        (breakdowns(qc.BatchPoisson([0.3, 0.2]), 3, failure_rate=0), False),
        (breakdowns(BURSTS, 2), False),
        (breakdowns(BURSTY_BATCHES, 3), False),
    ],
    ids=range(6),
)
def test_breakdowns_are_those_of_the_enumerated_chain(model, separates):
    solution, chain = model.solve(), Breakdown(model, 130)
    assert (solution.accuracy.method == SEPARATION) == separates
    chain.check(solution)
    chain.check(model.solve("cyclic_reduction"))
    joint = np.zeros((131, model.servers + 1))
    for (present, working, _), share in chain.steady.items():
        joint[present, working] += share
    close(solution.joint[:20], joint[:20], 1e-10)
    close(solution.probability((9, 1)), joint[9, 1], 1e-10)


@pytest.mark.parametrize("seed", cases(25))
def test_any_breakdowns_are_in_balance_by_every_method(seed):
    rng = np.random.default_rng(seed)
    unit, load, servers = 10 ** rng.uniform(-12, 12), rng.choice(LOADS), rng.choice([1, 2, 5, 12])
    repair = 10 ** rng.uniform(-4, 4)
    failure = repair * rng.choice([0, 1e-6, 0.01, 0.3, 1, 20])
    working = repair / (repair + failure)
    arrivals = random_arrivals(rng, load * servers * working * unit)
    model = breakdowns(arrivals, servers, failure * unit, repair * unit, unit)
    solution, rtol = check_against_a_general_method(model, load, seed)
    check_balance(Breakdown(model, 1000), solution, servers + 4, rtol)
    down = stats.binom(servers, failure / (repair + failure)).pmf(range(servers + 1))
    close(solution.servers_working.pmf(range(servers + 1)), down[::-1], rtol)
    close(solution.utilization, load * working, rtol)
    idle = [solution.probability((n, r)) * (r - n) for r in range(servers + 1) for n in range(r)]
    close(sum(idle), servers * working * (1 - load), rtol)
    close(solution.waiting.mean() + servers * load * working, solution.customers.mean(), rtol)


def test_a_root_near_1_keeps_its_digits_when_servers_switch_fast():
    spare = 2.0**-30
    model = breakdowns(qc.BatchPoisson([0, (1 - spare) / 4]), 1, 5000, 5000)
    close(model.solve(SEPARATION).probability((0, 1)), spare / 2, 2e-6)


def test_two_hundred_servers_that_break_down_do_not_overflow():
    solution = breakdowns(qc.Poisson(170), 200, 0.01, 0.1).solve()
    close(
        solution.servers_working.pmf(range(201)), stats.binom(200, 1 / 1.1).pmf(range(201)), 1e-10
    )
    close(solution.utilization, 0.85)
    close(solution.sojourn.mean(), solution.customers.mean() / 170)


def test_servers_that_never_fail_give_erlangs_formula():
    solution = breakdowns(qc.Poisson(27), 30, failure_rate=0).solve()
    close([solution.delay_probability, solution.wait.mean() * 3], erlang_c(30, 27))


def superposed(a, b):
    same_a, same_b = np.eye(a.phases), np.eye(b.phases)
    return qc.MAP(
        *(np.kron(x, same_b) + np.kron(same_a, y) for x, y in ((a.D0, b.D0), (a.D1, b.D1)))
    )


@pytest.mark.parametrize(
    ("sources", "counts"),
    [
        ([qc.IPP(1.5, 1, 2)], [1]),
        ([qc.IPP(1.0, 0.5, 2)], [3]),
        ([qc.IPP(1.0, 0.5, 2), qc.IPP(0.5, 3, 1), qc.IPP(1.0, 0.5, 2)], None),
        ([qc.IPP(0.5, 1, 0), qc.IPP(1.0, 0.5, 2)], None),
    ],
    ids=range(4),
)
def test_on_off_sources_are_those_of_the_enumerated_chain(sources, counts):
    model = qc.OnOffQueue(sources=sources, counts=counts, service_rate=2.2)
    each = [x for x, count in zip(sources, model.counts, strict=True) for _ in range(count)]
    solution, stream = model.solve(), reduce(superposed, each)
    chain = OneServer(stream, 2.2, 80)
    assert (solution.accuracy.method == SEPARATION) == all(x.off_rate for x in sources)
    chain.check(solution)
    on = reduce(np.convolve, np.array([[x.off_rate, x.on_rate] for x in each]))
    close(solution.joint.sum(axis=0), on / on.sum())
    expected = qc.Queue(arrivals=stream, service=qc.Exponential(rate=2.2)).transient(1.5)
    close(model.transient(1.5).customers.pmf(range(6)), expected.customers.pmf(range(6)), 1e-9)


@pytest.mark.parametrize("seed", cases(20))
def test_any_on_off_sources_keep_the_server_busy_by_every_method(seed):
    rng = np.random.default_rng(seed)
    unit, load, kinds = 10 ** rng.uniform(-12, 12), rng.choice(LOADS), rng.integers(1, 4)
    spread = rng.choice([1, 1, 3])
    sources = [qc.IPP(*unit * 10 ** rng.uniform(-spread, spread, 3)) for _ in range(kinds)]
    counts = rng.integers(1, [25, 6, 4][kinds - 1], kinds)
    rate = counts @ [source.rate for source in sources]
    model = qc.OnOffQueue(sources=sources, counts=counts, service_rate=rate / load)
    solution, rtol = check_against_a_general_method(model, load, seed)
    close([solution.utilization, solution.customers.sf(0)], load, rtol)
    close(solution.wait.mean() * rate, solution.waiting.mean(), rtol)


@pytest.mark.parametrize(
    ("model", "oracle"),
    [
        (
            qc.HeterogeneousQueue(arrivals=qc.BatchPoisson([1, 1]), services=[HYPO, ONE]),
            Heterogeneous,
        ),
        (breakdowns(qc.BatchPoisson([1, 1]), 3), Breakdown),
    ],
    ids=["unlike", "breakdowns"],
)
def test_the_counts_at_a_time_are_those_of_the_matrix_exponential(model, oracle):
    later, (customers, waiting) = model.transient(1.5), oracle(model, 60).at(1.5)
    close(later.customers.pmf(range(10)), customers[:10], 1e-9)
    close(later.waiting.pmf(range(10)), waiting[:10], 1e-9)


@pytest.mark.parametrize("method", ["auto", "cyclic_reduction"])
def test_a_solution_pickles_after_use(method):
    for model in (
        qc.HeterogeneousQueue(arrivals=qc.Poisson(1), services=[HYPO, ERLANG]),
        breakdowns(qc.BatchPoisson([0.5, 0.5]), 3),
        qc.OnOffQueue(sources=[qc.IPP(1, 1, 1)], service_rate=1),
    ):
        solution = model.solve(method)
        before = solution.wait.sf(1), solution.sojourn.sf(1), solution.waiting.pmf(9)
        solution = pickle.loads(pickle.dumps(solution))
        assert (solution.wait.sf(1), solution.sojourn.sf(1), solution.waiting.pmf(9)) == before


@pytest.mark.parametrize("servers", [25, 2000])
def test_too_many_unlike_servers_are_refused(servers):
    services = [qc.Erlang(2, rate=1 + i) for i in range(servers)]
    with pytest.raises(qc.TooLargeError, match="would need.*fewer kinds of server"):
        qc.HeterogeneousQueue(arrivals=qc.Poisson(1), services=services).solve()


@pytest.mark.parametrize(
    ("model", "load"),
    [
        (qc.HeterogeneousQueue(arrivals=qc.Poisson(3), services=[ERLANG, TWO]), 1),
        (breakdowns(qc.Poisson(3.6), 4), 1.125),
        (qc.OnOffQueue(sources=[qc.IPP(2, 1, 1)], counts=[5], service_rate=4), 1.25),
    ],
    ids=["unlike", "breakdowns", "sources"],
)
def test_an_overload_is_refused_with_its_load(model, load):
    with pytest.raises(qc.UnstableError) as caught:
        model.solve()
    close(caught.value.load, load)


def test_bad_input_is_named():
    with pytest.raises(qc.ModelError, match=r"services\[1\] is the bare number 2"):
        qc.HeterogeneousQueue(arrivals=qc.Poisson(1), services=[ONE, 2])
    with pytest.raises(qc.ModelError, match="must be a list of one or more"):
        qc.HeterogeneousQueue(arrivals=qc.Poisson(1), services=ONE)
    with pytest.raises(qc.ModelError, match="repair_rate is 0, but must be above 0"):
        breakdowns(qc.Poisson(1), 2, repair_rate=0)
    with pytest.raises(qc.ModelError, match=r"sources\[0\] is Poisson.*must be an IPP"):
        qc.OnOffQueue(sources=[qc.Poisson(1)], service_rate=2)
    with pytest.raises(qc.ModelError, match="counts has 2 entries, but sources has 1"):
        qc.OnOffQueue(sources=[qc.IPP(1, 1, 1)], counts=[1, 2], service_rate=2)
