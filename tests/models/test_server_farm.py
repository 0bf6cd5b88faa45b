import json
import math
import pickle

import numpy as np
import pytest
from effort import cases
from oracles import close, explore, marginal
from routing_oracle import EnumeratedQueues
from scipy import stats
from scipy.linalg import expm

import qbdcore as qc
from qbdcore.cli import main

ONE = qc.Exponential(mean=1)
# Selen's table 7.1: a mean of 1, and the variances 1/3, 1, 5 and 10.
SIZES = [
    stats.uniform(0, 2),
    ONE,
    stats.weibull_min(0.5, scale=0.5),
    stats.lognorm(math.sqrt(math.log(11)), scale=11**-0.5),
]
# Table 7.2, by the speed ratio and the load. The rows are the mean and the standard deviation at
# the first server and at the second; the columns a simulation for each size, and the approximation.
TABLE = {
    (2, 0.7): [
        [0.9139, 0.9232, 0.9223, 0.9361, 0.9077],
        [1.0404, 1.0505, 1.0560, 1.0704, 1.0462],
        [2.0111, 2.0289, 2.0222, 2.0519, 2.0329],
        [2.0302, 2.0465, 2.0506, 2.0813, 2.0484],
    ],
    (2, 0.9): [
        [3.2244, 3.2797, 3.2316, 3.2396, 3.2188],
        [3.2208, 3.2716, 3.2186, 3.2002, 3.2161],
        [6.6841, 6.7915, 6.6834, 6.6988, 6.6424],
        [6.4289, 6.5288, 6.4186, 6.3828, 6.4091],
    ],
    (4, 0.7): [
        [0.4688, 0.4747, 0.4705, 0.4667, 0.4741],
        [0.6685, 0.6730, 0.6700, 0.6652, 0.6655],
        [2.5386, 2.5507, 2.5177, 2.4997, 2.5866],
        [2.5082, 2.5179, 2.4936, 2.4744, 2.5457],
    ],
    (4, 0.9): [
        [1.8662, 1.8793, 1.8830, 1.9400, 1.8813],
        [1.9404, 1.9539, 1.9801, 2.0394, 1.9566],
        [8.2405, 8.2773, 8.2631, 8.4863, 8.3642],
        [7.6982, 7.7507, 7.8485, 8.0912, 7.7692],
    ],
}


def farm(load, speeds, job_size=ONE):
    rate = load * sum(speeds) / job_size.mean()
    return qc.ServerFarm(arrival_rate=rate, speeds=speeds, job_size=job_size)


def figures(solution):
    return [x for q in solution.queues for x in (q.customers.mean(), q.customers.std())]


@pytest.mark.parametrize(("ratio", "load"), TABLE)
@pytest.mark.parametrize(("column", "rtol"), list(enumerate([0.012, 0.018, 0.015, 0.045])))
def test_the_default_is_near_the_simulations_of_table_7_2(ratio, load, column, rtol):
    solution = farm(load, (1, ratio), SIZES[column]).solve()
    close(figures(solution), np.array(TABLE[ratio, load])[:, column], rtol)
    assert solution.accuracy.exact is (SIZES[column] is ONE)


@pytest.mark.parametrize(("ratio", "load"), TABLE)
def test_single_queue_gives_the_last_column_of_table_7_2(ratio, load):
    solution = farm(load, (1, ratio)).solve("single_queue")
    published = np.array(TABLE[ratio, load])[:, -1]
    # The first server's coefficients are printed to three digits, which moves a rate by 1.5%.
    close(figures(solution)[:2], published[:2], 0.015)
    close(figures(solution)[2:], published[2:], 5e-5)
    assert (solution.accuracy.method, solution.accuracy.exact) == ("single_queue", False)


@pytest.mark.parametrize("seed", cases(10))
def test_single_queue_is_within_three_percent_in_any_unit_and_order(seed):
    rng = np.random.default_rng(seed)
    speeds = 10 ** rng.uniform(-12, 12) * rng.permutation([1, rng.integers(1, 5)])
    load = rng.uniform(0.3, 0.99) if seed % 2 else 1 - 10 ** rng.uniform(-9, -2)
    model = farm(load, speeds, qc.Erlang(2, mean=10 ** rng.uniform(-12, 12)))
    pairs = zip(model.solve("single_queue").queues, model.solve().queues, strict=True)
    for rough, exact in pairs:
        close(rough.customers.mean(), exact.customers.mean(), 0.03)
        close(rough.limiting_arrival_rates, exact.limiting_arrival_rates)
        close(rough.conditional_arrival_rate(8), np.resize(exact.limiting_arrival_rates, 9)[8])


