"""Timelines against a chain enumerated separately, closed forms and a simulation."""

import math
import pickle

import ciw
import numpy as np
import pytest
from oracles import close
from scipy import integrate, stats
from timeline_oracle import Interval, Oracle

import qbdcore as qc

ONE = qc.Exponential(mean=1)
MM1 = qc.Queue(arrivals=qc.Poisson(1), service=ONE)
SERVICES = {
    "exponential": ([1.0], [[-1.0]]),
    "two phases": ([0.7, 0.3], [[-3.0, 2.0], [0.2, -1.0]]),
    "some need none": ([0.5, 0.3], [[-3.0, 2.0], [0.0, -1.0]]),
}


@pytest.mark.parametrize("shift_end", ["finish", "requeue"])
@pytest.mark.parametrize("service", SERVICES)
def test_every_kind_of_change_matches_a_chain_with_each_server_listed(service, shift_end):
    initial, generator = SERVICES[service][0], np.array(SERVICES[service][1])
    lengths, rates, servers = [1, 0.5, 0.3, 0.8, 1], [3, 4, 0, 1, 2], [3, 1, 0, 0, 3]
    capacities, speeds, patience = [6, 3, 6, 5, 6], [1, 0.5, 1, 1, 2], [0.4, 1, 0.2, 0.5, 0.3]
    rows = zip(lengths, rates, servers, capacities, speeds, patience, strict=True)
    oracle = Oracle(
        [Interval(x, [r / 2, r / 4], c, k, initial, generator * s, p) for x, r, c, k, s, p in rows],
        shift_end,
    )
    queue = qc.Queue(
        arrivals=qc.BMAP([[-0.75]], [[[0.5]], [[0.25]]]),
        service=qc.PhaseType(initial, generator),
        patience=ONE,
    )
    changes = {"arrivals.rate": rates, "servers": servers, "capacity": capacities}
    changes |= {"speed": speeds, "patience.rate": patience}
    solution = qc.Timeline(queue, changes, lengths=lengths, shift_end=shift_end).solve()
    for i in (0, 1, 3, 4):
        found, admitted = solution.intervals[i], oracle.admitted(i)
        close(found.blocking_probability, 1 - admitted / (rates[i] * lengths[i]), 1e-8)
        close(found.abandonment_probability, oracle.after(i, 200)[1] / admitted, 1e-8)
        for t in (0.35, 1.7):
            waiting, gave_up = oracle.after(i, t)
            close(found.wait.sf(t), waiting / admitted, 1e-8)
            close(found.service_level(t) * found.arrivals, admitted - waiting - gave_up, 1e-8)
        present = [len(busy) + w for busy, w in oracle.states[i][:-1]]
        at = solution.at(oracle.edges[i] + 0.2).customers.mean()
        close(at, oracle.present(i, 0.2)[:-1] @ present, 1e-9)


@pytest.mark.parametrize("start", ["steady", "periodic"])
@pytest.mark.parametrize(
    "queue",
    [
        qc.Queue(arrivals=qc.Poisson(2.7), service=ONE, servers=3),
        qc.Queue(
            arrivals=qc.MMPP([[-1, 1], [2, -2]], [1, 5]),
            service=qc.Erlang(2, mean=1),
            servers=2,
            patience=qc.Exponential(mean=2),
            admission=[1, 1, 0.9],
            feedback=0.1,
        ),
    ],
    ids=["M/M/3", "everything"],
)
def test_a_timeline_without_change_is_the_steady_state(queue, start):
    steady, found = queue.solve(), qc.Timeline(queue, {}, lengths=[2, 1], start=start).solve()

    def figures(x):
        return [
            *(x.wait.mean(), x.wait.std(), x.wait.moment(3), x.wait.pdf(0.4), x.wait.ppf(0.9)),
            *(x.wait.cdf(4.5), x.service_level(0.5), x.delay_probability, x.utilization),
            *(x.abandonment_probability, x.blocking_probability, x.customers.var()),
        ]

    close(figures(found.intervals[0]), figures(steady), 1e-7)


def test_with_patience_like_service_the_number_present_is_poisson():
    queue = qc.Queue(arrivals=qc.Poisson(1), service=ONE, patience=ONE)
    changes = {"arrivals.rate": [300, 20], "servers": [250, 90]}
    day = qc.Timeline(queue, changes, lengths=2, shift_end="requeue").solve()
    mean = 20 + (300 * -math.expm1(-2) - 20) * math.exp(-0.5)
    close(
        day.at(2.5).customers.pmf([130, 165, 200]), stats.poisson(mean).pmf([130, 165, 200]), 1e-8
    )
    assert 0 < day.accuracy.truncated_mass < 1e-11


