"""Slowdown, unlike servers, setup times and breakdowns."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse

import qbdcore as qc
from bench.chains import by_spsolve
from bench.harness import Row, peak_megabytes, race, relative_difference

FAST_LOAD, SLOW_LOAD = 0.8, 0.98


def megabytes(call: str) -> str:
    return f"{peak_megabytes(f'from bench.servers import *; {call}'):.0f} MB"


def slowdown(servers: int, method: str = "auto") -> list[float]:
    rates = {"fast_rate": 1 / FAST_LOAD, "slow_rate": 1 / SLOW_LOAD}
    solution = qc.SlowdownQueue(arrival_rate=servers, servers=servers, **rates).solve(method)
    return [solution.customers.mean(), solution.delay_probability]


def slowdown_chain(servers: int) -> tuple[sparse.csr_array, np.ndarray]:
    """The generator, cut at a mass of 1e-10 of the slow bound's line, and each state's level."""
    top = servers + math.ceil(math.log(1e-10, SLOW_LOAD))
    present, fast = np.divmod(np.arange((top + 1) * (servers + 1)), servers + 1)
    exists, slow = fast <= present, np.minimum(present, servers) - fast
    moves = {
        servers + 2: servers * (present < servers),
        servers + 1: servers * (present >= servers),
        -servers - 1: slow / SLOW_LOAD,
        -servers - 2: fast / FAST_LOAD,
    }
    diagonals = [rates[:-by] if by > 0 else rates[-by:] for by, rates in moves.items()]
    rates = sparse.diags_array(diagonals, offsets=list(moves), dtype=float).tocsr()
    # A likely state comes first, as the anchor: from an unlikely one, the solve overflows.
    order = np.flatnonzero(exists)
    order = np.roll(order, -np.searchsorted(order, servers * (servers + 1)))
    rates = rates[order][:, order]
    return (rates - sparse.diags_array(rates.sum(axis=1))).tocsr(), present[order]


def against_spsolve() -> Iterator[Row]:
    servers = 300
    generator, present = slowdown_chain(servers)
    *ours, (peer, shares) = race(
        lambda: slowdown(servers),
        lambda: slowdown(servers, "first_passage"),
        lambda: by_spsolve(generator),
    )
    expected = [shares @ present, shares[present >= servers].sum()]
    for (time, found), name, target in zip(ours, ("", ", first_passage"), (20, None), strict=True):
        difference = relative_difference(found, expected)
        yield Row(f"slowdown, 300 servers{name}", time, peer, "spsolve", target, difference, 1e-7)


def growth() -> Iterator[Row]:
    sizes = (250, 500, 1000, 2000)
    times = [time for time, _ in race(*(lambda n=n: slowdown(n) for n in sizes))]
    for servers, time, half in zip(sizes[1:], times[1:], times, strict=False):
        name, memory = f"slowdown, {servers:,} servers", megabytes(f"slowdown({servers})")
        yield Row(name, time, half, "half as many", None, remark=memory)


def unlike_servers() -> Iterator[Row]:
    services = [qc.Erlang(2, mean=1 / speed) for speed in np.linspace(0.5, 1.5, 10)]

    def solve(load: float, method: str) -> list[float]:
        model = qc.HeterogeneousQueue(arrivals=qc.Poisson(10 * load), services=services)
        solution = model.solve(method)
        return [solution.customers.mean(), solution.delay_probability, solution.customers.sf(50)]

    methods = ("separation_of_variables", "cyclic_reduction", "logarithmic_reduction", "low_rank")
    for load in (0.7, 0.95):
        (ours, found), *general = race(*(lambda m=m, x=load: solve(x, m) for m in methods))
        (peer, expected), method = min(zip(general, methods[1:], strict=True))
        name = f"ten unlike Erlang-2 servers, load {load}"
        yield Row(name, ours, peer, method, 3, relative_difference(found, expected))


def setup(servers: int) -> list[float]:
    model = qc.SetupQueue(arrival_rate=0.9 * servers, service_rate=1, setup_rate=5, servers=servers)
    solution = model.solve()
    return [solution.customers.mean(), solution.servers_on.mean(), solution.wait.ppf(0.95)]


def breakdowns(servers: int) -> list[float]:
    rates = {"service_rate": 1, "failure_rate": 0.01, "repair_rate": 0.1}
    model = qc.BreakdownQueue(arrivals=qc.Poisson(0.85 * servers), servers=servers, **rates)
    solution = model.solve()
    return [solution.customers.mean(), solution.servers_working.mean(), solution.wait.ppf(0.95)]


def large_pools() -> Iterator[Row]:
    """The answer compared is the mean number of servers on, or working, with its closed form."""
    for call, servers, share in ((setup, 1000, 0.9), (breakdowns, 200, 1 / 1.1)):
        (ours, found), (half, _) = race(*(lambda n=servers // k, f=call: f(n) for k in (1, 2)))
        name, memory = (
            f"{call.__name__}, {servers:,} servers",
            megabytes(f"{call.__name__}({servers})"),
        )
        difference = relative_difference(found[1], share * servers)
        yield Row(name, ours, half, "half as many", None, difference, remark=memory)


WORKLOADS = {
    "servers-slowdown": against_spsolve,
    "servers-growth": growth,
    "servers-unlike": unlike_servers,
    "servers-pools": large_pools,
}