@pytest.mark.parametrize("seed", cases(8))
def test_exponential_jobs_are_counted_as_in_queues_that_serve_in_order(seed):
    rng = np.random.default_rng(seed)
    speeds = rng.permutation([rng.integers(1, 4), rng.choice([1, 4, 5, 9 * rng.random()])])
    mean = 2.0 ** rng.integers(-40, 41)
    load = rng.uniform(0.1, 0.7) if seed % 2 else 10 ** rng.uniform(-6, -1)
    model = farm(load, speeds, qc.Exponential(mean=mean))
    twin = qc.ParallelQueues(arrival_rate=model.arrival_rate, service_rates=speeds / mean)
    solution, chain = model.solve(), EnumeratedQueues(twin)
    close(solution.probability((1, 1)), chain.joint[1, 1])
    close(solution.mean_sojourn, chain.sojourn(np.divide))
    for queue, joining in zip(solution.queues, chain.joining, strict=True):
        close(queue.throughput, model.arrival_rate * joining.sum())
    close(model.transient(mean).joint, twin.transient(mean).joint)


@pytest.mark.parametrize(
    ("job_size", "exact"),
    [
        (stats.expon(scale=2), True),
        (qc.HyperExponential([0.5, 0.5], [3, 3]), True),
        (qc.Erlang(1, mean=2), True),
        (stats.expon(loc=1), False),
        (qc.Erlang(2, mean=2), False),
        (qc.Deterministic(2), False),
    ],
)
def test_only_exponential_sizes_are_marked_exact(job_size, exact):
    model = farm(0.5, (1, 2), job_size)
    assert model.solve().accuracy.exact is exact
    close(figures(model.solve()), figures(farm(0.5, (1, 2)).solve()))
    if not exact and not isinstance(job_size, qc.PhaseType):
        with pytest.raises(qc.ModelError, match="job_size .* must be a phase-type"):
            model.transient(1)


def test_phase_type_jobs_over_time_are_those_of_the_enumerated_chain():
    def rules(state):  # each server's jobs in their first and in their second stage
        for k, (fresh, old) in enumerate(state):
            pace, delays = (
                2 * (k + 1) / max(fresh + old, 1),
                [sum(state[0]) + 1, (sum(state[1]) + 1) / 2],
            )
            joins = 0.5 if delays[0] == delays[1] else delays[k] == min(delays)
            for jobs, rate in (
                ((fresh + 1, old), 1.5 * joins * (sum(map(sum, state)) < 11)),
                ((fresh - 1, old + 1), fresh * pace),
                ((fresh, old - 1), old * pace),
            ):
                yield (*state[:k], jobs, *state[k + 1 :]), rate

    states, generator = explore([((0, 0), (0, 0))], rules)
    shares = dict(zip(states, expm(generator * 0.4)[0], strict=True))
    model = qc.ServerFarm(arrival_rate=1.5, speeds=(1, 2), job_size=qc.Erlang(2, mean=1))
    for k, queue in enumerate(model.transient(0.4).queues):
        close(queue.customers.pmf([0, 1, 2]), marginal(shares, lambda x, k=k: sum(x[k]))[:3], 1e-8)


@pytest.mark.parametrize("speeds", [(1, 5), (2, 3), (math.pi, 1), (1, 2 + 1e-9)])
def test_single_queue_says_when_the_speeds_are_outside_its_range(speeds):
    with pytest.raises(qc.ModelError, match=r"outside the range .* 1, 2, 3 and 4"):
        farm(0.5, speeds).solve("single_queue")


def test_single_queue_refuses_what_its_formulas_cannot_give():
    with pytest.raises(qc.ModelError, match="negative arrival rate"):
        farm(1e-6, (1, 2)).solve("single_queue")
    with pytest.raises(qc.ModelError, match="no joint distribution"):
        farm(0.5, (1, 2)).solve("single_queue").probability((0, 0))
    with pytest.raises(qc.UnstableError):
        farm(1, (1, 2)).solve("single_queue")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"speeds": (1, 2, 5)}, "speeds is .* must be two numbers"),
        ({"job_size": 1.0}, "job_size is the bare number"),
        ({"job_size": stats.pareto(0.5)}, "job_size has .* a mean of inf"),
        ({"job_size": qc.PhaseType([0], [[-1]])}, "job_size is always 0"),
    ],
)
def test_a_bad_argument_is_named(change, message):
    with pytest.raises(qc.ModelError, match=message):
        qc.ServerFarm(**{"arrival_rate": 1, "speeds": (1, 2), "job_size": ONE} | change)


def test_a_farm_prints_and_pickles():
    model = farm(0.5, np.array([1, 2]), qc.Deterministic(2))
    names = {"ServerFarm": qc.ServerFarm, "Deterministic": qc.Deterministic}
    assert model == pickle.loads(pickle.dumps(model)) == eval(repr(model), names)


@pytest.mark.parametrize(("method", "mean"), [("auto", 2.0258), ("single_queue", 2.0329)])
def test_the_command_solves_a_farm(method, mean, tmp_path, capsys):
    path, size = tmp_path / "farm.json", {"type": "deterministic", "value": 1}
    model = {"type": "server_farm", "arrival_rate": 2.1, "speeds": [1, 2], "job_size": size}
    path.write_text(json.dumps(model))
    assert main(["solve", str(path), "--json", "--method", method]) == 0
    report = json.loads(capsys.readouterr().out)
    close(report["measures"]["queues"][1]["customers"]["mean"], mean, 5e-5)
    assert report["accuracy"]["exact"] is False
