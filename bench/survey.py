"""Every model at the sizes that its users have, against 50 dense products of order 1,000.

Each case runs once, in a process of its own that a limit on its processor time ends. Linux only.
"""

import contextlib
import multiprocessing
import signal
import time
import timeit
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import pairwise, product
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np
from scipy import sparse, stats

import qbdcore as qc
from bench.core import random_blocks
from bench.harness import Row
from qbdcore._solution import usual_measures

LIMIT = 1.5  # yardsticks
MOST_MEGABYTES, SLOWEST_SHOWN, FAR = 1000, 20, 1e-9
STAGES = ("building", "solving", "printing", "far quantiles")

ONE, H2, E3 = qc.Exponential(rate=1), qc.fit.moments(1, 4), qc.Erlang(3, mean=1)
SERVICES = {"M": ONE, "H2": H2, "E3": E3, "E16": qc.Erlang(16, mean=1)}


def mmpp(rate: float, phases: int) -> qc.Stream:
    """Its rate wanders slowly between a half and one and a half times the mean."""
    if phases == 1:
        return qc.Poisson(rate)
    moves = 0.1 * (np.eye(phases, k=1) + np.eye(phases, k=-1))
    return qc.MMPP(moves - np.diag(moves.sum(axis=1)), rate * np.linspace(0.5, 1.5, phases))


def queue(phases: int, service: str, servers: int, load: float, **options: object) -> qc.Queue:
    arrivals = mmpp(load * servers, phases)
    return qc.Queue(arrivals=arrivals, service=SERVICES[service], servers=servers, **options)


def batching_server() -> qc.Queue:
    speed = [1 / (1.22 + 0.0104 * max(n, 1)) for n in range(257)]
    return qc.Queue(arrivals=qc.Poisson(62), service=ONE, servers=256, capacity=2816, speed=speed)


def line(back: float, load: float, servers: int = 2, capacity: int | None = None) -> qc.Network:
    """Ten stations with H2 and Erlang-3 services in turn; a share goes `back` to the first."""
    stations = {f"s{i}": qc.Station((H2, E3)[i % 2], servers, capacity) for i in range(10)}
    routes = [qc.Route(*pair) for pair in pairwise(["in", *stations])]
    source = qc.Poisson(load * servers * (1 - back))
    routes.append(qc.Route("s9", "s0", back))
    return qc.Network(sources={"in": source}, stations=stations, routes=routes)


def jackson(stations: int, servers: int, load: float) -> qc.Network:
    ring = {f"s{i}": qc.Station(ONE, servers) for i in range(stations)}
    routes = [qc.Route(*pair) for pair in pairwise(["in", *ring])]
    routes.append(qc.Route(f"s{stations - 1}", "s0", 0.5))
    return qc.Network(sources={"in": qc.Poisson(load * servers / 2)}, stations=ring, routes=routes)


def blocks(load: float) -> dict[str, np.ndarray]:
    return dict(zip(("down", "local", "up"), random_blocks(16, load), strict=True))


def level_dependent(levels: int | None) -> qc.LevelDependentQBD:
    down, local, up = blocks(0.99).values()

    def level(n: int) -> qc.Level:
        return qc.Level(
            down=down * (n / (n + 1)), local=local + np.diag(down.sum(axis=1)) / (n + 1), up=up
        )

    return qc.LevelDependentQBD(level, levels)


def jumping(kind: type, direction: str, load: float) -> object:
    """Jumps of 1 to 8 levels, with the drift of the single steps."""
    given = blocks(load)
    step = given[direction]
    local = given["local"] + step * (1 - 8 / 36)
    return kind(**given | {direction: [step / 36] * 8, "local": local})


def priority(classes: int, servers: int, load: float, preemptive: bool) -> qc.PriorityQueue:
    rates = np.linspace(2, 1, classes)
    return qc.PriorityQueue(
        arrival_rates=load * servers * rates / classes,
        service_rates=rates,
        servers=servers,
        preemptive=preemptive,
    )


