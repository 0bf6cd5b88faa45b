"""Large pools, any patience, and the smallest of queues."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import integrate, special, stats

import qbdcore as qc
from bench.harness import Row, peak_megabytes, race, relative_difference

STAYS = qc.Coxian([1.0, 0.5, 0.25, 0.05], [0.9, 0.5, 0.1])
CROWDS = {
    "800 agents, lognormal calls, patience, load 1": {
        "arrivals": qc.Poisson(800 / math.exp(0.5)),
        "service": stats.lognorm(1.0),
        "servers": 800,
        "patience": qc.Exponential(mean=1),
    },
    "400 beds, Coxian stays, load 0.95": {
        "arrivals": qc.Poisson(380 / STAYS.mean()),
        "service": STAYS,
        "servers": 400,
    },
    "M/D/200, load 0.96": {
        "arrivals": qc.Poisson(192),
        "service": qc.Deterministic(1),
        "servers": 200,
    },
}


def waits(name: str) -> list[float]:
    wait = qc.Queue(**CROWDS[name]).solve().wait
    return [wait.mean(), wait.ppf(0.95)]


def crowds() -> Iterator[Row]:
    matrix = np.random.default_rng(0).random((1000, 1000))
    for name in CROWDS:
        (ours, _), (product, _) = race(lambda name=name: waits(name), lambda: matrix @ matrix)
        memory = peak_megabytes(f"from bench.customers import waits; waits({name!r})")
        yield Row(
            name, ours, 50 * product, "50 products of order 1,000", 1, remark=f"{memory:.0f} MB"
        )


def uniform_patience() -> Iterator[Row]:
    """The peer integrates the offered wait's density, whose exponent is known in closed form."""
    servers, rate, longest = 1000, 1020, 2

    def ours() -> float:
        queue = qc.Queue(
            arrivals=qc.Poisson(rate),
            service=qc.Exponential(rate=1),
            servers=servers,
            patience=patience,
        )
        return queue.solve().wait.mean()

    def by_quad() -> float:
        def capped(x: float) -> float:
            return x - x * x / (2 * longest)

        def density(x: float) -> float:
            return rate * math.exp(rate * capped(x) - servers * x)

        idle = special.gammaincc(servers, rate) / stats.poisson.pmf(servers - 1, rate)
        delayed = integrate.quad(density, 0, longest)[0]
        return integrate.quad(lambda x: capped(x) * density(x), 0, longest)[0] / (idle + delayed)

    patience = stats.uniform(0, longest)
    (time, found), (peer, expected) = race(ours, by_quad)
    difference = relative_difference(found, expected)
    yield Row("M/M/1000+G, mean wait", time, peer, "quad, by hand", None, difference, 1e-7)


def by_loop(offered: float, servers: int = 100) -> float:
    """The chance of waiting over a tenth of a service."""
    loss = 1.0
    for n in range(1, servers + 1):
        loss = offered * loss / (n + offered * loss)
    delay = servers * loss / (servers - offered * (1 - loss))
    return delay * math.exp((offered - servers) * 0.1)


def erlang_c() -> Iterator[Row]:
    def queue() -> qc.Queue:
        return qc.Queue(arrivals=qc.Poisson(90.0), service=qc.Exponential(rate=1.0), servers=100)

    (time, found), (peer, expected) = race(
        lambda: queue().solve().wait.sf(0.1), lambda: by_loop(90.0)
    )
    difference = relative_difference(found, expected)
    yield Row("M/M/100, from the model to wait.sf", time, peer, "a Python loop", 0.1, difference)

    rates = [80 + n / 250 for n in range(4000)]
    (time, table), (peer, expected) = race(
        lambda: qc.sweep(queue(), {"arrivals.rate": rates}, ["wait.sf(0.1)"]),
        lambda: [by_loop(rate) for rate in rates],
    )
    difference = relative_difference(table["wait.sf(0.1)"], expected)
    yield Row("a sweep of 4,000 such queues", time, peer, "that loop", 0.1, difference)


WORKLOADS = {
    "customers-crowds": crowds,
    "customers-patience": uniform_patience,
    "customers-erlang_c": erlang_c,
}
