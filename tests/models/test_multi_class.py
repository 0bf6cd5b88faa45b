"""Several classes at one pool of servers."""

import pickle

import numpy as np
import pytest
from class_oracle import Enumerated
from effort import LONG
from oracles import close

import qbdcore as qc

DISCIPLINES = ["fcfs", "priority", "preemptive"]
every_discipline = pytest.mark.parametrize("discipline", DISCIPLINES)
ONE = qc.Exponential(mean=1)


def random_stream(rng, classes, phases, rate):
    marks = rng.random((classes, phases, phases)) * (rng.random((classes, phases, phases)) < 0.7)
    marks[:, 0, -1] += 0.1
    silent = rng.random((phases, phases))
    silent -= np.diag(silent.sum(axis=1) + marks.sum(axis=(0, 2)))
    pace = rate / qc.MarkedMAP(silent, marks).rate
    return qc.MarkedMAP(silent * pace, marks * pace)


def random_service(rng, kinds=4):
    service = [
        ONE,
        qc.Erlang(2, mean=1),
        qc.HyperExponential([0.3, 0.7], [0.5, 2]),
        qc.PhaseType([0.6, 0.4], [[-2, 1], [0.5, -3]]),
    ][rng.integers(kinds)]
    return service * (rng.uniform(0.5, 1.5) / service.mean())


def poisson_queue(rates, means, **more):
    services = [x if isinstance(x, qc.Duration) else qc.Exponential(mean=x) for x in means]
    return qc.MultiClassQueue(arrivals=list(map(qc.Poisson, rates)), services=services, **more)


def figures(each, t):
    durations = [f for x in (each.wait, each.sojourn) for f in (x.mean(), x.sf(t))]
    return *durations, each.service_level(t), each.blocking_probability


def with_load(stream, services, load):
    offered = sum(x.rate * y.mean() for x, y in zip(stream.classes, services, strict=True))
    return [service * (load / offered) for service in services]


@every_discipline
@pytest.mark.parametrize("seed", range(100 if LONG else 5))
def test_a_random_finite_queue_is_its_enumerated_chain(discipline, seed):
    rng = np.random.default_rng(seed)
    classes, servers = 2 + (seed % 5 == 4), 1 + seed % 2
    stream = random_stream(rng, classes, rng.integers(1, 3), 1.2 * servers)
    services = [random_service(rng, 4 if classes == 2 else 2) for _ in range(classes)]
    services = services[:1] * classes if seed % 7 == 2 else services
    quitting = (
        rng.choice([0, 0.4, 1.5], classes) if seed % 3 else np.full(classes, 0.3 * (seed % 2))
    )
    patience = [qc.Exponential(rate=x) if x else None for x in quitting]
    shared = {"servers": servers, "capacity": servers + 2, "discipline": discipline}
    oracle = Enumerated(stream, services, patience=quitting, **shared)
    model = qc.MultiClassQueue(arrivals=stream, services=services, patience=patience, **shared)
    for k, each in enumerate(model.solve().classes):
        close(figures(each, 0.7), oracle.durations(k, 0.7), 1e-9)
        close(each.customers.pmf(range(servers + 3)), oracle.pmf(k), 1e-9)
        waiting = oracle.pmf(k, servers) @ np.arange(3)
        admitted = stream.classes[k].rate * (1 - each.blocking_probability)
        close(each.abandonment_probability, quitting[k] * waiting / admitted, 1e-9)
        close(each.throughput, admitted - quitting[k] * waiting, 1e-9)
        close(each.utilization * servers, each.customers.mean() - waiting, 1e-9)


@every_discipline
@pytest.mark.parametrize("seed", range(25 if LONG else 2))
def test_the_fluid_method_agrees_with_the_chain(discipline, seed):
    rng = np.random.default_rng(seed)
    classes = 2 if discipline == "fcfs" else 3 - seed % 2
    stream, services = (
        random_stream(rng, classes, 2, 1),
        [random_service(rng) for _ in range(classes)],
    )
    services = with_load(stream, services, 0.04 if discipline == "fcfs" or classes == 3 else 0.4)
    model = qc.MultiClassQueue(arrivals=stream, services=services, discipline=discipline)
    fluid, chain = model.solve(), model.solve("chain", tol=1e-11)
    assert (fluid.accuracy.method, fluid.accuracy.truncated_mass) == ("fluid", 0)
    for found, expected in zip(fluid.classes, chain.classes, strict=True):
        t = found.sojourn.mean()
        for read in (
            lambda x, t=t: figures(x, t),
            lambda x, t=t: [x.wait.moment(3), x.sojourn.std(), x.sojourn.pdf(t), x.wait.lst(1 / t)],
            lambda x, t=t: [x.sojourn.cdf(t / 100), x.delay_probability, x.customers.var()],
            lambda x: x.customers.pmf([0, 1, 2]),
        ):
            close(read(found), read(expected), 1e-6)
        if discipline != "preemptive":
            close(found.waiting.sf([0, 1]), expected.waiting.sf([0, 1]), 1e-6)


