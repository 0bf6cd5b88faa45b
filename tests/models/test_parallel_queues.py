import json
import math
import pickle
import runpy
import signal
from pathlib import Path

import numpy as np
import pytest
from effort import cases
from oracles import close, gth
from routing_oracle import EnumeratedQueues, QueuesAsQBD, erlang, generator_within
from scipy.linalg import expm
from scipy.special import poch

import qbdcore as qc
from qbdcore._solvers.routing.series import CompensationSeries
from qbdcore.cli import main

METHODS = ["compensation", "peeling"]


def at_load(load, rates, unit=1, **options):
    scaled = rates[0] / unit, rates[1] / unit
    return qc.ParallelQueues(arrival_rate=load * sum(scaled), service_rates=scaled, **options)


def means(solution):
    return [queue.customers.mean() for queue in solution.queues]


def drawn_rates(rng, whole):
    choices = [(1, rng.integers(1, 22)), tuple(rng.integers(1, 9, 2))]
    if not whole:
        choices += [(1, 10 ** rng.uniform(0, 1.5)), (1, 1 + 10 ** rng.uniform(-12, -1))]
    return choices[rng.integers(len(choices))][:: rng.choice([1, -1])]


def drawn_rule(rng):
    routing = "shortest_queue" if rng.random() < 0.3 else "shortest_delay"
    return {"routing": routing, "tie": rng.choice([0, 1, 0.5, 1e-9, rng.random()])}


def close_unless_underflowed(found, expected, rtol):
    close(np.maximum(found, 1e-270), np.maximum(expected, 1e-270), rtol)


@pytest.mark.parametrize("method", ["auto", *METHODS])
@pytest.mark.parametrize("seed", cases(16))
def test_every_measure_matches_an_enumerated_chain(seed, method):
    rng = np.random.default_rng([seed, len(method)])
    # The terms of the series cancel by about 1 / load, and below 1e-5 it may be refused.
    by_series = method == "compensation"
    load = rng.uniform(0.05, 0.7) if seed % 3 else 10 ** rng.uniform(-5 if by_series else -7, -1)
    # A power of 2 keeps the oracle's ties exact.
    unit = 2.0 ** rng.integers(-40, 41)
    model = at_load(load, drawn_rates(rng, by_series), unit, **drawn_rule(rng))
    solution, chain = model.solve(method), EnumeratedQueues(model)
    rtol = 1e-11 + by_series * 1e-14 / load
    assert solution.accuracy.exact
    assert method in ("auto", solution.accuracy.method)

    rows, columns = np.minimum(solution.joint.shape, chain.trusted)
    close_unless_underflowed(solution.joint[:rows, :columns], chain.joint[:rows, :columns], rtol)
    for state in map(tuple, rng.integers(chain.trusted, size=(8, 2))):
        close_unless_underflowed(solution.probability(state), chain.joint[state], rtol)
    for k, queue in enumerate(solution.queues):
        marginal, joining, n = chain.marginals[k], chain.joining[k], np.arange(chain.trusted[k])
        close_unless_underflowed(queue.customers.pmf(n), marginal[n], rtol)
        close_unless_underflowed(queue.customers.sf(n), marginal[:0:-1].cumsum()[::-1][n], rtol)
        close(queue.customers.cdf(n), marginal.cumsum()[n], rtol)
        for order in (1, 2, 3):
            close(queue.customers.moment(order), marginal @ np.arange(len(marginal)) ** order, rtol)
        close(queue.throughput, model.arrival_rate * joining.sum(), rtol)
        close(queue.utilization, marginal[1:].sum(), rtol)
        close(queue.mean_sojourn, chain.sojourn(np.divide, [k]), rtol)
        close(queue.sojourn.sf(unit), chain.sojourn(erlang("sf", unit), [k]), rtol)
        n = n[joining[n] > 1e-270]
        rates = model.arrival_rate * (joining[n] / marginal[n])
        close(queue.conditional_arrival_rate(n), rates, rtol)

    sojourn, mean = solution.sojourn, chain.sojourn(np.divide)
    close([solution.mean_sojourn, sojourn.mean()], mean, rtol)
    close(sojourn.moment(3), chain.sojourn(lambda n, rate: poch(n, 3) / rate**3), rtol)
    close(sojourn.var(), chain.sojourn(lambda n, rate: poch(n, 2) / rate**2) - mean**2, rtol)
    s = (1 + 2j) / mean
    close(sojourn.lst(s), chain.sojourn(lambda n, rate: (rate / (rate + s)) ** n), rtol)
    for name in ("pdf", "cdf", "sf"):
        times = mean * np.array([1e-9, 0.3, 1, 12])
        close(getattr(sojourn, name)(times), [chain.sojourn(erlang(name, t)) for t in times], rtol)


