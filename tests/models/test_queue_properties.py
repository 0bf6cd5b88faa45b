import numpy as np
import pytest
from effort import cases
from oracles import close
from random_models import any_duration, any_stream, any_unit, pick
from scipy import stats

import qbdcore as qc

LOADS = 1e-6, 1e-3, 0.5, 0.95, 1 - 1e-5, 1 - 1e-9


def figures(solution, unit):
    counts = solution.customers, solution.waiting
    return [
        *(x for count in counts for x in (count.mean(), count.std(), count.pmf(0), count.sf(7))),
        solution.wait.sf(unit),
        solution.sojourn.std() / unit,
        solution.delay_probability,
        solution.blocking_probability,
    ]


def assert_balanced(queue, solution, rtol):
    served = queue.service.mean() / (1 - queue.feedback)
    admitted = solution.throughput + (
        solution.waiting.mean() / queue.patience.mean() if queue.patience else 0
    )
    close(admitted + queue.arrivals.rate * solution.blocking_probability, queue.arrivals.rate, rtol)
    close(solution.wait.mean() * admitted, solution.waiting.mean(), rtol)
    close(solution.sojourn.mean() * admitted, solution.customers.mean(), rtol)
    close(solution.wait.sf(0), solution.delay_probability, rtol)
    close(solution.utilization * queue.servers, solution.throughput * served, rtol)


@pytest.mark.parametrize("seed", cases(24))
def test_flows_balance_and_littles_law_holds_in_any_unit(seed):
    def drawn(unit):
        rng = np.random.default_rng(seed)
        servers, room = pick(rng, 1, np.int8(2), 6), pick(rng, None, None, 0, 1, 40)
        patience = pick(rng, None, None, qc.Exponential(mean=unit * 10 ** rng.uniform(-3, 1)))
        load = pick(rng, *LOADS, *[1, 8] * (room is not None or patience is not None))
        feedback = pick(rng, 0, 0, 0.5)
        queue = qc.Queue(
            arrivals=any_stream(rng, load * int(servers) / unit, batches=servers < 6),
            service=any_duration(rng, unit * (1 - feedback)),
            servers=servers,
            capacity=None if room is None else servers + room,
            patience=patience,
            admission=pick(rng, 1, 1, [1, 0.5, 1], [1, 1, 0.25]),
            feedback=feedback,
        )
        return queue, 1e-9 + (1e-13 / (1 - load) if room is patience is None else 0)

    unit = any_unit(np.random.default_rng([seed, 1]))
    (queue, rtol), (plain, _) = drawn(unit), drawn(1.0)
    assert_balanced(queue, solution := queue.solve(), rtol)
    close(figures(solution, unit), figures(plain.solve(), 1), rtol)


@pytest.mark.parametrize("seed", cases(6))
@pytest.mark.parametrize(
    "method",
    [
        "auto",
        "cyclic_reduction",
        "logarithmic_reduction",
        "low_rank",
        "spectral_expansion",
        "successive_substitution",
    ],
)
def test_each_method_gives_the_mean_of_pollaczek_and_khinchine(method, seed):
    rng = np.random.default_rng([seed, len(method)])
    is_classical = method in ("spectral_expansion", "successive_substitution")
    unit, load = any_unit(rng), pick(rng, *LOADS[: 4 if is_classical else None])
    service = any_duration(rng, unit)
    solution = qc.Queue(arrivals=qc.Poisson(load / unit), service=service).solve(method)
    wait = load * unit * (1 + service.scv()) / 2 / (1 - load)
    close(solution.wait.mean(), wait, 1e-9 + 1e-13 / (1 - load))


@pytest.mark.parametrize("seed", cases(8))
def test_the_symbolic_and_the_regenerative_method_agree_on_erlang_service(seed):
    rng = np.random.default_rng(seed)
    unit, load, stages = any_unit(rng), pick(rng, *LOADS), pick(rng, 1, 2, 7)
    symbolic, general = (
        qc.Queue(arrivals=qc.Poisson(load / unit), service=service).solve(method)
        for service, method in (
            (qc.Erlang(stages, mean=unit), "symbolic"),
            (stats.gamma(stages, scale=unit / stages), "regenerative"),
        )
    )
    close(figures(general, unit), figures(symbolic, unit), 1e-6 + 1e-13 / (1 - load))


@pytest.mark.parametrize("seed", cases(12))
def test_the_methods_for_a_capacity_agree(seed):
    rng = np.random.default_rng(seed)
    unit, load = any_unit(rng), pick(rng, *LOADS, 1, 20)
    queue = qc.Queue(
        arrivals=any_duration(rng, unit / load),
        service=any_duration(rng, unit),
        capacity=pick(rng, 1, 2, 9, 40),
    )
    expected = figures(queue.solve("level_reduction"), unit)
    assert_balanced(queue, solution := queue.solve("strip_doubling"), 1e-9)
    close(figures(solution, unit), expected, 1e-9)
    try:
        explicit = queue.solve("explicit_r")
    except qc.ConvergenceError:
        assert queue.capacity > 1  # its powers lose digits, and it must then say so
    else:
        close(figures(explicit, unit), expected, 1e-7)
