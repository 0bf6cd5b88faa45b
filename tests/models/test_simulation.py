"""Ciw's seeded simulations hold the exact answers within their confidence intervals."""

import ciw
import numpy as np
from scipy import stats

import qbdcore as qc

RUNS, WARM_UP = 10, 30


def assert_within_intervals(exact, model, horizon, estimates):
    samples = []
    for seed in range(RUNS):
        ciw.seed(seed)
        simulation = ciw.Simulation(model)
        simulation.simulate_until_max_time(horizon + 2 * WARM_UP)
        records = simulation.get_all_records()
        samples.append(estimates([x for x in records if 0 <= x.arrival_date - WARM_UP < horizon]))
    radius = stats.t.isf(0.0005, RUNS - 1) * stats.sem(samples)
    np.testing.assert_array_less(np.abs(np.mean(samples, axis=0) - exact), radius)
    np.testing.assert_array_less(radius, 0.25 * np.array(exact))


def test_a_queue_of_three_servers_agrees_with_its_simulation():
    solution = qc.Queue(
        arrivals=qc.HyperExponential([0.25, 0.75], [1, 4]),
        service=qc.Erlang(2, rate=2),
        servers=3,
        capacity=5,
    ).solve()
    model = ciw.create_network(
        arrival_distributions=[
            ciw.dists.MixtureDistribution([ciw.dists.Exponential(x) for x in (1, 4)], [0.25, 0.75])
        ],
        service_distributions=[ciw.dists.Gamma(2, 0.5)],
        number_of_servers=[3],
        queue_capacities=[2],
    )

    def estimates(records):
        served = [x for x in records if x.record_type == "service"]
        lost = [x.arrival_date for x in records if x.record_type == "rejection"]
        starts, ends = np.array(sorted((x.arrival_date, x.exit_date) for x in served)).T
        emptied = np.maximum.accumulate(ends)[:-1]
        idle = (starts[1:] - emptied)[starts[1:] > emptied]
        return [
            len(lost) / len(records),
            np.mean([x.waiting_time > 0.2 for x in served]),
            idle.mean(),
            (emptied[-1] - starts[0] - idle.sum()) / len(idle),
            np.mean(np.diff(np.sort(ends)) > 0.5),
            np.mean(np.diff(np.sort(lost)) > 1),
        ]

    exact = [
        solution.blocking_probability,
        solution.wait.sf(0.2),
        solution.idle_period.mean(),
        solution.busy_period.mean(),
        solution.departures.interarrival.sf(0.5),
        solution.overflow.interarrival.sf(1),
    ]
    assert_within_intervals(exact, model, 1200, estimates)


def test_a_network_with_a_loop_agrees_with_its_simulation():
    # Ciw holds back a customer who finds a station full, so here none has a capacity.
    solution = qc.Network(
        sources={"in": qc.Erlang(2, mean=1)},
        stations={
            "a": qc.Station(qc.Erlang(2, mean=0.8), servers=2),
            "b": qc.Station(qc.Exponential(rate=2)),
        },
        routes=[qc.Route("in", "a"), qc.Route("a", "b", 0.75), qc.Route("b", "a", 0.25)],
    ).solve("exact")
    model = ciw.create_network(
        arrival_distributions=[ciw.dists.Gamma(2, 0.5), None],
        service_distributions=[ciw.dists.Gamma(2, 0.4), ciw.dists.Exponential(2)],
        number_of_servers=[2, 1],
        routing=[[0.0, 0.75], [0.25, 0.0]],
    )

    def estimates(records):
        delays = [np.mean([x.waiting_time > 0.1 for x in records if x.node == n]) for n in (1, 2)]
        leaving = sum(x.destination == -1 for x in records)
        return [
            *delays,
            leaving / 1000,
            sum(x.exit_date - x.arrival_date for x in records) / leaving,
        ]

    exact = [*(solution[x].wait.sf(0.1) for x in "ab"), solution.throughput, solution.mean_sojourn]
    assert_within_intervals(exact, model, 1000, estimates)


def test_staged_patience_under_bursts_agrees_with_its_simulation():
    solution = qc.Queue(
        arrivals=qc.HyperExponential([0.25, 0.75], [1, 4]),
        service=qc.Erlang(2, rate=2),
        servers=2,
        patience=stats.uniform(0.5, 1),
    ).solve()
    model = ciw.create_network(
        arrival_distributions=[
            ciw.dists.MixtureDistribution([ciw.dists.Exponential(x) for x in (1, 4)], [0.25, 0.75])
        ],
        service_distributions=[ciw.dists.Gamma(2, 0.5)],
        number_of_servers=[2],
        reneging_time_distributions=[ciw.dists.Uniform(0.5, 1.5)],
    )

    def estimates(records):
        served, left = (
            [x.waiting_time for x in records if x.record_type == kind]
            for kind in ("service", "renege")
        )
        return [len(left) / len(records), np.mean(served), np.mean(left)]

    waits = solution.served_wait.mean(), solution.abandoned_wait.mean()
    assert_within_intervals([solution.abandonment_probability, *waits], model, 500, estimates)