def walk(kind: type, side: int) -> object:
    """A random walk on a square."""
    steps = sparse.diags_array([0.25, 0.24], offsets=[-1, 1], shape=(side, side))
    moves = sparse.kronsum(steps, steps, format="csr")
    return kind(moves + sparse.diags_array((kind is qc.DTMC) - moves.sum(axis=1)))


def grid(name: str, build: Callable, **values: tuple) -> dict[str, Callable]:
    """A case for each choice of the values, which fill in its name."""
    choices = (dict(zip(values, each, strict=True)) for each in product(*values.values()))
    return {name.format(**choice): partial(build, *choice.values()) for choice in choices}


def queues() -> Iterator[dict[str, Callable]]:
    loads, name = (0.9, 0.999), "Queue, MMPP({m})/{s}/{c}, load {load}"
    yield grid(name, queue, m=(1, 16), s=("M",), c=(1, 1000), load=loads)
    yield grid(name, queue, m=(1, 16), s=("E16",), c=(1,), load=loads)
    yield grid(name, queue, m=(1,), s=("H2",), c=(100, 1000), load=(0.99,))
    yield grid(name, queue, m=(1,), s=("E3",), c=(30,), load=(0.99,))
    limited = partial(queue, capacity=10_000)
    yield grid(f"{name}, room for 10,000", limited, m=(1, 16), s=("M",), c=(1000,), load=(0.999,))
    yield grid(f"{name}, room for 10,000", limited, m=(1,), s=("H2",), c=(10,), load=(0.999,))
    impatient = partial(queue, patience=ONE * 2)
    yield grid(f"{name}, patience", impatient, m=(1, 16), s=("M",), c=(1000,), load=(0.999,))
    general = {
        "deterministic": qc.Deterministic(1),
        "lognormal": stats.lognorm(1, scale=np.e**-0.5),
    }
    yield grid(
        "Queue, M/G/1, {s}, load {load}",
        lambda s, load: qc.Queue(arrivals=qc.Poisson(load), service=general[s]),
        s=tuple(general),
        load=(0.999,),
    )


def many_servers() -> Iterator[dict[str, Callable]]:
    sizes = {"c": (100, 1000), "load": (0.9, 0.999)}
    yield grid(
        "SetupQueue, {c} servers, load {load}",
        lambda c, load: qc.SetupQueue(
            arrival_rate=load * c, service_rate=1, setup_rate=0.1, servers=c
        ),
        **sizes,
    )
    yield grid(
        "SlowdownQueue, {c} servers, load {load}",
        lambda c, load: qc.SlowdownQueue(
            arrival_rate=load * c, servers=c, fast_rate=1.1, slow_rate=1
        ),
        **sizes,
    )
    sizes["load"] = (0.99,)
    yield grid(
        "BreakdownQueue, {c} servers, load {load}",
        lambda c, load: qc.BreakdownQueue(
            arrivals=qc.Poisson(0.9 * load * c),
            servers=c,
            service_rate=1,
            failure_rate=0.01,
            repair_rate=0.09,
        ),
        **sizes,
    )
    yield grid(
        "OnOffQueue, {c} sources, load {load}",
        lambda c, load: qc.OnOffQueue(sources=[qc.IPP(4, 1, 3)], counts=[c], service_rate=c / load),
        **sizes,
    )
    yield grid(
        "SeparableQueue, {c} servers, load {load}",
        lambda c, load: qc.SeparableQueue(
            servers=[qc.ServerPhases(switch_rates=[3, 0], down=[[0, 0], [2, 0]])],
            counts=[c],
            arrivals=qc.Poisson(1.2 * load * c),
        ),
        **sizes,
    )
    yield grid(
        "HeterogeneousQueue, {c} servers, {s}, load 0.99",
        lambda c, s: qc.HeterogeneousQueue(
            arrivals=qc.Poisson(0.99 * c),
            services=[SERVICES[s] / speed for speed in np.linspace(0.5, 1.5, c)],
        ),
        c=(4, 8),
        s=("M", "H2"),
    )