@pytest.mark.parametrize("seed", cases(5))
def test_heavy_load_matches_a_qbd_without_a_top(seed):
    rng = np.random.default_rng(seed)
    rates, slack = tuple(rng.integers(1, 4, 2)), 10 ** rng.uniform(-9, -1)
    model = at_load(1 - slack, rates, 2.0 ** rng.integers(-40, 41), **drawn_rule(rng))
    chain, rtol = QueuesAsQBD(model, (90, 90)), 1e-11 + 1e-14 / slack
    far = int(3 / slack) * np.array(chain.weights)
    for method in METHODS:
        solution = model.solve(method)
        close(means(solution), chain.means(), rtol)
        for state in map(
            tuple, [*rng.integers(6, size=(3, 2)), *far + rng.integers(4, size=(3, 2))]
        ):
            close(solution.probability(state), chain.probability(state), 20 * rtol)


@pytest.mark.parametrize("seed", cases(30))
def test_flows_balance_and_neither_unit_nor_order_matters(seed):
    rng = np.random.default_rng(seed)
    whole = seed % 2
    slack = 10 ** rng.uniform(-9 if whole else -3, -0.1)
    load = 1 - slack if seed % 4 < 2 else 10 ** rng.uniform(-12, -0.1)
    rates, rule, unit = drawn_rates(rng, whole), drawn_rule(rng), 10 ** rng.uniform(-12, 12)
    rule["tie"] = round(rule["tie"] * 64) / 64
    model = at_load(load, rates, unit, **rule)
    solution = model.solve()
    close(sum(queue.throughput for queue in solution.queues), model.arrival_rate)
    close(solution.sojourn.mean() * model.arrival_rate, sum(means(solution)))
    mirrored = at_load(load, rates[::-1], **rule | {"tie": 1 - rule["tie"]}).solve("peeling")
    close(means(solution), means(mirrored)[::-1], 1e-11 + 1e-14 / (1 - load))
    levels = np.array([1e-200, 1e-12, 0.3, 0.5, 0.9])
    close(solution.sojourn.cdf(solution.sojourn.ppf(levels)), levels, 1e-10)
    close(solution.sojourn.sf(solution.sojourn.isf(levels)), levels, 1e-10)


@pytest.mark.parametrize("load", [1e-6, 0.5, 0.999, 1 - 2**-30])
def test_equal_servers_are_each_idle_as_one_alone_and_their_tails_fall_by_the_load_squared(load):
    for queue in at_load(load, (3, 3)).solve().queues:
        close(queue.customers.pmf(0), 1 - load)
        close(queue.customers.sf(25) / queue.customers.sf(24), load**2, 1e-8)


@pytest.mark.parametrize("ratio", [1, 2, 4, 20, 300])
@pytest.mark.parametrize("load", [0.2, 0.9])
@pytest.mark.parametrize("tie", [0, 0.4, 1])
def test_the_limiting_arrival_rates_are_those_of_theorem_7_5(ratio, load, tie):
    slow, fast = at_load(load, (1, ratio), tie=tie).solve().queues
    close(slow.limiting_arrival_rates, [load ** (1 + ratio)])
    close(slow.conditional_arrival_rate(10**12), load ** (1 + ratio))
    close((fast.limiting_arrival_rates / ratio).prod(), load ** (1 + ratio))
    close(fast.conditional_arrival_rate(np.arange(ratio - 1)), load * (1 + ratio))


def test_the_fast_queue_meets_its_cycle_of_rates_at_the_right_remainders():
    model = at_load(0.7, (1, 3), tie=0.3)
    chain, n = EnumeratedQueues(model), np.arange(60, 63)
    rates = model.arrival_rate * chain.joining[1][n] / chain.marginals[1][n]
    close(model.solve().queues[1].limiting_arrival_rates, rates)


@pytest.mark.parametrize("rates", [(1, 4), (1, 150), (1, math.e), (1, 1.01)])
@pytest.mark.parametrize("load", [0.99, 0.9995])
def test_a_late_sojourn_is_the_sum_over_its_stages(rates, load):
    queue = at_load(load, rates).solve().queues[1]
    stages = np.arange(1, 16_000)
    weights = queue.customers.pmf(stages) / queue.utilization
    for name in ("pdf", "cdf", "sf"):
        for time in np.array([1500, 2500, 6000, 12_000]) / rates[1]:
            expected = weights @ erlang(name, time)(stages, rates[1])
            expected += (name == "sf") * queue.customers.sf(stages[-1]) / queue.utilization
            close(getattr(queue.sojourn, name)(time), expected, 1e-9)