@pytest.mark.parametrize("seed", range(25 if LONG else 3))
def test_priority_conserves_the_work_of_the_order_of_arrival(seed):
    rng = np.random.default_rng(seed)
    rates, services = rng.uniform(0.1, 1, 4), [random_service(rng) for _ in range(4)]
    rates *= 0.999 / (rates @ [x.mean() for x in services])
    loads = rates * [x.mean() for x in services]
    residual = rates @ [x.moment(2) for x in services] / 2
    waits = [
        x.wait.mean() for x in poisson_queue(rates, services, discipline="priority").solve().classes
    ]
    close(loads @ waits, 0.999 * residual / 0.001, 1e-9)
    close(waits, residual / (1 - loads.cumsum()) / (1 - loads.cumsum() + loads), 1e-9)


@pytest.mark.parametrize("discipline", DISCIPLINES[1:])
def test_far_tails_keep_their_digits(discipline):
    rates, twin = [0.3, 0.4], qc.HyperExponential([0.5, 0.5], [0.8, 0.8])
    found = poisson_queue(rates, [1, twin], discipline=discipline).solve()
    expected = qc.PriorityQueue(
        arrival_rates=rates, service_rates=[1, 0.8], preemptive=discipline == "preemptive"
    ).solve()
    assert found.accuracy.method == "fluid"
    for read in (lambda x: x.sojourn.sf([1e-3, 5, 2000]), lambda x: x.customers.pmf([0, 9, 500])):
        close(read(found.classes[1]), read(expected.classes[1]), 1e-7)
    close(found.classes[1].wait.ppf(0.95), expected.classes[1].wait.ppf(0.95), 1e-7)


@pytest.mark.parametrize(
    ("discipline", "means", "patience"),
    [
        ("fcfs", [1, qc.Erlang(2, mean=0.5), 2], None),
        ("fcfs", [1, 1, 1], None),
        ("priority", [1, 1, 1], None),
        ("priority", [1, 1, 1], [ONE, None, ONE * 2]),
        ("preemptive", [1, 1, 1], None),
        ("preemptive", [1, 1, 0.5], None),
    ],
)
def test_each_shortcut_agrees_with_the_chain(discipline, means, patience):
    model = poisson_queue(
        [0.1, 0.15, 0.1], means, servers=2, discipline=discipline, patience=patience
    )
    for found, expected in zip(model.solve().classes, model.solve("chain").classes, strict=True):
        for read in (
            lambda x: figures(x, 0.6),
            lambda x: [x.customers.mean(), x.customers.var(), x.customers.pmf(2), x.utilization],
            lambda x: [x.delay_probability, x.mean_sojourn, x.throughput],
            lambda x: 1 if discipline == "preemptive" else x.waiting.pmf([0, 2]),
        ):
            close(read(found), read(expected), 1e-7)


def test_a_wait_behind_a_nearly_full_load_keeps_its_digits_and_survives_a_pickle():
    rates, twin = [0.999, 0.0009], qc.HyperExponential([0.5, 0.5], [1, 1])
    found, expected = (
        poisson_queue(rates, [1, x], discipline="priority").solve() for x in (twin, 1)
    )
    found.classes[1].wait.var()
    wait = pickle.loads(pickle.dumps(found)).classes[1].wait
    close(wait.sf(5e7), expected.classes[1].wait.sf(5e7), 1e-7)


def test_alike_services_at_many_servers_have_cobhams_waits():
    solution = poisson_queue([15, 15, 15], [1, 1, 1], servers=50, discipline="priority").solve()
    delayed = qc.Queue(arrivals=qc.Poisson(45), service=ONE, servers=50).solve().delay_probability
    expected = delayed / 50 / np.array([0.7, 0.7 * 0.4, 0.4 * 0.1])
    close([x.wait.mean() for x in solution.classes], expected, 1e-10)
    close([x.customers.mean() for x in solution.classes], 15 * (1 + expected), 1e-10)
    assert solution.accuracy.exact
    with pytest.raises(qc.TooLargeError, match="approximation"):
        solution.classes[0].customers.var()


