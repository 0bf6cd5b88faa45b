"""A call centre's day, against a SciPy loop that only carries the state through it."""

import time

import numpy as np
from scipy import sparse, stats

import qbdcore as qc
from bench.harness import Row, race, relative_difference

SERVICE, PATIENCE, WITHIN = 4, 3, 1 / 3  # minutes
DESK = qc.Queue(
    arrivals=qc.Poisson(1),
    service=qc.Exponential(mean=SERVICE),
    patience=qc.Exponential(mean=PATIENCE),
)


def forecast(intervals, a_day=48, peak=60):
    """The calls a minute, and the agents. No two days are the same."""
    days = (np.arange(intervals) + 0.5) / a_day
    rates = peak * (1 + 11 * np.sin(np.pi * days) ** 2) / 12 * (1 - 0.05 * np.sin(days // 1))
    return rates, np.ceil(1.02 * SERVICE * rates).astype(int)


def timeline(rates, servers, length=30, desk=DESK):
    return qc.Timeline(desk, {"arrivals.rate": rates, "servers": servers}, lengths=length)


def levels(*arguments):
    solution = timeline(*arguments).solve()
    return solution, [interval.service_level(WITHIN) for interval in solution.intervals]


def csr_loop(rates, servers, length=30):
    """The mean number present at the end. The cut is about as low as 1e-12 allows."""
    present = np.arange(servers.max() + 150)
    state, before = (present == 0).astype(float), 0
    for rate, agents in zip(rates, servers, strict=True):
        for left in range(before, agents, -1):
            leaving = state * np.minimum(present / left, 1)
            state = state - leaving + np.roll(leaving, -1)
        up = np.where(present < present[-1], rate, 0)
        down = np.minimum(present, agents) / SERVICE + np.maximum(present - agents, 0) / PATIENCE
        pace, before = (up + down).max(), agents
        step = sparse.diags([up[:-1], pace - up - down, down[1:]], [-1, 0, 1], format="csr") / pace
        steps = stats.poisson(pace * length)
        vector, state = state, np.zeros(len(present))
        for weight in steps.pmf(np.arange(steps.isf(1e-12) + 1)):
            state += weight * vector
            vector = step @ vector
    return state @ present


def a_day():
    day = forecast(48)
    (ours, (solution, _)), (staffing, _), (peer, present) = race(
        lambda: levels(*day),
        lambda: qc.staff(timeline(*day), f"80% within {WITHIN}"),
        lambda: csr_loop(*day),
        seconds=0,
    )
    difference = relative_difference(solution.at(1440).customers.mean(), present)
    name = "a day of 48 half hours and 245 agents, with each service level"
    yield Row(name, ours, peer, "a CSR loop", 20, difference)
    yield Row("staffing that day", staffing, peer, "one pass of that loop", 2)


def _seconds(call):
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


def weeks():
    day, week, ten = (_seconds(lambda n=n: levels(*forecast(96 * n, 96), 15)) for n in (1, 7, 70))
    yield Row("a week of quarter hours", week, 7 * day, "7 times a day", 0.8)
    yield Row("ten such weeks", ten, 10 * week, "10 times a week", 0.8)


def two_phases():
    desk = qc.Queue(arrivals=DESK.arrivals, service=qc.Erlang(2, mean=4), patience=DESK.patience)
    day = forecast(48, peak=122.5)
    (ours, (solution, _)), (peer, _) = race(
        lambda: levels(*day, 30, desk), lambda: csr_loop(*day), seconds=0
    )
    remark = "exact" if solution.accuracy.exact else "an approximation"
    name = "a day at 500 servers with two service phases"
    yield Row(name, ours, peer, "the CSR loop with one phase", None, remark=remark)


WORKLOADS = {"timelines.day": a_day, "timelines.weeks": weeks, "timelines.phases": two_phases}
