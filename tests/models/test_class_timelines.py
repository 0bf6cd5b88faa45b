"""Several classes in a timeline."""

import numpy as np
import pytest
from oracles import close

import qbdcore as qc

ONE, TWO = qc.Exponential(mean=1), qc.Erlang(2, mean=1)
CALLS = qc.MarkedMAP([[-2, 1], [3, -6]], [[[1, 0], [1, 1]], [[0, 0], [0, 1]]])
DAY = {"arrivals.rate": [2, 3, 0, 1], "servers": [3, 1, 0, 2]}


def figures(span):
    shares = span.service_level(0.8), span.abandonment_probability, span.blocking_probability
    return span.wait.mean(), span.customers.mean(), span.utilization, *shares


@pytest.mark.parametrize("discipline", ["fcfs", "priority", "preemptive"])
def test_a_steady_timeline_has_the_steady_state_of_each_class(discipline):
    services = [ONE / 2, ONE if discipline == "preemptive" else TWO]
    desk = qc.MultiClassQueue(
        arrivals=CALLS, services=services, servers=2, capacity=5, patience=[ONE, None],
        discipline=discipline,
    )  # fmt: skip
    day = qc.Timeline(desk, {}, lengths=[1, 2], start="steady").solve()
    close(day.at(2).classes[1].customers.var(), desk.solve().classes[1].customers.var(), 1e-8)
    for found, expected in zip(day.classes, desk.solve().classes, strict=True):
        close(figures(found), figures(expected), 1e-8)


@pytest.mark.parametrize("shift_end", ["finish", "requeue"])
def test_alike_classes_in_order_of_arrival_wait_as_one_does(shift_end):
    shared = {"capacity": 5, "servers": 1}
    one = qc.Queue(arrivals=qc.Poisson(1), service=TWO, patience=ONE * 3, **shared)
    two = qc.MultiClassQueue(
        arrivals=[qc.Poisson(1), qc.Poisson(2)],
        services=[TWO] * 2,
        patience=[ONE * 3] * 2,
        **shared,
    )
    expected, found = (
        qc.Timeline(x, DAY, lengths=1, shift_end=shift_end).solve() for x in (one, two)
    )
    assert found.accuracy.exact
    close(figures(found), figures(expected), 1e-8)
    close(found.classes[0].wait.sf(1.3), expected.wait.sf(1.3), 1e-8)


@pytest.mark.parametrize(
    ("discipline", "shift_end", "method"),
    [
        ("priority", "finish", "exact"),
        ("priority", "finish", "exponential"),
        ("priority", "requeue", "exact"),
        ("preemptive", "finish", "exact"),
    ],
)
def test_the_waits_of_each_class_add_up_to_its_line(discipline, shift_end, method):
    desk = qc.MultiClassQueue(
        arrivals=[qc.Poisson(1)] * 2, services=[ONE] * 2, patience=[ONE] * 2, discipline=discipline
    )
    changes = {"servers": [3, 1, 0, 2, 2], "arrivals.0.rate": [1, 0, 1, 0.5, 0]}
    changes["arrivals.1.rate"] = [1, 2, 0, 0.5, 0]
    day = qc.Timeline(desk, changes, lengths=[1, 1, 1, 1, 25], shift_end=shift_end).solve(method)
    # Service and patience end at the same rate, so the number present is that of M/M/infinity.
    if shift_end == "requeue":
        close(day.classes[0].customers.mean() * 29, 2.5, 1e-8)
    # Little's law holds for the first wait if nobody goes back into the line.
    for k in range(2 if discipline == "priority" else 1) if shift_end == "finish" else ():
        own = day.classes[k]
        close(own.wait.mean() * own.arrivals, own.waiting.mean() * 29, 1e-8)


def test_staffing_meets_the_target_of_each_class_and_can_spare_nobody():
    desk = qc.MultiClassQueue(
        arrivals=[qc.Poisson(1), qc.Poisson(3)], services=[ONE] * 2, discipline="priority"
    )
    day = qc.Timeline(desk, {"arrivals.rate": [2, 4]}, lengths=2)
    until = ["classes.0: 90% within 0.1", "classes.1: 80% within 0.5"]
    servers = qc.staff(day, until=until, method="exponential").servers

    def meets(servers):
        found = qc.Timeline(desk, day.changes | {"servers": servers}, lengths=2).solve(
            "exact", 1e-8
        )
        levels = [
            [x.classes[0].service_level(0.1), x.classes[1].service_level(0.5)]
            for x in found.intervals
        ]
        return (np.array(levels) >= [0.9, 0.8]).all()

    assert [meets(servers - x) for x in np.array([[0, 0], [1, 0], [0, 1]])] == [True, False, False]