def test_near_load_one_the_sojourn_is_that_of_one_server_with_both_rates():
    model = at_load(1 - 2**-33, (1, 3))
    sojourn, spare = model.solve().sojourn, 4 - model.arrival_rate
    close(sojourn.sf(np.array([0.01, 1, 100]) / spare), np.exp([-0.01, -1, -100]), 1e-7)
    close([sojourn.mean() * spare, sojourn.scv()], 1, 1e-8)


def test_a_sojourn_has_the_ends_and_the_samples_of_a_duration():
    sojourn = at_load(0.8, (1, 2)).solve().sojourn
    assert sojourn.sf([-1, 0, 1e300, np.inf]).tolist() == [1, 1, 0, 0]
    assert sojourn.ppf([0, 1]).tolist() == sojourn.isf([1, 0]).tolist() == [0, np.inf]
    assert (sojourn.pdf(-1), sojourn.moment(0), sojourn.lst(np.inf)) == (0, 1, 0)
    close(sojourn.rvs(20_000, random_state=1).mean(), sojourn.mean(), 0.03)
    with pytest.raises(qc.ModelError, match="infinite at s = -1"):
        sojourn.lst(-1)


@pytest.mark.parametrize("ratio", [1e3, 1e9, 1e20])
def test_a_far_slower_server_leaves_an_mm1_queue(ratio):
    solution = qc.ParallelQueues(arrival_rate=0.75 * ratio, service_rates=(ratio, 1)).solve()
    close(solution.queues[0].customers.pmf(np.arange(400)), 0.25 * 0.75 ** np.arange(400))
    close(solution.sojourn.sf(8 / ratio), math.exp(-2))
    close(solution.queues[1].mean_sojourn, 1)
    assert solution.queues[1].conditional_arrival_rate(3) < 1e-120


@pytest.mark.parametrize(("ratio", "load"), [(50, 1 - 1e-6), (1e6, 0.9), (1e12, 0.8)])
def test_both_methods_agree_on_the_shortest_of_two_very_unequal_queues(ratio, load):
    model = at_load(load, (1, ratio), routing="shortest_queue")
    close(*(means(model.solve(method)) for method in METHODS), 1e-9)


def test_a_series_whose_terms_would_overflow_takes_a_larger_core():
    slow, fast = at_load(0.999, (1, 1e6), routing="shortest_queue").solve().queues
    close(slow.customers.pmf(0) + 1e6 * fast.customers.pmf(0), 0.001 * (1e6 + 1), 1e-10)
    with pytest.raises(qc.ModelError, match="holds 0 customers too rarely"):
        slow.conditional_arrival_rate(0)


@pytest.mark.parametrize("rates", [(1, 1), (1, 3), (3, 2)])
def test_a_small_core_needs_a_deep_tree_and_gives_the_same_answer(rates):
    model = at_load(0.7, rates, tie=0.2)
    stairs, chain = model._rates().staircase(100), EnumeratedQueues(model)
    small, large = CompensationSeries(stairs, periods=2), CompensationSeries(stairs, periods=40)
    assert small.tree.nodes > 20 > large.tree.nodes
    for series in (small, large):
        close([series.probability(x) for x in np.ndindex(9, 9)], chain.joint[:9, :9].ravel())
        close(series.marginals[0].count.pmf(np.arange(20)), chain.marginals[0][:20])


def test_rates_that_round_differently_still_tie():
    close(means(at_load(0.8, (0.1, 0.3)).solve()), means(at_load(0.8, (1, 3)).solve()))


@pytest.mark.parametrize(("second", "tie"), [(2 + 1e-13, 0), (2 - 1e-13, 1)])
def test_a_near_tie_always_goes_one_way(second, tie):
    close(means(at_load(0.8, (1, second)).solve()), means(at_load(0.8, (1, 2), tie=tie).solve()))


def test_a_ratio_that_never_repeats_has_a_reported_cut():
    solution = at_load(0.9995, (1, math.sqrt(2))).solve(tol=1e-10)
    assert (solution.accuracy.method, solution.accuracy.exact) == ("peeling", True)
    assert 0 < solution.accuracy.truncated_mass < 1e-10
    with pytest.raises(qc.ModelError, match="do not repeat"):
        _ = solution.queues[0].limiting_arrival_rates
    with pytest.raises(qc.ModelError, match="cannot be followed as far as 10,000,000"):
        solution.queues[0].conditional_arrival_rate(10**7)
    with pytest.raises(qc.ModelError, match="ratio of whole numbers"):
        at_load(0.9, (1, math.sqrt(2))).solve("compensation")