def classes_and_routing() -> Iterator[dict[str, Callable]]:
    name = "PriorityQueue, {k} classes, {c} servers, load {load}, preemptive={p}"
    yield grid(name, priority, k=(2,), c=(1, 100), load=(0.9, 0.999), p=(True,))
    yield grid(name, priority, k=(5,), c=(1,), load=(0.99,), p=(True, False))
    yield grid(
        "SpareParts, {k} parts",
        lambda k: qc.SpareParts(machines=100, parts=[qc.Part(0.9 / k, 1, stock=3)] * k),
        k=(3,),
    )
    yield grid(
        "ParallelQueues, rates 1 and {s}, load {load}",
        lambda s, load: qc.ParallelQueues(arrival_rate=load * (1 + s), service_rates=[1, s]),
        s=(1, 2.5, 20),
        load=(0.9, 0.999),
    )
    yield grid(
        "ServerFarm, speeds 1 and 2, {s}, load {load}",
        lambda s, load: qc.ServerFarm(arrival_rate=3 * load, speeds=[1, 2], job_size=SERVICES[s]),
        s=("M", "H2"),
        load=(0.9, 0.999),
    )


def networks() -> Iterator[dict[str, Callable]]:
    def pair(kind: type, size: str, s: str, n: int) -> object:
        return kind(first=SERVICES[s], second=SERVICES[s] * 0.999, **{size: n})

    sizes = {"s": ("H2", "E16"), "n": (100, 10_000)}
    yield grid(
        "TransferLine, {s}, room for {n}", partial(pair, qc.TransferLine, "capacity"), **sizes
    )
    yield grid("ClosedTandem, {s}, {n} jobs", partial(pair, qc.ClosedTandem, "population"), **sizes)
    yield grid(
        "PairedQueue, {s}, a lead of {n}",
        lambda s, n: pair(qc.PairedQueue, "max_excess", s, [n, n]),
        **sizes,
    )
    yield grid(
        "ProductFormQueue, 16 stages, load {load}",
        lambda load: qc.ProductFormQueue(arrival_rate=load, service=SERVICES["E16"]),
        load=(0.999,),
    )
    name = "Network, a loop of ten, load {load}, {c} servers, capacity {k}"
    yield grid(name, partial(line, 0.1), load=(0.95,), c=(2, 4), k=(None,))
    yield grid(name, partial(line, 0.1), load=(0.95,), c=(2,), k=(10, 100))
    name = "Network, Jackson, {n} stations of {c} servers, load {load}"
    yield grid(name, jackson, n=(100,), c=(1, 1000), load=(0.999,))


def chains() -> Iterator[dict[str, Callable]]:
    heavy = {"load": (0.999,)}
    yield grid("QBD, 16 phases, load {load}", lambda load: qc.QBD(**blocks(load)), **heavy)
    yield grid("MG1Type, 16 phases, load {load}", partial(jumping, qc.MG1Type, "up"), **heavy)
    yield grid("GIM1Type, 16 phases, load {load}", partial(jumping, qc.GIM1Type, "down"), **heavy)
    yield grid(
        "FiniteQBD, 16 phases, {n} levels",
        lambda n: qc.FiniteQBD(**blocks(0.999), levels=n),
        n=(10_000,),
    )
    yield grid("LevelDependentQBD, 16 phases, levels={n}", level_dependent, n=(10_000, None))
    yield grid("CTMC, a walk on {n} by {n}", partial(walk, qc.CTMC), n=(300,))
    yield grid("DTMC, a walk on {n} by {n}", partial(walk, qc.DTMC), n=(300,))


def far_quantiles(solution: object) -> None:
    for _, measure in usual_measures(solution):
        if hasattr(measure, "isf"):
            measure.isf(FAR)


def every_stage(build: Callable, solve: Callable | None = None) -> Iterator[object]:
    yield (model := build())
    if solve:
        yield (solution := solve(model))
    else:
        yield (solution := model.solve() if hasattr(model, "solve") else model.stationary())
    yield repr(solution)
    yield far_quantiles(solution)


def one_question(build: Callable, ask: Callable) -> Iterator[object]:
    yield (model := build())
    yield (solution := model.solve())
    yield ask(solution)


