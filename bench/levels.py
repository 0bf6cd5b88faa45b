"""Finite and level-dependent chains."""

import tracemalloc
from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse
from scipy.optimize import brentq
from scipy.sparse.linalg import expm_multiply

import qbdcore as qc
from bench.chains import by_spsolve
from bench.core import random_blocks
from bench.harness import Row, race, relative_difference

FIRST, SECOND = qc.HyperExponential([0.25, 0.75], [0.5, 3.0]), qc.Erlang(3, mean=0.7)
BLOCKS = dict(zip(("down", "local", "up"), random_blocks(16, 0.99), strict=True))


def allocated_megabytes(call: Callable) -> float:
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def against_smaller(name: str, call: Callable, large: int, small: int, most: float | None) -> Row:
    (ours, _), (peer, _) = race(lambda: call(large), lambda: call(small))
    memory = [f"{allocated_megabytes(lambda n=n: call(n)):.3g} MB" for n in (large, small)]
    target = None if most is None else 1 / most
    return Row(name, ours, peer, f"{memory[1]}, at size {small}", target, remark=memory[0])


def closed_tandem(size: int) -> tuple:
    solution = qc.ClosedTandem(first=FIRST, second=SECOND, population=size).solve()
    return solution.throughput, solution.queues[0].customers.var()


def transfer_line(size: int) -> tuple:
    solution = qc.TransferLine(first=FIRST, second=SECOND, capacity=size).solve()
    return solution.throughput, solution.blocked_share, solution.customers.var()


def finite_queue(size: int) -> tuple:
    solution = qc.Queue(arrivals=FIRST, service=SECOND * 2, servers=2, capacity=size).solve()
    return solution.throughput, solution.blocking_probability, solution.customers.var()


def finite_qbd(size: int) -> float:
    return qc.FiniteQBD(**BLOCKS, levels=size).solve().level.var()


def huge_sizes() -> Iterator[Row]:
    for call in (closed_tandem, transfer_line, finite_queue, finite_qbd):
        yield against_smaller(f"{call.__name__.replace('_', ' ')}, size 1e9", call, 10**9, 100, 5)


def every_probability() -> Iterator[Row]:
    levels, (down, local, up) = 10_000, BLOCKS.values()
    ends = [sparse.coo_array(([1.0], ([n], [n])), shape=(levels, levels)) for n in (0, levels - 1)]
    places = sparse.eye_array(levels, k=-1) + ends[0], sparse.eye_array(levels, k=1) + ends[1]
    generator = sparse.kron(places[0], down) + sparse.kron(places[1], up)
    generator = (generator + sparse.kron(sparse.eye_array(levels), local)).tocsr()

    def solve() -> np.ndarray:
        solution = qc.FiniteQBD(**BLOCKS, levels=levels).solve()
        return np.concatenate([solution.probabilities(n) for n in range(levels)])

    (ours, found), (peer, expected) = race(solve, lambda: by_spsolve(generator))
    name = "FiniteQBD, 16 phases, 10,000 levels"
    yield Row(name, ours, peer, "spsolve", 10, np.abs(found - expected).sum())


def level_dependent() -> Iterator[Row]:
    def level(n: int) -> qc.Level:
        down = BLOCKS["down"] * (n / (n + 1))
        local = BLOCKS["local"] + np.diag((BLOCKS["down"] - down).sum(axis=1))
        return qc.Level(down=down, local=local, up=BLOCKS["up"])

    def solve(levels: int) -> float:
        return qc.LevelDependentQBD(level, levels).solve().level.mean()

    yield against_smaller("LevelDependentQBD, 16 phases, 20,000 levels", solve, 20_000, 2000, 12)


def call_centre() -> Iterator[Row]:
    """M/M/1000 at load 1.02. Callers wait for twice the length of a call, on average."""
    servers, rate, impatience = 1000, 1020.0, 0.5

    def solve() -> list[float]:
        service, patience = qc.Exponential(rate=1), qc.Exponential(rate=impatience)
        arrivals = qc.Poisson(rate)
        s = qc.Queue(arrivals=arrivals, service=service, servers=servers, patience=patience).solve()
        means = [measure.mean() for measure in (s.customers, s.waiting, s.wait, s.sojourn)]
        shares = [s.delay_probability, s.abandonment_probability, s.utilization]
        return [*means, *shares, s.throughput, s.wait.ppf(0.95)]

    def by_scipy() -> list[float]:
        present = np.arange(servers + 450)  # the mass beyond is under 1e-14
        waiting = np.maximum(present - servers, 0)
        leaving = np.minimum(present, servers) + impatience * waiting
        rates = sparse.diags_array([leaving[1:], np.full(len(present) - 1, rate)], offsets=[-1, 1])
        generator = (rates - sparse.diags_array(rates.sum(axis=1))).tocsr()
        order = np.roll(present, -servers)  # anchored at a likely state, or it overflows
        p = np.roll(by_spsolve(generator[order][:, order]), servers)
        ahead = leaving[servers:]
        line = sparse.diags_array([-ahead - impatience, ahead[1:]], offsets=[0, 1], format="csr")
        late = brentq(
            lambda t: expm_multiply(line * t, p[servers:]).sum() - 0.05, 0, 0.5, xtol=1e-11
        )
        means = [p @ present, p @ waiting, p @ waiting / rate, p @ present / rate]
        served = p @ (present - waiting)
        return [*means, p[servers:].sum(), impatience * means[2], served / servers, served, late]

    (ours, found), (peer, expected) = race(solve, by_scipy)
    difference = relative_difference(found, expected)
    yield Row("call centre, 1,000 agents", ours, peer, "spsolve and expm_multiply", 20, difference)


WORKLOADS = {
    "levels-huge": huge_sizes,
    "levels-finite": every_probability,
    "levels-dependent": level_dependent,
    "levels-call-centre": call_centre,
}
