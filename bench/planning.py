"""What sizing and sweeping add to the solves themselves."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np

import qbdcore as qc
from bench.harness import Row, race, relative_difference

ONE = qc.Exponential(rate=1)
MEASURES = {"delay": lambda solution: solution.delay_probability}


def sizing():
    def desk(servers):
        return qc.Queue(arrivals=qc.Poisson(1e4), service=ONE, servers=servers)

    def meets(solution):
        return solution.delay_probability <= 0.01

    (ours, best), (peer, fewest) = race(
        lambda: qc.smallest(desk(1), "servers", until=meets),
        lambda: next(c for c in range(10_001, 20_000) if meets(desk(c).solve())),
        seconds=0,
    )
    name, remark = "M/M/c at 10,000 erlangs", f"{len(best.tried)} solves"
    yield Row(name, ours, peer, "one by one", None, abs(best.value - fewest), remark=remark)


def small_queues():
    rates, servers = np.linspace(0.1, 0.9, 1000).tolist(), range(1, 11)

    def bare():
        queues = (
            qc.Queue(arrivals=qc.Poisson(rate), service=ONE, servers=c)
            for rate in rates
            for c in servers
        )
        return [queue.solve().delay_probability for queue in queues]

    desk = qc.Queue(arrivals=qc.Poisson(1), service=ONE)
    grid = {"arrivals.rate": rates, "servers": servers}
    (ours, table), (peer, delays) = race(lambda: qc.sweep(desk, grid, MEASURES), bare)
    difference = relative_difference(table["delay"], delays)
    yield Row("a sweep of 10,000 small queues", ours, peer, "a bare loop", 1 / 1.3, difference)


def two_processes():
    desk = qc.Queue(arrivals=qc.fit.moments(1, 4), service=qc.Erlang(3, mean=1), servers=15)
    grid = {"arrivals.rate": np.linspace(10, 14, 80)}

    def on(processes):
        with ProcessPoolExecutor(processes) as pool:
            return qc.sweep(desk, grid, MEASURES, pool)["delay"]

    (two, found), (one, expected) = race(lambda: on(2), lambda: on(1))
    name = f"80 points of {one / 80 * 1000:.0f} ms on two processes"
    yield Row(name, two, one, "one process", 1.7, relative_difference(found, expected))


WORKLOADS = {
    "planning-size": sizing,
    "planning-sweep": small_queues,
    "planning-processes": two_processes,
}
