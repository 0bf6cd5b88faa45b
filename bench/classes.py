"""Several classes, fluids and closed networks."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import qbdcore as qc
from bench.harness import Row, race, relative_difference

# MMAPPH1PRPR raises TypeError on any input, since it gives NumPy sizes that are floats.
PEERS = {"fcfs": "MMAPPH1FCFS", "priority": "MMAPPH1NPPR", "preemptive": "MMAPPH1NPPR"}


def random_generator(rng: np.random.Generator, phases: int, exits: object = 0) -> np.ndarray:
    rates = rng.random((phases, phases))
    return rates - np.diag(rates.sum(axis=1) + exits)


def marked_queue(discipline: str, classes: int, phases: int, stages: int, target: float) -> Row:
    """Two moments of each class's sojourn, and its mean number present, from the bare matrices."""
    from line_solver.lib.thirdparty.butools import queues

    rng = np.random.default_rng(phases)
    marks = rng.random((classes, phases, phases))
    silent = random_generator(rng, phases, marks.sum(axis=(0, 2)))
    rates, starts = qc.MarkedMAP(silent, marks).classes, np.full(stages, 1 / stages)
    services = [random_generator(rng, stages, rng.random(stages)) for _ in range(classes)]
    load = sum(
        x.rate * qc.PhaseType(starts, y).mean() for x, y in zip(rates, services, strict=True)
    )
    services = [service * load / 0.8 for service in services]

    def solve() -> list:
        queue = qc.MultiClassQueue(
            arrivals=qc.MarkedMAP(silent, marks),
            services=[qc.PhaseType(starts, service) for service in services],
            discipline=discipline,
        )
        found = queue.solve().classes
        return [[x.sojourn.mean(), x.sojourn.moment(2), x.customers.mean()] for x in found]

    # Its last class ranks first.
    matrices = [silent, *marks[::-1]], [starts] * classes, services[::-1]
    arguments = [[np.matrix(x) for x in each] for each in matrices]
    by_peer = partial(getattr(queues, PEERS[discipline]), *arguments, "stMoms", 2, "ncMoms", 1)
    (ours, found), (peer, expected) = race(solve, by_peer)
    expected = np.concatenate([np.ravel(x) for x in expected]).reshape(classes, 3)[::-1]
    name = f"{classes} classes, {discipline}, {phases} by {classes * stages} phases"
    if discipline == "preemptive":
        return Row(name, ours, peer, "BuTools without preemption", None)
    return Row(name, ours, peer, "BuTools", target, relative_difference(found, expected), 1e-7)


def one_server() -> Iterator[Row]:
    for discipline in PEERS:
        for sizes in ((2, 2, 2, 5), (3, 4, 3, 5), (2, 10, 10, 2)):
            yield marked_queue(discipline, *sizes)


def fluid(phases: int, target: float) -> Row:
    from line_solver.lib.thirdparty.butools.queues import FluidQueue

    rng = np.random.default_rng(phases)
    generator, inflow = random_generator(rng, phases), np.linspace(0.1, 2, phases)
    outflow = np.full(phases, qc.CTMC(generator).stationary() @ inflow / 0.9)
    points = np.array([0.5, 1, 2]) / phases

    def solve() -> list[float]:
        level = qc.FluidQueue(generator=generator, rates=inflow - outflow).solve().level
        return [level.mean(), level.moment(2), *level.cdf(points)]

    matrices = map(np.matrix, (generator, np.diag(inflow), np.diag(outflow)))
    by_peer = partial(FluidQueue, *matrices, "flMoms", 2, "flDistr", points)
    (ours, found), (peer, expected) = race(solve, by_peer)
    difference = relative_difference(found, np.concatenate([np.ravel(x) for x in expected]))
    return Row(f"a fluid of {phases} phases", ours, peer, "BuTools", target, difference)


def fluids() -> Iterator[Row]:
    yield from (fluid(4, 5), fluid(30, 5), fluid(300, 2))


def closed_network() -> Iterator[Row]:
    from line_solver.api.pfqn.mva import pfqn_mva

    demands = np.array([[0.1, 0.3, 0.05], [0.4, 0.1, 0.2], [0.2, 0.2, 0.3]])
    users, thinking = np.full(3, 50), np.array([20.0, 10, 30])

    def solve() -> list[float]:
        found = qc.ClosedNetwork(demands=demands, population=users, think_time=thinking).solve()
        return [x.throughput for x in found.classes] + [x.customers.mean() for x in found.stations]

    (ours, found), (peer, expected) = race(solve, partial(pfqn_mva, demands.T, users, thinking))
    difference = relative_difference(found, np.append(expected[0], expected[2].sum(axis=1)))
    yield Row("3 classes of 50 users at 3 stations", ours, peer, "LINE", 500, difference)


def many_servers() -> Iterator[Row]:
    def solve(discipline: str, means: tuple[float, ...]) -> str:
        solution = qc.MultiClassQueue(
            arrivals=[qc.Poisson(15 / mean) for mean in means],
            services=[qc.Exponential(mean=mean) for mean in means],
            servers=50,
            discipline=discipline,
        ).solve()
        for each in solution.classes:
            each.wait.mean(), each.wait.ppf(0.95)
        return "exact" if solution.accuracy.exact else "approximate"

    matrix = np.random.default_rng(0).random((1000, 1000))
    for discipline in ("priority", "preemptive"):
        for means in ((1, 1, 1), (0.5, 1, 2), (2, 1, 0.5)):
            (ours, kind), (peer, _) = race(
                partial(solve, discipline, means), lambda: matrix @ matrix
            )
            name = f"50 servers, {discipline}, means {means}"
            yield Row(name, ours, 50 * peer, "50 products of order 1,000", 1, remark=kind)


WORKLOADS = {
    "classes-one-server": one_server,
    "classes-fluid": fluids,
    "classes-many-servers": many_servers,
    "classes-closed": closed_network,
}