@every_discipline
@pytest.mark.parametrize("patience", [None, [ONE * 2, ONE * 2]])
def test_an_approximation_says_so_and_is_near_the_exact_answer(discipline, patience):
    model = poisson_queue(
        [1.5, 1.2], [0.7, 1.5], servers=4, discipline=discipline, patience=patience
    )
    rough, exact = model.solve("approximation"), model.solve(tol=1e-5)
    assert (exact.accuracy.exact, rough.accuracy.exact) == (True, False)
    assert "too large" in rough.accuracy.note
    for read in (lambda x: x.wait.mean(), lambda x: x.mean_sojourn, lambda x: x.customers.mean()):
        close(list(map(read, rough.classes)), list(map(read, exact.classes)), 0.15)


@pytest.mark.parametrize("discipline", DISCIPLINES[1:])
@pytest.mark.parametrize(("servers", "means"), [(1, [1, 2]), (3, [1, 2]), (3, [1, 1])])
def test_a_class_above_an_unstable_one_has_its_answers(discipline, servers, means):
    rates, more = np.array([0.4, 3]) * servers, {"servers": servers, "discipline": discipline}
    high, low = poisson_queue(rates, means, **more).solve().classes
    # A class that is overloaded many times over and seldom gives up is as good as never absent.
    crowded = poisson_queue(rates * [1, 5], means, patience=[None, ONE * 3 / servers], **more)
    expected = crowded.solve(tol=1e-9).classes[0]
    close(figures(high, 0.5), figures(expected, 0.5), 1e-6)
    close(high.customers.var(), expected.customers.var(), 1e-6)
    with pytest.raises(qc.UnstableError, match="class 1 has no steady state"):
        low.wait.mean()


def test_a_class_is_stable_if_enough_of_the_higher_ones_give_up():
    def low(rate):
        model = poisson_queue([2, rate], [1, 1], patience=[ONE, None], discipline="preemptive")
        return model.solve(tol=1e-6).classes[1]

    # The higher class is an M/M/infinity queue, which is empty for a share exp(-2) of the time.
    close(low(0.5 * np.exp(-2)).throughput, 0.5 * np.exp(-2))
    with pytest.raises(qc.UnstableError):
        low(1.01 * np.exp(-2)).wait.mean()


def test_targets_by_class_size_the_servers():
    desk = poisson_queue([2, 6], [1, 1], discipline="priority")
    until = ["classes.0: 90% within 0.05", "classes.1: 80% within 0.5"]
    found = qc.smallest(desk, "servers", until=until).value

    def gold(c):
        delayed = qc.Queue(arrivals=qc.Poisson(8), service=ONE, servers=c).solve().delay_probability
        return 1 - delayed * np.exp(-(c - 2) * 0.05)

    assert gold(found - 1) < 0.9 <= gold(found)


@every_discipline
def test_the_transient_tends_to_the_steady_state(discipline):
    stream = random_stream(np.random.default_rng(0), 2, 2, 1)
    model = qc.MultiClassQueue(
        arrivals=stream, services=[ONE, qc.Erlang(2, mean=1)], capacity=4, discipline=discipline
    )
    for late, steady in zip(model.transient(300).classes, model.solve().classes, strict=True):
        close(late.customers.pmf(range(5)), steady.customers.pmf(range(5)), 1e-8)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"services": [ONE]}, "services has 1 entries, but arrivals has 2"),
        ({"patience": [ONE]}, "patience has 1 entries"),
        ({"patience": [None, qc.Erlang(2, mean=1)]}, r"patience\[1\] has 2 phases"),
        ({"arrivals": qc.Poisson(1)}, "must be a list"),
        ({"arrivals": [1, 2]}, "bare number"),
        ({"arrivals": [qc.BatchPoisson([1, 1])] * 2}, "batches"),
        ({"discipline": "priorty"}, "Did you mean 'priority'"),
        ({"arrivals": [qc.Poisson(1)] * 2}, "load 2 is not below 1"),
    ],
)
def test_bad_input_is_refused(changes, message):
    arguments = {"arrivals": [qc.Poisson(0.1)] * 2, "services": [ONE, ONE]} | changes
    with pytest.raises(qc.ModelError, match=message):
        qc.MultiClassQueue(**arguments).solve()