def test_mass_beyond_the_longest_staircase_makes_an_approximation():
    accuracy = at_load(1 - 1e-9, (1, 1 + 1e-8)).solve().accuracy
    assert not accuracy.exact
    close(accuracy.truncated_mass, 1, 0.2)


def test_rates_are_followed_beyond_where_probabilities_underflow():
    # Up to 5,000 customers this ratio routes as 3 with a fixed tie does, and then no longer.
    nearly, whole = at_load(0.1, (1, 3 + 1 / 5000.5)).solve(), at_load(0.1, (1, 3), tie=0).solve()
    found = nearly.queues[0].conditional_arrival_rate([4000, 5000, 6000])
    close(found[[0, 2]], whole.queues[0].limiting_arrival_rates[0], 1e-3)
    assert found[1] < found[0] / 2


def test_the_series_is_refused_by_name_where_its_terms_cancel():
    model = at_load(1e-12, (1, 4))
    with pytest.raises(qc.ConvergenceError, match='method="auto"'):
        model.solve("compensation")
    # A slow customer needs three others, and then a tie or a fourth.
    close(model.solve().queues[0].throughput, model.arrival_rate * (1.25e-12) ** 3 / 2, 1e-10)


@pytest.mark.parametrize("tol", [1e-3, 1e-10])
@pytest.mark.parametrize("rates", [(1, 2), (math.pi, 1)])
def test_joint_leaves_out_at_most_tol(rates, tol):
    joint = at_load(0.95, rates).solve(tol=tol).joint
    assert tol / 10 < 1 - joint.sum() <= tol
    assert not joint.flags.writeable


@pytest.mark.parametrize("seed", cases(8))
def test_a_transient_matches_the_matrix_exponential(seed):
    rng = np.random.default_rng(seed)
    unit, load = 2.0 ** rng.integers(-40, 41), 10 ** rng.uniform(-2, 0.5)
    model = at_load(load, drawn_rates(rng, whole=False), unit, **drawn_rule(rng))
    time = rng.uniform(0.1, 0.8) / model.arrival_rate
    expected = expm(generator_within(model, (16, 16)).toarray() * time)[0].reshape(16, 16)
    found = model.transient(time)
    for state in np.ndindex(16, 16):
        assert abs(found.probability(state) - expected[state]) < 1e-12
    assert found.joint[0, 1] == found.probability((0, 1))
    close(sum(means(found)), (expected * np.indices((16, 16))).sum(), 1e-10)


def test_the_band_of_a_transient_widens_until_nothing_leaves_it():
    model = at_load(1.2, (1, 5), routing="shortest_queue")
    expected = qc.CTMC(generator_within(model, (260, 260))).transient(100, start=0)
    found = model.transient(100)
    close(means(found), np.indices((260, 260)).reshape(2, -1) @ expected, 1e-10)
    assert found.accuracy.truncated_mass < 1e-12


@pytest.mark.parametrize("routing", ["shortest_delay", "shortest_queue"])
@pytest.mark.parametrize("load", [1e-3, 0.6])
def test_a_transient_starts_empty_and_has_settled_before_the_steady_state_takes_over(routing, load):
    model = at_load(load, (1, 10), routing=routing)
    start, *later = model.transient([0, *2 ** np.arange(4, 10, 0.5), 1e15])
    assert (start.t, start.probability((0, 0)), means(start)) == (0, 1, [0, 0])
    last = [x for x in later if x.accuracy.method == "uniformisation"][-1]
    expected = EnumeratedQueues(model).joint
    close([last.probability((0, 1)), later[-1].probability((0, 1))], expected[0, 1])
    assert model.transient([]) == []


def test_shortest_queue_matches_a_small_chain_solved_one_state_at_a_time():
    model = at_load(0.05, (1, 2), routing="shortest_queue", tie=0.25)
    expected = gth(generator_within(model, (14, 14)).toarray()).reshape(14, 14)
    close(model.solve().joint[:4, :4], expected[:4, :4])