def test_those_who_come_before_opening_wait_for_it():
    changes = {"arrivals.rate": [1, 0], "servers": [0, 40]}
    day = qc.Timeline(MM1, changes, lengths=[2, 1]).solve()
    wait = day.wait  # uniform from 0 to 2
    close([wait.mean(), wait.var(), wait.pdf(0.7), wait.ppf(0.25)], [1, 1 / 3, 0.5, 0.5], 1e-8)
    close(wait.lst(1.5), -math.expm1(-3) / 3, 1e-7)
    assert (day.intervals[1].service_level(0), day.intervals[1].wait.ppf(0.9)) == (1, 0)


def test_the_moments_and_the_density_of_a_wait_across_changes_agree_with_its_tail():
    changes = {"arrivals.rate": [4, 1, 2], "servers": [1, 3, 2]}
    wait = qc.Timeline(MM1, changes, lengths=1, start=3).solve().intervals[0].wait
    edges, rule = [0, 1, 2, 4, 9, 30], integrate.fixed_quad
    pieces = [rule(lambda t: 2 * t * wait.sf(t), *edges[i : i + 2], n=14)[0] for i in range(5)]
    close(wait.moment(2), sum(pieces), 1e-7)
    close(rule(wait.pdf, 1, 2, n=12)[0], wait.sf(1) - wait.sf(2), 1e-7)


def test_a_line_that_empties_in_a_later_interval_has_its_mean():
    queue = qc.Queue(arrivals=qc.Poisson(95), service=ONE, servers=110)
    day = qc.Timeline(queue, {}, lengths=[3, 30, 3], start="steady").solve()
    close(day.intervals[0].wait.mean(), queue.solve().wait.mean(), 1e-8)


def test_a_long_interval_settles():
    queue = qc.Queue(arrivals=qc.Poisson(8), service=ONE, servers=10)
    day = qc.Timeline(queue, {}, lengths=1e9).solve()
    steady = queue.solve()
    close(day.service_level(0.3), steady.service_level(0.3), 1e-6)
    close(day.wait.mean(), steady.wait.mean(), 1e-6)


def test_a_period_near_its_limit_is_found():
    day = qc.Timeline(MM1, {"arrivals.rate": 0.97}, lengths=[1, 2], start="periodic").solve()
    close(day.customers.mean(), 0.97 / 0.03, 1e-8)


def test_a_period_is_what_many_days_lead_to():
    rates, servers = [1, 4, 2], [2, 3, 1]
    queue = qc.Queue(arrivals=qc.Poisson(1), service=qc.Erlang(2, mean=0.7))
    day = qc.Timeline(
        queue, {"arrivals.rate": rates, "servers": servers}, lengths=1, start="periodic"
    )
    days = qc.Timeline(queue, {"arrivals.rate": rates * 90, "servers": servers * 90}, lengths=1)
    found, late = day.solve().intervals[2], days.solve().intervals[-31]
    close([found.wait.mean(), found.wait.sf(7)], [late.wait.mean(), late.wait.sf(7)], 1e-5)


@pytest.mark.parametrize(("shift_end", "most"), [("finish", 6), ("requeue", 4)])
def test_a_period_with_too_much_work_gives_both_amounts(shift_end, most):
    changes = {"arrivals.rate": [3, 4], "servers": [3, 1]}
    with pytest.raises(qc.UnstableError, match=f"7 customers arrive.* finish {most}\\."):
        qc.Timeline(MM1, changes, lengths=1, start="periodic", shift_end=shift_end).solve()


def test_another_model_with_too_much_work_gives_both_amounts():
    model = qc.SetupQueue(arrival_rate=1, service_rate=1, setup_rate=1, servers=2)
    with pytest.raises(qc.UnstableError, match=r"5 customers arrive.* finish 4\."):
        qc.Timeline(model, {"arrival_rate": [3, 2]}, lengths=1, start="periodic").solve()


def test_scenarios_pool_their_customers():
    days = [{"arrivals.rate": [1, 2]}, {"arrivals.rate": 4}]
    pooled = qc.Timeline(MM1, {"servers": [2, 3]}, lengths=1, scenarios=days).solve()
    each = [qc.Timeline(MM1, {"servers": [2, 3]} | x, lengths=1).solve() for x in days]
    close(
        pooled.service_level(0.2), np.average([x.service_level(0.2) for x in each], weights=[3, 8])
    )
    close(pooled.scenarios[1].wait.mean(), each[1].wait.mean())


