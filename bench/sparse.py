"""The long run of five large chains that model checkers are measured on, beside Storm.

Each of our times includes `CTMC(matrix)`; building Storm's model is left out of its time. We prove
a relative 1e-6 in every probability. Storm need only bring the sum of its errors below that, by the
fastest of its methods that does. Both are measured against our answer without a `tol`.
"""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
from scipy import sparse

import qbdcore as qc
from bench.chains import once
from bench.harness import Row, race, relative_difference

TOL = 1e-6
# Given an array for each variable, rules yield (rate, the change of each variable that changes).
Rules = Callable[..., Iterator[tuple[np.ndarray, dict]]]


def explored(start: dict[str, int], limits: dict[str, int], rules: Rules) -> sparse.csr_array:
    """The generator, with the states in breadth-first order, as model checkers list them."""
    sizes = [most + 1 for most in limits.values()]
    strides = dict(zip(limits, np.cumprod([1, *sizes[:-1]]), strict=True))
    level = np.array([sum(strides[name] * value for name, value in start.items())])
    numbers, moves = {int(level[0]): 0}, []
    while len(level):
        known = len(numbers)
        state = {name: level // strides[name] % (most + 1) for name, most in limits.items()}
        rates, changes = zip(*rules(**state), strict=True)
        codes = [level + sum(strides[name] * by for name, by in each.items()) for each in changes]
        rates, codes = np.stack(rates, axis=1), np.stack(codes, axis=1)
        sources, _ = taken = rates.nonzero()
        targets = np.array([numbers.setdefault(c, len(numbers)) for c in codes[taken].tolist()])
        moves.append((rates[taken], known - len(level) + sources, targets))
        level = np.empty(len(numbers) - known, int)
        level[targets[targets >= known] - known] = codes[taken][targets >= known]
    rates, sources, targets = map(np.concatenate, zip(*moves, strict=True))
    matrix = sparse.csr_array((rates, (sources, targets)))
    return (matrix - sparse.diags_array(matrix.sum(axis=1))).tocsr()


def polling(stations: int) -> sparse.csr_array:
    """Ibe and Trivedi, 1990: one server visits stations of one place in turn."""

    def rules(at, serving, full):
        onward, waits = (at + 1) % stations - at, full >> at & 1
        yield 200.0 * (1 - waits), {"at": onward}
        yield 200.0 * waits * (1 - serving), {"serving": 1}
        yield 1.0 * serving, {"at": onward, "serving": -1, "full": -(1 << at)}
        for station in range(stations):
            yield (1 - (full >> station & 1)) / stations, {"full": 1 << station}

    return explored({}, {"at": stations - 1, "serving": 1, "full": 2**stations - 1}, rules)


def kanban(cards: int) -> sparse.csr_array:
    """Ciardo and Tilgner, 1996: four cells, of which the middle two work side by side."""
    redo, passes = (0.36, 0.42, 0.39, 0.33), (0.84, 0.98, 0.91, 0.77)
    places = [f"{stage}{cell}" for cell in range(4) for stage in ("work", "redo", "done")]

    def rules(**held):
        free = [sum(held[p] for p in places[3 * cell : 3 * cell + 3]) < cards for cell in range(4)]
        done = [held[f"done{cell}"] > 0 for cell in range(4)]
        yield 1.0 * free[0], {"work0": 1}
        yield 0.4 * (done[0] & free[1] & free[2]), {"done0": -1, "work1": 1, "work2": 1}
        yield 0.5 * (done[1] & done[2] & free[3]), {"done1": -1, "done2": -1, "work3": 1}
        yield 0.9 * done[3], {"done3": -1}
        for cell in range(4):
            work, again, out = places[3 * cell : 3 * cell + 3]
            yield redo[cell] * (held[work] > 0), {work: -1, again: 1}
            yield passes[cell] * (held[work] > 0), {work: -1, out: 1}
            yield 0.3 * (held[again] > 0), {again: -1, work: 1}

    return explored({}, dict.fromkeys(places, cards), rules)


def manufacturing(parts: int) -> sparse.csr_array:
    """Ciardo and Trivedi, 1993: three kinds of part, of which 1 and 2 may be joined as a fourth."""
    places = [f"{stage}{kind}" for kind in "1234" for stage in ("raw", "work", "done")]

    def rules(**held):
        raw, work, done = ({k: held[f"{s}{k}"] for k in "1234"} for s in ("raw", "work", "done"))
        pallets = np.minimum(1, (3 * parts // 2) / np.maximum(1, sum(raw.values())))
        for kind in "1234":
            yield raw[kind] * pallets, {f"raw{kind}": -1, f"work{kind}": 1}
        for kind, other, busy, alone, joined in (
            ("1", "2", np.minimum(work["1"], 3), 0.2, 0.05),
            ("2", "1", np.minimum(work["2"], 1), 0.1, 1 / 15),
        ):
            leaves, meets = {f"work{kind}": -1}, held[f"waits{other}"] > 0
            yield alone * busy, leaves | {f"done{kind}": 1}
            yield joined * busy * ~meets, leaves | {f"waits{kind}": 1}
            yield joined * busy * meets, leaves | {f"waits{other}": -1, "raw4": 1}
        yield 0.5 * ((work["3"] > 0) & (work["2"] == 0)), {"work3": -1, "done3": 1}
        yield 1.0 * np.minimum(work["4"], 2), {"work4": -1, "done4": 1}
        for kind, sources in (("1", "1"), ("2", "2"), ("3", "3"), ("4", "12")):
            renewed = {f"raw{source}": done[kind] for source in sources}
            yield (done[kind] > 0) / 60, renewed | {f"done{kind}": -done[kind]}

    start = dict.fromkeys(["raw1", "raw2", "raw3"], parts)
    return explored(start, dict.fromkeys([*places, "waits1", "waits2"], parts), rules)


def cluster(workstations: int) -> sparse.csr_array:
    """Haverkort, Hermanns and Katoen, 2000: two clusters, their switches, a line, one repairer."""
    kinds = {  # how many there are, the rate of failure, the rate of repair
        "left": (workstations, 1 / 500, 2),
        "right": (workstations, 1 / 500, 2),
        "line": (1, 1 / 5000, 0.125),
        "left_switch": (1, 1 / 4000, 0.25),
        "right_switch": (1, 1 / 4000, 0.25),
    }

    def rules(repairing, **down):
        for job, (name, (units, failure, repair)) in enumerate(kinds.items(), 1):
            yield failure * (units - down[name]), {name: 1}
            yield 10.0 * ((repairing == 0) & (down[name] > 0)), {"repairing": job}
            yield repair * (repairing == job), {"repairing": -job, name: -1}

    return explored({}, {"repairing": 5} | {name: kind[0] for name, kind in kinds.items()}, rules)


def coxian_tandem(places: int) -> sparse.csr_array:
    """Hermanns, Meyer-Kayser and Siegle, 1999: a Coxian station that an exponential one blocks."""

    def rules(first, phase, second):
        yield 4.0 * places * (first < places), {"first": 1}
        yield 0.2 * ((first > 0) & (phase == 0)), {"phase": 1}
        passes = {"first": -1, "phase": -phase, "second": 1}
        yield np.where(phase, 2, 1.8) * ((first > 0) & (second < places)), passes
        yield 4.0 * (second > 0), {"second": -1}

    return explored({}, {"first": places, "phase": 1, "second": places}, rules)


def storm(generator: sparse.csr_array, settings: str) -> tuple[float, np.ndarray]:
    """Storm takes its settings only once, so this needs a process of its own."""
    from stormpy import developer
    from stormpy.developer import storage

    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # it prints warnings of small pivots
    os.dup2(1, 2)
    algorithm, library, method, precision = settings.split()
    options = f"--eqsolver {library} --{library}:method {method} --{library}:precision {precision}"
    developer.set_from_exploded_string(options.split())
    environment = developer.EnvironmentBuilder.build_environment()
    environment.modelchecker().steady_state_distribution_algorithm = getattr(
        developer.SteadyStateDistributionAlgorithm, algorithm
    )
    rates = (generator - sparse.diags_array(generator.diagonal())).tocoo()
    size = rates.shape[0]
    builder, labels = (
        storage.SparseMatrixBuilder(size, size, rates.nnz),
        storage.StateLabeling(size),
    )
    for first in range(0, rates.nnz, 10**6):
        parts = rates.row, rates.col, rates.data
        builder.add_next_values(*(part[first : first + 10**6].tolist() for part in parts))
    labels.add_label("init")
    labels.add_label_to_state("init", 0)
    model = storage.SparseCtmc(
        storage.SparseModelComponents(builder.build(), labels, rate_transitions=True)
    )
    solve = developer.compute_steady_state_distribution_with_sparse_engine
    seconds, answer = once(lambda: solve(environment, model))
    return seconds, np.array(answer.get_finite_value_vector())


def beside_storm(name: str, generator: sparse.csr_array, settings: str) -> Row:
    with ProcessPoolExecutor(1, get_context("fork")) as process:
        peer, theirs = process.submit(storm, generator, settings).result()
    [(ours, found)] = race(lambda: qc.CTMC(generator).stationary(tol=TOL), seconds=1)
    full, tight = once(lambda: qc.CTMC(generator).stationary())
    kept, peer_error = tight > 1e-220, np.abs(theirs - tight).sum()
    remark = f"off by {relative_difference(found[kept], tight[kept]):.0e}; {full:.2g} s without tol"
    name = f"{name}, {len(tight):,} states"
    peer_name = f"Storm, off by {peer_error:.0e} in all"
    return Row(name, ours, peer, peer_name, 2, np.abs(found - theirs).sum(), 10 * TOL, remark)


def stationary() -> Iterator[Row]:
    for name, chain, sizes, settings in (
        ("polling", polling, (13, 16), "EQUATION_SYSTEM gmm++ bicgstab 1e-8"),
        ("Kanban", kanban, (4,), "EXPECTED_VISITING_TIMES gmm++ bicgstab 1e-4"),
        ("manufacturing", manufacturing, (5, 6), "EXPECTED_VISITING_TIMES gmm++ bicgstab 1e-5"),
        ("cluster", cluster, (64,), "EQUATION_SYSTEM gmm++ bicgstab 1e-6"),
        ("tandem", coxian_tandem, (255, 511), "EXPECTED_VISITING_TIMES eigen gmres 1e-6"),
    ):
        for size in sizes:
            yield beside_storm(name, chain(size), settings)


WORKLOADS = {"sparse-stationary": stationary}