@pytest.mark.parametrize("rates", [(1, 2), (1, math.pi)])
def test_a_model_and_its_used_solution_pickle(rates):
    model = at_load(0.8, np.array(rates), tie=np.int8(1))
    assert model == pickle.loads(pickle.dumps(model)) == eval(f"qc.{model!r}")

    def answers(solution):
        return solution.sojourn.sf(2), solution.probability((30, 70)), solution.queues[0].throughput

    before = answers(solution := model.solve())
    assert answers(pickle.loads(pickle.dumps(solution))) == before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"service_rates": (1, 2, 3)}, r"service_rates is \(1, 2, 3\), but must be two numbers"),
        ({"service_rates": 2}, "must be two numbers"),
        ({"service_rates": (1, 0)}, r"service_rates\[1\] is 0"),
        ({"service_rates": (1, 1e40)}, "too far apart"),
        ({"arrival_rate": math.nan}, "arrival_rate is nan"),
        ({"routing": "random"}, "The choices are: shortest_delay, shortest_queue"),
        ({"tie": 1.5}, "tie is 1.5"),
    ],
)
def test_a_bad_argument_is_named(change, message):
    with pytest.raises(qc.ModelError, match=message):
        qc.ParallelQueues(**{"arrival_rate": 1, "service_rates": (1, 2)} | change)


def test_a_bad_question_is_named():
    model = at_load(0.5, (1, 2))
    for question, message in (
        (lambda: model.solve("spectral"), "The choices are: auto, compensation, peeling"),
        (lambda: model.solve().probability((1, -1)), r"state\[1\] is -1"),
        (lambda: model.solve().queues[0].conditional_arrival_rate([1, 0.5]), r"n\[1\] is 0.5"),
        (lambda: model.transient(-1), "t is -1"),
    ):
        with pytest.raises(qc.ModelError, match=message):
            question()


@pytest.mark.parametrize("load", [1, 1.5, 1 - 1e-14])
def test_a_load_of_one_or_more_is_unstable(load):
    with pytest.raises(qc.UnstableError, match="two servers can finish 3") as caught:
        at_load(load, (1, 2)).solve()
    close(caught.value.load, load)


@pytest.mark.parametrize(
    "question",
    [
        lambda: at_load(1 - 1e-9, (1, 2)).solve().joint,
        lambda: at_load(1 - 1e-9, (1, 1e9)).solve(),
        lambda: at_load(1 - 1e-9, (1, 1e9), routing="shortest_queue").solve(),
        lambda: at_load(2, (1, 2)).transient(1e300),
    ],
)
def test_what_is_too_large_is_refused(question):
    with pytest.raises(qc.TooLargeError):
        question()


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs interval timers")
@pytest.mark.parametrize(
    ("method", "routing", "ratio", "caller"),
    [
        ("compensation", "shortest_delay", 1000, "_grow"),
        ("peeling", "shortest_queue", 1000, "__init__"),
    ],
)
def test_a_signal_stops_a_long_solve(method, routing, ratio, caller):
    running = []

    def interrupt(number, frame):
        running.append(frame.f_code.co_name)
        if running[-3:] == [caller] * 3:  # so the kernel lets signals in
            raise KeyboardInterrupt

    previous = signal.signal(signal.SIGALRM, interrupt)
    signal.setitimer(signal.ITIMER_REAL, 0.02, 0.02)
    try:
        with pytest.raises(KeyboardInterrupt):
            at_load(0.99999, (1, ratio), routing=routing).solve(method)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)


def test_the_command_reports_each_queue(tmp_path, capsys):
    path = tmp_path / "model.toml"
    path.write_text('type = "parallel_queues"\narrival_rate = 1.8\nservice_rates = [1, 2]')
    assert main(["solve", str(path), "--json"]) == 0
    measures = json.loads(capsys.readouterr().out)["measures"]
    chain = EnumeratedQueues(qc.read_model(path))
    close(chain.sojourn(erlang("sf", measures["sojourn"]["p99"])), 0.01)
    close(measures["queues"][1]["sojourn"]["mean"], chain.sojourn(np.divide, [1]))
    assert main(["solve", str(path)]) == 0
    assert "queues.0.customers" in capsys.readouterr().out


def test_the_example_finds_the_best_split_and_ranks_the_rules_as_it_says():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples/routing_rules.py"))
    for rate in 5 * np.array(example["LOADS"]):
        slow = np.linspace(max(rate - 4, 0), min(rate, 1), 100_000, endpoint=False)[int(rate > 4) :]
        best = (slow / (1 - slow) + (rate - slow) / (4 - rate + slow)).min() / rate
        close(example["split_at_random"](rate).mean(), best, 1e-8)
        delay, queue = (example["routed"](rate, f"shortest_{x}").mean() for x in ("delay", "queue"))
        assert delay < min(queue, best)
        assert (queue > best) == (rate < 3)