@pytest.mark.parametrize("has_shifts", [True, False])
def test_a_day_matches_ciw(has_shifts):
    """Ciw interrupts every service at a change of shift, which exponential ones do not mind."""
    rates, servers, ends = [3.0, 7.0, 2.0], [4, 6, 3] if has_shifts else [4] * 3, [3, 6, 9]
    rest = {"service": ONE} if has_shifts else {"service": qc.Erlang(2, mean=1), "patience": ONE}
    changes = {"arrivals.rate": rates, "servers": servers}
    queue = qc.Queue(arrivals=qc.Poisson(1), **rest)
    day = qc.Timeline(queue, changes, lengths=3, shift_end="requeue").solve()
    ciw.seed(1)
    in_time = np.zeros((300, 3))
    for counts in in_time:
        shifts = ciw.Schedule(servers, [3, 6, 99], preemption="resample")
        network = ciw.create_network(
            arrival_distributions=[ciw.dists.PoissonIntervals(rates, ends, 9)],
            service_distributions=[
                ciw.dists.Exponential(1) if has_shifts else ciw.dists.Erlang(2, 2)
            ],
            number_of_servers=[shifts if has_shifts else 4],
            reneging_time_distributions=[None if has_shifts else ciw.dists.Exponential(1)],
        )
        simulation = ciw.Simulation(network)
        simulation.simulate_until_max_time(25)
        served = {
            x.id_number: x.arrival_date
            for x in simulation.get_all_records()
            if x.record_type != "renege" and x.waiting_time <= 0.3 and x.arrival_date < 9
        }
        counts[:] = np.histogram(list(served.values()), [0, *ends])[0]
    exact = [x.service_level(0.3) * x.arrivals for x in day.intervals]
    assert (np.abs(in_time.mean(axis=0) - exact) < 3.5 * stats.sem(in_time)).all()


def test_another_model_carries_its_states_over():
    model = qc.BreakdownQueue(
        arrivals=qc.Poisson(1), service_rate=1, failure_rate=1, repair_rate=2, servers=3
    )
    day = qc.Timeline(model, {"failure_rate": [1, 3], "arrivals.rate": [1, 0]}, lengths=1).solve()
    up = 0.4 + (2 / 3 + math.exp(-3) / 3 - 0.4) * math.exp(-2.5)
    close(day.at(1.5).servers_working.mean(), 3 * up, 1e-9)
    assert "servers_working.mean" in day.to_frame()
    with pytest.raises(qc.ModelError, match="cannot follow a customer"):
        day.service_level(1)
    with pytest.raises(qc.ModelError, match=r"number of servers .* changes in interval 1"):
        qc.Timeline(model, {"servers": [3, 4]}, lengths=1)


def test_many_servers_with_phases_are_approximated_and_say_so():
    queue = qc.Queue(arrivals=qc.Poisson(120), service=qc.Erlang(3, mean=4), servers=500)
    found = qc.Timeline(queue, {}, lengths=30).solve()
    assert not found.accuracy.exact
    assert "replaced by an exponential" in repr(found)


def test_a_timeline_is_a_value_that_can_be_swept():
    day = qc.Timeline(MM1, {"servers": np.array([2, 3])}, lengths=[1, 2])
    assert (
        pickle.loads(pickle.dumps(day))
        == day
        == qc.Timeline(MM1, {"servers": [2, 3]}, lengths=(1, 2))
    )
    table = qc.sweep(day, {"changes.servers.1": [1], "model.arrivals.rate": [2]}, ["wait.mean"])
    other = qc.Timeline(MM1, {"servers": [2, 1], "arrivals.rate": 2}, lengths=[1, 2])
    close(table["wait.mean"], other.solve().wait.mean())


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"servers": [1, 2], "arrivals.rate": [1]}, {}, "servers has 2 values, but arrivals.rate"),
        ({"servers": [1, 2]}, {"lengths": [1, -1]}, r"lengths\[1\] is -1"),
        ({"servers": [1, 2]}, {"lengths": math.nan}, "lengths"),
        ({"server": [1]}, {}, "'servers'"),
        ({"servers": []}, {}, "empty"),
        ({"servers": [1, -1]}, {}, "in interval 1, servers is -1"),
        ({"servers": [1, 0]}, {}, "interval 1, the last, has no servers"),
        ({"service": [ONE, qc.Erlang(2, mean=1)]}, {}, "service phases"),
        ({"capacity": [3]}, {"start": 4}, "start is 4"),
        ({}, {"start": "periodc"}, "periodic"),
        ({}, {"scenarios": []}, "scenarios"),
    ],
)
def test_bad_input_is_named(changes, options, message):
    with pytest.raises(qc.ModelError, match=message):
        qc.Timeline(MM1, changes, **{"lengths": 1} | options).solve()
