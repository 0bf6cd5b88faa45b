"""Priority queues."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import sparse

import qbdcore as qc
from bench.chains import by_spsolve
from bench.harness import Row, race
from bench.levels import allocated_megabytes

FAILURE_RATES = np.array([3, 2, 1]) / 300


def repair_shop(load: float) -> qc.PriorityQueue:
    """That of Selen's table 4.1, with the slowest repairs first."""
    speeds = np.array([1, 2, 3])
    scale = (FAILURE_RATES / speeds).sum() / load
    return qc.PriorityQueue(arrival_rates=FAILURE_RATES, service_rates=scale * speeds)


def joint(model: qc.PriorityQueue, tol: float) -> np.ndarray:
    return model.solve(tol=tol).joint


def generator_on_box(model: qc.PriorityQueue, shape: tuple[int, ...]) -> sparse.csr_array:
    """Under preemption. An arrival that would leave the box is lost."""
    present = np.indices(shape).reshape(len(shape), -1)
    serving = np.clip(model.servers - (present.cumsum(axis=0) - present), 0, present)
    strides = present.shape[1] // np.cumprod(shape)
    diagonals = {}
    for k, stride in enumerate(strides):
        diagonals[stride] = (model.arrival_rates[k] * (present[k] < shape[k] - 1))[:-stride]
        diagonals[-stride] = (model.service_rates[k] * serving[k])[stride:]
    rates = sparse.diags_array(list(diagonals.values()), offsets=list(diagonals)).tocsr()
    return (rates - sparse.diags_array(rates.sum(axis=1))).tocsr()


def against_spsolve(
    name: str, model: qc.PriorityQueue, tol: float, shape: tuple, target: float
) -> Row:
    generator = generator_on_box(model, shape)
    (ours, found), (peer, expected) = race(
        partial(joint, model, tol), partial(by_spsolve, generator)
    )
    difference = total_difference(found, expected.reshape(shape))
    remark, peer_name = (" by ".join(map(str, sides)) for sides in (found.shape, shape))
    return Row(name, ours, peer, f"spsolve on {peer_name}", target, difference, 10 * tol, remark)


def total_difference(small: np.ndarray, large: np.ndarray) -> float:
    padding = [(0, extra) for extra in np.subtract(large.shape, small.shape)]
    return np.abs(np.pad(small, padding) - large).sum()


def box_as_accurate(model: qc.PriorityQueue, tol: float) -> tuple[int, ...]:
    """Cutting a chain also moves the probabilities inside the box, so it needs a wider one."""
    exact, outside = joint(model, 1e-15), tol
    while True:
        shape = joint(model, outside).shape
        found = by_spsolve(generator_on_box(model, shape)).reshape(shape)
        if total_difference(found, exact) <= tol:
            return shape
        outside /= 1.5


def spare_parts_table() -> Iterator[Row]:
    call = partial(joint, repair_shop(0.95), 1e-6)
    answer = call()
    (ours, _), (peer, _) = race(call, answer.cumsum)
    memory = f"{allocated_megabytes(call) / (answer.nbytes / 1e6):.2g} times the answer's memory"
    name = f"table 4.1, last row, {answer.size:,} states"
    yield Row(name, ours, peer, "np.cumsum", 1 / 50, 1 - answer.sum(), 1e-6, memory)


def three_classes() -> Iterator[Row]:
    model = qc.PriorityQueue(arrival_rates=[0.3, 0.2, 0.1], service_rates=[1.0, 0.8, 0.6])
    yield against_spsolve("three classes", model, 1e-11, joint(model, 1e-11).shape, 100)


def many_servers() -> Iterator[Row]:
    model = qc.PriorityQueue(arrival_rates=[50, 100 / 3], service_rates=[1, 1], servers=100)
    yield against_spsolve("100 servers", model, 1e-8, box_as_accurate(model, 1e-8), 3)


WORKLOADS = {
    "priority-table": spare_parts_table,
    "priority-three-classes": three_classes,
    "priority-servers": many_servers,
}