def survey_cases() -> dict[str, Callable]:
    groups = (*queues(), *many_servers(), *classes_and_routing(), *networks(), *chains())
    cases = {name: partial(every_stage, build) for x in groups for name, build in x.items()}
    for servers in (1, 100):
        cases[f"Queue, M/M/{servers}, load 0.999, at time 1e5"] = partial(
            every_stage, partial(queue, 1, "M", servers, 0.999), lambda model: model.transient(1e5)
        )
    return cases


CLIFFS = {
    "a batching server, printed": partial(one_question, batching_server, repr),
    "MMPP(8)/H2/100, the mean and 95th percentile of the wait": partial(
        one_question, partial(queue, 8, "H2", 100, 0.9), lambda s: (s.wait.mean(), s.wait.ppf(0.95))
    ),
    **{
        f"ten stations {shape}, the mean sojourn": partial(
            one_question, partial(line, back, 0.8), lambda s: s.mean_sojourn
        )
        for shape, back in (("in a line", 0), ("with a tenth fed back", 0.1))
    },
}
CASES = CLIFFS | survey_cases()


def report_stages(name: str, limit: float, pipe: Connection) -> None:
    """After each stage: the processor time so far, the peak megabytes, and any refusal."""

    def report(refusal: str = "") -> None:
        status = Path("/proc/self/status").read_text().split()
        megabytes = int(status[status.index("VmHWM:") + 1]) * 1024 / 1e6
        pipe.send((time.process_time() - started, megabytes, refusal))

    started = time.process_time()
    signal.setitimer(signal.ITIMER_PROF, limit)  # ends the process, even within a kernel
    try:
        for _ in CASES[name]():
            report()
    except qc.QbdError as error:
        report(type(error).__name__)


@cache
def yardstick() -> float:
    matrix = np.random.default_rng(0).random((1000, 1000))
    return 50 * min(timeit.repeat(lambda: matrix @ matrix, timer=time.process_time, number=1))


def timed(name: str) -> Row:
    context, limit = multiprocessing.get_context("forkserver"), LIMIT * yardstick()
    # What every case would otherwise import for itself.
    context.set_forkserver_preload([__name__, *(f"qbdcore.{module}" for module in qc._MODULES)])
    reader, writer = context.Pipe(duplex=False)
    process = context.Process(target=report_stages, args=(name, limit, writer))
    process.start()
    writer.close()
    reports = [(0.0, 0.0, "")]
    with reader, contextlib.suppress(EOFError):
        while True:
            reports.append(reader.recv())
    process.join()
    seconds, megabytes, refusal = reports[-1]
    stages = ("building", "solving", "asking") if name in CLIFFS else STAGES
    notes = [f"{x} {b[0] - a[0]:.2f}" for x, (a, b) in zip(stages, pairwise(reports), strict=False)]
    if process.exitcode == -signal.SIGPROF:
        seconds, notes = limit, [*notes, f"STOPPED in {stages[len(notes)]}"]
    elif process.exitcode:
        raise RuntimeError(f"the case {name!r} failed")
    elif refusal:
        seconds, notes = limit, [*notes, f"REFUSED with {refusal}"]
    else:
        notes.append(f"{megabytes:.0f} MB" + " TOO MUCH" * (megabytes > MOST_MEGABYTES))
    target = 1 if name in CLIFFS else None
    return Row(name, seconds, yardstick(), "50 dense products", target, remark=", ".join(notes))


def slowest() -> Iterator[Row]:
    rows = sorted((timed(name) for name in CASES if name not in CLIFFS), key=lambda row: -row.ours)
    slow = sum(row.ours > row.peer for row in rows)
    yield from rows[: max(slow, SLOWEST_SHOWN)]
    name, middle = f"the median of all {len(rows)} cases", rows[len(rows) // 2]
    yield Row(name, middle.ours, middle.peer, middle.peer_name, None, remark=f"{slow} take longer")


WORKLOADS = {"survey-cliffs": lambda: map(timed, CLIFFS), "survey-slowest": slowest}
