"""Each fast path agrees with the general route, which knows only the model's description."""

import numpy as np
import pytest
from effort import cases
from oracles import close
from random_models import any_duration, any_stream, any_unit, pick

import qbdcore as qc
from qbdcore._engine.measures import ChainMeasures
from qbdcore._engine.steady import steady_state
from qbdcore._solvers.boundary import one_class_weights
from qbdcore.models._routing.transient import _band

N = np.arange(6)


def two_phases(rng, mean):
    return pick(
        rng, qc.Erlang(2, mean=mean), qc.HyperExponential([0.25, 0.75], [0.5 / mean, 1.5 / mean])
    )


def queues(rng):
    """By the name of the fast path: a model, and the method that takes it."""
    unit, load, servers = any_unit(rng), rng.uniform(0.2, 0.9), int(rng.integers(1, 4))
    rate, mean = load * servers / unit, unit * rng.uniform(0.7, 1)
    slowdown = {
        "arrival_rate": rate,
        "servers": servers,
        "fast_rate": 1 / mean,
        "slow_rate": 1 / unit,
        "capacity": pick(rng, None, None, servers, servers + 5),
        "abandonment_rate": pick(rng, 0, 0.3 / unit),
    }
    source = qc.IPP(load * 3 / unit, 1 / unit, 2 / unit)
    failing = {"service_rate": 1.5 / unit, "failure_rate": 0.2 / unit, "repair_rate": 1 / unit}
    separated = "separation_of_variables"
    return {
        "map/ph/c": lambda: (
            qc.Queue(
                arrivals=any_stream(rng, rate, False),
                service=any_duration(rng, unit),
                servers=servers,
            ),
            "low_rank",
        ),
        "symbolic": lambda: (
            qc.Queue(arrivals=qc.Poisson(load / unit), service=qc.Erlang(3, mean=unit)),
            "symbolic",
        ),
        "explicit r": lambda: (
            qc.Queue(
                arrivals=two_phases(rng, unit / load), service=two_phases(rng, unit), capacity=4
            ),
            "explicit_r",
        ),
        "setup": lambda: (
            qc.SetupQueue(
                arrival_rate=rate, service_rate=1 / unit, setup_rate=0.6 / mean, servers=servers
            ),
            "product_form",
        ),
        "column sweep": lambda: (qc.SlowdownQueue(**slowdown), "column_sweep"),
        "first passage": lambda: (qc.SlowdownQueue(**slowdown), "first_passage"),
        "unlike": lambda: (
            qc.HeterogeneousQueue(
                arrivals=qc.Poisson(2 * load / unit),
                services=[two_phases(rng, x) for x in (unit, mean)],
            ),
            separated,
        ),
        "breakdown": lambda: (
            qc.BreakdownQueue(arrivals=qc.Poisson(rate), servers=servers, **failing),
            separated,
        ),
        "on-off": lambda: (
            qc.OnOffQueue(sources=[source], counts=[servers], service_rate=servers / unit),
            separated,
        ),
    }


def figures(found):
    times = found.wait.mean() * np.array([0.1, 1, 5])
    shares = "delay_probability blocking_probability abandonment_probability throughput utilization"
    return [
        *found.customers.pmf(N),
        *found.waiting.sf(N),
        found.customers.var(),
        *found.wait.sf(times),
        found.wait.std(),
        *(getattr(found, name) for name in shares.split()),
    ]


@pytest.mark.parametrize("seed", cases(5))
@pytest.mark.parametrize("name", queues(np.random.default_rng()))
def test_a_fast_path_of_a_queue(name, seed):
    model, method = queues(np.random.default_rng(seed))[name]()
    fast, general = model.solve(method), ChainMeasures(steady_state(model._description()))
    assert fast.accuracy.method == method
    close(figures(fast), figures(general), 1e-8)


@pytest.mark.parametrize("seed", cases(3))
def test_the_regenerative_method(seed):
    from scipy import stats

    rng = np.random.default_rng(seed)
    arrivals, stages = qc.Poisson(rng.uniform(0.1, 0.9)), int(rng.integers(1, 5))
    fast = qc.Queue(arrivals=arrivals, service=stats.gamma(stages, scale=1 / stages)).solve()
    twin = qc.Queue(arrivals=arrivals, service=qc.Erlang(stages, mean=1))
    close(figures(fast), figures(ChainMeasures(steady_state(twin._description()))), 1e-6)


@pytest.mark.parametrize("seed", cases(5))
def test_the_forms_of_a_buffer_and_the_product_form(seed):
    rng = np.random.default_rng(seed)
    first, second = two_phases(rng, 1), two_phases(rng, rng.uniform(0.5, 2))
    loop = qc.ClosedTandem(first=first, second=second, population=5)
    for method in ("kronecker", "explicit_r"):
        general = steady_state(loop._description()).count("first")
        close(loop.solve(method).queues[0].customers.pmf(N), general.pmf(N), 1e-8)
    service = qc.HypoExponential(rng.uniform(3.5, 9, 3))
    changed = qc.ProductFormQueue(arrival_rate=1, service=service)
    close(
        changed.solve().customers.pmf(N),
        steady_state(changed._description()).count("customers").pmf(N),
    )
    close(changed.transient(3000).customers.pmf(N), changed.solve().customers.pmf(N), 1e-8)


@pytest.mark.parametrize("seed", cases(4))
def test_the_priority_recursions(seed):
    rng = np.random.default_rng(seed)
    servers, preemptive = pick(rng, (1, True), (1, False), (3, True))
    services = rng.uniform(0.5, 2, 2)
    model = qc.PriorityQueue(
        arrival_rates=servers * services * rng.uniform(0.1, 0.3, 2),
        service_rates=services,
        servers=servers,
        preemptive=preemptive,
    )
    fast, general = model.solve(), model.solve("sparse", 1e-15)
    assert fast.accuracy.method != "sparse"
    close(fast.joint[:5, :5], general.joint[:5, :5], 1e-9)


@pytest.mark.parametrize("seed", cases(4))
@pytest.mark.parametrize("method", ["compensation", "peeling"])
def test_the_compensation_approach(method, seed):
    rng = np.random.default_rng(seed)
    speed = int(rng.integers(1, 4))
    model = qc.ParallelQueues(
        arrival_rate=rng.uniform(0.3, 0.7) * (1 + speed), service_rates=(1, speed)
    )
    chain, _ = _band(model._rates(), {"steps": 120, 0: 120, 1: 120})
    general = np.bincount(chain.counts["second"], one_class_weights(chain.moves)[0])
    close(model.solve(method).queues[1].customers.pmf(N), general[:6], 1e-9)
